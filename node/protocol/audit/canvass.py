"""A canvass: a source learns who holds a packet from the holders' own signed proofs."""

import heapq
from collections import Counter, defaultdict

from anyk.common.data.packets import Packet
from anyk.common.errors import AnykError
from anyk.common.wire.audits import Proof, Subject
from anyk.node.protocol.audit.challenger import Challenger, Way
from anyk.node.protocol.audit.shares import is_true
from anyk.node.protocol.runtime.tasks import Future, start
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

_AT_ONCE, _WAYS_TO_A_NODE = 32, 4
# A call that takes longer no longer holds up the next, though its answer still counts.
_PROMPT_S = 3.0


class Canvass:
    """Challenges the nearest nodes, until their shares would suffice without any one of them.

    A relay can drop proofs, so a silent node is tried over other ways, and ways through the relays
    that have failed come last. With `everyone`, it goes on to all the nodes in reach.
    """

    def __init__(
        self, challenger: Challenger, rows: RowStore, packet: Packet, *, everyone: bool = False
    ) -> None:
        self.holders: set[str] = set()
        # Storage nodes that have signed that they lack it, or have shown a false share.
        self.lacking: set[str] = set()
        self._host = challenger.host
        self._challenger = challenger
        self._rows = rows
        self._packet = packet
        self._everyone = everyone
        self.subject = Subject.of(packet.generation, packet.id)
        self._challenge = challenger.about([self.subject])
        # By slice count: the combinations of each holder.
        self._shares: dict[int, dict[str, int]] = defaultdict(dict)
        self._answered: set[str] = set()
        self._heard_of: set[str] = set()
        # Each after the failures of its relays, as they stood, and its length.
        self._ways: list[tuple[int, int, Way]] = [(0, 0, ())]
        # Further ways to the nodes that are being asked.
        self._spare: dict[str, list[Way]] = defaultdict(list)
        self._tries: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._prompt: dict[str, tuple[float, Way]] = {}
        self._open = 0
        self._timer = CoalescingTimer(self._host.timers, self._advance)
        self._end = Future[None]()

    async def run(self) -> "Canvass":
        self._advance()
        await self._end
        return self

    @property
    def absent(self) -> tuple[str, ...]:
        return tuple(sorted(self.lacking | self._heard_of - self._answered))

    @property
    def is_sure(self) -> bool:
        """Whether the packet decodes even if one holder lies."""
        return self._nodes_short(spare=1) <= 0

    @property
    def is_decodable(self) -> bool:
        return self._nodes_short(spare=0) <= 0

    def _nodes_short(self, spare: int) -> int:
        usual = self._host.parameters.any
        short = [self._rows.any_now + spare] * (not self._shares)
        for slice_count, by_node in self._shares.items():
            own = len(self._rows.seeds_for(slice_count)) if slice_count else 1
            shares = sorted(by_node.values())
            # One node's word for a thicker share than all others have counts for nothing.
            shares[-1] = min(shares[-1], max(shares[-2], own) if shares[1:] else 1)
            lacking = max(slice_count, usual) - sum(shares[: len(shares) - spare])
            short.append(-(-lacking // own))
        return min(short)

    def _advance(self) -> None:
        if self._end.is_done:
            return
        now = self._host.timers.now
        for began_at, way in list(self._prompt.values()):
            if now - began_at >= _PROMPT_S - 1e-6:
                self._give_up_on(way)
        wanted = _AT_ONCE if self._everyone else min(self._nodes_short(spare=1), _AT_ONCE)
        while len(self._prompt) < wanted and (found := self._next_way()) is not None:
            self._prompt[self._challenger.end_of(found)] = now, found
            self._open += 1
            start(self._ask(found))
        if self._prompt and wanted > 0:
            self._timer.fire_within(min(at for at, _ in self._prompt.values()) + _PROMPT_S - now)
        elif self.is_sure or not self._open:
            self._end.settle(None)

    def _next_way(self) -> Way | None:
        # A liar may name a thousand neighbours that do not exist.
        most_tries = _WAYS_TO_A_NODE * (self._host.parameters.storage_count + len(self._answered))
        while self._ways and self._tries.total() < most_tries:
            failures, _, way = heapq.heappop(self._ways)
            node = self._challenger.end_of(way)
            if node in self._answered or self._tries[node] == _WAYS_TO_A_NODE:
                continue
            if node in self._prompt:
                self._spare[node].append(way)
            elif failures < self._failures_on(way):
                self._consider(way)
            else:
                self._tries[node] += 1
                return way
        return None

    def _failures_on(self, way: Way) -> int:
        return sum(self._failures[relay] for relay in way[:-1])

    def _consider(self, way: Way) -> None:
        heapq.heappush(self._ways, (self._failures_on(way), len(way), way))

    def _give_up_on(self, way: Way) -> None:
        node = self._challenger.end_of(way)
        if node in self._prompt and self._prompt[node][1] == way:
            del self._prompt[node]
            self._failures.update(way[:-1])
            for other in self._spare.pop(node, ()):
                self._consider(other)

    async def _ask(self, way: Way) -> None:
        try:
            self._count(way, await self._challenger.ask(way, self._challenge))
        except AnykError:
            self._give_up_on(way)
        self._open -= 1
        self._timer.fire_within(0)

    def _count(self, way: Way, proof: Proof) -> None:
        node = self._challenger.end_of(way)
        if node in self._answered or self._end.is_done:
            return
        self._answered.add(node)
        self._prompt.pop(node, None)
        self._heard_of.update(proof.linked, proof.absent)
        for other in proof.linked:
            if other not in self._answered:
                self._consider((*way, other))
        if proof.shares is None:
            return
        for share in proof.shares[0]:
            if is_true(self._host, self._rows, share, node, self._packet, self._challenge):
                self._shares[share.slice_count][node] = share.combinations
                self.holders.add(node)
        if node not in self.holders:
            self.lacking.add(node)
