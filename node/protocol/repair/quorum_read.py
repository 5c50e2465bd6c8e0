"""Reads one generation from the nearest nodes, until their rows determine it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Set
from typing import TYPE_CHECKING

from anyk.common import limits
from anyk.common.data.packets import Decoded, PacketId
from anyk.common.data.rows import Block, names_in
from anyk.common.storage.pages import Cursor, Page
from anyk.common.storage.row_reader import RowReader
from anyk.common.wire.requests import Describe, Description, Fetch
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import gather

if TYPE_CHECKING:
    from anyk.common.codes.decoding.system import LinearSystem


class _Helper:
    def __init__(self, rpc: RpcClient, description: Description) -> None:
        self.node = description.node
        self.description = description
        self._rpc = rpc

    async def page(self, start: Cursor, stop: int | None) -> Page:
        return await self._rpc.ask(self.node, Fetch(start, stop), Page, 4 * limits.PAGE_BYTES)


class NearestNodes:
    """The nodes in reach, found nearest first and only as they are needed."""

    def __init__(self, rpc: RpcClient, neighbors: list[str]) -> None:
        self.rpc = rpc
        self._readers: list[RowReader[_Helper]] = []
        self._unasked = deque(neighbors)
        self._known = {rpc.me, *neighbors}
        rpc.paths |= {node: [node] for node in neighbors}

    async def nearest(self, start: int, count: int) -> list[RowReader[_Helper]]:
        while self._unasked and (lacking := start + count - len(self._readers)) > 0:
            nodes = [self._unasked.popleft() for _ in range(min(lacking, len(self._unasked)))]
            await gather(map(self._meet, nodes))
        return self._readers[start : start + count]

    async def _meet(self, node: str) -> None:
        description = await self.rpc.ask(node, Describe(), Description)
        self._readers.append(RowReader(_Helper(self.rpc, description)))
        for other in description.linked:
            if other not in self._known and node in self.rpc.paths:
                self._known.add(other)
                self.rpc.paths[other] = [*self.rpc.paths[node], other]
                self._unasked.append(other)


class QuorumRead:
    def __init__(
        self, host: Host, nearest: NearestNodes, generation: int, stop: int, own: list[Block]
    ) -> None:
        # All that the rows so far name.
        self.packets: set[PacketId] = set()
        self.helpers: list[str] = []
        # Nodes that were there for this generation, with rows of it and without.
        self.witnesses = self.blanks = 0
        # As far as any helper has let go that has no rows of it.
        self.evicted_through = 0
        self._host = host
        self._nearest = nearest
        self._generation = generation
        self._stop = stop
        self._asked: list[RowReader[_Helper]] = []
        self._unentered: list[tuple[Block, str]] = []
        self._system: LinearSystem | None = None
        self._add(own, host.profile.id)

    @property
    def next_generation(self) -> int:
        return min((each.next_generation or self._stop for each in self._asked), default=self._stop)

    async def gather(self, witnesses: int, held: Set[PacketId]) -> Decoded:
        """The packets that are not `held`."""
        host, spare = self._host, 2
        while self.packets or self.blanks < host.parameters.any:
            shortfall = self._equations().shortfall() if self.packets - held else 0
            rows = math.ceil(shortfall / host.parameters.rows_per_node)
            if not await self._ask(max(witnesses - self.witnesses, rows)):
                break
        while self.packets - held:
            system = self._equations()
            decoded = system.solve(host.profile.mesh_key, lambda raw, _: host.verify(raw), held)
            # If some row is false, spare ones will tell which.
            if not (decoded.unverified and await self._ask(spare)):
                return decoded
            spare *= 2
        return Decoded([], [], [])

    def _add(self, blocks: list[Block], origin: str) -> None:
        self.packets |= names_in(blocks)
        self._unentered += [(block, origin) for block in blocks]

    def _equations(self) -> LinearSystem:
        # Only now, since numpy takes 15 MB, and most comparisons find nothing lacking.
        from anyk.common.codes.decoding.system import LinearSystem

        self._system = self._system or LinearSystem(has_versions=False)
        for block, origin in self._unentered:
            self._system.add(block, origin)
        self._unentered.clear()
        return self._system

    async def _ask(self, count: int) -> bool:
        """Whether there was any node to ask."""
        generation = self._generation
        batch = await self._nearest.nearest(len(self._asked), count) if count > 0 else []
        self._asked += batch
        taken = await gather(reader.take(generation, self._stop) for reader in batch)
        for reader, blocks in zip(batch, taken, strict=True):
            if isinstance(blocks, list) and not reader.has_failed:
                about = reader.holder.description
                if generation <= about.evicted_through and not blocks:
                    self.evicted_through = max(self.evicted_through, about.evicted_through)
                self.witnesses += generation > about.gaps_through and bool(blocks)
                self.blanks += generation > about.gaps_through and not blocks
                self.helpers.append(about.node)
                self._add(blocks, about.node)
        return bool(batch)
