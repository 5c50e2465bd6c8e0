"""What the checkers know of a run, from outside the nodes: which packets the mesh answers for."""

from collections import Counter
from collections.abc import Iterable, Sequence, Set

from anyk.common.data.packets import PacketId
from anyk.common.storage.holdings import Loss
from anyk.lab.chaos.checkers.basic import Rows
from anyk.lab.chaos.checkers.compaction import CompactionChecker
from anyk.lab.chaos.checkers.contents import Contents, series_of
from anyk.lab.chaos.checkers.retention import RetentionChecker
from anyk.lab.chaos.checkers.trimming import TrimmingChecker
from anyk.lab.sim.world import World


class History:
    """Which packets were reported spread, let go or written off."""

    def __init__(self, world: World, *, may_compact: bool) -> None:
        # How often each check was made, and each exemption was used.
        self.tally: Counter[str] = Counter()
        self.rows = Rows(world)
        self.compaction = CompactionChecker(world, self.rows, self.tally)
        self.retention = RetentionChecker(world, self.rows, self.compaction.replaced)
        self.written_off: list[Loss] = []
        world.observers += [self.rows, *[self.compaction] * may_compact, self.retention]
        world.observers.append(TrimmingChecker(world, self.rows, self.compaction, self.tally))

    def packets_in(self, names: Set[PacketId]) -> list[PacketId]:
        """The packets that are among these, or in the segments among these."""
        rows = self.rows
        packets = (name for name in rows.packets if not name.level)
        return [name for name in packets if not names.isdisjoint(rows.forms(name))]

    def is_excused(self, name: PacketId, disks: Sequence[Contents]) -> bool:
        """Whether it is expired, evicted or written off."""
        return self.retention.is_let_go(name, disks) or any(
            (loss.source, loss.incarnation) == series_of(name) and name.sequence in loss.packets
            for loss in self.written_off
        )

    def has_trace(self, name: PacketId, disks: Iterable[Contents]) -> bool:
        """Whether a row, an outbox or its source's counter on these disks proves that it exists."""
        has_namesake = self.rows.has_namesake(name)
        forms = self.rows.forms(name) if has_namesake else [name]
        return any(d.has_trace_of(f, has_namesake=has_namesake) for d in disks for f in forms)
