"""What is on a card or in an archive: records whose checksums match, and SQLite's own pages."""

import json
import shutil
import sqlite3
import zlib
from contextlib import closing, suppress
from functools import cache
from io import BytesIO
from pathlib import Path
from random import Random

from msgspec import msgpack

from anyk.client.disk_mesh import DiskMesh
from anyk.client.files import files_as_json, get_file, list_files
from anyk.client.mesh_folder import COLLECTOR_KEY_FILE
from anyk.collector.archive.database import Archive
from anyk.collector.archive.queries import matching
from anyk.collector.archive.salvage import using_archive
from anyk.collector.collect import Origin, collect_into, collect_once
from anyk.collector.export.writers import writing
from anyk.collector.query.disks import Disks
from anyk.collector.query.filter import ALL_READINGS
from anyk.common.errors import AnykError, InputError
from anyk.common.impairments import Impairments
from anyk.common.storage import records
from anyk.common.storage.database import FILE_NAME, is_damage
from anyk.common.storage.pages import read_rows
from anyk.common.storage.raw.pager import log_of
from anyk.common.storage.records import SETUP, Owner, Setup
from anyk.common.wire import requests
from anyk.lab.sim.disk import Disk
from anyk.lab.sim.world import Observer
from anyk.node.protocol.node import Node
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import Timers
from anyk.node.sqlite_store import SqliteStore, open_store
from bench.fuzz import Parser, scratch
from bench.fuzz.meshes import FILE, LATEST, ROWS, Mesh
from bench.fuzz.mutation import Scramble, altered, in_place

_QUERIES = requests.Describe(with_journal=True), requests.Fetch((0, 0)), requests.Inventory(0, None)
# Records that so small and brief a mesh does not write.
_RARE = {
    b"E" + (2).to_bytes(8): records.Expired(1.0, []),
    b"G": records.Growth(1.8e9, [(0.0, 100), (600.0, 200)]),
    b"f": Impairments(),
    b"n": records.DiscoveredNeighbors({"4": (1.0, 1.0)}),
    b"q": records.CensusBudget(1.8e9, 5.0),
    b"s": records.Size(1, 4, 4, (0.0, 0.0, 3.0, 1.0)),
}


class _Album(Observer):
    """The mesh's disks as they were when each kind of record was first written, and at the end."""

    def __init__(self, scheme: str) -> None:
        self.moments: dict[str, tuple[str, bytes, dict[str, Disk]]] = {}
        self.mesh = Mesh(scheme, self)
        self.mesh.live()
        for key in self.mesh.machines["2"].disk.keys(b"", b"\xff", 10**6):
            self._keep(f"last {key[:1].decode()}", "2", key)

    def on_sync(self, machine, written: list[bytes]) -> None:
        for key in filter(machine.disk.get, written):
            if (name := f"first {key[:1].decode()}") not in self.moments:
                self._keep(name, machine.profile.id, key)

    def _keep(self, name: str, node: str, key: bytes) -> None:
        disks = {each: machine.disk.backup() for each, machine in self.mesh.machines.items()}
        self.moments[name] = node, key, disks


_album = cache(_Album)


def _records() -> list[tuple[str, str, bytes]]:
    """Each seed is a key and its record, which replaces that of a moment."""
    seeds = []
    for scheme, letters in (("slices", ""), ("dec", "rodO"), ("ltcds1", "r"), ("growth", "r")):
        for moment, (node, key, disks) in _album(scheme).moments.items():
            if moment[-1] in letters or not letters:
                seeds.append((scheme, moment, msgpack.encode([key, disks[node].get(key)[4:]])))
    return [*seeds, *_added(_RARE)]


def _added(by_key: dict[bytes, object]) -> list[tuple[str, str, bytes]]:
    return [("slices", "last r", msgpack.encode([k, msgpack.encode(v)])) for k, v in by_key.items()]


def _one_record(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    key, record = msgpack.decode(data)
    if rng.random() < 0.15:
        numbers = [int.from_bytes(key[at : at + 8]) for at in range(1, len(key), 8)]
        numbers[-1:] = [n for n in [altered(sum(numbers[-1:]), rng, scramble)] if type(n) is int]
        odd = key[:1] + b"".join((each % 2**64).to_bytes(8) for each in numbers)
        return msgpack.encode([rng.choice((odd, odd, key[:1] + scramble(key[1:], rng))), record])
    with suppress(ValueError, TypeError, RecursionError):
        return msgpack.encode([key, msgpack.encode(altered(msgpack.decode(record), rng, scramble))])
    return msgpack.encode([key, scramble(record, rng)])


def _plant(store: Disk | SqliteStore, data: bytes) -> None:
    key, record = msgpack.decode(data)
    store.put(key, zlib.crc32(record, zlib.crc32(key)).to_bytes(4) + record)


def start(scheme: str, moment: str, data: bytes) -> None:
    """A node starts on the record, links, answers, takes readings and runs its timers."""
    node, _, disks = _album(scheme).moments[moment]
    mesh = Mesh(scheme)
    for name, machine in mesh.machines.items():
        machine.disk = disks[name].backup()
    _plant(mesh.machines[node].disk, data)
    mesh.machines[node].disk.sync()
    # One neighbour is enough to spread to, and a third of the work is saved.
    mesh.machines["1" if node == "3" else "3"].cut_power()
    try:
        mesh.world.run_for(1)
    except InputError:
        # An amendment may name a scheme that is not installed.
        assert moment[-1] == "A"
        return
    for request in (*_QUERIES, requests.Append(2, 0, ROWS), requests.Seal()):
        mesh.world.call(node, b"client", msgpack.encode(requests.Call(1, 1, [], request)))
    mesh.world.run_for(3)


def _setup(mesh: Mesh) -> Setup:
    keys = (profile := mesh.machines["2"].profile).operator_key, profile.collector_key
    return Setup(*keys, mesh.config.mesh.model_dump_json(), True, True)


@cache
def _card(scheme: str, moment: str, node: str) -> tuple[bytes, bytes]:
    """A real store with a node's records: its file, and a log that has the last quarter of them."""
    album, folder = _album(scheme), _emptied("making")
    disk, world = album.moments[moment][2][node], album.mesh.world
    with closing(SqliteStore(folder, Owner(world.mesh_key, node))) as store:
        SETUP.put(store, (), _setup(album.mesh))
        for at, key in enumerate(keys := disk.keys(b"", b"\xff", 10**6)):
            store.put(key, disk.get(key))
            if at == len(keys) * 3 // 4:
                store.commit()
                store.tidy()
        store.commit()
        return (folder / FILE_NAME).read_bytes(), log_of(folder / FILE_NAME).read_bytes()


def _emptied(name: str) -> Path:
    shutil.rmtree(folder := scratch() / name, ignore_errors=True)
    folder.mkdir()
    return folder


def _pulled(name: str, file: bytes, log: bytes) -> Path:
    ((folder := _emptied(name)) / FILE_NAME).write_bytes(file)
    log_of(folder / FILE_NAME).write_bytes(log)
    return folder


def _read_cards(scheme: str, cards: list[Path], has_files: bool, wanted=ALL_READINGS) -> None:
    """As `collect`, `ls` and `get` do with --from-disk, and without mesh.toml."""
    simulated, origin = _album(scheme).mesh, Origin(disks=cards)
    (scratch() / COLLECTOR_KEY_FILE).write_text(simulated.collector.seed.hex())
    with suppress(AnykError), writing("jsonl", BytesIO()) as write:
        mesh = DiskMesh(scratch(), cards)
        if has_files:
            files_as_json(simulated.run(list_files(mesh, origin)))
            for name in ("wide", "coded"):
                simulated.run(get_file(mesh, name, output := BytesIO(), origin))
                assert output.getvalue() == FILE
        else:
            report = simulated.run(collect_once(mesh, origin, write, wanted=wanted))
            mesh.qualify(report)
            json.dumps(report.as_json())


def card(scheme: str, moment: str, data: bytes) -> None:
    """A collector reads the record off a pulled card, beside a sound one."""
    node = _album(scheme).moments[moment][0]
    other = "2" if node == "1" else "1"
    cards = [_pulled(each, *_card(scheme, moment, each)) for each in (node, other)]
    with closing(SqliteStore(cards[0], Owner(_album(scheme).mesh.key, node))) as store:
        _plant(store, data)
        store.commit()
    _read_cards(scheme, cards, moment[-1] in "gh", LATEST if len(data) % 4 == 0 else ALL_READINGS)


def _records_that_collectors_read() -> list[tuple[str, str, bytes]]:
    mesh = _album("slices").mesh
    return [
        *(seed for seed in _records() if seed[1][-1] not in "dDGIJlpqTuUvwx"),
        *_added({b"a": Owner(mesh.key, "2"), b"m": _setup(mesh)}),
    ]


def pages(is_log: bool, data: bytes) -> None:
    """A store's file or its log, read in place by a collector and then opened by its node."""
    file, log = _card("slices", "first h", "2")
    folder = _pulled("2", *((file, data) if is_log else (data, log)))
    with suppress(AnykError), closing(Disks([folder])) as disks:
        read_rows(disks.stores[0].database)
    profile = _album("slices").mesh.machines["2"].profile
    try:
        with (
            suppress(AnykError),
            closing(open_store(folder, Owner(profile.mesh_key, "2"))) as store,
        ):
            node = Node(
                Host(profile, store, Random(1), Timers(0)), _album("slices").mesh.world.scheme
            )
            for query in _QUERIES:
                node.answer(query)
    except sqlite3.Error as error:
        # The daemon sets such a store aside. After any other error it tries the same store again.
        if not is_damage(error):
            raise


def _files() -> list[tuple[bool, bytes]]:
    file, log = _card("slices", "first h", "2")
    return [(False, file), (False, bytes(512) + file[512:]), (True, log)]


def archive(data: bytes) -> None:
    """`collect --archive`, which salvages what is damaged."""
    (path := _emptied("archives") / "archive").write_bytes(data)
    _read_archive(path)


def _read_archive(path: Path) -> None:
    mesh = _album("slices").mesh

    def read(opened: Archive) -> None:
        json.dumps(mesh.run(collect_into(opened, mesh, Origin())).as_json())
        list(opened.packet_batches())
        opened.equations(opened.newest_generation)
        opened.delivered_to("out")
        for wanted in (ALL_READINGS, LATEST):
            with writing("jsonl", BytesIO()) as write:
                for readings in matching(opened, wanted):
                    write(readings)

    with suppress(AnykError):
        using_archive(path, mesh, read, str)


@cache
def _archives() -> list[tuple[bytes]]:
    (mesh := Mesh("slices")).fill()
    with closing(Archive(path := _emptied("making") / "archive", mesh)) as opened:
        mesh.run(collect_into(opened, mesh, Origin(["1"])))
        opened.note_delivery("out", 1)
    # Small pages make for deep trees and long chains.
    with closing(sqlite3.connect(path)) as database:
        database.executescript("PRAGMA journal_mode = DELETE; PRAGMA page_size = 512; VACUUM")
    return [(data := path.read_bytes(),), (bytes(512) + data[512:],)]


def values(table: str, data: bytes) -> None:
    """An archive whose pages are sound, with other values in one row."""
    (path := _emptied("archives") / "archive").write_bytes(_archives()[0][0])
    with closing(sqlite3.connect(path)) as database, database:
        try:
            row = msgpack.decode(data, type=list)
            database.execute(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        except (sqlite3.Error, ValueError, OverflowError, RecursionError):
            return
    _read_archive(path)


def _rows() -> list[tuple[str, bytes]]:
    (path := _emptied("archives") / "archive").write_bytes(_archives()[0][0])
    with closing(sqlite3.connect(path)) as database:
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return [
            (table, msgpack.encode(row))
            for (table,) in tables
            for row in database.execute(f"SELECT * FROM {table} LIMIT 2")
        ]


def _one_value(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    row = msgpack.decode(data)
    at = rng.randrange(len(row))
    row[at] = rng.choice((altered(row[at], rng, scramble), rng.choice((None, 0.5, "x", b"x", -1))))
    return msgpack.encode(row)


PARSERS = [
    Parser(start, _records, _one_record, share=2),
    Parser(card, _records_that_collectors_read, _one_record),
    Parser(pages, _files, in_place, share=0.7),
    Parser(archive, _archives, in_place, share=0.7),
    Parser(values, _rows, _one_value, share=0.7),
]
