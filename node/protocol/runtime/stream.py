"""A sliding-window transport with selective acknowledgements, for one session with a neighbour.

Messages queued together travel as one numbered segment. Every frame has a serial number as well,
and reports the highest serial seen from the other side. A segment is resent only when the peer has
seen the frame that carried it, or a later one, and still lacks it. A timeout causes a ping, never
a resend, so a slow link or a busy neighbour is not flooded with duplicates.

A frame that takes very long looks like silence, and ends the session. So the next session starts
with small segments and a small window, and cuts long messages into pieces.

A loss holds up all later segments for a round trip. So a link that loses many, and has little to
carry, may send each segment twice.
"""

from dataclasses import dataclass, field
from enum import IntEnum

from msgspec import Raw, Struct

from anyk.common.encoding import Codec, Count, encode
from anyk.common.limits import FRAME_BYTES, KIB, MIB
from anyk.common.wire.requests import WIRE_VERSION

SEGMENT_BYTES = 64 * KIB
WINDOW_SEGMENTS = 60
WINDOW_BYTES = 1 * MIB
SMALL_SEGMENT_BYTES = 2 * KIB
_FULL_SEGMENTS = WINDOW_BYTES // SEGMENT_BYTES
# A backlog from this size on is limited by the link's speed, and a smaller one by its round trip.
BULK_BYTES = 32 * KIB
# Each lost segment earns this many second copies.
_COPIES_PER_LOSS, _MOST_COPIES = 16, 128
# So far that the window cannot get there while a frame is on its way.
_FAR_AHEAD = 1 << 40


class Kind(IntEnum):
    """A frame's type: data, ping, or one of the two steps of the handshake."""

    DATA = 0
    PING = 1  # data that demands an answer
    HELLO = 2
    WELCOME = 3


# Looking a member up on its enum is slow, and these are needed for every frame.
DATA, PING, HELLO, WELCOME = Kind


class Frame(Struct, array_like=True, gc=False):
    """The wire unit between neighbours: session ids, acknowledgements, at most one segment."""

    version: int
    kind: Kind
    my_session: Count
    your_session: Count
    serial: Count
    serial_seen: Count
    # Every segment before `expected` has arrived, and so has expected + i for each set bit i.
    expected: Count
    early: Count = 0
    segment: Count = 0
    body: bytes = b""
    # The sender's data has long been waiting for this link, and so will its answers. Versions that
    # leave this out cannot join pieces.
    is_held_up: bool | None = None
    # The next segment continues this body.
    is_piece: bool = False


FRAME: Codec[Frame] = Codec(Frame)


class _Draft(Struct, gc=False):
    """Queued messages that will be sent as one segment."""

    messages: list[Raw]
    size_bytes: int
    payloads: int


class _Segment(Struct, gc=False):
    """A sent, unacknowledged segment, with the serial of the last frame that carried it."""

    body: bytes
    payloads: int
    is_piece: bool
    serial: int = 0


@dataclass(slots=True, eq=False)
class Stream:
    """The send and receive windows of one session.

    Invariant: segments are delivered once and in order, even if frames are lost, duplicated or
    reordered.
    """

    my_session: int
    your_session: int
    segment_bytes: int = SEGMENT_BYTES
    queued_bytes: int = 0
    payloads_sent: int = 0
    resends: int = 0
    segments_to_acknowledge: int = 0
    bytes_to_acknowledge: int = 0
    acknowledged_bytes: int = 0
    received_bytes: int = 0
    is_held_up: bool = False
    is_peer_held_up: bool | None = None
    serial: int = 0
    _serial_seen: int = 0
    _queue: list[_Draft] = field(default_factory=list)
    # What is left of a draft that is being sent in pieces.
    _rest: memoryview | None = None
    _next_segment: int = 0
    _unacknowledged: dict[int, _Segment] = field(default_factory=dict)
    _window_bytes: int = 0
    _resend: tuple[int, ...] = ()
    _copies_left: int = 0
    _expected: int = 0
    _early: dict[int, Frame] = field(default_factory=dict)
    _early_bytes: int = 0
    _pieces: bytearray = field(default_factory=bytearray)

    @property
    def awaits_acknowledgement(self) -> bool:
        return bool(self._unacknowledged)

    @property
    def backlog_bytes(self) -> int:
        return self.queued_bytes + len(self._rest or b"") + self._window_bytes

    @property
    def has_output(self) -> bool:
        return bool(self._queue or self._rest or self._resend)

    def queue(self, message: Raw, is_payload: bool) -> None:
        size_bytes = len(message)
        self.queued_bytes += size_bytes
        if self._queue and (draft := self._queue[-1]).size_bytes < self.segment_bytes:
            draft.messages.append(message)
            draft.size_bytes += size_bytes
            draft.payloads += is_payload
        else:
            self._queue.append(_Draft([message], size_bytes, is_payload))

    def receive(self, frame: Frame) -> list[bytes]:
        """The bodies that this frame makes deliverable."""
        if frame.serial > self._serial_seen:
            self._serial_seen, self.is_peer_held_up = frame.serial, frame.is_held_up
        if self._unacknowledged:
            self._note_acknowledgement(frame)
        body = frame.body
        if not body:
            return []
        self.segments_to_acknowledge += 1
        self.bytes_to_acknowledge += len(body)
        self.received_bytes += len(body)
        ahead = frame.segment - self._expected
        if ahead:
            fits = 0 < ahead < WINDOW_SEGMENTS and self._early_bytes < WINDOW_BYTES
            if fits and frame.segment not in self._early:
                self._early[frame.segment] = frame
                self._early_bytes += len(body)
            return []
        bodies = self._accept(frame)
        while self._expected in self._early:
            frame = self._early.pop(self._expected)
            self._early_bytes -= len(frame.body)
            bodies += self._accept(frame)
        return bodies

    def _accept(self, frame: Frame) -> list[bytes]:
        self._expected += 1
        if not (frame.is_piece or self._pieces):
            return [frame.body]
        self._pieces += frame.body
        # An overlong body is handed on unfinished, to be dropped as malformed.
        if frame.is_piece and len(self._pieces) <= FRAME_BYTES:
            return []
        body, self._pieces = bytes(self._pieces), bytearray()
        return [body]

    def frames(self, may_copy: bool = True) -> list[bytes]:
        """The frames to send: retransmissions, then as many new segments as the window allows."""
        numbers: list[int] = []
        unacknowledged = self._unacknowledged
        if self._resend:
            numbers = [number for number in self._resend if number in unacknowledged]
            self.resends += len(numbers)
            earned = _COPIES_PER_LOSS * len(numbers)
            self._copies_left = min(self._copies_left + earned, _MOST_COPIES)
            self._resend = ()
        window_bytes = _FULL_SEGMENTS * self.segment_bytes
        while (self._queue or self._rest) and self._window_bytes < window_bytes:
            number = self._next_segment
            if unacknowledged and number - next(iter(unacknowledged)) >= WINDOW_SEGMENTS:
                break
            segment = unacknowledged[number] = self._cut_segment()
            self._next_segment += 1
            self._window_bytes += len(segment.body)
            numbers.append(number)
        if may_copy and self._copies_left >= len(numbers) and self.backlog_bytes < BULK_BYTES:
            self._copies_left -= len(numbers)
            numbers *= 2
        return [self._carry(number, unacknowledged[number]) for number in numbers]

    def _cut_segment(self) -> _Segment:
        rest, payloads = self._rest, 0
        if not rest:
            draft = self._queue.pop(0)
            self.queued_bytes -= draft.size_bytes
            body, payloads = encode(draft.messages), draft.payloads
            if self.segment_bytes == SEGMENT_BYTES or self.is_peer_held_up is None:
                return _Segment(body, payloads, is_piece=False)
            rest = memoryview(body)
        self._rest = rest[self.segment_bytes :] or None
        return _Segment(bytes(rest[: self.segment_bytes]), payloads, bool(self._rest))

    def widen(self, bytes_per_s: float) -> None:
        """Lets segments grow to what the link has been seen to carry in half a second."""
        self.segment_bytes = min(max(self.segment_bytes, int(bytes_per_s / 2)), SEGMENT_BYTES)

    def frame(
        self, kind: Kind, segment: int = 0, body: bytes = b"", is_piece: bool = False
    ) -> bytes:
        self.serial += 1
        self.segments_to_acknowledge = self.bytes_to_acknowledge = 0
        early = sum(1 << number - self._expected for number in self._early) if self._early else 0
        return encode(
            Frame(
                WIRE_VERSION,
                kind,
                self.my_session,
                self.your_session,
                self.serial,
                self._serial_seen,
                self._expected,
                early,
                segment,
                body,
                self.is_held_up,
                is_piece,
            )
        )

    def padded_ping(self, size_bytes: int) -> bytes:
        """A ping whose body lies beyond the peer's window, so that the peer discards it."""
        return self.frame(PING, self._next_segment + _FAR_AHEAD, bytes(size_bytes))

    def _carry(self, number: int, segment: _Segment) -> bytes:
        segment.serial = self.serial + 1
        self.payloads_sent += segment.payloads
        return self.frame(DATA, number, segment.body, segment.is_piece)

    def _note_acknowledgement(self, frame: Frame) -> None:
        if frame.expected >= self._next_segment:
            self._unacknowledged.clear()
            self.acknowledged_bytes += self._window_bytes
            self._window_bytes = 0
            return
        for number, segment in list(self._unacknowledged.items()):
            ahead = number - frame.expected
            if ahead < 0 or frame.early >> ahead & 1:
                del self._unacknowledged[number]
                self._window_bytes -= len(segment.body)
                self.acknowledged_bytes += len(segment.body)
            elif segment.serial <= frame.serial_seen and number not in self._resend:
                self._resend += (number,)
