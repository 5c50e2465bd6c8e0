"""What fuzzing has found, each with the right outcome."""

import math
import shutil
import sqlite3
from contextlib import closing
from io import BytesIO
from unittest.mock import Mock

import pytest
import zstandard
from msgspec.structs import replace

from anyk.collector.archive.database import Archive
from anyk.collector.archive.salvage import using_archive
from anyk.collector.collect import Origin, collect_into
from anyk.collector.export.formats import inert
from anyk.collector.export.writers import writing
from anyk.common import units
from anyk.common.codes.discus.coding import Coding
from anyk.common.codes.discus.numerals import cut_numbers
from anyk.common.config.amendment import Amendment
from anyk.common.config.schema import read_toml
from anyk.common.config.settings import SHORTEST_S
from anyk.common.data import packets
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.errors import DamagedError, InputError
from anyk.common.storage.database import FILE_NAME
from anyk.common.storage.fragments import STRIPES, Stripe
from anyk.common.storage.raw.cells import cell_at, cell_offsets
from anyk.common.storage.raw.pager import Pager, log_of
from anyk.common.storage.raw.rows import RowScan
from anyk.common.storage.records import (
    AMENDMENT,
    GROWTH,
    JOURNAL,
    OUTBOX,
    OWN_SLOTS,
    RETENTION,
    ROWS,
    SLICE_SLOTS,
    WRITTEN,
    Batch,
    Growth,
    Owner,
    Retained,
    Written,
)
from anyk.common.tables.moments import zone_named
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.readings import Ids
from anyk.common.tables.splitting import plain_name
from anyk.common.tables.values import unit_in
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.coordinates import is_latitude
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.disk import Disk
from anyk.node.protocol.audit.flood import Flooded
from anyk.node.protocol.spread.custody import Entrust
from anyk.node.sqlite_store import open_store
from support.simulated import Sim

PLAIN = Block(1, 1, [packets.PacketId("1", 1, 1, 1)], [b"\1"], [b"packet"])


@pytest.fixture
def sim():
    (sim := Sim(grid(2, 1), any=1)).send()
    return sim


def test_a_key_that_no_record_can_have_is_not_listed():
    disk, number = Disk(), (5).to_bytes(8)
    for odd in (b"", b"\0", bytes(8), number * 3, number * 6, number + b"\xff" * 8, b"\xff" * 16):
        disk.put(b"r" + odd, b"garbled")
    assert (list(ROWS.keys(disk)), ROWS.first_key(disk), ROWS.last_key(disk)) == ([], None, None)
    disk.put(b"r" + number * 2, b"garbled")
    assert list(ROWS.keys(disk, within=(5,))) == [ROWS.first_key(disk)] == [(5, 5)]
    assert ROWS.last_key(disk) == (5, 5)


@pytest.mark.parametrize(
    "batch",
    [
        Batch(1, 1, b"no zstd"),
        Batch(1, 1, Samples([]).pack()),
        Batch(9, 1, Samples([b""], [0]).pack()),
    ],
)
def test_a_batch_of_the_journal_that_does_not_unpack_is_dropped(sim, batch):
    sim.stop("1")
    JOURNAL.put(sim.machines["1"].disk, (3,), batch)
    sim.start("1")
    assert sim.total("records_damaged") == 1
    assert not sim.send()
    assert sim.collect("2")[0] == sim.sent


@pytest.mark.parametrize(
    "change",
    [
        lambda raw: {"raw": raw[:68] + bytes(len(raw) - 68)},
        lambda raw: {"raw": raw + b"\0"},
        lambda raw: {"generation": 77},
    ],
)
def test_a_garbled_packet_in_the_outbox_is_dropped(sim, change):
    sim.stop("2")
    sim.machines["1"].node.scheme.spread = lambda *_: None
    sim.send("1", wait=False)
    sim.until(lambda: OUTBOX.first_key(sim.machines["1"].disk.synced()))
    sim.stop("1")
    ((key, sealed),) = OUTBOX.items(disk := sim.machines["1"].disk, print)
    OUTBOX.put(disk, key, replace(sealed, **change(sealed.raw)))
    sim.start("12")
    assert not sim.send()
    assert sim.total("records_damaged") == 1


@pytest.mark.parametrize("bring", [Entrust, lambda raw: Flooded(1, raw, False)])
def test_a_signed_packet_that_cannot_be_sliced_stops_no_node(sim, bring):
    profile = sim.machines["1"].profile
    encoded = encode((profile.certificate, 1, 0, 1, 0, b"", 0, 0, b"", "a further field"))
    raw = packets._join(profile.identity.sign(packets._statement(encoded)), encoded)
    sim.machines["1"].node.host.send("2", bring(raw))
    assert not sim.send()
    assert not sim.machines["2"].node.describe().packets_in_custody


def test_a_packet_s_times_are_within_the_calendar():
    with pytest.raises(DamagedError, match="years 1 to 9999"):
        Samples.unpack(zstandard.compress(encode(([2**63, 2**63], [], [b"a", b"b"]))))


def garble(path, old, new):
    data = path.read_bytes()
    assert old in data
    path.write_bytes(data.replace(old, new, 1))


def test_a_store_whose_schema_is_no_text_is_set_aside(tmp_path):
    owner = Owner(bytes(32), "1")
    open_store(tmp_path, owner).close()
    garble(tmp_path / FILE_NAME, b"CREATE TABLE", b"CREATE \xffABLE")
    open_store(tmp_path, owner).close()
    assert (tmp_path / "damaged-1" / FILE_NAME).exists()


def test_a_store_whose_schema_claims_gigabytes_is_set_aside(tmp_path):
    owner, file = Owner(bytes(32), "1"), tmp_path / FILE_NAME
    open_store(tmp_path, owner).close()
    data = bytearray(file.read_bytes())
    at = cell_offsets(data[:512], 100)[0]
    data[at : at + 9] = b"\xff" * 9
    file.write_bytes(data)
    open_store(tmp_path, owner).close()
    assert (tmp_path / "damaged-1" / FILE_NAME).exists()


def test_a_log_that_claims_billions_of_pages_is_read_at_once(tmp_path):
    with closing(open_store(tmp_path / "live", Owner(bytes(32), "1"))):
        card = shutil.copytree(tmp_path / "live", tmp_path / "card") / FILE_NAME
    log = bytearray(log_of(card).read_bytes())
    # The last frame's length of the file, which no checksum guards once the one before is lost.
    frame_bytes = 24 + 512
    log[-2 * frame_bytes : -frame_bytes] = bytes(frame_bytes)
    log[4 - frame_bytes : 8 - frame_bytes] = b"\xff" * 4
    log_of(card).write_bytes(log)
    with closing(Pager(card)) as pager:
        assert pager.page_count == 2**32 - 1
        assert len(list(pager.numbers())) < 10
        assert len(list(RowScan(pager).orphans())) <= 1


def test_a_chain_of_pages_that_loops_is_followed_once(tmp_path, monkeypatch):
    header = b"SQLite format 3\0\2\0".ljust(512, b"\0")
    # One cell of nearly a gibibyte, which goes on at page 3, and that at itself.
    leaf = (b"\x0d\0\0\0\1\0\0\0\0\x0a" + b"\x83\xff\xff\xff\x7f\1").ljust(512, b"x")
    first = cell_at(leaf, 10)
    leaf = leaf[: first.end - 4] + (3).to_bytes(4) + leaf[first.end :]
    (tmp_path / "file").write_bytes(header + leaf + (3).to_bytes(4).ljust(512, b"x"))
    with closing(Pager(tmp_path / "file")) as pager:
        monkeypatch.setattr(pager, "page", reads := Mock(wraps=pager.page))
        assert not list((scan := RowScan(pager)).below(2))
    assert (first.size, scan.has_met_damage, reads.call_count) == (2**30 - 1, True, 2)


def test_no_period_is_so_short_that_its_timer_never_ends():
    with pytest.raises(InputError, match="epoch_s"):
        draw_up(grid(2, 1), epoch_s=5e-324)
    AMENDMENT.put(disk := Disk(), (), Amendment(1, 1, False, "slices", {}, 5e-324, None))
    assert AMENDMENT.get(disk) is None
    (sim := Sim(grid(2, 1), epoch_s=SHORTEST_S)).send()
    assert sim.collect("1")[0] == sim.sent


def archived(sim, path):
    with closing(Archive(path, sim)) as archive:
        sim.run(collect_into(archive, sim, Origin(["1"])))
    return path


def salvaged(sim, path, **how):
    """The readings, once the archive has been found damaged."""

    def read(archive):
        sim.run(collect_into(archive, sim, Origin()))
        readings = [each for _, batch in archive.batches() for each in batch]
        with writing("jsonl", BytesIO()) as write:
            write(readings)
        return {(each.source, each.data) for each in readings}

    found = using_archive(path, sim, read, (said := []).append, **how)
    assert len(said) == 1
    return found


def test_an_archive_whose_schema_is_no_text_is_salvaged(sim, tmp_path):
    garble(path := archived(sim, tmp_path / "archive"), b"CREATE TABLE", b"CREATE \xffABLE")
    assert salvaged(sim, path) == set(sim.sent)


@pytest.mark.parametrize(
    "change",
    [
        "readings SET data = 'text' WHERE id = 1",
        "packets SET first_reading = 'text'",
        "packets SET generation = NULL",
        "nodes SET evicted_through = x'00'",
    ],
)
def test_an_archive_with_a_value_of_another_type_is_salvaged(sim, tmp_path, change):
    with closing(sqlite3.connect(path := archived(sim, tmp_path / "archive"))) as other, other:
        other.execute(f"UPDATE {change}")
    assert salvaged(sim, path, only_reads=True) == set(sim.sent)


@pytest.mark.parametrize(
    ("table", "key", "record"),
    [
        (ROWS, (1, 0), Block(1, 1, [], [], [b"no coefficients"])),
        (ROWS, (2, 0), PLAIN),
        (ROWS, (1, 0), replace(PLAIN, coefficients=[], payloads=[])),
        (ROWS, (1, SLICE_SLOTS.start), PLAIN),
        (ROWS, (1, OWN_SLOTS.start), replace(PLAIN, packets=[], coefficients=[b""])),
        (RETENTION, (), Retained(math.inf)),
        (WRITTEN, (1,), Written(-1e10)),
        (GROWTH, (), Growth(0.0, [(math.nan, 1)])),
        (STRIPES, (1, 2, 0, 0), Stripe([b"odd"])),
        (STRIPES, (1, 2, 0, 0), Stripe([b"even", b"no"])),
        (STRIPES, (1, 2, 0, 0), Stripe([])),
    ],
)
def test_a_record_that_makes_no_sense_counts_as_damaged(table, key, record):
    table.put(disk := Disk(), key, record)
    assert table.get(disk, key, (damaged := []).append) is None
    assert len(damaged) == 1


# Each would take hours, and so fail by the timeout, with a pattern that backtracks.
def test_a_long_cell_takes_no_backtracking():
    digits, blanks = "0" * 4_000_000, " " * 4_000_000
    assert parse_number(f"{digits}x") is None
    assert inert(f"-{digits}x") == f"'-{digits}x"
    assert Ids(["7"]).find(f"{digits}x") is None
    assert Ids(["7", "0"]).find(f" {digits}.0") == "0"
    assert plain_name(f"A{blanks}b (m)") == "ab"
    row = f"1.5;{digits}".encode()
    assert cut_numbers([row], Coding("1", None, 5, 1)).samples == {0: 3}
    assert unit_in("[" * 4_000_000) == ""
    assert not is_latitude(f"lat{'degs' * 60}?q")
    assert is_latitude("lat_degs")
    assert is_latitude("Latitude degrees")


def test_a_config_with_an_endless_number_is_refused(tmp_path):
    (tmp_path / "node.toml").write_text(f"port = {'9' * 5000}")
    with pytest.raises(InputError, match="not valid TOML"):
        read_toml(tmp_path / "node.toml")


def test_a_time_zone_of_many_levels_is_refused():
    with pytest.raises(InputError, match="is not a time zone"):
        zone_named("a/" * 3000 + "b")


@pytest.mark.parametrize("parse", [units.parse_size, units.parse_duration, units.parse_share])
def test_an_amount_is_finite(parse):
    with pytest.raises(ValueError, match="is not a"):
        parse("9" * 400)
