"""Audits: a source now and then has a random node prove its share of the source's packets."""

import math
from collections.abc import Callable

from anyk.common.backoff import next_wait
from anyk.common.data.packets import Packet
from anyk.common.errors import AnykError
from anyk.common.storage.records import ORIGINALS, UNSETTLED
from anyk.common.wire.audits import Charge, Subject
from anyk.node.protocol.audit.canvass import Canvass
from anyk.node.protocol.audit.challenger import Challenger, Way
from anyk.node.protocol.audit.fallback import Fallback
from anyk.node.protocol.audit.flood import Flood
from anyk.node.protocol.audit.shares import is_true
from anyk.node.protocol.query.rpc import UnreachedError
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.tasks import SerialTask
from anyk.node.protocol.spread.scheme import Outcome, Scheme

# One packet in this many is audited: more of them where few sources share the work.
_FEWEST_PACKETS, _MOST_PACKETS = 4, 24
_IDLE_GAP_S, _RECHECK_GAP_S, _FORWARDER_GAP_S = 3600.0, 1800.0, 300.0
_FIRST_CANVASS_GAP_S, _LAST_CANVASS_GAP_S = 60.0, 86_400.0
_KNOWN_NODES, _SUSPECTS = 256, 8
_RECHECKED_PACKETS = 2


class Auditor:
    """Asks about the packet that has just spread, which tests the scheme, and about an older one.

    Invariant: a node is suspected only for an answer that it has signed, and until one is right.
    """

    def __init__(
        self,
        challenger: Challenger,
        scheme: Scheme,
        flood: Flood,
        fallback: Fallback,
        suspect_parent: Callable[[Charge, Subject | None], None],
    ) -> None:
        host = self._host = challenger.host
        self.rechecks = SerialTask(host.timers, self._recheck)
        self._challenger = challenger
        self._scheme = scheme
        self._flood = flood
        self._fallback = fallback
        self._suspect_parent = suspect_parent
        self._task = SerialTask(host.timers, self._audit)
        self._latest: tuple[Packet, Outcome] | None = None
        # Nodes that have answered, each with the way to it and its neighbours.
        self._known: dict[str, tuple[Way, tuple[str, ...]]] = {}
        self._suspects: dict[str, tuple[Way, Subject]] = {}
        self._rests_until: dict[str, float] = {}
        self._canvass_at, self._canvass_gap_s = -math.inf, 0.0
        self._task.within(_IDLE_GAP_S)

    def note_spread(self, packet: Packet, outcome: Outcome) -> None:
        one_in = min(max(self._host.parameters.source_count, _FEWEST_PACKETS), _MOST_PACKETS)
        if not (self._fallback.left_s or self._challenger.below(one_in)):
            self._latest = packet, outcome
            self._task.within(0)

    def acquit_all(self) -> None:
        self._suspects.clear()
        self._host.suspicions.clear_all()

    def recheck_now(self) -> None:
        if self._suspects:
            self.rechecks.within(0)

    def judge_report(self, outcome: Outcome, found: Canvass) -> bool:
        """Raises the alarm if more nodes lack a packet than its report allows, even one lying."""
        key = found.subject.generation, found.subject.name.level
        if self._host.parameters.compact_after_s and not self._host.read(ORIGINALS, key):
            # It has been compacted or has expired meanwhile.
            return False
        others = max(1, self._host.parameters.storage_count - outcome.holders + 1)
        if is_false := len(found.lacking) > others:
            self._host.warn("reports_false", "nodes lack a packet that they were said to hold")
            self._suspect_parent(Charge.FALSE_REPORT, found.subject)
            self._flood.raise_alarm()
        return is_false

    async def _audit(self) -> None:
        self._task.within(_IDLE_GAP_S)
        latest, self._latest = self._latest, None
        packets = self._older_packets(1)
        if latest and self._scheme.in_force.reaches_every_node(self._host.parameters):
            packets.insert(0, latest[0])
        if not (packets and (way := self._random_way())):
            return
        failed = await self._check(way, packets) or []
        if latest and latest[0] in failed and self._host.timers.now >= self._canvass_at:
            is_false = self.judge_report(
                latest[1], await self._fallback.canvass(latest[0], everyone=True)
            )
            # A node that is full, or behind a slow link, lacks packets for a long time.
            longer_s = next_wait(self._canvass_gap_s, _LAST_CANVASS_GAP_S)
            self._canvass_gap_s = 0 if is_false else max(longer_s, _FIRST_CANVASS_GAP_S)
            self._canvass_at = self._host.timers.now + self._canvass_gap_s

    async def _recheck(self) -> None:
        for node, (way, subject) in list(self._suspects.items()):
            if self._host.timers.now < self._rests_until.get(node, -math.inf):
                continue
            same = self._original((subject.generation, subject.name.level))
            if not (packets := self._older_packets(_RECHECKED_PACKETS) + ([same] if same else [])):
                self._acquit(node)
            elif await self._check(way, packets) is None:
                try:
                    await self._check(await self._challenger.find(node), packets)
                except UnreachedError:
                    self._acquit(node)
                except AnykError:
                    continue

    async def _check(self, way: Way, packets: list[Packet]) -> list[Packet] | None:
        """Returns those that the node has failed to prove, or None if no proof came."""
        host, node = self._host, way[-1]
        challenge = self._challenger.about(Subject.of(p.generation, p.id) for p in packets)
        try:
            proof = await self._challenger.ask(way, challenge)
        except AnykError:
            self._known.pop(node, None)
            return None
        finally:
            self.rechecks.within(_RECHECK_GAP_S)
        host.counters["audits"] += 1
        self._known[node] = way, proof.linked
        forget_oldest(self._known, _KNOWN_NODES)
        failed: dict[Charge, list[Packet]] = {Charge.FALSE_PROOF: [], Charge.NO_SHARE: []}
        for packet, shares in zip(packets, proof.shares or [()] * len(packets), strict=True):
            if not all(
                is_true(host, self._scheme.shelf, each, node, packet, challenge) for each in shares
            ):
                failed[Charge.FALSE_PROOF].append(packet)
            elif not shares:
                failed[Charge.NO_SHARE].append(packet)
        self._judge(way, failed)
        if proof.shares is None:
            # It says that it only forwards, which its holdings may contradict.
            self._rests_until[node] = host.timers.now + _FORWARDER_GAP_S
            forget_oldest(self._rests_until, _KNOWN_NODES)
            return []
        return [packet for each in failed.values() for packet in each]

    def _judge(self, way: Way, failed: dict[Charge, list[Packet]]) -> None:
        host, node = self._host, way[-1]
        is_new = self._suspects.pop(node, None) is None
        for charge, packets in failed.items():
            if not packets:
                host.suspicions.clear(node, charge)
                continue
            subject = Subject.of(packets[0].generation, packets[0].id)
            host.suspicions.note(node, charge, subject)
            self._suspects[node] = way, subject
        if false := failed[Charge.FALSE_PROOF]:
            host.warn("audits_failed", f"node {node} showed a false share")
            # It may have been dealt that. The whole packet shows it so, and it raises the alarm.
            if is_new and not false[0].id.level:
                self._flood.send(false[0])
        for forgotten in forget_oldest(self._suspects, _SUSPECTS):
            self._acquit(forgotten)

    def _acquit(self, node: str) -> None:
        self._suspects.pop(node, None)
        for charge in (Charge.FALSE_PROOF, Charge.NO_SHARE):
            self._host.suspicions.clear(node, charge)

    def _random_way(self) -> Way | None:
        """To a neighbour of this node or of one that has answered. It has no list of members."""
        me, below = self._host.profile.id, self._challenger.below
        known = {me: ((), tuple(self._host.links.up))} | self._known
        way, linked = list(known.values())[below(len(known))]
        if not (others := [each for each in linked if each != me]):
            return way
        node = others[below(len(others))]
        ways = [(*its, node) for its, around in known.values() if node in around]
        return min(ways, key=len)

    def _older_packets(self, count: int) -> list[Packet]:
        """Random originals, of those that every node is to have slices of."""
        store, found = self._host.store, []
        first, last = ORIGINALS.first_key(store) or (0,), ORIGINALS.last_key(store) or (0,)
        for _ in range(count):
            generation = first[0] + self._challenger.below(last[0] + 1 - first[0])
            key = ORIGINALS.first_key(store, (generation,))
            is_due = (
                key and self._scheme.shelf.slices_level(key[1]) and not UNSETTLED.get(store, key)
            )
            if key and is_due and (packet := self._original(key)):
                found.append(packet)
        return found

    def _original(self, key: tuple[int, ...]) -> Packet | None:
        original = self._host.read(ORIGINALS, key)
        return Packet(original.id, key[0], original.raw) if original else None
