"""The link layer: sessions, failure detection and reliable delivery between neighbours.

A link is up while both ends share a session. An end without one says HELLO with a random number,
the other answers WELCOME with its own, and any frame that returns a node's latest number opens a
session there. Stale and repeated frames name old numbers, so they change nothing.

The contract with the layers above: a message sent on a link that is up arrives once and in order,
or else `on_down` is called for that link. A restart, a long silence and an overflowing queue all
look the same.

Any frame proves a neighbour alive. Links that nobody needs sleep, with one ping and its answer
every `probe_s`. A neighbour that has died meanwhile is found out `dead_after_s` after it is needed.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from msgspec import Raw, Struct

from anyk.common.backoff import next_wait
from anyk.common.config.settings import Tuning
from anyk.common.encoding import encode
from anyk.common.limits import MIB
from anyk.common.wire.requests import WIRE_VERSION
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.clones import CloneDetector
from anyk.node.protocol.runtime.lag import LagDetector
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.stream import (
    DATA,
    HELLO,
    PING,
    SEGMENT_BYTES,
    SMALL_SEGMENT_BYTES,
    WELCOME,
    WINDOW_BYTES,
    WINDOW_SEGMENTS,
    Frame,
    Kind,
    Stream,
)
from anyk.node.protocol.runtime.timers import CoalescingTimer, Timers

if TYPE_CHECKING:
    from random import Random

QUEUE_BYTES = 64 * MIB
# The longest that an acknowledgement is delayed in order to piggyback on another frame.
_TICK_S = 0.25
_FIRST_PING_S, _LATEST_FIRST_PING_S = 0.35, 1.0
# Where a round trip takes this long, a second copy is worth its bytes under any scheme.
_LONG_TRIP_S = 1.5
_SESSION_BITS = 32
# Greetings name it, so that a neighbour is sent only the kinds of message that it knows.
_FORMAT = 2
_REMEMBERED_GREETINGS = 8
# In hellos: the silence after which a link that is awake is pinged, and how long links stay awake.
_SILENT_HELLOS, _WAKING_HELLOS = 1.75, 10
# A link that has been down for some time is tried again after this share of it, or `probe_s`.
_RETRY_SHARE = 1 / 16


class Message(Struct, array_like=True):
    """Base class of messages between neighbours. Each has a tag; plug-ins use those from 64 up."""

    # If neither side changes it or its parts, a simulator need not copy it.
    is_read_only: ClassVar[bool] = False

    @property
    def carries_payload(self) -> bool:
        return False


@dataclass(slots=True, eq=False)
class _Link:
    """The state of the link to one neighbour: its stream, while it is up, and its ping timing."""

    neighbor: str
    next_session: int
    down_since: float
    # When to ping next or, while the link is down, to say hello.
    ping_at: float
    heard_at: float
    sent_at: float
    # Since when its silence counts against it: it is not expected to speak while it sleeps.
    silent_since: float = 0.0
    stream: Stream | None = None
    ping_gap_s: float = _FIRST_PING_S
    # How long acknowledgements take, smoothed. Pinging a busy neighbour only makes it busier.
    answers_in_s: float = 0.0
    awaiting_since: float | None = None
    first_segment_bytes: int = SEGMENT_BYTES
    # From greetings, by the session that each offered: the neighbour's format and boot.
    greetings: dict[int, tuple[int, int]] = field(default_factory=dict)
    format: int = 1
    boot: int = 0


class Links:
    """All of a node's links: handshakes, keep-alives, send queues and up/down notifications.

    Invariant: `up` holds exactly the neighbours with an open session, and for each neighbour
    `on_up` and `on_down` alternate.
    """

    def __init__(
        self,
        neighbors: Iterable[str],
        tuning: Tuning,
        timers: Timers,
        rng: Random,
        counters: Counter[str],
    ) -> None:
        self.on_up: Listeners[[str]] = Listeners()
        self.on_down: Listeners[[str]] = Listeners()
        # Dictionaries stand in for sets throughout: their order does not depend on string hashing.
        self.up: dict[str, None] = {}
        # Whether lossy links send segments twice, which only a wave of many round trips repays.
        self.may_copy = True
        self.lag = LagDetector(timers, lambda name, frame: self._emit(self._links[name], frame))
        self._tuning = tuning
        self._timers = timers
        self._rng = rng
        self._counters = counters
        self.boot = self._new_session()
        self._clones = CloneDetector(
            tuning.dead_after_s, 1.25 * tuning.probe_s + 2 * tuning.dead_after_s
        )
        self._links = {name: self._new_link(name) for name in neighbors}
        self._frames: list[tuple[str, bytes]] = []
        self._to_flush: dict[_Link, None] = {}
        self._watched = dict.fromkeys(self._links.values())
        self._tick = CoalescingTimer(timers, self._serve_watched)
        self._tick.fire_within(0)
        self.lag.on_lag.append(lambda _: counters.update(["links_lagged"]))
        self._awake_until = timers.now + _WAKING_HELLOS * tuning.hello_s
        self._keeping_alive = CoalescingTimer(timers, self._keep_alive)
        self._keeping_alive.fire_within(tuning.hello_s * rng.random())

    def wake(self) -> None:
        """Probes the links now, and keeps them awake for a while."""
        self.probe()
        self._stay_awake()

    def probe(self) -> None:
        """Pings the neighbours that have long been silent, and greets those that are down."""
        now, hello_s = self._timers.now, self._tuning.hello_s
        for link in self._links.values():
            if link.stream is None:
                if now - link.sent_at > 2 * hello_s:
                    self._greet(link, HELLO, link.next_session, 0)
            elif now - link.heard_at >= _SILENT_HELLOS * hello_s:
                self._ping(link)

    def _stay_awake(self) -> None:
        hello_s = self._tuning.hello_s
        self._awake_until = self._timers.now + _WAKING_HELLOS * hello_s
        self._keeping_alive.fire_within(hello_s)

    def _is_asleep(self, link: _Link) -> bool:
        # Format 1 takes silence for death.
        return self._timers.now >= self._awake_until and link.format >= _FORMAT

    def _ping(self, link: _Link) -> None:
        if link.ping_at == math.inf:
            now = link.ping_at = self._timers.now
            link.silent_since = max(link.heard_at, now - _SILENT_HELLOS * self._tuning.hello_s)
            self._watch(link)

    def add(self, neighbor: str) -> None:
        self._links[neighbor] = self._new_link(neighbor)
        self._watch(self._links[neighbor])

    def remove(self, neighbor: str) -> None:
        if (link := self._links[neighbor]).stream:
            self._close(link)
        del self._links[neighbor]
        self._clones.forget(neighbor)
        self._watched.pop(link, None)

    def absent(self) -> dict[str, float]:
        """The neighbours that are down, and for how many seconds."""
        if len(self.up) == len(self._links):
            return {}
        now = self._timers.now
        return {
            name: now - link.down_since for name, link in self._links.items() if not link.stream
        }

    def speaks_format_2(self, neighbor: str) -> bool:
        return neighbor in self.up and self._links[neighbor].format >= _FORMAT

    def clones(self) -> list[str]:
        """The neighbours of which two copies are running."""
        for link in self._links.values():
            if link.stream and link.boot:
                self._clones.note(link.neighbor, link.boot, link.heard_at)
        return self._clones.clones(self._timers.now)

    def is_congested(self, neighbor: str) -> bool:
        stream = self._links[neighbor].stream
        return stream is not None and stream.queued_bytes > QUEUE_BYTES // 2

    def send(self, neighbor: str, message: Message) -> None:
        """Queues a message, or drops it if the link is down, which `on_down` has reported."""
        link = self._links.get(neighbor)
        if link and link.stream:
            link.stream.queue(Raw(encode(message)), message.carries_payload)
            self._to_flush[link] = None

    def send_to_each(self, neighbors: Iterable[str], message: Message) -> None:
        to_flush, data, is_payload = self._to_flush, Raw(encode(message)), message.carries_payload
        for link in map(self._links.get, neighbors):
            if link and link.stream:
                link.stream.queue(data, is_payload)
                to_flush[link] = None

    def receive(self, neighbor: str, frame: Frame) -> list[bytes]:
        """The message bodies that this frame makes deliverable."""
        link = self._links[neighbor]
        stream = link.stream
        if frame.kind is HELLO or frame.kind is WELCOME:
            self._note_greeting(link, frame)
        if frame.kind is HELLO:
            known = stream is not None and stream.your_session == frame.my_session
            mine = stream.my_session if stream and known else link.next_session
            self._greet(link, WELCOME, mine, frame.my_session)
            return []
        is_new = frame.your_session == link.next_session
        if is_new:
            stream = self._open(link, frame.my_session)
        elif (
            stream is None
            or stream.my_session != frame.your_session
            or stream.your_session != frame.my_session
        ):
            return []

        now = link.heard_at = link.silent_since = self._timers.now
        bodies = stream.receive(frame)
        self.lag.hear(neighbor, frame.serial_seen)
        is_awaiting = stream.awaits_acknowledgement
        if link.awaiting_since is not None and not is_awaiting:
            link.answers_in_s += (now - link.awaiting_since - link.answers_in_s) / 2
            link.awaiting_since = None
        link.ping_gap_s = min(_FIRST_PING_S + link.answers_in_s, _LATEST_FIRST_PING_S)
        link.ping_at = now + link.ping_gap_s if is_awaiting else math.inf
        if (
            frame.kind is PING
            or stream.segments_to_acknowledge >= WINDOW_SEGMENTS // 3
            or stream.bytes_to_acknowledge >= WINDOW_BYTES // 3
        ):
            self._emit(link, stream.frame(DATA))
        elif stream.segments_to_acknowledge:
            self._watch(link)
        if stream.has_output:
            self._to_flush[link] = None
        return bodies

    def drain(self) -> list[tuple[str, bytes]]:
        """The frames to send, each with its neighbour."""
        while self._to_flush:
            links, self._to_flush = self._to_flush, {}
            for link in links:
                if link.stream:
                    self._flush(link, link.stream)
        frames, self._frames = self._frames, []
        return frames

    def _flush(self, link: _Link, stream: Stream) -> None:
        for frame in stream.frames(self.may_copy or link.answers_in_s > _LONG_TRIP_S):
            self._emit(link, frame)
        if stream.payloads_sent:
            self._counters["payloads_sent"] += stream.payloads_sent
            stream.payloads_sent = 0
        if stream.resends:
            self._counters["segments_resent"] += stream.resends
            stream.resends = 0
        if stream.queued_bytes > QUEUE_BYTES:
            self._counters["link_overflows"] += 1
            self._close(link)
        elif link.ping_at == math.inf and stream.awaits_acknowledgement:
            link.ping_at = self._timers.now + link.ping_gap_s
            link.awaiting_since = self._timers.now
            if (
                self._is_asleep(link)
                or link.heard_at < link.awaiting_since - 2 * self._tuning.hello_s
            ):
                link.silent_since = link.awaiting_since
            self._watch(link)

    def _open(self, link: _Link, your_session: int) -> Stream:
        if link.stream:
            self._close(link, renew_session=False)
        stream = link.stream = Stream(link.next_session, your_session, link.first_segment_bytes)
        link.format, link.boot = link.greetings.get(your_session, (1, 0))
        link.next_session = self._new_session()
        self.up[link.neighbor] = None
        self.lag.add(link.neighbor, stream)
        # The other end may not have opened yet, and opens on any frame.
        stream.segments_to_acknowledge = 1
        self._stay_awake()
        self.on_up.notify(link.neighbor)
        return stream

    def _close(self, link: _Link, renew_session: bool = True) -> None:
        if link.boot:
            self._clones.note(link.neighbor, link.boot, link.heard_at)
        link.stream = link.awaiting_since = None
        # Its frames may have been too long for it.
        link.first_segment_bytes = SMALL_SEGMENT_BYTES
        if renew_session:
            link.next_session = self._new_session()
        link.ping_at = self._timers.now
        link.down_since = min(link.ping_at, link.heard_at + self._tuning.dead_after_s)
        link.ping_gap_s = _FIRST_PING_S
        del self.up[link.neighbor]
        self.lag.remove(link.neighbor)
        self._counters["links_lost"] += 1
        self._watch(link)
        # Neighbours seldom die alone.
        self.wake()
        self.on_down.notify(link.neighbor)

    def _watch(self, link: _Link) -> None:
        if not self._watched:
            self._tick.fire_within(_TICK_S)
        self._watched[link] = None

    def _serve_watched(self) -> None:
        self.lag.review()
        now = self._timers.now
        links, self._watched = self._watched, {}
        for link in links:
            stream = link.stream
            if stream is None:
                if link.ping_at <= now:
                    self._greet(link, HELLO, link.next_session, 0)
                    self._back_off(link, self._tuning.hello_s)
                # After a few quick tries, the periodic hellos of `_keep_alive` take over.
                if link.ping_gap_s < min(self._tuning.hello_s, 8 * _FIRST_PING_S):
                    self._watch(link)
                continue
            if link.ping_at <= now and now - link.silent_since >= self._tuning.dead_after_s:
                self._close(link)
                continue
            if link.ping_at <= now:
                self._emit(link, stream.frame(PING))
                self._back_off(link, self._tuning.dead_after_s / 25)
            elif stream.segments_to_acknowledge:
                self._emit(link, stream.frame(DATA))
            if link.ping_at < math.inf:
                self._watch(link)

    def _keep_alive(self) -> None:
        now, hello_s = self._timers.now, self._tuning.hello_s
        probe_s = max(self._tuning.probe_s, hello_s)
        next_s = hello_s if now < self._awake_until else max(hello_s, probe_s / 6)
        self._clones.note_running(now, next_s)
        for link in self._links.values():
            silence_s = now - link.heard_at
            if link.stream is None:
                gap_s = min(max(_RETRY_SHARE * (now - link.down_since), hello_s), probe_s)
                if now < self._awake_until or now - link.sent_at >= gap_s - hello_s:
                    self._greet(link, HELLO, link.next_session, 0)
                next_s = min(next_s, gap_s)
            elif self._is_asleep(link):
                if silence_s >= probe_s:
                    self._ping(link)
            else:
                next_s = hello_s
                if silence_s >= _SILENT_HELLOS * hello_s and link.ping_at == math.inf:
                    self._ping(link)
                elif now - link.sent_at >= hello_s / 2:
                    self._emit(link, link.stream.frame(DATA))
        self._keeping_alive.fire_within(next_s)

    def _back_off(self, link: _Link, longest_s: float) -> None:
        link.ping_at = self._timers.now + link.ping_gap_s
        link.ping_gap_s = next_wait(link.ping_gap_s, longest_s)

    def _greet(self, link: _Link, kind: Kind, mine: int, yours: int) -> None:
        # Format 1 reads a WELCOME as it does any frame, but ignores `segment` without a body.
        about = self.boot << 8 | _FORMAT
        self._emit(link, encode(Frame(WIRE_VERSION, kind, mine, yours, 0, 0, 0, segment=about)))

    def _note_greeting(self, link: _Link, frame: Frame) -> None:
        boot, its_format = divmod(frame.segment, 1 << 8)
        link.greetings[frame.my_session] = its_format, boot
        forget_oldest(link.greetings, _REMEMBERED_GREETINGS)
        if boot:
            self._clones.note(link.neighbor, boot, self._timers.now)

    def _emit(self, link: _Link, frame: bytes) -> None:
        link.sent_at = self._timers.now
        self._frames.append((link.neighbor, frame))

    def _new_link(self, neighbor: str) -> _Link:
        now = self._timers.now
        return _Link(neighbor, self._new_session(), now, now, now, now)

    def _new_session(self) -> int:
        return self._rng.getrandbits(_SESSION_BITS) or 1
