"""A source's durable queue of sealed packets, with retries and hinted handoff.

A packet is *pending* until an attempt reaches enough nodes and misses none that was seen recently;
it waits for those for at most `lost_after_s`. Then it is *spread*. A dead node cannot be told from
an unreachable one, so a spread packet that missed some node is kept for hinted handoff (*owed*, in
the code). The source retries one such packet now and then as a probe, and resends them all once a
probe shows that a node is back.
"""

from collections import deque
from functools import partial

from anyk.common.data.packets import Packet
from anyk.common.limits import KIB, MIB
from anyk.common.storage.records import DELIVERIES, OUTBOX, Delivery, Sealed
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.scheme import Outcome, Scheme, Verdict

# All sources together keep about this much in flight, which is what a relay must hold.
_MESH_FLIGHT_BYTES = 16 * MIB
_MESH_FLIGHT_PACKETS = 2048
_FLIGHT_PACKETS = 32
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 30.0
_FIRST_PROBE_S, _LAST_PROBE_S = 2.0, 120.0
_PROBES_PER_ROUND = 4
# Nodes behind slow links are left for hinted handoff once no holder was gained for this long.
_GROWTH_S = 5.0
# Counting small packets as this large bounds their number as well as their bytes.
_LEAST_CHARGE_BYTES = 4 * KIB

Absentees = tuple[str, ...]


class Outbox:
    """Hands packets to the scheme, limits how many are in flight, and retries failed attempts.

    Invariant: a pending packet is never dropped unless its stored copy is damaged. Packets kept for
    hinted handoff are dropped, oldest first, once they exceed `catch_up_bytes`.
    """

    def __init__(self, host: Host, scheme: Scheme) -> None:
        self._host = host
        self._scheme = scheme
        # All by generation: a source has one packet in each at most.
        self.pending: dict[int, Delivery] = {}
        self._owed: dict[int, Delivery] = {}
        self._parked: dict[Absentees, dict[int, None]] = {}
        self._ready: deque[int] = deque()
        self._in_flight: dict[int, int] = {}
        self._first_tried: dict[int, float] = {}
        # The most holders that an attempt past a slow link has found, and when.
        self._grown: dict[int, tuple[int, float]] = {}
        # On enough nodes, and pending only because some recently seen node is silent.
        self._nearly_spread: set[int] = set()
        self.pending_bytes = 0
        self._owed_bytes = 0
        self.obstacle: str | None = None
        self._changed_at = self._progressed_at = host.timers.now
        self._launching = CoalescingTimer(host.timers, self._launch)
        self._probing = CoalescingTimer(host.timers, self._probe)
        host.links.on_up.append(lambda _: self._expect_returns())
        host.links.lag.on_recover.append(lambda _: self._expect_returns())
        for (generation,) in OUTBOX.keys(host.store):
            # If its delivery record is lost, a packet is spread again; that is always safe.
            delivery = host.read(DELIVERIES, (generation,))
            self._track(generation, delivery or Delivery(0, 0, host.parameters.packet_bytes))

    @property
    def owed_count(self) -> int:
        return len(self._owed)

    @property
    def stuck_count(self) -> int:
        """Pending packets that are not known to be on enough nodes."""
        return len(self.pending) - len(self._nearly_spread)

    @property
    def stalled_s(self) -> float:
        """For how long packets have been pending without any becoming spread."""
        return self._host.timers.now - self._progressed_at if self.pending else 0.0

    def has(self, generation: int) -> bool:
        return generation in self.pending or generation in self._owed

    def add(self, packet: Packet, first_reading: int, reading_count: int) -> None:
        if not self.pending:
            self._progressed_at = self._host.timers.now
        delivery = Delivery(first_reading, reading_count, len(packet.raw))
        OUTBOX.put(self._host.store, (packet.generation,), Sealed(packet.id, packet.raw))
        DELIVERIES.put(self._host.store, (packet.generation,), delivery)
        self._track(packet.generation, delivery)

    def _track(self, generation: int, delivery: Delivery) -> None:
        if delivery.spread:
            self._owed[generation] = delivery
            self._owed_bytes += _charge(delivery)
            self._park(generation, delivery.owed_to)
        else:
            self.pending[generation] = delivery
            self.pending_bytes += _charge(delivery)
            self._make_ready(generation)

    def _untrack(self, generation: int) -> None:
        self._first_tried.pop(generation, None)
        self._grown.pop(generation, None)
        self._nearly_spread.discard(generation)
        if delivery := self.pending.pop(generation, None):
            self.pending_bytes -= _charge(delivery)
        elif delivery := self._owed.pop(generation, None):
            self._owed_bytes -= _charge(delivery)
            self._unpark(generation, delivery.owed_to)

    def _drop(self, generation: int) -> None:
        self._untrack(generation)
        OUTBOX.delete(self._host.store, (generation,))
        DELIVERIES.delete(self._host.store, (generation,))

    def _make_ready(self, generation: int) -> None:
        # Pending packets go before hinted handoff.
        if generation in self.pending and self._ready and self._ready[-1] not in self.pending:
            self._ready.appendleft(generation)
        else:
            self._ready.append(generation)
        self._launching.fire_within(0)

    def _launch(self) -> None:
        host, source_count = self._host, self._host.parameters.source_count
        while self._ready and (
            not self._in_flight
            or (
                len(self._in_flight) < min(_FLIGHT_PACKETS, _MESH_FLIGHT_PACKETS / source_count)
                and sum(self._in_flight.values()) < _MESH_FLIGHT_BYTES / source_count
            )
        ):
            generation = self._ready.popleft()
            sealed = host.read(OUTBOX, (generation,))
            if sealed is None:
                self._drop(generation)
                continue
            self._in_flight[generation] = len(sealed.raw)
            self._first_tried.setdefault(generation, host.timers.now)
            packet = Packet(sealed.id, generation, sealed.raw)
            self._scheme.spread(packet, partial(self._finish, generation))

    def _finish(self, generation: int, outcome: Outcome) -> None:
        del self._in_flight[generation]
        self._launching.fire_within(0)
        delivery = self.pending.get(generation) or self._owed.get(generation)
        if delivery is None:
            return
        age_s = self._host.timers.now - self._first_tried[generation]
        if delivery.spread and outcome.verdict is not Verdict.DONE:
            self._park(generation, delivery.owed_to)
        elif not delivery.spread and (obstacle := self._obstacle(generation, outcome, age_s)):
            self.obstacle = obstacle
            if outcome.verdict is Verdict.DONE:
                self._nearly_spread.add(generation)
            delay_s = min(max(age_s / 4, _FIRST_RETRY_S), _LAST_RETRY_S)
            if outcome.met_slow_link and outcome.verdict is not Verdict.TOO_FEW:
                delay_s = min(delay_s, _GROWTH_S / 2)
            jitter = self._host.rng.uniform(0.75, 1.25)
            self._host.timers.after(delay_s * jitter, partial(self._make_ready, generation))
        else:
            self._settle(generation, delivery, outcome)

    def _obstacle(self, generation: int, outcome: Outcome, age_s: float) -> str | None:
        parameters = self._host.parameters
        if outcome.verdict is Verdict.INTERRUPTED:
            return "a link or a node failed on the way"
        if outcome.verdict is Verdict.TOO_FEW:
            cause = "; on others the store is full" * outcome.met_full_store
            return (
                f"it reaches only {outcome.holders} of the {parameters.any} nodes it needs{cause}"
            )
        if outcome.met_slow_link:
            now = self._host.timers.now
            if outcome.holders > self._grown.get(generation, (-1, now))[0]:
                self._grown[generation] = outcome.holders, now
            if now - self._grown[generation][1] < min(_GROWTH_S, parameters.lost_after_s):
                return "waiting for nodes behind slow links: " + ", ".join(outcome.absent[:8])
        if outcome.recently_seen and age_s < parameters.lost_after_s:
            return f"waiting up to {parameters.lost_after_s:g} s for silent nodes: " + ", ".join(
                outcome.absent[:8]
            )
        return None

    def _settle(self, generation: int, before: Delivery, outcome: Outcome) -> None:
        if before.spread:
            self._wake_for_returned(before, outcome)
        else:
            self.obstacle, self._progressed_at = None, self._host.timers.now
            self._host.counters["packets_spread"] += 1
            if any(not set(group) <= set(outcome.absent) for group in self._parked):
                self._probing.fire_within(_FIRST_PROBE_S)
        if not outcome.absent:
            self._drop(generation)
            return
        after = Delivery(
            before.first_reading,
            before.reading_count,
            before.size_bytes,
            spread=True,
            holders=outcome.holders,
            owed_to=outcome.absent,
        )
        if after == before:
            self._park(generation, after.owed_to)
            return
        if outcome.absent not in self._parked:
            self._changed_at = self._host.timers.now
        DELIVERIES.put(self._host.store, (generation,), after)
        self._untrack(generation)
        self._track(generation, after)
        while self._owed_bytes > self._host.profile.tuning.catch_up_limit:
            self._host.warn("catch_ups_abandoned", "catch_up_bytes is used up; let a packet go")
            self._drop(min(self._owed))

    def _wake_for_returned(self, before: Delivery, outcome: Outcome) -> None:
        returned = set(before.owed_to) - set(outcome.absent)
        # The list of absentees is cut short, so a node can also return unnamed.
        has_grown = outcome.holders > before.holders
        for group in list(self._parked):
            if not returned.isdisjoint(group) or (has_grown and group == before.owed_to):
                for generation in self._parked.pop(group):
                    self._make_ready(generation)

    def _park(self, generation: int, group: Absentees) -> None:
        self._parked.setdefault(group, {})[generation] = None
        quiet_s = self._host.timers.now - self._changed_at
        self._probing.fire_within(min(max(quiet_s / 4, _FIRST_PROBE_S), _LAST_PROBE_S))

    def _unpark(self, generation: int, group: Absentees) -> None:
        members = self._parked.get(group, {})
        members.pop(generation, None)
        if not members:
            self._parked.pop(group, None)

    def _expect_returns(self) -> None:
        self._changed_at = self._host.timers.now
        if self._parked:
            self._probing.fire_within(_FIRST_PROBE_S)

    def _probe(self) -> None:
        for group in list(self._parked)[:_PROBES_PER_ROUND]:
            # Taking the group out and putting it back moves it to the end: round robin.
            members = self._parked[group] = self._parked.pop(group)
            generation = next(iter(members))
            self._unpark(generation, group)
            self._make_ready(generation)
        if self._parked:
            self._probing.fire_within(_LAST_PROBE_S)


def _charge(delivery: Delivery) -> int:
    return max(delivery.size_bytes, _LEAST_CHARGE_BYTES)
