import errno
import os
import shutil
import sqlite3
from contextlib import closing
from random import Random

import pytest

from anyk.collector.query.card import Card
from anyk.collector.query.disks import Disks
from anyk.common.errors import AnykError, InputError
from anyk.common.storage.database import FILE_NAME, is_damage
from anyk.common.storage.records import JOURNAL, PROGRESS, Batch, Owner, Progress
from anyk.node import sqlite_store
from anyk.node.sqlite_store import open_store

OWNER = Owner(bytes(range(32)), "7")
SECTOR = 512


def contents(store):
    return {key: store.get(key) for key in store.keys(b"", b"\xff", 10**6)}


def read(file):
    with closing(Card(file)) as card:
        return contents(card), card.is_damaged


def fill(store, rng, numbers):
    for number in numbers:
        size = rng.choice([20, 60, 60, 200, 200, 5000 if number % 4 == 0 else 90])
        JOURNAL.put(store, (number,), Batch(1, size, rng.randbytes(size)))


@pytest.fixture(params=[512, 4096])
def card(request, tmp_path, monkeypatch):
    """A store with overflow pages, free pages and rewritten records, and what it holds."""
    monkeypatch.setattr(sqlite_store, "_PAGE_BYTES", request.param)
    with closing(open_store(tmp_path / "data", OWNER)) as store:
        fill(store, rng := Random(1), range(300))
        for number in range(100, 160):
            JOURNAL.delete(store, (number,))
        fill(store, rng, range(20))
        store.commit()
        held = contents(store)
    return tmp_path / "data" / FILE_NAME, held, request.param


@pytest.mark.parametrize("fault", ["zeros", "garbage", "read error"])
def test_any_bad_sector_costs_only_the_records_of_its_page(card, fault, monkeypatch):
    (file, held, page_bytes), rng, pread = card, Random(2), os.pread
    sound = file.read_bytes()
    assert read(file) == (held, False)
    with closing(Card(file)) as whole:
        pages = dict(whole._index.execute("SELECT key, page FROM places"))
    interior = [at for at in range(0, len(sound), page_bytes) if sound[at] == 5]
    for at in {*range(0, 4096, SECTOR), *interior, *rng.sample(range(0, len(sound), SECTOR), 30)}:

        def failing(descriptor, size, offset, at=at):
            if offset < at + SECTOR and at < offset + size:
                raise OSError(errno.EIO, "Input/output error")
            return pread(descriptor, size, offset)

        if fault == "read error":
            monkeypatch.setattr(os, "pread", failing)
        else:
            bad = bytes(SECTOR) if fault == "zeros" else rng.randbytes(SECTOR)
            file.write_bytes(sound[:at] + bad + sound[at + SECTOR :])
        found, is_damaged = read(file)
        lost = held.keys() - found.keys()
        assert all(found[key] == held[key] for key in held.keys() - lost), at
        # Or it is an overflow page, which is part of one record.
        assert len(lost) <= 1 or {pages[key] for key in lost} == {at // page_bytes + 1}, at
        assert is_damaged or found == held, at


def test_a_cut_tail_leaves_the_rest(card):
    file, held, _ = card
    os.truncate(file, file.stat().st_size // 2 + 100)
    found, is_damaged = read(file)
    assert is_damaged
    assert len(held) / 4 < len(found) < len(held)
    assert found.items() <= held.items()


@pytest.fixture
def cut_off(tmp_path):
    """As a power cut leaves it: 40 commits in the log, and a last one that did not end."""
    with closing(open_store(tmp_path / "live", OWNER)) as store:
        rng = Random(3)
        for number in range(40):
            fill(store, rng, [number])
            store.commit()
        held = contents(store)
        fill(store, rng, range(40, 50))
        store.commit()
        shutil.copytree(tmp_path / "live", tmp_path / "card")
    log = tmp_path / "card" / f"{FILE_NAME}-wal"
    os.truncate(log, log.stat().st_size - 100)
    return tmp_path / "card" / FILE_NAME, log, held


def test_a_log_is_read_in_place_and_nothing_is_written(cut_off):
    file, _, held = cut_off

    def state():
        return {p: (p.stat().st_mtime_ns, p.stat().st_ctime_ns) for p in file.parent.iterdir()}

    before = state(), file.parent.stat().st_mtime_ns
    assert read(file) == (held, False)
    assert (state(), file.parent.stat().st_mtime_ns) == before


@pytest.mark.parametrize("sector", [0, 1, 20, 77, 120])
def test_a_bad_sector_in_the_log_does_not_end_it(cut_off, sector):
    file, log, held = cut_off
    with log.open("r+b") as stream:
        stream.seek(sector * SECTOR)
        stream.write(bytes(SECTOR))
    found, is_damaged = read(file)
    assert is_damaged
    assert found.items() <= held.items()
    assert len(found) >= len(held) - 8


def test_a_read_error_at_the_end_of_the_log_is_not_taken_for_a_power_cut(tmp_path, monkeypatch):
    with closing(open_store(tmp_path / "live", OWNER)) as store:
        for number in range(3):
            fill(store, Random(number), [number])
            store.commit()
        held = contents(store)
        shutil.copytree(tmp_path / "live", tmp_path / "card")
    log, pread = (tmp_path / "card" / f"{FILE_NAME}-wal").stat(), os.pread

    def failing(descriptor, size, offset):
        if os.fstat(descriptor).st_ino == log.st_ino and offset + size == log.st_size:
            raise OSError(errno.EIO, "Input/output error")
        return pread(descriptor, size, offset)

    monkeypatch.setattr(os, "pread", failing)
    found, is_damaged = read(tmp_path / "card" / FILE_NAME)
    assert len(found) == len(held) - 1
    assert is_damaged
    with closing(Disks([tmp_path / "card", tmp_path / "live"])) as disks:
        assert disks.stores[0].database.is_behind
        assert "had not yet left" in disks.doubts()[0]


def test_records_that_a_running_node_moves_are_found_again(tmp_path):
    with closing(open_store(tmp_path, OWNER)) as store:
        fill(store, Random(4), range(200))
        store.commit()
        with closing(Card(tmp_path / FILE_NAME)) as card:
            for number in range(100):
                JOURNAL.delete(store, (number,))
            store.reclaim()
            store.commit()
            held = contents(store)
            assert {key: card.get(key) for key in held} == held
            assert not card.is_damaged


def test_only_damage_that_may_have_cost_a_journal_raises_a_doubt(tmp_path):
    for name in "ab":
        with closing(open_store(tmp_path / name, Owner(OWNER.mesh_key, name))) as store:
            fill(store, Random(5), range(9))
            PROGRESS.put(store, (), Progress(1, readings_journalled=9, readings_sealed=4))
            store.commit()

    def doubts(spoilt):
        with closing(open_store(tmp_path / "a", Owner(OWNER.mesh_key, "a"))) as store:
            JOURNAL.spoil(store, (spoilt,))
            store.commit()
        with closing(Disks([tmp_path / "a", tmp_path / "b"])) as disks:
            assert "damaged" in disks.problems[0]
            return disks.doubts()

    assert not doubts(3)
    assert doubts(4)


def test_strays_among_the_cards_are_named_and_skipped(card, tmp_path):
    (tmp_path / "lost+found").mkdir()
    (tmp_path / "README").write_text("cards of the north field")
    with closing(sqlite3.connect(tmp_path / "notes.db")) as other:
        other.execute("CREATE TABLE mine (x)")
    with closing(Disks(sorted(tmp_path.iterdir()))) as disks:
        assert [store.owner for store in disks.stores] == [OWNER]
        for name, problem in zip(("README", "lost+found", "notes.db"), disks.problems, strict=True):
            assert name in problem
    for wrong in (["lost+found"], ["data", "misspelt"]):
        with pytest.raises(InputError, match="name a node's data folder"):
            Disks([tmp_path / name for name in wrong])


def test_a_store_that_is_not_at_fault_is_not_set_aside(tmp_path, monkeypatch):
    with closing(open_store(tmp_path, OWNER)) as store:
        with pytest.raises(AnykError, match="another daemon"):
            open_store(tmp_path, OWNER)
        store._connection.execute("PRAGMA max_page_count = 1")
        for statement in (
            "INSERT INTO records VALUES (1, 2) ON SOME LATER SYNTAX",
            "INSERT INTO records VALUES (1, zeroblob(99999))",
            "SELECT ?",
        ):
            with pytest.raises(sqlite3.Error) as failure:
                store._connection.execute(statement)
            assert not is_damage(failure.value)
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    with pytest.raises(AnykError, match=r"needs SQLite 3\.24"):
        open_store(tmp_path, OWNER)
    assert [path.name for path in tmp_path.iterdir()] == [FILE_NAME]
