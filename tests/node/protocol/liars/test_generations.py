"""A member names generations that no honest source would reach."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.common.config.settings import Tuning
from anyk.common.data.packets import Body, Contents, seal, trusted
from anyk.common.data.samples import Samples
from anyk.common.storage.records import BELIEVED, DELIVERIES, OUTBOX, PROGRESS, Sealed
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.membership.generations import Newest
from support.false_words import say
from support.simulated import Sim

LAST, LEAP = 2**62, 2**30
SCHEMES = pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])


def mesh(scheme="slices", **choices):
    sim = Sim(grid(3, 2), scheme=scheme, any=2, lost_after_s=1, **choices)
    sim.world.run_for(10)
    sim.send()
    return sim


def spread_outlier(sim, generation):
    """Node 6 signs an empty packet of that generation, in an incarnation of its own."""
    node = sim.machines["6"].node
    profile = node.host.profile
    contents = Contents.of(Samples([])).encrypted(profile.identity, profile.collector_key)
    packet = seal(Body(profile.certificate, 7, 0, generation, 0, contents), profile.identity)
    node.scheme.spread(packet, lambda _: None)
    say(sim, "6", Newest(generation))


def generations(sim, node="1"):
    return {block.generation for block in sim.blocks(node)}


def assert_goes_on(sim, sources="12345"):
    for _ in range(2):
        assert not sim.send(sources)
    found, report = sim.collect("1")
    assert (found, report.is_complete, sim.problems()) == (sim.sent, True, [])


@SCHEMES
def test_the_last_generation_is_stored_but_not_followed_even_after_a_restart(scheme):
    sim = mesh(scheme)
    spread_outlier(sim, LAST)
    for _ in range(2):
        sim.world.run_for(40)
        assert_goes_on(sim)
        sim.retune("12345")
    assert generations(sim) == {1, 2, 3, 4, 5, LAST}


def test_leaps_do_not_add_up():
    sim = mesh()
    say(sim, "6", *(Newest(step * LEAP) for step in range(1, 1000)))
    sim.world.run_for(40)
    assert_goes_on(sim)
    assert max(generations(sim)) < 2 * LEAP


@pytest.mark.parametrize("leap", [100, LEAP])
@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_generations_that_were_skipped_are_not_missing(scheme, leap):
    sim = mesh(scheme, compact_after_s=0)
    say(sim, "6", Newest(leap))
    sim.world.run_for(40)
    assert_goes_on(sim)
    assert max(generations(sim)) > leap


def test_a_blank_node_catches_up_with_a_mesh_that_has_leapt_often():
    sim = mesh(compact_after_s=0)
    for step in range(1, 4):
        spread_outlier(sim, step * LEAP)
        sim.world.run_for(40)
        sim.retune("123456")
    sim.send("12345")
    sim.renew("2")
    sim.until(lambda: generations(sim, "2") == generations(sim))
    assert sim.machines["2"].node.describe().born_in_generation >= 3 * LEAP


def test_a_new_mesh_that_is_told_of_a_long_past_does_not_go_through_it():
    sim = Sim(grid(3, 2), any=2)
    say(sim, "6", Newest(LEAP))
    assert not sim.send()
    sim.world.run_for(60)
    assert f"do not yield {LEAP:,} of the generations" in sim.problems()[0]
    assert sim.collect("1")[0] == sim.sent


def test_an_outlier_that_expires_excuses_no_later_generation():
    sim = mesh(tuning=Tuning(keep_for_s=100))
    spread_outlier(sim, LAST)
    sim.world.run_for(120)
    assert (generations(sim), sim.machines["1"].node.describe().evicted_through) == (set(), 1)


def test_an_archive_that_has_an_outlier_still_reads_nodes_that_store(tmp_path):
    sim = mesh("dec", storage=["3", "6"], compact_after_s=0)
    spread_outlier(sim, LAST)
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        for _ in range(2):
            sim.send("5")
            assert sim.run(collect_into(archive, sim, Origin(["1"]))).readings == sim.sent.total()


def test_a_write_off_stops_short_of_an_outlier():
    sim = mesh("dec", compact_after_s=0)
    sim.send("1")
    spread_outlier(sim, LAST)
    sim.world.run_for(5)
    assert sim.collect("1")[1].reached == 2


@pytest.mark.parametrize("scheme", ["dec", "mix"])
def test_a_source_that_format_1_had_jammed_comes_back_down(scheme):
    sim = mesh(scheme, compact_after_s=0, sources=["1"])
    sim.stop("23456")
    for _ in range(3):
        sim.send(wait=False)
        sim.world.run_for(6)
    sim.stop("1")
    disk, identity = sim.machines["1"].disk, sim.machines["1"].profile.identity
    for generation, (key, sealed) in enumerate(list(OUTBOX.items(disk, print)), LAST):
        packet = seal(replace(trusted(sealed.raw).body, generation=generation), identity)
        OUTBOX.put(disk, (generation,), Sealed(packet.id, packet.raw))
        DELIVERIES.put(disk, (generation,), replace(DELIVERIES.get(disk, key), packet=None))
    PROGRESS.put(disk, (), replace(PROGRESS.get(disk), last_generation=LAST + 2))
    for generation in (2, 3, 4):
        for stored in disk.keys(b"", b"\xff", 1000):
            if stored[:1] in b"dor" and stored[1:9] == generation.to_bytes(8):
                disk.delete(stored)
    BELIEVED.delete(disk, ())
    disk.sync()
    sim.start("123456")
    assert_goes_on(sim, "1")
    assert (sim.source("1").readings_pending, sim.total("records_damaged")) == (0, 0)
    assert generations(sim, "6") == {1, 2, 3, 4, 5, LAST}
