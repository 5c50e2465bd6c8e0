"""A simulated mesh that heals within a minute."""

from itertools import combinations

from anyk.common.storage.records import ROWS
from anyk.deploy.layout.topology import grid
from support.compacting import Compacting

WAIT_S = 60


class Healing(Compacting):
    """Twelve nodes in three rows, of which any four suffice. Nodes 11 and 12 are the sources."""

    def __init__(self, scheme="slices", topology=None, **choices):
        usual = {"any": 4, "sources": ["11", "12"], "repair_after_s": WAIT_S}
        super().__init__(scheme, topology or grid(4, 3), **usual | choices)

    def fill(self):
        """With segments, if it compacts, and then with fresh packets."""
        self.trickle(4)
        self.rest()
        self.trickle(2)
        return self

    def keep_only(self, *nodes):
        self.wipe(self.others(nodes))

    def heal(self):
        self.world.run_for(2.5 * WAIT_S)

    def shares(self, nodes=None):
        return {block.share for node in nodes or self.members for block in self.blocks(node)}

    def row_bytes(self):
        disks = (machine.disk for machine in self.machines.values())
        return sum(ROWS.get(d, key).size_bytes for d in disks for key in ROWS.keys(d))

    def assert_any(self, count, among):
        """By the disks' rows alone, and by what `status` says."""
        for nodes in combinations(among, count):
            assert self.from_disks(nodes, with_originals=False)[0] == self.sent, nodes
        assert self.margin().can_lose == len(among) - count
