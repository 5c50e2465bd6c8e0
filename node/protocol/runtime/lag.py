"""Lag detection: finds the links that hold data up although the node has a far faster one.

A long wait alone proves nothing, since the whole mesh may be slow, lossy or short of processor
time. So a node whose link is held up times its other links with padded pings, and compares. Where
all links are alike, none lags.

A link lags until its backlog is gone, and then until it proves fast or a hold-down time is over.
Without that, the links of a slow node would take turns to hold the mesh up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from anyk.common.backoff import next_wait
from anyk.common.limits import KIB
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.stream import BULK_BYTES, SEGMENT_BYTES, Stream
from anyk.node.protocol.runtime.timers import CoalescingTimer, Timers

_TICK_S = 0.25
_HELD_UP_S = 1.5
# A few small messages are more likely to be lost than throttled, so they get longer.
_BULK_PATIENCE_S, _PATIENCE_S = 2.5, 6.0
_PATIENCE_ROUND_TRIPS = 6
_TIMES_FASTER = 4
# Pings grow step by step, so that none blocks a slow link for long.
_FIRST_PING_BYTES, _LAST_PING_BYTES, _PING_GROWTH = 512, 128 * KIB, 4
_SLOW_PING_S, _LOST_PING_S = 0.5, 5.0
_FIRST_REST_S, _LAST_REST_S = 1.0, 30.0
_TRIAL_COUNTS_S = 10.0
_FIRST_HOLD_DOWN_S, _LAST_HOLD_DOWN_S = 60.0, 240.0
# A link that lags again this soon has been slow all along.
_RELAPSE_S = 240.0


@dataclass(slots=True)
class _Wait:
    """The backlog that a link had at one moment, and its stream's byte counts then."""

    since: float
    backlog_bytes: int
    acknowledged_bytes: int
    received_bytes: int


@dataclass(slots=True)
class _Trial:
    """A series of ever larger pings over one link, and the speed that it has at least shown."""

    # The pause between this trial and the next.
    rest_s: float
    size_bytes: int = _FIRST_PING_BYTES
    # Of the ping that is under way. None once the trial is over.
    serial: int | None = None
    active_at: float = 0.0
    bytes_per_s: float = 0.0


@dataclass(slots=True)
class _Verdict:
    """What is remembered of a link that lags or did so, even across its sessions."""

    since: float
    hold_down_s: float
    until: float
    # A trial at this speed acquits it.
    fast_bytes_per_s: float


@dataclass(slots=True)
class _Link:
    """A link that is up, with the wait and the trial that it was last given."""

    name: str
    stream: Stream
    wait: _Wait | None = None
    trial: _Trial | None = None
    # Of the first and smallest ping of a trial.
    round_trip_s: float = 0.0


class LagDetector:
    """Tracks which of a node's links lag, and tells listeners when one begins or ceases to.

    Invariant: only links that are up lag, and never all of them for longer than a tick. A link that
    goes down leaves `lagging`, and may come up in it again, without a call of either listener.
    """

    def __init__(self, timers: Timers, send: Callable[[str, bytes], None]) -> None:
        self.on_lag: Listeners[[str]] = Listeners()
        self.on_recover: Listeners[[str]] = Listeners()
        # Each with the time since which it has lagged, on and off.
        self.lagging: dict[str, float] = {}
        # When a link that does not lag was last held up for longer than a loss explains.
        self.held_up_at = -math.inf
        self._timers = timers
        self._send = send
        self._links: dict[str, _Link] = {}
        self._verdicts: dict[str, _Verdict] = {}
        self._tick = CoalescingTimer(timers, self.review)

    def add(self, neighbor: str, stream: Stream) -> None:
        self._links[neighbor] = _Link(neighbor, stream)
        if (verdict := self._verdicts.get(neighbor)) and self._timers.now < verdict.until:
            self.lagging[neighbor] = verdict.since
            self._tick.fire_within(_TICK_S)

    def remove(self, neighbor: str) -> None:
        del self._links[neighbor]
        self.lagging.pop(neighbor, None)

    def hear(self, neighbor: str, serial_seen: int) -> None:
        """To be called for each frame that the link's stream has received."""
        link = self._links[neighbor]
        if link.stream.is_peer_held_up:
            self._tick.fire_within(_TICK_S)
        # A higher serial could also mean that the ping was lost.
        if link.trial and serial_seen == link.trial.serial:
            self._continue_trial(link, link.trial)

    def review(self) -> None:
        """To be called several times a second while any link awaits an acknowledgement."""
        links = self._links.values()
        for link in links:
            self._update_wait(link)
        is_pointless = len(self.lagging) == len(links)
        for neighbor in list(self.lagging):
            if is_pointless or self._has_recovered(self._links[neighbor]):
                del self.lagging[neighbor]
                self._verdicts[neighbor].until = self._timers.now
                self.on_recover.notify(neighbor)
        for link in self._suspects():
            if self._waited_s(link) >= _PATIENCE_S:
                self.held_up_at = self._timers.now
            self._judge(link)
        overdue_s = max(map(self._overdue_s, self._suspects()), default=-math.inf)
        for link in links:
            # A trial takes several round trips, so it starts before a verdict is due.
            needed_s = _PATIENCE_ROUND_TRIPS * link.round_trip_s / 2 - _HELD_UP_S
            is_in_question = overdue_s >= needed_s or link.name in self.lagging
            if is_in_question and not self._is_held_up(link) and self._start_trial(link):
                break
        if self.lagging or any(link.stream.is_peer_held_up for link in links):
            self._tick.fire_within(_TICK_S)

    def _update_wait(self, link: _Link) -> None:
        """Starts a new wait once the backlog of the last is gone, and the peer's as well."""
        now, stream, wait = self._timers.now, link.stream, link.wait
        if wait:
            moved_bytes = stream.acknowledged_bytes - wait.acknowledged_bytes
            stream.widen(moved_bytes / max(now - wait.since, _HELD_UP_S))
            is_bulk = stream.backlog_bytes >= BULK_BYTES
            # More may have been queued since the wait began.
            is_unserved = moved_bytes < wait.backlog_bytes or (
                is_bulk and link.name in self.lagging
            )
            stream.is_held_up = is_unserved and is_bulk and self._is_held_up(link)
            if is_unserved or stream.is_peer_held_up:
                return
        link.wait = None
        if stream.backlog_bytes or stream.is_peer_held_up:
            link.wait = _Wait(
                now, stream.backlog_bytes, stream.acknowledged_bytes, stream.received_bytes
            )

    def _waited_s(self, link: _Link) -> float:
        return self._timers.now - link.wait.since if link.wait else 0.0

    def _is_held_up(self, link: _Link) -> bool:
        return self._waited_s(link) >= _HELD_UP_S

    def _suspects(self) -> list[_Link]:
        links = self._links.values()
        return [link for link in links if self._is_held_up(link) and link.name not in self.lagging]

    def _far_faster(self, link: _Link) -> float:
        """The speed that another link must show for this held-up one to lag, in bytes a second."""
        assert link.wait
        moved_bytes = max(
            link.stream.acknowledged_bytes - link.wait.acknowledged_bytes,
            link.stream.received_bytes - link.wait.received_bytes,
        )
        # A whole segment may be about to arrive.
        return _TIMES_FASTER * (moved_bytes + SEGMENT_BYTES) / self._waited_s(link)

    def _overdue_s(self, link: _Link) -> float:
        is_bulk = link.stream.backlog_bytes >= BULK_BYTES or link.stream.is_peer_held_up
        return self._waited_s(link) - (_BULK_PATIENCE_S if is_bulk else _PATIENCE_S)

    def _judge(self, link: _Link) -> None:
        overdue_s, bytes_per_s = self._overdue_s(link), self._far_faster(link)
        for other in self._links.values():
            if (
                (trial := other.trial)
                and trial.bytes_per_s >= bytes_per_s
                and overdue_s >= _PATIENCE_ROUND_TRIPS * other.round_trip_s
                and self._timers.now < trial.active_at + _TRIAL_COUNTS_S
                and not (self._is_held_up(other) or other.name in self.lagging)
            ):
                self._condemn(link, bytes_per_s)
                return

    def _condemn(self, link: _Link, fast_bytes_per_s: float) -> None:
        now = self._timers.now
        since, hold_down_s = now, _FIRST_HOLD_DOWN_S
        self._verdicts = {
            name: verdict
            for name, verdict in self._verdicts.items()
            if name in self.lagging or now < verdict.until + _RELAPSE_S
        }
        if last := self._verdicts.get(link.name):
            since, hold_down_s = last.since, next_wait(last.hold_down_s, _LAST_HOLD_DOWN_S)
        verdict = _Verdict(since, hold_down_s, now + hold_down_s, fast_bytes_per_s)
        self._verdicts[link.name], self.lagging[link.name], link.trial = verdict, since, None
        self.on_lag.notify(link.name)

    def _has_recovered(self, link: _Link) -> bool:
        verdict = self._verdicts[link.name]
        is_fast = link.trial is not None and link.trial.bytes_per_s >= verdict.fast_bytes_per_s
        return not self._is_held_up(link) and (is_fast or self._timers.now >= verdict.until)

    def _start_trial(self, link: _Link) -> bool:
        rest_s = _FIRST_REST_S
        if last := link.trial:
            idle_s = self._timers.now - last.active_at
            if idle_s < last.rest_s + (0 if last.serial is None else _LOST_PING_S):
                return False
            if idle_s < 2 * _LAST_REST_S:
                rest_s = next_wait(last.rest_s, _LAST_REST_S)
        link.trial = _Trial(rest_s)
        self._ping(link, link.trial)
        return True

    def _continue_trial(self, link: _Link, trial: _Trial) -> None:
        now = self._timers.now
        took_s = max(now - trial.active_at, 1e-3)
        if trial.size_bytes == _FIRST_PING_BYTES or took_s < link.round_trip_s:
            link.round_trip_s = took_s
        trial.serial, trial.active_at, trial.bytes_per_s = None, now, trial.size_bytes / took_s
        if link.name in self.lagging:
            goal_bytes_per_s = self._verdicts[link.name].fast_bytes_per_s
        else:
            goal_bytes_per_s = max(map(self._far_faster, self._suspects()), default=0)
        if trial.bytes_per_s >= goal_bytes_per_s:
            trial.rest_s = _FIRST_REST_S
        elif took_s <= link.round_trip_s + _SLOW_PING_S and trial.size_bytes < _LAST_PING_BYTES:
            trial.size_bytes *= _PING_GROWTH
            self._ping(link, trial)

    def _ping(self, link: _Link, trial: _Trial) -> None:
        self._send(link.name, link.stream.padded_ping(trial.size_bytes))
        trial.serial, trial.active_at = link.stream.serial, self._timers.now
