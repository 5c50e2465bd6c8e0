from collections import Counter
from contextlib import closing
from random import Random

import pytest

from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_from, collect_into, collect_once
from anyk.collector.decode.repeats import Repeats
from anyk.collector.query.disks import StoredNode
from anyk.common.data.packets import PacketId, number
from anyk.common.data.samples import Samples
from anyk.common.impairments import LinkModel
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.machine import Machine
from anyk.node.protocol.runtime.clones import CloneDetector
from support.simulated import Sim


def assert_each_once(sim, readings):
    assert Counter((each.source, each.data) for each in readings) == sim.sent
    assert len({(r.source, r.incarnation, r.sequence) for r in readings}) == len(readings)


def assert_all_collected(sim, tmp_path):
    readings = []
    report = sim.run(collect_once(sim, Origin(["2"]), readings.extend))
    assert_each_once(sim, readings)
    assert (report.is_complete, report.readings) == (True, len(readings))
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        assert sim.run(collect_into(archive, sim, Origin(["2"]))).is_complete
        assert_each_once(sim, [each for _, batch in archive.batches() for each in batch])


def with_an_old_copy(scheme="slices"):
    """The copy has readings in its journal that the node then seals, with later ones."""
    sim = Sim(grid(2, 2), scheme=scheme, any=2, epoch_s=3600, lost_after_s=1)
    sim.send()
    sim.send("1", wait=False)
    copy = sim.back_up("1")
    for _ in range(3):
        sim.send("1")
    return sim, copy


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix", "ltcds1", "replicate"])
def test_a_restored_source_begins_a_new_incarnation(scheme, tmp_path):
    sim, copy = with_an_old_copy(scheme)
    before = sim.source("1").incarnation
    sim.stop("1")
    sim.machines["1"].disk = copy
    sim.machines["1"].boot()
    # These are acknowledged before it has heard from any neighbour.
    assert not sim.send("1")
    assert sim.source("1").former_incarnation == before != sim.source("1").incarnation
    sim.send("1")
    names = {name for node in sim.members for block in sim.blocks(node) for name in block.packets}
    assert len({name.place for name in names}) == len(names)
    assert_all_collected(sim, tmp_path)


def test_readings_that_a_running_copy_has_sealed_keep_their_names(tmp_path):
    sim, _ = with_an_old_copy()
    sim.send("1", wait=False)
    sim.world.clone("1")
    sim.world.switch("1")
    sim.world.run_for(120)
    sim.world.end_clone("1")
    sim.world.run_for(120)
    sim.until(lambda: sim.total("restores_noticed"))
    assert not sim.send("1")
    assert_all_collected(sim, tmp_path)


def test_an_ordinary_restart_keeps_the_incarnation():
    sim, _ = with_an_old_copy()
    before = sim.source("1").incarnation
    sim.put_back("1", sim.back_up("1"))
    assert not sim.send("1")
    assert (sim.source("1").incarnation, sim.total("restores_noticed")) == (before, 0)


@pytest.mark.parametrize("packets", [1, 8])
def test_names_that_are_reused_out_of_reach_are_told_apart(packets, tmp_path):
    sim, copy = with_an_old_copy()
    sim.stop("234")
    sim.put_back("1", copy)
    for _ in range(packets):
        sim.send("1", wait=False)
        sim.world.run_for(3601)
    sim.start("234")
    assert not sim.send("1")
    sim.world.run_for(300)
    assert_all_collected(sim, tmp_path)
    assert sim.margin().can_lose == 2


def test_two_cards_of_one_source_give_each_reading_once():
    sim, copy = with_an_old_copy()
    sim.send("1", wait=False)
    original = sim.back_up("1")
    sim.stop("234")
    sim.put_back("1", copy)
    sim.send("1", readings=20, wait=False)
    cards, readings = Cards(sim.world, "123"), []
    cards._left.append(StoredNode(original, "1", []))
    sim.run(collect_from(sim, cards, readings.extend, ask_all=True))
    assert_each_once(sim, readings)


@pytest.mark.parametrize("takes_turns", [False, True])
def test_two_running_copies_are_named_by_their_neighbours(takes_turns):
    sim = Sim(grid(3, 1), any=2)
    sim.send()
    copies = [sim.machines["1"], Machine(sim.world, sim.machines["1"].profile, Random(2))]
    copies[1].disk = sim.back_up("1")
    copies[1].boot()
    for step in range(150):
        sim.machines["1"] = copies[step % 2 * takes_turns]
        sim.world.run_for(4)
        # It must stay named, though a copy whose links sleep speaks only now and then.
        if step > 40:
            assert "two copies of node 1" in sim.machines["2"].node.describe().problems[0]
    copies[1].cut_power()
    sim.machines["1"] = copies[0]
    sim.until(lambda: not sim.problems(), patience_s=100)


def test_a_node_that_keeps_restarting_behind_a_slow_link_is_no_clone():
    sim = Sim(grid(2, 1), links=LinkModel(0.5, jitter_s=3, duplication=0.3))
    for _ in range(60):
        sim.stop("1")
        sim.start("1")
        sim.world.run_for(sim.rng.uniform(0, 15))
        assert not [text for text in sim.problems() if "two copies" in text]


def test_frames_that_waited_through_a_stall_show_no_clone():
    detector = CloneDetector(10, 90)
    for now in 0, 45:
        for boot in 1, 2:
            detector.note("3", boot, now)
        detector.note_running(now, 2)
    assert not detector.clones(45)


def test_a_repeat_is_known_though_the_first_copy_cannot_be_read_again():
    repeats, reading = Repeats(), next(iter(number(Samples([b"21.5"], [7]), "1", 5, 0)))
    repeats.note_written(1, PacketId("1", 5, 0, 0), [reading])
    repeats.set_aside([reading])
    repeats.seek(lambda _: True)
    assert not list(repeats.resolve(has_versions=False))
