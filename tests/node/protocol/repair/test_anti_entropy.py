from itertools import combinations

import pytest
from msgspec.structs import replace

from anyk.common.config.settings import Tuning
from anyk.common.impairments import Impairments
from anyk.common.storage.records import ROWS
from anyk.common.wire.requests import Corrupt, Description, Impair
from anyk.deploy.layout.topology import grid, random_geometric
from support.simulated import Sim


def gaps(sim, node):
    return sim.machines[node].node.describe().gaps_through


def filled(topology, generations=3, **choices):
    sim = Sim(topology, **choices)
    for _ in range(generations):
        sim.send()
    return sim


def assert_any(sim, count):
    for nodes in combinations(sim.members, count):
        assert sim.from_disks(nodes)[0] == sim.sent


@pytest.mark.parametrize("field", ["gf256", "gf65536"])
@pytest.mark.parametrize(("scheme", "rows"), [("slices", 7), ("dec", 3)])
def test_every_node_is_replaced_in_turn_and_any_m_still_suffice(field, scheme, rows):
    sim = filled(grid(4, 2), scheme=scheme, any=3, source_count=7, field=field)
    for node in [*sim.members] * 2:
        sim.renew([node])
        assert gaps(sim, node) == 3
        sim.until(lambda: not gaps(sim, node), 30, 1)  # noqa: B023
    assert_any(sim, 3)
    assert {len(block.payloads) for node in sim.members for block in sim.blocks(node)} == {rows}


def test_where_only_some_nodes_hold_a_packet_it_asks_m():
    sim = filled(random_geometric(120, None, 1), 1, scheme="dec", source_count=55, any=55)
    assert not sim.world.scheme.reaches_every_node(sim.config.mesh)
    sim.renew(["7"])
    sim.until(lambda: not gaps(sim, "7"), 30, 1)
    assert len(sim.blocks("7")[0].packets) == 55
    assert sim.from_disks(["7", *sim.rng.sample(sim.others(["7"]), 55)])[0] == sim.sent


def test_new_nodes_vouch_for_nothing_until_enough_old_ones_are_back():
    sim = filled(grid(5, 1), any=2, source_count=4)
    sim.stop("45")
    sim.renew("12")
    sim.world.run_for(120)
    assert (gaps(sim, "1"), gaps(sim, "2")) == (3, 3)
    assert "do not yield 3 of the generations" in sim.machines["1"].node.describe().problems[0]
    assert not sim.repair().is_complete
    sim.start("4")
    sim.until(lambda: not gaps(sim, "1") and not gaps(sim, "2"), 2000, 10)
    assert sim.from_disks("12")[0] == sim.sent
    assert not sim.machines["1"].node.describe().problems


def test_it_goes_on_after_a_power_cut_and_keeps_to_its_rate():
    sim = Sim(grid(3, 1), any=1, sources=["1"], tuning=Tuning(repair_bytes_per_s=50_000))
    for _ in range(30):
        sim.send(size=20_000)
    sim.renew("3")
    began_at = sim.world.now
    sim.until(lambda: len(sim.blocks("3")) >= 20, step_s=0.2)
    assert sim.world.now - began_at > 20 * 60_000 / 50_000
    sim.stop("3")
    sim.start("3")
    sim.until(lambda: not gaps(sim, "3"))
    sim.until(lambda: not sim.machines["3"].disk.unsynced)
    assert sim.machines["3"].counters["repair_bytes_downloaded"] < 11 * 61_000
    assert sim.from_disks("3")[0] == sim.sent


def test_rot_is_found_by_the_scrub_and_rebuilt():
    sim = filled(grid(3, 2), any=2, tuning=Tuning(scrub_every_s=100))
    for node in "135":
        sim.call(node, Corrupt(1, 1.0), Description)
    sim.until(lambda: sim.total("packets_refilled") == 3 * 3 * 6, step_s=10)
    assert_any(sim, 2)


def test_a_false_row_with_a_true_checksum_is_mended_and_does_not_spread():
    sim = filled(grid(6, 1), 1, any=2, source_count=4)
    disk = sim.machines["2"].disk
    ((key, block),) = ROWS.items(disk, None)
    ROWS.put(disk, key, replace(block, payloads=[row[::-1] for row in block.payloads]))
    sim.renew("1")
    sim.until(lambda: sim.total("packets_refilled") == 2 * 4, 60, 1)
    assert sim.total("rows_false") == 1
    sim.world.run_for(1)
    assert_any(sim, 2)


def test_the_halves_of_a_partition_merge_though_the_sources_have_died():
    sim = Sim(grid(8, 1), any=1, sources=["1", "8"], lost_after_s=5, tuning=Tuning(heals=False))
    sim.call("4", Impair(Impairments(cut=["5"])), Description)
    sim.send()
    sim.stop("18")
    sim.call("4", Impair(Impairments()), Description)
    sim.until(lambda: sim.total("packets_refilled") == 6, step_s=5)
    assert all(sim.from_disks(node)[0] == sim.sent for node in "234567")
    sim.world.run_for(3660)
    before = sim.total("messages_received")
    sim.world.run_for(3600)
    # Each node compares frontiers and settlements with one neighbour, and finds nothing to do.
    assert sim.total("messages_received") == before + 6 * 3


def test_what_the_others_have_evicted_is_not_waited_for():
    sim = filled(grid(3, 1), any=2, tuning=Tuning(keep_for_s=100))
    sim.world.run_for(200)
    sim.sent.clear()
    sim.send()
    sim.renew("3")
    sim.until(lambda: not gaps(sim, "3"), 30, 1)
    assert sim.machines["3"].node.describe().evicted_through == 3
    assert sim.from_disks("13")[0] == sim.sent


def test_a_scrub_goes_on_after_each_restart():
    tuning = Tuning(hello_s=20, dead_after_s=60, repair_bytes_per_s=1024)
    sim = Sim(grid(1, 1), tuning=tuning)
    for _ in range(20):
        sim.send(size=20_000)
    for _ in range(5):
        sim.world.run_for(1200)
        sim.stop("1")
        sim.start("1")
    assert sim.total("scrubs") == 1


def test_among_only_m_nodes_a_source_rebuilds_its_rows_from_its_own_copies():
    sim = Sim(grid(3, 1), any=3, repair_after_s=60)
    sim.send(["2"])
    sim.stop(["2"])
    disk = sim.machines["2"].disk
    for key in list(ROWS.keys(disk)):
        ROWS.spoil(disk, key)
    disk.sync()
    sim.start(["2"])
    sim.repair()
    sim.until(lambda: sim.from_disks("123", with_originals=False)[0] == sim.sent, step_s=10)
