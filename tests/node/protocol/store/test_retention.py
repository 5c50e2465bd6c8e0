from contextlib import closing

import pytest

from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.collector.decode.report import Report
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.config.settings import Tuning
from anyk.common.storage.pages import Page, read_rows
from anyk.common.wire.requests import Describe, Description, Fetch
from anyk.deploy.layout.topology import grid
from support.simulated import Sim

SMALL = 64 * 1024


def test_rows_expire_by_running_time_whatever_the_clock_says():
    sim = Sim(grid(3, 1), tuning=Tuning(keep_for_s=100))
    sim.send()
    old = sim.sent.copy()
    for machine in sim.machines.values():
        machine.node.host.timers.wall_offset_s += 1e9
    sim.world.run_for(70)
    sim.machines["1"].cut_power()
    sim.machines["1"].boot()
    sim.send()
    assert sim.collect("1")[0] == sim.sent
    sim.world.run_for(45)
    found, report = sim.collect("1")
    assert found == sim.sent - old
    assert (report.is_complete, report.evicted_through) == (True, 1)
    assert sim.total("generations_expired") == 3


def test_a_full_store_refuses_and_says_so():
    sim = Sim(grid(2, 1), tuning=Tuning(store_bytes=SMALL))
    while not (failures := sim.send("1", readings=1, size=9000)):
        stored = sim.sent.copy()
    assert "the store is full" in failures[0]
    assert sim.machines["1"].node.describe().problems[0] == "the store is full, and refuses data"
    assert not stored - sim.collect("1")[0]


def test_a_full_store_can_evict_its_oldest_rows_instead():
    sim = Sim(grid(2, 1), tuning=Tuning(store_bytes=SMALL, when_full="evict"))
    for _ in range(20):
        assert not sim.send("1", readings=1, size=9000)
    assert all(machine.disk.used_bytes <= SMALL for machine in sim.machines.values())
    found, report = sim.collect("2")
    assert list(found) == list(sim.sent)[-len(found) :]
    assert len(found) >= 5
    assert report.is_complete


def test_a_gap_after_the_evicted_generations_is_still_reported():
    sim = Sim(grid(1, 1), tuning=Tuning(store_bytes=SMALL, when_full="evict"))
    for _ in range(12):
        sim.send(readings=1, size=9000)
    disk = sim.machines["1"].disk
    disk.delete(disk.keys(b"r", b"s", 9)[-2])
    assert sim.collect("1")[1].as_json()["sources"]["1"]["missing"][0]["packets"] == [(10, 10)]


def test_a_disk_that_others_filled_is_no_cause_to_evict():
    sim = Sim(grid(1, 1), tuning=Tuning(when_full="evict"))
    sim.send()
    sim.machines["1"].disk.capacity_bytes = 0
    assert sim.send()
    assert sim.blocks("1")


def test_health_means_that_readings_spread():
    sim = Sim(grid(3, 1), any=3)
    sim.machines["3"].cut_power()
    sim.send("1", wait=False)
    sim.world.run_for(70)
    assert "reaches only 2 of the 3" in sim.call("1", Describe(), Description).problems[0]
    sim.machines["3"].boot()
    sim.until(lambda: not sim.machines["1"].node.describe().problems)


def test_packets_kept_for_an_absent_node_do_not_wedge_a_small_store():
    tuning = Tuning(store_bytes=SMALL, when_full="evict")
    sim = Sim(grid(3, 1), scheme="dec", any=2, lost_after_s=1, tuning=tuning)
    sim.machines["3"].cut_power()
    for _ in range(20):
        assert not sim.send("1", readings=1, size=6000)
    sim.machines["3"].boot()
    sim.until(lambda: not sim.source("1").packets_owed)


def test_one_nodes_eviction_excuses_no_loss_that_enough_others_should_cover():
    report = Report(Sim(grid(2, 2), any=2))
    report.note_evictions([20, 3, 6, 9])
    assert report.evicted_through == 6


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_eviction_goes_by_age_and_not_by_the_generation_s_number(scheme):
    tuning = Tuning(store_bytes=2 * SMALL, when_full="evict")
    sim = Sim(grid(2, 2), scheme=scheme, any=2, tuning=tuning)
    # So that a node's part of a packet is the same.
    size = 12_000 if scheme == "slices" else 6000
    sim.send()
    for _ in range(14):
        sim.send("1", readings=1, size=size)
    before = sim.sent.copy()
    sim.send("2")
    fresh = sim.sent - before
    (generation,) = (
        b.generation for b in sim.blocks("3") for n in b.packets if n.source == "2" and n.sequence
    )
    assert generation < 10
    for _ in range(14):
        sim.send("1", readings=1, size=size)
    found, report = sim.collect("3")
    assert not fresh - found
    assert report.evicted_through > generation
    assert report.is_complete


def test_rebuilt_rows_keep_their_age():
    sim = Sim(grid(3, 1), any=2, tuning=Tuning(store_bytes=SMALL, when_full="evict"))
    for _ in range(4):
        sim.send("1", readings=1, size=12_000)
        sim.world.run_for(100)
    sim.renew("3")
    sim.send("1", readings=1, size=12_000)
    sim.until(lambda: len(sim.blocks("3")) == 5)
    for _ in range(7):
        sim.send("1", readings=1, size=12_000)
    kept = [block.generation for block in sim.blocks("3")]
    assert kept == list(range(kept[0], 13))
    assert 1 < kept[0] <= 5


def test_rows_rebuilt_from_nodes_that_keep_no_ages_evict_no_fresh_ones():
    sim = Sim(grid(3, 1), any=2, lost_after_s=1)
    for _ in range(20):
        sim.send("1", readings=1, size=12_000)
    sim.wipe("3")
    sim.send("1", readings=1, size=12_000)
    sim.retune("3", store_bytes=SMALL, when_full="evict")
    sim.until(lambda: not sim.machines["3"].node.describe().gaps_through)
    sim.world.run_for(30)
    kept = [block.generation for block in sim.blocks("3")]
    assert kept == list(range(kept[0], 22))


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
def test_what_expired_while_nodes_were_off_does_not_come_back(scheme):
    sim = Sim(grid(3, 2), scheme=scheme, any=2, lost_after_s=1, tuning=Tuning(keep_for_s=200))
    sim.send()
    sim.stop("6")
    # Node 1 keeps this one for node 6.
    sim.send("1")
    expired = sim.sent.copy()
    sim.stop("124")
    sim.world.run_for(230)
    sim.start("1246")
    sim.send()
    for wait_s in (2, 150):
        sim.world.run_for(wait_s)
        found, report = sim.collect("1", all_nodes=True)
        assert (found, report.is_complete) == (sim.sent - expired, True)
    assert (sim.problems(), sim.margin().can_lose) == ([], 4)


def test_hinted_handoff_gives_no_new_life_to_what_is_about_to_expire():
    sim = Sim(grid(3, 1), scheme="dec", any=2, lost_after_s=20, tuning=Tuning(keep_for_s=100))
    sim.stop("3")
    sim.send("1", wait=False)
    sim.world.run_for(85)
    sim.start("3")
    sim.world.run_for(60)
    assert [sim.blocks(node) for node in "123"] == [[], [], []]


def test_a_generation_that_expired_before_one_node_saw_it_is_not_missing():
    sim = Sim(grid(3, 1), any=1, lost_after_s=1, tuning=Tuning(keep_for_s=100))
    sim.stop("3")
    sim.send("1")
    sim.world.run_for(130)
    sim.start("3")
    sim.send("1")
    report = sim.from_disks("123")[1]
    assert (report.readings, report.missing_generations, report.is_complete) == (3, [], True)


def test_a_packet_just_sealed_is_not_given_the_age_of_its_generation():
    sim = Sim(grid(3, 1), any=2, tuning=Tuning(keep_for_s=100, fold_delay_s=5))
    sim.send("1")
    sim.world.run_for(10)
    sim.send("2", wait=False)
    sim.until(lambda: sim.source("2").packets_pending)
    assert sim.call("2", Fetch((1, 0), None), Page).ages_s == {1: 0}


def test_a_node_that_was_off_evicts_its_own_old_rows_before_those_it_missed():
    tuning = Tuning(store_bytes=SMALL, when_full="evict", catch_up_bytes=0)
    sim = Sim(grid(3, 1), any=2, sources=["1"], lost_after_s=1, tuning=tuning)
    sim.retune("12", store_bytes=10 * SMALL)
    for number in range(14):
        sim.stop("3" if number == 7 else "")
        sim.send("1", readings=1, size=12_000)
    sim.world.run_for(300)
    sim.start("3")
    sim.world.run_for(60)
    kept = [block.generation for block in sim.blocks("3")]
    assert kept == list(range(kept[0], 15))


def test_a_node_does_not_follow_a_neighbour_that_keeps_rows_less_long():
    sim = Sim(grid(3, 1), any=2, tuning=Tuning(keep_for_s=1000))
    sim.retune("3", keep_for_s=50)
    sim.send()
    sim.retune("12")
    sim.world.run_for(300)
    assert (sim.from_disks("12")[0], sim.blocks("3")) == (sim.sent, [])
    assert sim.margin().can_lose == 0


def test_readings_that_waited_at_their_source_past_keep_for_are_still_delivered():
    sim = Sim(grid(3, 1), any=2, tuning=Tuning(keep_for_s=100))
    sim.stop("23")
    sim.send("1", wait=False)
    sim.world.run_for(500)
    sim.start("23")
    sim.until(lambda: not sim.source("1").readings_pending)
    sim.world.run_for(50)
    assert sim.from_disks("23")[0] == sim.sent


def test_an_archive_remembers_what_was_let_go_before_its_first_visit(tmp_path):
    sim = Sim(grid(2, 1), tuning=Tuning(store_bytes=SMALL, when_full="evict"))
    for _ in range(20):
        sim.send("1", readings=1, size=9000)
    for origin in (Origin(["1"]), Origin()):
        with closing(Archive(tmp_path / "archive", sim)) as archive:
            report = sim.run(collect_into(archive, sim, origin))
        assert (report.is_complete, 0 < report.readings < 20) == (True, True)


def test_restarts_do_not_age_rows():
    sim = Sim(grid(2, 1), any=1, tuning=Tuning(keep_for_s=100))
    for _ in range(40):
        sim.send("1", readings=1)
        sim.stop("2")
        sim.start("2")
    assert sim.machines["2"].node.scheme.shelf.retention.age_s(1) <= sim.world.now


def test_a_copy_that_was_under_way_as_its_packet_expired_is_turned_away_for_a_while():
    sim = Sim(grid(2, 1), any=1, tuning=Tuning(keep_for_s=100))
    sim.send("1")
    packets = (
        LinearSystem(block for _, block in read_rows(sim.machines["1"].disk)).solve(sim.key).packets
    )
    sim.until(lambda: not sim.blocks("1"))
    sim.world.run_for(1)
    sim.retune("1")
    rows = sim.machines["1"].node.scheme.shelf
    assert not rows.fold_now(1, packets)
    sim.world.run_for(61)
    assert rows.fold_now(1, packets)


def test_old_packets_are_not_handed_off_as_fresh_where_stores_evict():
    sim = Sim(grid(3, 1), scheme="dec", any=1, lost_after_s=1, tuning=Tuning(when_full="evict"))
    sim.stop("3")
    sim.send("1")
    sim.world.run_for(500)
    assert not sim.source("1").packets_owed
    sim.start("3")
    sim.until(lambda: sim.margin().can_lose == 2, step_s=1)
