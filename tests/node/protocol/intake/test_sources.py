import copy
from itertools import combinations

import pytest

from anyk.common.config.settings import Tuning
from anyk.common.data.samples import Samples
from anyk.common.limits import MIB
from anyk.common.net.rpc import RefusedError
from anyk.common.wire.requests import Append, Description, Seal, Stored
from anyk.deploy.layout.topology import grid
from support.simulated import Sim


@pytest.mark.parametrize("victim", ["1", "2", "6"])
@pytest.mark.parametrize(("scheme", "spread_at", "enough"), [("slices", 95, 2), ("dec", 195, 1)])
def test_a_power_cut_at_any_moment_loses_nothing_acknowledged(victim, scheme, spread_at, enough):
    for milliseconds in [*range(0, 30, 3), *range(spread_at, spread_at + 55, 3)]:
        sim = Sim(grid(3, 2), scheme=scheme, any=2)
        if scheme == "slices":
            # So that there is a tree.
            sim.send(["1"])
        sim.send(["1"], wait=False)
        sim.call("1", Seal(), Description)
        sim.world.run_for(milliseconds / 1000)
        sim.machines[victim].cut_power()
        sim.machines[victim].boot()
        sim.until(lambda sim=sim: not sim.source("1").readings_pending)
        for nodes in combinations(sim.members, enough):
            assert sim.from_disks(nodes)[0] == sim.sent


def test_a_repeated_or_overlapping_batch_is_stored_once():
    sim = Sim(grid(1, 1))
    entries = Samples([b"%d" % number for number in range(5)])
    for offset, stop in ((0, 3), (0, 3), (2, 5), (0, 1)):
        sim.call("1", Append(7, offset, entries[offset:stop]), Stored)
        sim.machines["1"].cut_power()
        sim.machines["1"].boot()
    with pytest.raises(RefusedError, match="5 to 8 of the upload are missing"):
        sim.call("1", Append(7, 9, entries), Stored)
    assert sorted(sim.from_disks("1")[0].elements()) == [("1", data) for data in entries.data]


def test_overflow_goes_to_further_packets_that_are_nearly_full():
    sim = Sim(grid(2, 1), packet_bytes=8192)
    sim.send(["1"], readings=1000, size=50)
    lengths = [len(block.payloads[0]) for block in sim.blocks("2")]
    assert all(7000 < length <= 8192 for length in lengths[:-1])
    assert sim.from_disks("2")[0] == sim.sent


def test_the_largest_reading_fits_and_a_larger_one_is_refused():
    sim = Sim(grid(2, 1))
    limit = sim.config.mesh.reading_bytes
    assert not sim.send(["1"], size=limit)
    assert sim.from_disks("2")[0] == sim.sent
    assert "over the limit" in sim.send(["1"], size=limit + 1)[0]


def test_a_full_backlog_pushes_back_with_its_cause():
    sim = Sim(grid(2, 1), any=2, tuning=Tuning(backlog_bytes=MIB))
    sim.machines["2"].cut_power()
    (failure,) = sim.send(["1"], readings=80, size=50_000, wait=False)
    assert "the backlog is full (backlog_bytes): it reaches only 1 of the 2" in failure


def test_a_source_that_lost_its_disk_reuses_no_name():
    sim = Sim(grid(3, 2), any=2)
    sim.send()
    first = sim.source("1").incarnation
    sim.wipe("1")
    sim.machines["1"].boot()
    assert not sim.send(["1"])
    assert sim.source("1").incarnation != first
    assert sim.from_disks("56")[0] == sim.sent


def test_a_source_restored_from_a_backup_makes_no_false_row():
    sim = Sim(grid(3, 2), any=2)
    sim.send()
    backup = copy.deepcopy(sim.machines["1"].disk)
    sim.send()
    sim.machines["1"].cut_power()
    sim.machines["1"].disk = backup
    sim.machines["1"].boot()
    assert not sim.send(["1"])
    assert sim.from_disks("56")[0] == sim.sent


def test_clocks_years_apart_still_share_generations():
    sim = Sim(grid(3, 2))
    for index, machine in enumerate(sim.machines.values()):
        machine.node.host.timers.wall_offset_s += (index - 3) * 4e8
    sim.send(wait=False)
    sim.until(lambda: not any(sim.source(node).readings_pending for node in sim.members))
    assert [len(block.packets) for block in sim.blocks("3")] == [6]


def test_below_m_a_source_goes_on_sealing_and_gives_a_collector_all_it_acknowledged():
    sim = Sim(grid(3, 1), any=3, epoch_s=5, tuning=Tuning(heals=False))
    sim.send()
    sim.wipe("3")
    for _ in range(400):
        sim.send("1", readings=1, wait=False)
        sim.world.run_for(30)
    state = sim.source("1")
    # More than it seals at full pace, and far fewer than one a reading.
    assert 100 < state.packets_pending < 160
    assert sum(data[0] == "1" for data in sim.collect("2")[0]) >= 400
    # Only one at a time keeps trying.
    before = sim.total("messages_received")
    sim.world.run_for(600)
    assert sim.total("messages_received") - before < 2 * state.packets_pending
    sim.start("3")
    sim.until(lambda: not sim.source("1").readings_pending, patience_s=60)
