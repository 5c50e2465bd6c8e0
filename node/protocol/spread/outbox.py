"""A source's durable queue of sealed packets, with retries and hinted handoff.

A packet is *pending* until an attempt reaches enough nodes and misses none that was seen recently;
it waits for those for at most `lost_after_s`. Then it is *spread*. A dead node cannot be told from
an unreachable one, so a spread packet that missed some node is kept for hinted handoff (*owed*, in
the code). The source retries one such packet now and then as a probe, and resends them all once a
probe shows that a node is back.
"""

import math
from collections import deque
from collections.abc import Set
from functools import partial
from itertools import takewhile

from msgspec.structs import replace

from anyk.common.data.packets import Packet, PacketId
from anyk.common.limits import KIB, MIB
from anyk.common.storage.records import DELIVERIES, ORIGINALS, OUTBOX, Delivery, Sealed
from anyk.common.storage.store import Table
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.scheme import Outcome, Scheme, Verdict

# All sources together keep about this much in flight, which is what a relay must hold.
_MESH_FLIGHT_BYTES = 16 * MIB
_MESH_FLIGHT_PACKETS = 2048
_FLIGHT_PACKETS = 32
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 30.0
# Well over the time for which a node turns away what it has expired.
_LAST_LATE_RETRY_S = 150.0
_FIRST_PROBE_S, _LAST_PROBE_S = 2.0, 120.0
_PROBES_PER_ROUND = 4
# Nodes behind slow links are left for hinted handoff once no holder was gained for this long.
_GROWTH_S = 5.0
# In `lost_after_s`.
_LONGEST_GROWTH = 4
# Counting small packets as this large bounds their number as well as their bytes.
_LEAST_CHARGE_BYTES = 4 * KIB
# Hinted handoff ends at this share of `keep_for_s`. A later offer could arrive after a node has
# expired the packet, and start its life afresh. Anti-entropy keeps its age.
_HANDOFF_SHARE = 0.75
# Where stores evict or expire and anti-entropy does the rest, it ends this long after spreading, so
# that old packets do not pass for fresh.
_HANDOFF_S = 45.0

Absentees = tuple[str, ...]


class Outbox:
    """Hands packets to the scheme, limits how many are in flight, and retries failed attempts.

    Invariant: a source's pending packet is never dropped unless its stored copy is damaged. Packets
    kept for hinted handoff are dropped, oldest first, once they exceed `catch_up_bytes`.
    """

    def __init__(
        self,
        scheme: Scheme,
        account: Account,
        packets: Table[Sealed] = OUTBOX,
        deliveries: Table[Delivery] = DELIVERIES,
    ) -> None:
        host = self._host = scheme.host
        self.on_added: Listeners[[PacketId]] = Listeners()
        self.on_spread: Listeners[[Packet, Outcome]] = Listeners()
        self._scheme = scheme
        self._account = account
        self._packets = packets
        self._deliveries = deliveries
        # All by the key in those tables. For a source's own packets that is the generation, since
        # it has one packet in each at most.
        self.pending: dict[int, Delivery] = {}
        self._owed: dict[int, Delivery] = {}
        self._spread_at: dict[int, float] = {}
        self._parked: dict[Absentees, dict[int, None]] = {}
        self._ready: deque[int] = deque()
        self._in_flight: dict[int, int] = {}
        self._first_tried: dict[int, float] = {}
        # The most holders that an attempt past a slow link has found, and when.
        self._grown: dict[int, tuple[int, float]] = {}
        # On enough nodes, and pending only because some recently seen node is silent. Since when.
        self._nearly_spread: dict[int, float] = {}
        # Pending, and reached too few nodes. They take turns to try, until one succeeds.
        self._blocked: dict[int, None] = {}
        self.pending_bytes = 0
        self._owed_bytes = 0
        self.obstacle: str | None = None
        self._changed_at = self._progressed_at = host.timers.now
        self._launching = CoalescingTimer(host.timers, self._launch)
        self._probing = CoalescingTimer(host.timers, self._probe)
        self._retrying = CoalescingTimer(host.timers, self._retry_one_blocked)
        self._pruning = CoalescingTimer(host.timers, self._drop_unwanted)
        host.links.on_up.append(lambda _: self._expect_returns())
        host.links.lag.on_recover.append(lambda _: self._expect_returns())
        account.on_release.append(lambda: self._pruning.fire_within(0))
        for (key,) in packets.keys(host.store):
            # If its delivery record is lost, a packet is spread again; that is always safe.
            delivery = host.read(deliveries, (key,)) or Delivery(0, 0, host.parameters.packet_bytes)
            if delivery.packet is None and (sealed := host.read(packets, (key,))):
                delivery.packet = sealed.id
            self._track(key, delivery)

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

    def has(self, key: int) -> bool:
        return key in self.pending or key in self._owed

    def add(
        self, packet: Packet, first_reading: int = 0, reading_count: int = 0, key: int | None = None
    ) -> None:
        if not self.pending:
            self._progressed_at = self._host.timers.now
        key = packet.generation if key is None else key
        delivery = Delivery(first_reading, reading_count, len(packet.raw), packet=packet.id)
        if self._host.profile.tuning.keep_for_s:
            delivery.queued_s = self._scheme.shelf.retention.uptime_s
        self._packets.put(
            self._host.store, (key,), Sealed(packet.id, packet.raw, packet.generation)
        )
        self._deliveries.put(self._host.store, (key,), delivery)
        self._track(key, delivery)
        self.on_added.notify(packet.id)

    def withdraw(self, key: int) -> None:
        self._drop(key)

    def note_spread(self, names: Set[PacketId]) -> None:
        """A custodian has spread these packets, and does their hinted handoff."""
        for key, delivery in list(self.pending.items()):
            if delivery.packet in names:
                self._settle(key, delivery, Outcome(Verdict.DONE))

    def _drop_unwanted(self) -> None:
        for key, delivery in list(self._owed.items()):
            if delivery.packet and self._account.is_unwanted(delivery.packet):
                self._drop(key)

    def _is_compacted(self, key: int, name: PacketId) -> bool:
        """A late copy is of no use to anyone. A source's pending packet may be a namesake."""
        holding = self._account.by_series.get(name.series)
        is_copy = key in self._owed or name.source != self._host.profile.id
        return is_copy and holding is not None and holding.supersedes(name)

    def _is_let_go(self, name: PacketId | None) -> bool:
        """Whether this node or a neighbour has let go of that packet, or of a later one."""
        retention = self._scheme.shelf.retention
        if name is None or name.level:
            return False
        return retention.is_let_go_nearby(name) or retention.is_expired(name)

    def _is_about_to_expire(self, key: int) -> bool:
        delivery, keep_for_s = self._owed.get(key), self._host.profile.tuning.keep_for_s
        retention = self._scheme.shelf.retention
        if self._packets is not OUTBOX:
            # A custodian cannot know that the source has not spread it long ago.
            delivery = delivery or self.pending.get(key)
        heeds_others = self._packets is not OUTBOX or retention.knows_of_expiry
        # It is spread, or else its source still has it.
        if delivery and heeds_others and self._is_let_go(delivery.packet):
            return True
        if not (delivery and keep_for_s) or delivery.queued_s is None:
            return False
        return retention.uptime_s - delivery.queued_s > _HANDOFF_SHARE * keep_for_s

    @property
    def _is_repaired(self) -> bool:
        """Whether anti-entropy brings a node whatever hinted handoff does not."""
        return self._scheme.refills and self._scheme.reaches_every_node(self._host.parameters)

    def _would_pass_for_fresh(self, key: int) -> bool:
        age_s = self._host.timers.now - self._spread_at.get(key, -math.inf)
        retention = self._scheme.shelf.retention
        is_let_go = retention.is_evicting_nearby or retention.knows_of_expiry
        # Without a `keep_for_s` of its own, it cannot tell when others expire the packet.
        is_blind = retention.knows_of_expiry and not self._host.profile.tuning.keep_for_s
        must_end = (self._is_repaired and is_let_go) or (self._scheme.refills and is_blind)
        return must_end and key in self._owed and age_s > _HANDOFF_S

    def _is_stale(self, key: int) -> bool:
        return self._is_about_to_expire(key) or self._would_pass_for_fresh(key)

    def _track(self, key: int, delivery: Delivery) -> None:
        if delivery.spread:
            self._owed[key] = delivery
            self._owed_bytes += _charge(delivery)
            self._park(key, delivery.owed_to)
        else:
            self.pending[key] = delivery
            self.pending_bytes += _charge(delivery)
            self._make_ready(key)

    def _untrack(self, key: int) -> None:
        self._first_tried.pop(key, None)
        self._nearly_spread.pop(key, None)
        self._blocked.pop(key, None)
        self._grown.pop(key, None)
        if delivery := self.pending.pop(key, None):
            self.pending_bytes -= _charge(delivery)
        elif delivery := self._owed.pop(key, None):
            self._owed_bytes -= _charge(delivery)
            self._unpark(key, delivery.owed_to)

    def _drop(self, key: int) -> None:
        self._untrack(key)
        self._spread_at.pop(key, None)
        self._packets.delete(self._host.store, (key,))
        self._deliveries.delete(self._host.store, (key,))

    def _make_ready(self, key: int) -> None:
        # Pending packets go before hinted handoff.
        if key in self.pending and self._ready and self._ready[-1] not in self.pending:
            self._ready.appendleft(key)
        else:
            self._ready.append(key)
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
            # One that was withdrawn and added again is there twice.
            if (key := self._ready.popleft()) in self._in_flight:
                continue
            packet = self._read(key)
            if packet is None or self._is_stale(key) or self._is_compacted(key, packet.id):
                self._drop(key)
                continue
            self._in_flight[key] = len(packet.raw)
            age_s = host.timers.now - self._first_tried.setdefault(key, host.timers.now)
            scheme, finish = self._scheme.in_force, partial(self._finish, key)
            if scheme.guard:
                scheme.guard(scheme, packet, finish, age_s * (key in self.pending))
            else:
                scheme.spread(packet, finish)

    def _read(self, key: int) -> Packet | None:
        sealed = self._host.read(self._packets, (key,))
        return Packet(sealed.id, sealed.generation or key, sealed.raw) if sealed else None

    def _finish(self, key: int, outcome: Outcome) -> None:
        del self._in_flight[key]
        self._launching.fire_within(0)
        delivery = self.pending.get(key) or self._owed.get(key)
        if delivery is None:
            return
        # It may have been withdrawn and added again meanwhile.
        age_s = self._host.timers.now - self._first_tried.setdefault(key, self._host.timers.now)
        if outcome.verdict is Verdict.DONE:
            while self._blocked:
                self._retry_one_blocked()
        may_be_expired = outcome.met_full_store and self._scheme.shelf.retention.knows_of_expiry
        is_copy = delivery.spread or self._packets is not OUTBOX
        if is_copy and may_be_expired and self._scheme.refills:
            # A node that refuses it may have expired it, and would take it again later.
            if not (delivery.spread or self._obstacle(key, outcome)):
                self._settle(key, delivery, outcome)
            self._drop(key)
        elif delivery.spread and outcome.verdict is not Verdict.DONE:
            self._park(key, delivery.owed_to)
        elif not delivery.spread and (obstacle := self._obstacle(key, outcome)):
            self.obstacle = obstacle
            if outcome.verdict is Verdict.DONE:
                self._nearly_spread.setdefault(key, self._host.timers.now)
            delay_s = min(max(age_s / 4, _FIRST_RETRY_S), _LAST_RETRY_S)
            if outcome.met_slow_link and outcome.verdict is not Verdict.TOO_FEW:
                delay_s = min(delay_s, _GROWTH_S / 2)
            jitter = self._host.rng.uniform(0.75, 1.25)
            is_late = delivery.packet and self._account.is_expired(delivery.packet)
            if is_late and may_be_expired and outcome.verdict is Verdict.TOO_FEW:
                # At a steady pace, nodes could take turns at holding it and at turning it away.
                delay_s = self._host.rng.uniform(0, _LAST_LATE_RETRY_S)
                self._host.timers.after(delay_s, partial(self._make_ready, key))
            elif outcome.verdict is Verdict.TOO_FEW:
                self._blocked[key] = None
                self._retrying.fire_within(delay_s * jitter)
            else:
                self._host.timers.after(delay_s * jitter, partial(self._make_ready, key))
        else:
            self._settle(key, delivery, outcome)

    def _retry_one_blocked(self) -> None:
        if self._blocked:
            del self._blocked[key := next(iter(self._blocked))]
            self._make_ready(key)
            self._retrying.fire_within(_LAST_RETRY_S)

    def _obstacle(self, key: int, outcome: Outcome) -> str | None:
        parameters, now = self._host.parameters, self._host.timers.now
        if outcome.verdict is Verdict.INTERRUPTED:
            return "a link or a node failed on the way"
        if outcome.verdict is Verdict.TOO_FEW:
            cause = "; on others the store is full" * outcome.met_full_store
            return (
                f"it reaches only {outcome.holders} of the {parameters.any} nodes it needs{cause}"
            )
        # A liar could report one more holder each time.
        waited_s = now - self._nearly_spread.get(key, now)
        if outcome.met_slow_link and waited_s < _LONGEST_GROWTH * parameters.lost_after_s:
            if outcome.holders > self._grown.get(key, (-1, now))[0]:
                self._grown[key] = outcome.holders, now
            if now - self._grown[key][1] < min(_GROWTH_S, parameters.lost_after_s):
                return "waiting for nodes behind slow links: " + ", ".join(outcome.absent[:8])
        # On slow links one attempt may take longer than all the wait. Lag has its own limit above.
        since = self._first_tried if outcome.met_slow_link else self._nearly_spread
        if outcome.recently_seen and now - since.get(key, now) < parameters.lost_after_s:
            return f"waiting up to {parameters.lost_after_s:g} s for silent nodes: " + ", ".join(
                outcome.absent[:8]
            )
        return None

    def _settle(self, key: int, before: Delivery, outcome: Outcome) -> None:
        if before.spread:
            self._wake_for_returned(before, outcome)
        else:
            self.obstacle, self._progressed_at = None, self._host.timers.now
            self._spread_at[key] = self._host.timers.now
            is_segment = before.packet and before.packet.level
            self._host.counters["segments_spread" if is_segment else "packets_spread"] += 1
            if self.on_spread and (packet := self._read(key)):
                self.on_spread.notify(packet, outcome)
            if any(not set(group) <= set(outcome.absent) for group in self._parked):
                self._probing.fire_within(_FIRST_PROBE_S)
        is_unwanted = before.packet and self._account.is_unwanted(before.packet)
        if is_unwanted or not (outcome.absent and self._hands_off(key)):
            self._drop(key)
            return
        after = replace(before, spread=True, holders=outcome.holders, owed_to=outcome.absent)
        if after == before:
            self._park(key, after.owed_to)
            return
        if outcome.absent not in self._parked:
            self._changed_at = self._host.timers.now
        self._deliveries.put(self._host.store, (key,), after)
        self._untrack(key)
        self._track(key, after)
        while self._owed_bytes > self._host.profile.tuning.catch_up_limit:
            self._host.warn("catch_ups_abandoned", "catch_up_bytes is used up; let a packet go")
            self._drop(min(self._owed))

    def _hands_off(self, key: int) -> bool:
        """Nodes that missed a packet can fetch it from its source, unless that had no room."""
        is_last_copy = self._packets is OUTBOX and not self._host.read(ORIGINALS, (key, 0))
        return self._scheme.hands_off or is_last_copy

    def _wake_for_returned(self, before: Delivery, outcome: Outcome) -> None:
        returned = set(before.owed_to) - set(outcome.absent)
        # The list of absentees is cut short, so a node can also return unnamed.
        has_grown = outcome.holders > before.holders
        for group in list(self._parked):
            if not returned.isdisjoint(group) or (has_grown and group == before.owed_to):
                for key in self._parked.pop(group):
                    self._make_ready(key)

    def _park(self, key: int, group: Absentees) -> None:
        self._parked.setdefault(group, {})[key] = None
        quiet_s = self._host.timers.now - self._changed_at
        self._probing.fire_within(min(max(quiet_s / 4, _FIRST_PROBE_S), _LAST_PROBE_S))

    def _unpark(self, key: int, group: Absentees) -> None:
        members = self._parked.get(group, {})
        members.pop(key, None)
        if not members:
            self._parked.pop(group, None)

    def _expect_returns(self) -> None:
        self._changed_at = self._host.timers.now
        if self._blocked:
            self._retrying.fire_within(_FIRST_RETRY_S)
        if self._parked:
            self._probing.fire_within(_FIRST_PROBE_S)

    def _probe(self) -> None:
        for group in list(self._parked)[:_PROBES_PER_ROUND]:
            # Taking the group out and putting it back moves it to the end: round robin.
            members = self._parked[group] = self._parked.pop(group)
            for key in list(takewhile(self._is_stale, members)):
                self._drop(key)
            if members:
                self._unpark(key := next(iter(members)), group)
                self._make_ready(key)
        if self._parked:
            self._probing.fire_within(_LAST_PROBE_S)


def _charge(delivery: Delivery) -> int:
    return max(delivery.size_bytes, _LEAST_CHARGE_BYTES)
