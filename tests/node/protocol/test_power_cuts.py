from itertools import combinations, count

import pytest

from anyk.common.config.settings import Tuning
from anyk.deploy.layout.topology import grid
from anyk.lab.chaos.checkers.basic import Rows, Traffic
from anyk.lab.sim.world import Observer
from support.simulated import Sim


class PowerCut(Observer):
    """Strikes whichever machine makes the n-th write, before that is synced."""

    def __init__(self, writes_before):
        self.left = writes_before

    def on_write(self, machine):
        self.left -= 1
        if self.left == -1:
            machine.cut_power()
            machine.boot()


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_a_power_cut_at_every_write_of_a_send_a_put_and_a_repair(scheme):
    for writes_before in count():
        sim = Sim(grid(2, 2), tuning=Tuning(), scheme=scheme, any=2, source_count=3, epoch_s=1)
        sim.world.observers += [Traffic(sim.world), Rows(sim.world), cut := PowerCut(writes_before)]
        assert not sim.send()
        sim.put("f", content := sim.rng.randbytes(99), n=4, k=2)
        sim.renew("2")
        # A node that restarts while it is told to repair has to be told again.
        assert sim.repair().is_complete or sim.repair().is_complete
        sim.world.run_for(1)
        for nodes in combinations(sim.members, 2):
            assert sim.from_disks(nodes)[0] == sim.sent
        sim.stop("13")
        assert sim.get("f", "2") == content
        if cut.left >= 0:
            break
    assert writes_before > 30
