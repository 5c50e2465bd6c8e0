from anyk.collector.decode.report import Report
from anyk.common.config.settings import Parameters, Tuning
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
    assert "reaches only 2 of the 3" in sim.machines["1"].node.describe().problems[0]
    sim.machines["3"].boot()
    sim.until(lambda: not sim.machines["1"].node.describe().problems)


def test_packets_kept_for_an_absent_node_do_not_wedge_a_small_store():
    sim = Sim(
        grid(3, 1), any=2, lost_after_s=1, tuning=Tuning(store_bytes=SMALL, when_full="evict")
    )
    sim.machines["3"].cut_power()
    for _ in range(20):
        assert not sim.send("1", readings=1, size=6000)
    sim.machines["3"].boot()
    sim.until(lambda: not sim.source("1").packets_owed)


def test_one_nodes_eviction_excuses_no_loss_that_enough_others_should_cover():
    report = Report([], Parameters(any=2, source_count=4, storage_count=4))
    report.note_evictions([20, 3, 6, 9])
    assert report.evicted_through == 6
