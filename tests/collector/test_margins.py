"""Promise 4: `can_lose` and "complete" follow from what the disks hold."""

from itertools import combinations

import pytest

from anyk.common.config.settings import Tuning
from anyk.deploy.layout.topology import grid, ring
from support.simulated import Sim

DENSE = pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])


def is_exact(sim, can_lose):
    """No loss of that many costs a reading, and some loss of one more leaves too few holders."""
    nodes = [node for node in sim.members if sim.machines[node].is_on]
    holders = {}
    for node in nodes:
        for name in (name for block in sim.blocks(node) for name in block.packets):
            holders.setdefault(name, []).append(node)
    survivors = combinations(nodes, len(nodes) - can_lose)
    return all(not sim.sent - sim.from_disks(each)[0] for each in survivors) and (
        min(map(len, holders.values())) - can_lose == sim.config.mesh.any
    )


@DENSE
def test_a_healthy_mesh_can_lose_n_less_m_also_while_readings_flow(scheme):
    sim = Sim(grid(4, 3), scheme=scheme, any=4, epoch_s=0.2)
    assert sim.margin().can_lose == 8
    for _ in range(40):
        sim.send(wait=False)
        sim.world.run_for(sim.rng.uniform(0, 0.3))
        margin = sim.margin()
        assert (margin.can_lose, margin.names, margin.lacking) == (8, [], [])


@DENSE
def test_nodes_that_slept_count_once_they_have_caught_up(scheme):
    sim = Sim(grid(3, 2), scheme=scheme, any=2, lost_after_s=2)
    sim.send("12")
    sim.stop("356")
    sim.send("1")
    sim.start("356")
    margin = sim.margin()
    assert (margin.can_lose, margin.names, margin.lacking) == (1, ["1"], ["3", "5", "6"])
    assert "1 packet of source 1, on 3 nodes" in margin.data
    assert "`anyk repair`" in margin.remedy
    assert is_exact(sim, 1)
    sim.until(lambda: sim.margin().can_lose == 4, step_s=1)
    assert is_exact(sim, 4)


def test_full_nodes_do_not_count():
    sim = Sim(grid(3, 2), any=2, source_count=1, lost_after_s=1)
    small = [node for node in sim.members if node not in sim.sources][:3]
    sim.retune(small, store_bytes=64 * 1024)
    for _ in range(12):
        assert not sim.send(readings=1, size=18_000)
    margin = sim.margin()
    assert (margin.can_lose, margin.lacking) == (1, small)
    assert f"Make room on nodes {', '.join(small)}" in margin.remedy
    assert is_exact(sim, 1)


@DENSE
def test_blank_nodes_vouch_for_nothing(scheme):
    sim = Sim(grid(3, 3), scheme=scheme, any=3)
    sim.send()
    sim.stop("123")
    sim.renew("456789")
    sim.world.run_for(60)
    found, report = sim.collect("9")
    assert (found, report.is_complete, report.strangers) == ({}, False, ["1", "2", "3"])
    assert sim.margin().can_lose < 0
    # New readings do not make it any wiser.
    sim.send("456789")
    assert not sim.collect("9")[1].is_complete
    sim.start("123")
    sim.until(lambda: sim.margin().can_lose == 6, step_s=1)
    found, report = sim.collect("9")
    assert (found, report.is_complete) == (sim.sent, True)


def test_a_blank_node_remembers_what_its_neighbour_knew():
    sim = Sim(grid(4, 1), any=2)
    sim.send("1")
    sim.stop("2")
    sim.renew("34")
    sim.wipe("1")
    sim.start("2")
    sim.world.run_for(2)
    sim.wipe("23")
    report = sim.collect("4")[1]
    assert report.sources_with_gaps == ["1"]
    assert sim.margin().can_lose == -2


def test_one_node_that_never_started_leaves_the_margin_but_is_a_doubt_until_it_does():
    sim = Sim(grid(3, 2), any=2, lost_after_s=1)
    sim.wipe(sim.members)
    sim.start("12345")
    assert not sim.collect("1")[1].is_complete
    sim.send("12345")
    report = sim.collect("1")[1]
    assert (report.is_complete, report.strangers) == (False, ["6"])
    assert (sim.margin().can_lose, "never met node 6" in sim.margin().data) == (3, True)
    sim.start("6")
    sim.until(sim.world.is_linked)
    sim.stop("6")
    assert sim.collect("1")[1].is_complete


def test_sources_beyond_a_partition_are_named_with_their_last_known_reading():
    sim = Sim(grid(5, 1), any=2, lost_after_s=1)
    sim.send()
    sent_at_us = (sim.machines["4"].wall_start_s + sim.world.now) * 1e6
    assert sim.collect("1")[1].unreached == {}
    sim.stop("3")
    sim.world.run_for(600)
    sim.send("1245")
    report = sim.collect("1")[1]
    assert report.is_complete
    assert report.as_json()["unreached_sources"] == {
        source: pytest.approx(sent_at_us, abs=5e6) for source in "345"
    }


def test_the_last_packet_of_a_dead_source_is_missed_if_anyone_knew_of_it():
    sim = Sim(ring(4), any=2, lost_after_s=1)
    sim.send()
    sim.send("2")
    sim.stop("34")
    sim.send("1")
    sim.start("34")
    sim.wipe("12")
    report = sim.collect("3")[1]
    assert (report.is_complete, report.sources_with_gaps) == (False, ["1"])


def test_rows_stored_for_a_larger_m_count_as_such():
    sim = Sim(grid(3, 2), any=3)
    sim.send()
    sim.config = sim.config.model_copy(
        update={"mesh": sim.config.mesh.model_copy(update={"any": 2})}
    )
    assert sim.margin().can_lose == 3


@pytest.mark.parametrize("scheme", ["dec-unicast", "replicate", "ltcds1"])
def test_a_scheme_that_picks_holders_at_random_promises_no_number(scheme):
    sim = Sim(grid(3, 2), scheme=scheme, any=2)
    sim.send()
    assert sim.margin().can_lose is None


def test_a_small_store_that_evicts_lowers_the_margin_of_old_readings_only():
    sim = Sim(grid(4, 1), any=2, tuning=Tuning(when_full="evict"))
    sim.retune("4", store_bytes=64 * 1024)
    for _ in range(12):
        sim.send("1", readings=1, size=18_000)
    margin = sim.margin()
    assert (margin.can_lose, margin.lacking) == (1, ["4"])
    assert "are being let go" in margin.remedy
    assert is_exact(sim, 1)


def test_new_readings_on_blank_cards_do_not_hide_that_a_few_nodes_were_never_met():
    sim = Sim(grid(3, 2), any=3)
    sim.send()
    sim.stop("12")
    sim.renew("3456")
    sim.send("3456")
    report = sim.collect("6")[1]
    assert (report.is_complete, report.strangers) == (False, ["1", "2"])
    assert sim.write_off()
    assert sim.collect("6")[1].is_complete


def test_a_new_card_among_old_ones_raises_no_doubt_about_its_dead_neighbour():
    sim = Sim(grid(6, 1), any=2, sources=["1"])
    sim.send()
    sim.wipe("56")
    for node in "43":
        sim.renew(node)
        sim.world.run_for(60)
    assert sim.margin().can_lose == 2
    assert sim.collect("4")[1].is_complete


@pytest.mark.parametrize("small", ["1", "12"])
@pytest.mark.parametrize(
    "limit", [{"when_full": "evict", "store_bytes": 96 * 1024}, {"keep_for_s": 100}]
)
def test_nodes_that_keep_little_do_not_excuse_what_absent_ones_keep(small, limit):
    sim = Sim(grid(3, 2), any=2)
    sim.retune(small, **limit)
    for _ in range(25):
        sim.send(readings=1, size=2000)
    sim.world.run_for(120)
    sim.stop("3456")
    assert sim.margin().can_lose < 0
    for found, report in sim.collect("2"), sim.from_disks("12"):
        assert (found == sim.sent, report.is_complete) == (False, False)
    sim.start("3456")
    sim.until(sim.world.is_linked)
    found, report = sim.collect("1")
    assert (found, report.is_complete) == (sim.sent, True)


@pytest.mark.parametrize("large", ["", "1"])
def test_absent_nodes_that_keep_no_more_than_the_rest_are_not_waited_for(large):
    sim = Sim(grid(3, 2), any=2, tuning=Tuning(when_full="evict", store_bytes=96 * 1024))
    sim.retune(large, store_bytes=2**30)
    for _ in range(25):
        sim.send(readings=1, size=2000)
    sim.stop("36")
    found, report = sim.collect("1")
    assert (found == sim.sent, report.is_complete) == (False, True)
    assert sim.margin().can_lose >= 0
