"""What the checkers know of a run, from outside the nodes: which packets the mesh answers for."""

from collections import Counter
from collections.abc import Iterable, Sequence

from anyk.common.data.packets import Packet, PacketId
from anyk.common.storage.holdings import Loss
from anyk.lab.chaos.checkers.basic import Rows
from anyk.lab.chaos.checkers.contents import Contents, series_of
from anyk.lab.chaos.checkers.retention import RetentionChecker
from anyk.lab.sim.world import World


class History:
    """Which packets were reported spread, let go or written off."""

    def __init__(self, world: World) -> None:
        self.rows = Rows(world)
        self.retention = RetentionChecker(world, self.rows)
        self.written_off: list[Loss] = []
        # How often each check was made, and each exemption was used.
        self.tally: Counter[str] = Counter()
        self._world = world
        world.observers += [self.rows, self.retention]

    def packet(self, name: PacketId) -> Packet:
        return self._world.verify(self.rows.packets[name], self._world.mesh_key)

    def is_excused(self, name: PacketId, disks: Sequence[Contents]) -> bool:
        """Whether it is expired, evicted or written off."""
        return self.retention.is_let_go(name, disks) or any(
            (loss.source, loss.incarnation) == series_of(name) and name.sequence in loss.packets
            for loss in self.written_off
        )

    def has_trace(self, name: PacketId, disks: Iterable[Contents]) -> bool:
        """Whether a row, an outbox or its source's counter on these disks proves that it exists."""
        has_namesake = self.rows.has_namesake(name)
        return any(disk.has_trace_of(name, has_namesake=has_namesake) for disk in disks)
