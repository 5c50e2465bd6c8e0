from itertools import combinations, count

import pytest

from anyk.common.storage.holdings import read_holdings
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.world import Observer
from support.compacting import DAY_S, PERIOD_S, REPAIR_S, Compacting


class PowerCut(Observer):
    """Strikes one machine at its n-th write: before that is synced, or before anyone is told."""

    def __init__(self, victim, writes_before, is_synced):
        self.left = writes_before
        self._victim = victim
        self._is_synced = is_synced

    def on_write(self, machine):
        self.left -= machine is self._victim
        if self.left == -1 and machine is self._victim:
            if self._is_synced:
                machine.disk.sync()
            machine.cut_power()
            machine.boot()


def assert_on_any_two_disks(sim):
    for nodes in combinations("234", 2):
        assert sim.from_disks(nodes)[0] == sim.sent
    for node in sim.members:
        names = sim.names([node])
        for each in read_holdings(sim.machines[node].disk).series:
            for level, claimed in enumerate(each.levels):
                for name in (name for name in names if name.level == level):
                    claimed -= name.numbers
                assert not claimed


@pytest.mark.parametrize("scheme", ["slices", "dec"])
@pytest.mark.parametrize("victim", "13", ids=["source", "holder"])
@pytest.mark.parametrize("is_synced", [False, True])
def test_a_power_cut_at_each_write_of_a_compaction_loses_nothing(scheme, victim, is_synced):
    for writes_before in count():
        sim = Compacting(scheme, grid(2, 2), sources=["1"])
        sim.trickle(3)
        sim.rest()
        sim.trickle(3)
        cut = PowerCut(sim.machines[victim], writes_before, is_synced)
        sim.world.observers.append(cut)
        # Through another segment of level 1, and one of level 2 for both.
        if not sim.world.run_until(lambda cut=cut: cut.left < 0, DAY_S + PERIOD_S, 0.01):
            break
        assert_on_any_two_disks(sim)
        sim.world.run_for(DAY_S + REPAIR_S + 2 * PERIOD_S)
        assert (sim.levels(), sim.problems()) == ({2}, []), writes_before
        assert_on_any_two_disks(sim)
    assert writes_before >= 6


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_a_source_that_dies_at_any_write_of_a_compaction_loses_nothing(scheme):
    for writes_before in count():
        sim = Compacting(scheme, grid(2, 2), sources=["1"])
        sim.trickle(3)
        sim.world.observers.append(cut := PowerCut(sim.machines["1"], writes_before, True))
        if not sim.world.run_until(lambda cut=cut: cut.left < 0, 2 * PERIOD_S, 0.01):
            break
        sim.wipe("1")
        sim.world.run_for(REPAIR_S + 2 * PERIOD_S)
        sim.assert_whole("234")
        assert sim.margin().can_lose == 1
    assert writes_before >= 3
