"""Collecting from simulated disks, as from cards pulled out of dead nodes."""

from collections.abc import Iterable

from anyk.collector.query.disks import StoredNode
from anyk.collector.query.holders import Holder
from anyk.lab.sim.world import World


class Cards:
    """Offers the synced contents of simulated disks to a collector, as `--from-disk` does."""

    def __init__(self, world: World, nodes: Iterable[str]) -> None:
        self.problems: list[str] = []
        self._left: list[Holder] = [
            StoredNode(world.machines[node].disk.synced(), node, self.problems) for node in nodes
        ]

    async def find(self, count: int) -> list[Holder]:
        found, self._left = self._left[:count], self._left[count:]
        return found
