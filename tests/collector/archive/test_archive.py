import sqlite3
from collections import Counter
from contextlib import closing

import pytest

from anyk.collector.archive.database import Archive
from anyk.collector.archive.sync import ArchiveSync
from anyk.collector.collect import Origin, collect_into
from anyk.collector.daemon.follow import Follower
from anyk.common.errors import InputError
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.cards import Cards
from support.compacting import Compacting
from support.simulated import Sim


@pytest.fixture(params=["slices", "dec"])
def sim(request):
    """Without the sources' own copies, which decode by themselves."""
    return Sim(grid(6, 1), scheme=request.param, any=3, compact_after_s=0)


@pytest.fixture
def archive(sim, tmp_path):
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        yield archive


def held(archive):
    return Counter((r.source, r.data) for _, batch in archive.batches() for r in batch)


def test_it_fetches_only_what_is_new(sim, archive):
    follower = Follower(sim, ["1"], archive, 1)

    def blocks_fetched():
        follower.counters.clear()
        sim.run(follower.visit())
        assert held(archive) == sim.sent
        return follower.counters["blocks_fetched"]

    for _ in range(4):
        sim.send()
    assert blocks_fetched() == 4 * 3
    assert blocks_fetched() == 0
    sim.send(["2"])
    assert blocks_fetched() == 3
    sim.send(["5"])
    assert blocks_fetched() == 3
    for machine in sim.machines.values():
        machine.cut_power()
        machine.boot()
    sim.until(sim.world.is_linked)
    assert blocks_fetched() == 0


def test_syncs_add_up_and_rows_are_kept_only_until_they_decode(sim, archive):
    sim.send()
    reports = [sim.run(collect_into(archive, sim, Origin([node], max_nodes=1))) for node in "116"]
    assert [(each.is_complete, each.undecoded_packets) for each in reports] == [(False, 6)] * 3
    assert sim.run(collect_into(archive, sim, Origin(["3"], max_nodes=1))).is_complete
    assert held(archive) == sim.sent
    assert archive.undecoded_generations == 0


@pytest.mark.parametrize("sim", ["dec"], indirect=True)
def test_decoded_packets_help_to_decode_a_late_one(sim, archive):
    sim.send(sim.others("6"))
    sim.run(collect_into(archive, sim, Origin(["1"])))
    sim.send("6")
    sim.run(collect_into(archive, sim, Origin(["1"], max_nodes=1)))
    assert held(archive) == sim.sent


def test_it_fetches_a_segment_once_and_keeps_no_rows_that_it_replaces(tmp_path):
    sim = Compacting()
    sim.trickle(4)
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        sim.run(collect_into(archive, sim, Origin(["6"], max_nodes=1)))
        assert archive.undecoded_generations == 4
        sim.rest()
        follower = Follower(sim, ["6"], archive, 1)
        for is_first in True, False:
            follower.counters.clear()
            sim.run(follower.visit())
            assert bool(follower.counters["blocks_fetched"]) == is_first
        assert (held(archive), archive.undecoded_generations) == (sim.sent, 0)


def test_a_reading_salvaged_from_a_journal_is_not_added_again(sim, archive):
    sim.send("1", wait=False)
    sim.run(ArchiveSync(archive, Cards(sim.world, "1"), sim).run())
    assert held(archive) == sim.sent
    sim.send("1")
    sim.run(collect_into(archive, sim, Origin(["1"])))
    assert held(archive) == sim.sent


def test_a_long_history_is_listed_in_pages(archive, tmp_path):
    sim = Sim(grid(2, 1), packet_bytes=4096)
    sim.send("1", readings=300, size=2000)
    with closing(Archive(tmp_path / "long", sim)) as long:
        assert sim.run(collect_into(long, sim, Origin(["2"]))).packets > 256
        assert held(long) == sim.sent


def test_a_file_that_is_not_this_meshs_archive_is_left_alone(sim, tmp_path):
    (tmp_path / "text").write_text("notes " * 100)
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE mine (x)")
    Archive(tmp_path / "theirs", Sim(grid(1, 1), seed=2)).close()
    for name in ("text", "other", "theirs"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError):
            Archive(tmp_path / name, sim)
        assert (tmp_path / name).read_bytes() == before


def test_an_earlier_complete_sync_does_not_make_a_later_partial_one_complete(sim, archive):
    sim.send()
    assert sim.run(collect_into(archive, sim, Origin(["1"]))).is_complete
    sim.wipe("2")
    assert not sim.run(collect_into(archive, sim, Origin(["1"]))).is_complete
