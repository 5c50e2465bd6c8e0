"""Quorum read: fetches a generation's rows from the nearest nodes until it can be decoded."""

from collections import deque
from collections.abc import Callable
from itertools import filterfalse
from typing import NamedTuple

from anyk.common import limits
from anyk.common.data.packets import Decoded, Packet, PacketId
from anyk.common.data.rows import Block, names_in
from anyk.common.storage.pages import Cursor, PackedPage, Page
from anyk.common.storage.quorum import Quorum, ask_while, outvote_false_rows
from anyk.common.storage.records import FOREVER
from anyk.common.storage.row_reader import RowReader
from anyk.common.wire.file_requests import Recheck
from anyk.common.wire.requests import Describe, Description, Done, Fetch
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import gather


class Manner(NamedTuple):
    """The last fields of a Fetch. Format 1 knows neither."""

    is_bare: bool = False
    is_packed: bool = False


_PLAINLY = Manner()


class _Helper:
    """A remote node, as a source of pages of rows for a RowReader."""

    def __init__(self, rpc: RpcClient, description: Description, manner: Manner) -> None:
        self.node = description.node
        self.description = description
        # When it wrote the generations of the latest page, which may wait long for their turn.
        self.written_at: dict[int, float] = {}
        self._rpc = rpc
        self._manner = manner

    async def page(self, start: Cursor, stop: int | None) -> Page:
        # Before a download and not after it, so that a restart wastes none.
        await self._rpc.pace()
        fetch, most_bytes = Fetch(start, stop, *self._manner), 4 * limits.PAGE_BYTES
        if fetch.is_packed:
            page = (await self._rpc.ask(self.node, fetch, PackedPage, most_bytes)).unpacked()
        else:
            page = await self._rpc.ask(self.node, fetch, Page, most_bytes)
        # The generation that is being read may have begun on the page before.
        begun = {at: when for at, when in self.written_at.items() if at == start[0]}
        self.written_at = begun | {at: self._rpc.now - age_s for at, age_s in page.ages_s.items()}
        return page


class NearestNodes:
    """A lazy breadth-first search of the reachable nodes, with a RowReader for each."""

    def __init__(self, rpc: RpcClient, neighbors: list[str], manner: Manner = _PLAINLY) -> None:
        self.rpc = rpc
        self._manner = manner
        self._readers: list[RowReader[_Helper]] = []
        self._unasked = deque(neighbors)
        self._known = {rpc.me, *neighbors}
        self._is_any_silent = False
        rpc.paths |= {node: [node] for node in neighbors}

    @property
    def have_all_answered(self) -> bool:
        """Whether it has come to every node in reach, and none has failed."""
        has_failure = self._is_any_silent or any(each.has_failed for each in self._readers)
        return not (self._unasked or has_failure)

    @property
    def storage_count(self) -> int:
        """Of those that have answered."""
        return sum(each.holder.description.gaps_through != FOREVER for each in self._readers)

    def includes(self, node: str) -> bool:
        return node in self._known

    async def nearest(self, start: int, count: int) -> list[RowReader[_Helper]]:
        while self._unasked and (lacking := start + count - len(self._readers)) > 0:
            nodes = [self._unasked.popleft() for _ in range(min(lacking, len(self._unasked)))]
            self._is_any_silent |= any(await gather(map(self._meet, nodes)))
        return self._readers[start : start + count]

    async def _meet(self, node: str) -> None:
        description = await self.rpc.ask(node, Describe(is_brief=True), Description)
        self._readers.append(RowReader(_Helper(self.rpc, description, self._manner)))
        for other in description.linked:
            if other not in self._known and node in self.rpc.paths:
                self._known.add(other)
                self.rpc.paths[other] = [*self.rpc.paths[node], other]
                self._unasked.append(other)


class QuorumRead(Quorum):
    """Reads one generation over RPC, from more nodes as long as it lacks rank or witnesses.

    A witness is a node that has rows of the generation and was there when it began.
    """

    def __init__(
        self, host: Host, nearest: NearestNodes, generation: int, stop: int, own: list[Block]
    ) -> None:
        super().__init__(generation)
        self.helpers: list[str] = []
        # Nodes that were there for this generation, and have no rows of it.
        self.blanks = 0
        # The highest `evicted_through` among the helpers that have evicted this generation.
        self.evicted_through = 0
        # When each helper that keeps track wrote the generation, and what those hold.
        self._written_at: list[float] = []
        self._dated: set[PacketId] = set()
        self._host = host
        self._nearest = nearest
        self._stop = stop
        self._asked: list[RowReader[_Helper]] = []
        self.add(host.profile.id, own)

    @property
    def next_generation(self) -> int:
        return min((each.next_generation or self._stop for each in self._asked), default=self._stop)

    def age_s(self, packets: list[Packet]) -> float | None:
        """None unless helpers that keep track hold them: a packet may join an old generation."""
        is_known = self._written_at and all(each.id in self._dated for each in packets)
        return self._host.timers.now - max(self._written_at) if is_known else None

    async def gather(
        self, witnesses: int, is_wanted: Callable[[PacketId], bool], share: int = 1
    ) -> Decoded:
        """Reads and decodes the generation. Returns those of its packets that are wanted.

        `share` is the most combinations of a packet that a node is likely to have.
        """
        host, parameters = self._host, self._host.parameters

        def lacking() -> int:
            if not self.named and self.blanks >= parameters.any:
                return 0
            for_rank = self.nodes_short(parameters.rows_per_node, is_wanted)
            return max(witnesses - len(self.witnesses), -(-for_rank // share))

        def solve() -> Decoded:
            rest = set(filterfalse(is_wanted, self.named))
            return self.system.solve(host.profile.mesh_key, lambda raw, _: host.verify(raw), rest)

        await ask_while(lacking, self._ask)
        if not any(map(is_wanted, self.named)):
            return Decoded([], [], [])
        return await outvote_false_rows(solve(), solve, self._ask)

    async def _ask(self, count: int) -> bool:
        """Reads from up to `count` more nodes. Returns whether there was any left to ask."""
        generation = self.generation
        batch = await self._nearest.nearest(len(self._asked), count)
        self._asked += batch
        taken = await gather(reader.take(generation, self._stop) for reader in batch)
        for reader, blocks in zip(batch, taken, strict=True):
            if isinstance(blocks, list) and not reader.has_failed:
                about = reader.holder.description
                if generation <= about.evicted_through and not blocks:
                    self.evicted_through = max(self.evicted_through, about.evicted_through)
                self.blanks += generation > about.gaps_through and not blocks
                self.helpers.append(about.node)
                if blocks and generation in reader.holder.written_at:
                    self._written_at.append(reader.holder.written_at[generation])
                    self._dated |= names_in(blocks)
                self.add(about.node, blocks, about.gaps_through)
        return bool(batch)


async def report_liars(host: Host, rpc: RpcClient, generation: int, decoded: Decoded) -> None:
    """Logs the nodes that gave false rows, and has them rebuild those."""
    for node in sorted(decoded.liars):
        host.warn("rows_false", f"node {node} gave false rows of generation {generation}")
    await gather(rpc.ask(node, Recheck(generation), Done) for node in sorted(decoded.liars))
