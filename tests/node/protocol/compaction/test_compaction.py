import math
from contextlib import closing

import pytest
from msgspec.structs import replace

from anyk.client import losses
from anyk.collector.archive.database import Archive
from anyk.common import limits
from anyk.common.config.settings import Tuning
from anyk.common.data.ranges import Ranges
from anyk.common.errors import AnykError
from anyk.common.impairments import Impairments
from anyk.common.keys import Certificate, Identity
from anyk.common.storage.holdings import Settlement
from anyk.common.storage.records import BOOTS, CERTIFICATES, ORIGINALS, ROWS
from anyk.common.wire.file_requests import RepairNow, RepairProgress
from anyk.common.wire.requests import Description, Impair
from anyk.node.protocol.compaction.settlements import Settled
from support.compacting import DAY_S, PERIOD_S, REPAIR_S, Compacting

SCHEMES = pytest.mark.parametrize("scheme", ["slices", "dec", "mix", "dec-unicast"])


@SCHEMES
def test_packets_merge_into_hours_and_those_into_days(scheme, tmp_path):
    sim = Compacting(scheme)

    def check(levels):
        assert sim.levels() == levels
        sim.assert_whole()
        assert not sim.assert_archived(tmp_path / "every stage")
        sim.assert_archived(tmp_path / str(sim.world.now))
        sim.assert_healthy(4)
        return sim.machines["6"].disk.stored_bytes

    sim.trickle(6)
    check({0})
    sim.until(lambda: 1 in sim.levels("6"))
    sim.assert_whole()
    for _ in range(3):
        sim.trickle(6)
        sim.rest()
    in_hours = check({1})
    sim.world.run_for(DAY_S)
    assert check({2}) < in_hours
    assert len(sim.names()) == 2
    sim.trickle(1)
    check({0, 2})


@SCHEMES
def test_an_archive_with_both_forms_restores_each_reading_once(scheme, tmp_path):
    sim = Compacting(scheme)
    sim.trickle(4)
    sim.assert_archived(tmp_path / "archive")
    sim.rest()
    sim.trickle(1)
    sim.assert_archived(tmp_path / "archive")
    sim.renew(sim.members)
    with closing(Archive(tmp_path / "archive", sim, only_reads=True)) as archive:
        assert sim.run(losses.restore(sim, archive, sim.rng)) == losses.Restored(packets=4)
        assert sim.run(losses.restore(sim, archive, sim.rng)).packets == 0
    sim.world.run_for(REPAIR_S + 60)
    sim.assert_whole()
    sim.assert_healthy(4)


@SCHEMES
def test_a_dead_source_pins_one_period_at_most(scheme):
    sim = Compacting(scheme)
    sim.trickle(8)
    sim.rest()
    sim.trickle(3)
    sim.wipe("1")
    sim.trickle(8, "2", gap_s=3)
    sim.world.run_for(REPAIR_S + 2 * PERIOD_S)
    pinned = {name.sequence for name in sim.names() if not name.level}
    assert pinned == {8, 9, 10}
    sim.assert_whole()


@SCHEMES
def test_nothing_is_dropped_while_a_node_is_away_for_less_than_repair_after(scheme):
    sim = Compacting(scheme)
    sim.trickle(4)
    sim.stop("6")
    sim.world.run_for(REPAIR_S - 10)
    assert sim.levels("3") == {0, 1}
    assert sim.from_disks("36")[0] == sim.sent
    sim.start("6")
    sim.world.run_for(3 * PERIOD_S)
    assert sim.levels() == {1}
    sim.assert_whole()


@SCHEMES
@pytest.mark.parametrize("is_wiped", [False, True])
def test_a_node_that_missed_a_compaction_catches_up_without_the_sources(scheme, is_wiped):
    sim = Compacting(scheme)
    sim.trickle(4)
    (sim.wipe if is_wiped else sim.stop)("6")
    sim.trickle(4)
    sim.world.run_for(REPAIR_S + 4 * PERIOD_S)
    assert 0 not in sim.levels("345")
    sim.wipe("12")
    sim.start("6")
    sim.world.run_for(120)
    assert sim.names("6") == sim.names("5")
    sim.assert_whole()
    sim.assert_healthy(2)


def test_a_segment_may_be_settled_after_a_later_one():
    sim = Compacting(sources=["1"])
    sim.trickle(4)
    sim.stop("6")
    sim.rest()
    sim.start("6")
    sim.trickle(4)
    sim.rest()
    assert {name.sequence for name in sim.names("5") if not name.level} == {0, 1, 2, 3}
    sim.world.run_for(REPAIR_S)
    assert 0 not in sim.levels()


def test_only_holders_of_one_level_count_towards_the_margin():
    sim = Compacting()
    sim.trickle(4)
    old = sim.back_up("6")
    sim.rest()
    sim.wipe("1234")
    sim.put_back("6", old)
    sim.until(sim.world.is_linked)
    assert (sim.levels("5"), sim.levels("6")) == ({1}, {0})
    found, report = sim.collect("5")
    assert (found, report.is_complete, sim.margin().can_lose) == ({}, False, -1)
    sim.world.run_for(2 * REPAIR_S)
    # It has heard the settlement, but has nothing to put in the place of its rows.
    assert sim.levels("6") == {0}


@pytest.mark.parametrize("forgery", ["a member's", "a stranger's", "altered"])
def test_a_forged_settlement_drops_nothing(forgery):
    sim = Compacting()
    sim.trickle(4)
    sim.stop("4")
    sim.rest()
    before, forger = sim.names("6"), sim.machines["5"]
    claim = Settlement("1", sim.source("1").incarnation, 1, Ranges.between(0, 4), 0)
    stranger, source = Identity(bytes(32)), sim.machines["1"].profile
    signed, certificate = {
        "a member's": (claim.signed(forger.profile.identity), forger.profile.certificate),
        "a stranger's": (
            claim.signed(stranger),
            Certificate.issue(stranger, "1", stranger.public_key),
        ),
        "altered": (
            replace(
                replace(claim, numbers=Ranges()).signed(source.identity), numbers=claim.numbers
            ),
            source.certificate,
        ),
    }[forgery]
    forger.node.host.send("6", Settled([signed], (certificate,)))
    sim.world.wake(forger, sim.world.now)
    sim.rest()
    assert (sim.names("6"), sim.total("settlements_rejected")) == (before, 1)


@SCHEMES
@pytest.mark.parametrize("compacts_first", [False, True])
def test_a_restored_card_loses_no_namesake(scheme, compacts_first, tmp_path):
    sim = Compacting(scheme)
    sim.trickle(2)
    copy = sim.back_up("1")
    sim.trickle(3)
    if compacts_first:
        sim.rest()
    sim.stop("23456")
    sim.put_back("1", copy)
    for _ in range(3):
        sim.send("1", readings=1, wait=False)
        sim.world.run_for(5)
    sim.start("23456")
    sim.trickle(3)
    sim.world.run_for(DAY_S + 2 * PERIOD_S)
    sim.assert_whole()
    sim.assert_archived(tmp_path / "archive")


@pytest.mark.parametrize("packets_since", [0, 2])
def test_a_restored_card_does_not_compact_again_what_it_has_compacted_since(packets_since):
    sim = Compacting()
    sim.trickle(4)
    copy = sim.back_up("1")
    sim.trickle(packets_since)
    sim.rest()
    names = sim.names()
    sim.put_back("1", copy)
    sim.rest()
    assert sim.names() == names
    sim.assert_whole("1345")


@pytest.mark.parametrize("scheme", ["slices", "dec"])
@pytest.mark.parametrize("clone_dies", [False, True])
def test_a_clone_in_another_part_of_the_mesh_loses_no_namesake(scheme, clone_dies):
    """Each copy of node 2 has a part to itself, and only one has compacted when they join."""
    sim = Compacting(scheme, sources=["2"])
    sim.trickle(1)
    copy = sim.back_up("2")
    sim.stop("356")
    sim.trickle(4)
    sim.world.run_for(REPAIR_S + 3 * PERIOD_S)
    assert sim.levels("14") == {1}
    sim.stop("14")
    sim.put_back("2", copy)
    sim.start("356")
    sim.trickle(4)
    if clone_dies:
        sim.wipe("2")
    sim.start("14")
    sim.world.run_for(DAY_S + 2 * REPAIR_S)
    sim.wipe("2")
    sim.assert_whole("1346")


def test_a_backup_s_originals_are_spread_again_if_their_segment_is_lost():
    sim = Compacting(sources=["1"])
    sim.trickle(4)
    copy = sim.back_up("1")
    sim.rest()
    sim.stop("1")
    sim.renew("2345")
    sim.put_back("1", copy)
    sim.world.run_for(REPAIR_S)
    sim.assert_whole()
    sim.assert_healthy(4)


def test_a_source_is_not_removed_with_the_only_copy_of_its_packets():
    tuning = Tuning(store_bytes=64 * 1024)
    sim = Compacting(any=3, compact_after_s=3600, storage=list("23456"), tuning=tuning)
    sim.send("1", readings=1, size=4000)
    sim.renew("23456")
    for machine in map(sim.machines.get, "23456"):
        machine.disk.put(b"~ballast", bytes(63 * 1024))
        machine.disk.sync()
    with pytest.raises(AnykError, match="without node 1"):
        sim.retire("1")


def test_a_source_that_starts_anew_for_each_packet_is_compacted_too():
    sim = Compacting(compact_after_s=600, sources=["1"])
    for _ in range(6):
        sim.trickle(1, "1")
        sim.stop("1")
        sim.start("1")
    assert len({name.boot for name in sim.names()}) == 6
    sim.world.run_for(900)
    assert sim.levels() == {1}
    sim.assert_whole()


def test_a_damaged_record_of_a_boot_contests_nothing():
    sim = Compacting(sources=["1"])
    sim.trickle(4)
    sim.rest()
    disk = sim.machines["1"].disk
    (key,) = BOOTS.keys(disk)
    BOOTS.spoil(disk, key)
    sim.trickle(4)
    sim.world.run_for(DAY_S + 2 * PERIOD_S)
    assert sim.levels() == {2}


def test_rows_older_than_every_boot_in_the_settlement_are_kept(monkeypatch):
    monkeypatch.setattr(limits, "BOOTS", 2)
    sim = Compacting(compact_after_s=600, sources=["1"])
    for _ in range(4):
        sim.trickle(1, "1")
        sim.stop("1")
        sim.start("1")
    sim.world.run_for(900)
    assert {name.sequence for name in sim.names() if not name.level} == {0, 1}
    sim.assert_healthy(4)


@pytest.mark.parametrize("error_s", [-1e9, -DAY_S, 1e9])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_jumping_clock_neither_stops_compaction_nor_loses_anything(error_s, restarts):
    sim = Compacting()
    sim.trickle(3)
    if restarts:
        sim.machines["1"].wall_start_s += error_s
        sim.put_back("1", sim.back_up("1"))
    else:
        sim.machines["1"].node.host.timers.wall_error_s = error_s
    sim.trickle(6)
    sim.rest()
    assert 0 not in sim.levels()
    sim.assert_whole()


def test_a_segment_expires_with_its_newest_reading():
    sim = Compacting(tuning=Tuning(keep_for_s=200))
    sim.trickle(4)
    old = sim.sent.copy()
    sim.world.run_for(150)
    assert sim.levels() == {1}
    sim.assert_whole()
    sim.trickle(4)
    sim.world.run_for(130)
    sim.sent -= old
    sim.assert_whole()
    sim.world.run_for(150)
    assert not sim.names()
    assert not ORIGINALS.first_key(sim.machines["1"].disk)
    assert (sim.collect("6")[1].is_complete, sim.problems()) == (True, [])


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_evicting_stores_keep_the_newest_readings_in_whichever_form(scheme):
    sim = Compacting(scheme, tuning=Tuning(store_bytes=64 * 1024, when_full="evict"))
    for _ in range(20):
        sim.trickle(3)
        sim.rest()
        sim.send("1", readings=1, size=9000)
    found, report = sim.collect("6")
    assert (sim.total("generations_evicted") > 0, report.is_complete) == (True, True)
    assert not found - sim.sent
    assert set(list(sim.sent)[-20:]) <= set(found)
    assert (sim.margin().can_lose >= 0, sim.problems()) == (True, [])


@pytest.mark.parametrize("when_full", ["refuse", "evict"])
def test_originals_go_first_when_room_is_short(when_full):
    tuning = Tuning(store_bytes=64 * 1024, when_full=when_full)
    sim = Compacting(any=4, tuning=tuning, compact_after_s=3600)
    for _ in range(30):
        assert not sim.send("1", readings=1, size=4000)
    assert 0 < len(list(ORIGINALS.keys(sim.machines["1"].disk))) < 10
    assert not sim.total("generations_evicted") + sim.total("packets_refused")
    assert not sim.compact().troubles
    sim.assert_whole()


@SCHEMES
def test_a_damaged_slice_of_a_segment_is_rebuilt(scheme):
    sim = Compacting(scheme)
    sim.trickle(4)
    sim.rest()
    sim.wipe("12")
    disk = sim.machines["6"].disk
    for key in list(ROWS.keys(disk)):
        ROWS.spoil(disk, key)
    sim.call("6", RepairNow(1, True, None), RepairProgress)
    sim.world.run_for(60)
    sim.assert_whole()


@pytest.mark.parametrize("compact_after_s", [0, PERIOD_S])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_damaged_certificate_is_replaced_though_its_source_is_dead(compact_after_s, restarts):
    sim = Compacting(compact_after_s=compact_after_s)
    sim.trickle(4)
    sim.rest()
    sim.wipe("12")
    for node in "356":
        disk = sim.machines[node].disk
        for key in list(CERTIFICATES.keys(disk)):
            CERTIFICATES.spoil(disk, key)
        disk.sync()
        if restarts:
            sim.put_back(node, disk)
        sim.call(node, RepairNow(1, True, None), RepairProgress)
        sim.world.run_for(30)
    sim.assert_whole()


def test_a_cut_link_is_no_absent_node():
    sim = Compacting()
    sim.call("5", Impair(Impairments(cut=["2"])), Description)
    sim.trickle(4)
    sim.world.run_for(3 * PERIOD_S)
    assert sim.levels() == {1}


@SCHEMES
def test_a_full_disk_stops_neither_its_node_nor_compaction(scheme):
    sim = Compacting(scheme)
    sim.trickle(2, "1")
    sim.machines["5"].disk.capacity_bytes = 0
    sim.trickle(4)
    sim.world.run_for(REPAIR_S + 3 * PERIOD_S)
    assert (sim.levels("346"), sim.machines["5"].memories_lost) == ({1}, 0)
    sim.machines["5"].disk.capacity_bytes = math.inf
    sim.until(lambda: sim.names("5") == sim.names("6"), 3 * REPAIR_S, step_s=10)
    sim.assert_whole()


def test_a_node_that_is_awake_for_seconds_only_drops_its_rows_too():
    sim = Compacting(compact_after_s=3600)
    sim.trickle(4)
    for _ in range(8):
        sim.stop("6")
        sim.world.run_for(600)
        sim.start("6")
        sim.world.run_for(10)
    assert sim.levels() == {1}


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_nodes_are_removed_down_to_m_with_both_forms_in_place(scheme):
    sim = Compacting(scheme)
    sim.trickle(4)
    sim.rest()
    sim.trickle(2)
    for node in "1243":
        sim.retire(node)
    sim.assert_whole("56")
