"""A simulated mesh whose sources send at a sensor's pace, and compact within seconds."""

from collections import Counter
from contextlib import closing
from itertools import combinations

from anyk.client.compaction import compact
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.deploy.layout.topology import grid
from support.simulated import Sim

PERIOD_S, REPAIR_S = 20, 300
DAY_S = 24 * PERIOD_S


class Compacting(Sim):
    """Nodes 1 and 2 are the sources, so the other nodes have nothing but their own rows."""

    def __init__(self, scheme="slices", topology=None, **choices):
        usual = {"any": 2, "sources": ["1", "2"], "epoch_s": 1, "lost_after_s": 2}
        periods = {"compact_after_s": PERIOD_S, "repair_after_s": REPAIR_S}
        super().__init__(topology or grid(3, 2), scheme=scheme, **usual | periods | choices)

    def trickle(self, packets, sources=None, gap_s=0):
        for _ in range(packets):
            assert not self.send(sources, readings=1, size=8)
            self.world.run_for(gap_s)

    def rest(self):
        """Until what is spread has been compacted once, and swept."""
        self.world.run_for(PERIOD_S + 10)

    def compact(self):
        return self.run(compact(self, self.rng))

    def names(self, nodes=None):
        return {n for node in nodes or self.members for b in self.blocks(node) for n in b.packets}

    def levels(self, nodes=None):
        return {name.level for name in self.names(nodes)}

    def assert_whole(self, among="3456"):
        """From the mesh, and from every M of these disks."""
        found, report = self.collect(among[0])
        assert (found, report.is_complete, report.problems) == (self.sent, True, [])
        assert report.readings == self.sent.total()
        for nodes in combinations(among, self.config.mesh.any):
            found, report = self.from_disks(nodes)
            assert (found, report.is_complete) == (self.sent, True), nodes

    def assert_archived(self, path, via="6"):
        """Returns how many readings the archive takes for unsigned."""
        with closing(Archive(path, self)) as archive:
            report = self.run(collect_into(archive, self, Origin([via])))
            found = Counter((r.source, r.data) for _, batch in archive.batches() for r in batch)
            assert (found, report.is_complete) == (self.sent, True)
            assert report.readings == self.sent.total()
            return archive.unsigned_readings

    def assert_healthy(self, can_lose):
        # It picks the holders at random, and so promises no number.
        is_random = self.config.mesh.scheme == "dec-unicast"
        assert (self.margin().can_lose, self.problems()) == (None if is_random else can_lose, [])
