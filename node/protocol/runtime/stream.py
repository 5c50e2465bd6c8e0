"""A sliding-window transport with selective acknowledgements, for one session with a neighbour.

Messages queued together travel as one numbered segment. Every frame has a serial number as well,
and reports the highest serial seen from the other side. A segment is resent only when the peer has
seen the frame that carried it, or a later one, and still lacks it. A timeout causes a ping, never
a resend, so a slow link or a busy neighbour is not flooded with duplicates.
"""

from dataclasses import dataclass, field
from enum import IntEnum

from msgspec import Raw, Struct

from anyk.common.encoding import Codec, Count, encode
from anyk.common.limits import KIB, MIB
from anyk.common.wire.requests import WIRE_VERSION

SEGMENT_BYTES = 64 * KIB
WINDOW_SEGMENTS = 60
WINDOW_BYTES = 1 * MIB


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
    serial: int


@dataclass(slots=True, eq=False)
class Stream:
    """The send and receive windows of one session.

    Invariant: segments are delivered once and in order, even if frames are lost, duplicated or
    reordered.
    """

    my_session: int
    your_session: int
    queued_bytes: int = 0
    payloads_sent: int = 0
    resends: int = 0
    segments_to_acknowledge: int = 0
    bytes_to_acknowledge: int = 0
    _serial: int = 0
    _serial_seen: int = 0
    _queue: list[_Draft] = field(default_factory=list)
    _next_segment: int = 0
    _unacknowledged: dict[int, _Segment] = field(default_factory=dict)
    _window_bytes: int = 0
    _resend: tuple[int, ...] = ()
    _expected: int = 0
    _early: dict[int, bytes] = field(default_factory=dict)
    _early_bytes: int = 0

    @property
    def awaits_acknowledgement(self) -> bool:
        return bool(self._unacknowledged)

    @property
    def has_output(self) -> bool:
        return bool(self._queue or self._resend)

    def queue(self, message: Raw, is_payload: bool) -> None:
        size_bytes = len(message)
        self.queued_bytes += size_bytes
        if self._queue and (draft := self._queue[-1]).size_bytes < SEGMENT_BYTES:
            draft.messages.append(message)
            draft.size_bytes += size_bytes
            draft.payloads += is_payload
        else:
            self._queue.append(_Draft([message], size_bytes, is_payload))

    def receive(self, frame: Frame) -> list[bytes]:
        """The bodies that this frame makes deliverable."""
        if frame.serial > self._serial_seen:
            self._serial_seen = frame.serial
        # A greeting acknowledges nothing: its `early` is the sender's boot.
        if self._unacknowledged and frame.kind is not WELCOME:
            self._note_acknowledgement(frame)
        body = frame.body
        if not body:
            return []
        self.segments_to_acknowledge += 1
        self.bytes_to_acknowledge += len(body)
        ahead = frame.segment - self._expected
        if ahead:
            fits = 0 < ahead < WINDOW_SEGMENTS and self._early_bytes < WINDOW_BYTES
            if fits and frame.segment not in self._early:
                self._early[frame.segment] = body
                self._early_bytes += len(body)
            return []
        bodies = [body]
        self._expected += 1
        while self._expected in self._early:
            bodies.append(self._early.pop(self._expected))
            self._early_bytes -= len(bodies[-1])
            self._expected += 1
        return bodies

    def frames(self) -> list[bytes]:
        """The frames to send: retransmissions, then as many new segments as the window allows."""
        frames: list[bytes] = []
        unacknowledged = self._unacknowledged
        if self._resend:
            lost = [number for number in self._resend if number in unacknowledged]
            frames = [self._carry(number, unacknowledged[number]) for number in lost]
            self.resends += len(lost)
            self._resend = ()
        while self._queue and self._window_bytes < WINDOW_BYTES:
            number = self._next_segment
            if unacknowledged and number - next(iter(unacknowledged)) >= WINDOW_SEGMENTS:
                break
            draft = self._queue.pop(0)
            self.queued_bytes -= draft.size_bytes
            segment = unacknowledged[number] = _Segment(encode(draft.messages), draft.payloads, 0)
            self._next_segment += 1
            self._window_bytes += len(segment.body)
            frames.append(self._carry(number, segment))
        return frames

    def frame(self, kind: Kind, segment: int = 0, body: bytes = b"") -> bytes:
        self._serial += 1
        self.segments_to_acknowledge = self.bytes_to_acknowledge = 0
        early = sum(1 << number - self._expected for number in self._early) if self._early else 0
        return encode(
            Frame(
                WIRE_VERSION,
                kind,
                self.my_session,
                self.your_session,
                self._serial,
                self._serial_seen,
                self._expected,
                early,
                segment,
                body,
            )
        )

    def _carry(self, number: int, segment: _Segment) -> bytes:
        segment.serial = self._serial + 1
        self.payloads_sent += segment.payloads
        return self.frame(DATA, number, segment.body)

    def _note_acknowledgement(self, frame: Frame) -> None:
        if frame.expected >= self._next_segment:
            self._unacknowledged.clear()
            self._window_bytes = 0
            return
        for number, segment in list(self._unacknowledged.items()):
            ahead = number - frame.expected
            if ahead < 0 or frame.early >> ahead & 1:
                del self._unacknowledged[number]
                self._window_bytes -= len(segment.body)
            elif segment.serial <= frame.serial_seen and number not in self._resend:
                self._resend += (number,)
