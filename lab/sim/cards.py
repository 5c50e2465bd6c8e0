"""Collecting from simulated disks, as from cards pulled out of dead nodes."""

from collections.abc import Iterable

from anyk.collector.query.disks import StoredNode
from anyk.collector.query.holders import Holder
from anyk.common.storage.records import ORIGINALS
from anyk.lab.sim.disk import Disk
from anyk.lab.sim.world import World


class Cards:
    """Offers the synced contents of simulated disks to a collector, as `--from-disk` does."""

    def __init__(self, world: World, nodes: Iterable[str], *, with_originals: bool = True) -> None:
        """Originals are the copies that sources keep for compaction."""
        read = Disk.synced if with_originals else _without_originals
        self.problems: list[str] = []
        self._left: list[Holder] = [
            StoredNode(read(world.machines[node].disk), node, self.problems) for node in nodes
        ]

    async def find(self, count: int) -> list[Holder]:
        found, self._left = self._left[:count], self._left[count:]
        return found


def _without_originals(disk: Disk) -> Disk:
    copy = disk.backup()
    for key in ORIGINALS.keys(copy):
        ORIGINALS.delete(copy, key)
    return copy
