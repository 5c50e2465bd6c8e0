"""Asks sets of simulated nodes for a generation, from their coded rows alone."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from random import Random
from typing import Literal

from anyk.common.codes.decoding import Method
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.data.packets import Packet, Verify
from anyk.common.data.rows import Block
from anyk.common.keys import Identity
from anyk.common.storage.records import OWN_SLOTS
from anyk.deploy.layout.topology import Topology

Query = Literal["random", "nearest"]


class Examiner:
    """Decodes the rows of a set of nodes, and checks the result against the readings sent."""

    def __init__(
        self,
        rows_of: Callable[[str], Iterable[tuple[int, Block]]],
        readings: dict[str, bytes],
        authority: Identity,
        verify: Verify,
        *,
        with_originals: bool = False,
    ) -> None:
        """The papers' sources keep no originals, so by default ours are left out."""
        self._rows_of = rows_of
        self._readings = readings
        self._authority = authority
        self._verify = verify
        self._with_originals = with_originals
        self.blocks_of = cache(self._blocks_of)
        self._is_right = cache(self._judge)

    def ask(self, nodes: Iterable[str], method: Method = "auto") -> tuple[int, int]:
        """How many right and wrong readings these nodes give."""
        systems: dict[int, LinearSystem] = defaultdict(lambda: LinearSystem(method=method))
        for block in (block for node in nodes for block in self.blocks_of(node)):
            systems[block.generation].add(block)
        mesh_key = self._authority.public_key
        decoded = [system.solve(mesh_key, self._verify) for system in systems.values()]
        verdicts = [self._is_right(packet) for each in decoded for packet in each.packets]
        return verdicts.count(True), verdicts.count(False)

    def _blocks_of(self, node: str) -> list[Block]:
        rows = self._rows_of(node)
        return [block for slot, block in rows if self._with_originals or slot not in OWN_SLOTS]

    def _judge(self, packet: Packet) -> bool:
        found = [each.data for each in packet.readings(self._authority)]
        return found == [self._readings.get(packet.id.source)]


def chooser(
    topology: Topology, nodes: list[str], query: Query, size: int, rng: Random
) -> Callable[[], list[str]]:
    if query == "random":
        return lambda: rng.sample(nodes, size)
    located = {node: at for node in nodes if (at := topology.positions[node])}
    if len(located) < len(nodes):
        eligible = set(nodes)
        return lambda: [n for n in topology.by_hops(rng.choice(nodes)) if n in eligible][:size]
    spans = [(min(axis), max(axis)) for axis in zip(*located.values(), strict=True)]

    def nearest() -> list[str]:
        point = [rng.uniform(*span) for span in spans]
        return heapq.nsmallest(size, nodes, key=lambda node: math.dist(located[node], point))

    return nearest
