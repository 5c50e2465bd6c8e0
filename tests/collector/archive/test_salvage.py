import os
import sqlite3
from contextlib import closing
from random import Random

import pytest

from anyk.collector.archive.database import Archive
from anyk.collector.archive.salvage import using_archive
from anyk.collector.collect import Origin, collect_into
from anyk.collector.daemon.follow import Follower
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError, InputError
from anyk.deploy.layout.topology import grid
from support.simulated import Sim

PAGE = 4096


def held(archive, after=0):
    return [(r.source, r.sequence, r.data) for _, batch in archive.batches(after) for r in batch]


def sync(sim, archive):
    return sim.run(collect_into(archive, sim, Origin(["1"])))


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A mesh, the bytes of its archive, and the readings. The first 100 have been delivered."""
    sim, path = Sim(grid(2, 1), any=1), tmp_path_factory.mktemp("archive") / "sound"
    for size in (40, 40, 40, 300):
        sim.send(readings=20, size=size)
    with closing(Archive(path, sim)) as archive:
        sync(sim, archive)
        archive.note_delivery("out", 100)
        readings = held(archive)
    return sim, path.read_bytes(), readings


@pytest.mark.parametrize("fault", ["zeroed page", "garbled sector"])
def test_any_damaged_page_is_made_good_and_no_delivery_is_skipped(filled, tmp_path, fault):
    (sim, sound, readings), rng = filled, Random(1)
    for at in range(0, len(sound), PAGE):
        bad = bytes(PAGE) if fault == "zeroed page" else rng.randbytes(512)
        (path := tmp_path / str(at)).write_bytes(
            damaged := sound[:at] + bad + sound[at + len(bad) :]
        )
        said = []

        def work(archive):
            assert sync(sim, archive).is_complete
            return held(archive), held(archive, archive.delivered_to("out"))

        found, due = using_archive(path, sim, work, said.append)
        if said:
            assert "is damaged" in said[0]
            assert (tmp_path / f"{at}.damaged-1").read_bytes() == damaged
            assert sorted(found) == sorted(readings), at
            assert set(due) >= set(readings[100:]), at
    # Garbage on an overflow page breaks its chain too, so that all is noticed but on free pages.
    assert len(list(tmp_path.glob("*.damaged-1"))) >= len(sound) // PAGE - 2


def test_readings_that_only_the_archive_has_are_saved_with_their_headers(filled, tmp_path):
    sim, path = filled[0], tmp_path / "archive"
    only = [Reading("2", 9, n, n, None, b"%d" % n * 30, b"t,rh") for n in range(2000)]
    with closing(Archive(path, sim)) as archive, archive.transaction():
        archive.add_readings(only)
    os.truncate(path, path.stat().st_size - 2 * PAGE - 7)

    def work(archive):
        saved = [reading for _, batch in archive.batches() for reading in batch]
        archive.add_readings(only)
        return saved, [reading for _, batch in archive.batches() for reading in batch]

    saved, refilled = using_archive(path, sim, work, print)
    assert 1800 < len(saved) < 2000
    assert saved == only[: len(saved)]
    assert refilled == only


def test_damage_that_only_the_dashboard_meets_ends_in_a_salvage(filled, tmp_path):
    (sim, sound, readings), path, said = filled, tmp_path / "archive", []
    path.write_bytes(sound)

    def work(archive):
        if not said:
            with path.open("r+b") as file:
                file.seek(sound.index(readings[0][2]) // PAGE * PAGE)
                file.write(bytes(PAGE))
            archive.select("PRAGMA shrink_memory")
            with pytest.raises(sqlite3.DatabaseError):
                list(archive.select("SELECT data FROM readings"))
        sim.run(Follower(sim, ["1"], archive, 1).visit())
        return held(archive)

    assert sorted(using_archive(path, sim, work, said.append)) == sorted(readings)
    assert len(said) == 1


def test_what_never_was_this_meshs_archive_is_refused_untouched(filled, tmp_path):
    sim, sound, _ = filled
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.executescript("CREATE TABLE mine (x); INSERT INTO mine VALUES (zeroblob(9999))")
    other = (tmp_path / "other").read_bytes()
    stranger = Sim(grid(1, 1), seed=2)
    for mesh, content in [
        (sim, b"notes " * 9000),
        (sim, Random(1).randbytes(5 * PAGE)),
        (sim, other[:-PAGE]),
        (sim, bytes(512) + other[512:]),
        (stranger, bytes(512) + sound[512:]),
        (stranger, sound[: -2 * PAGE]),
    ]:
        (path := tmp_path / "other").write_bytes(content)
        with pytest.raises(InputError, match="name a new file"):
            using_archive(path, mesh, held, print)
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == {path: content}


def test_an_archive_in_use_is_not_moved(filled, tmp_path):
    (sim, sound, _), path = filled, tmp_path / "archive"
    path.write_bytes(sound)
    with closing(Archive(path, sim)):
        path.write_bytes(sound[: 5 * PAGE] + bytes(len(sound) - 5 * PAGE))
        with pytest.raises(AnykError, match="restart the collector"):
            using_archive(path, sim, held, print, only_reads=True)
