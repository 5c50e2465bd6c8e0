"""The collector's SQLite archive: decoded readings, and the rows that are not yet enough."""

import fcntl
import os
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from hashlib import blake2b
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import astuple

from anyk.collector.decode import references
from anyk.collector.decode.ledger import Coverage
from anyk.collector.decode.parts import Parts
from anyk.collector.decode.repeats import Name, name_of, under_a_free_name
from anyk.collector.query.survey import Excuses, Survey
from anyk.common import limits
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.data.lineage import Lineage
from anyk.common.data.packets import Packet, PacketId, Reading, trusted
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.encoding import Codec, encode
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.storage.database import damage, is_damage, read_schema
from anyk.common.storage.holdings import Series
from anyk.common.wire.requests import Mark

T = TypeVar("T")

APPLICATION_ID = int.from_bytes(b"anyK")
FORMAT_VERSION = 1

_SCHEMA = """
CREATE TABLE mesh (key BLOB NOT NULL);
CREATE TABLE readings (
    id INTEGER PRIMARY KEY, source TEXT NOT NULL, incarnation INTEGER NOT NULL,
    sequence INTEGER NOT NULL, time_us INTEGER NOT NULL, topic TEXT, data BLOB NOT NULL,
    UNIQUE (source, incarnation, sequence, time_us));
-- As signed. Each is also an equation that helps to decode a late packet of its generation.
CREATE TABLE packets (
    generation INTEGER, source TEXT, incarnation INTEGER, sequence INTEGER, digest INTEGER,
    version INTEGER, first_reading INTEGER NOT NULL, reading_count INTEGER NOT NULL,
    raw BLOB NOT NULL, PRIMARY KEY (generation, source, incarnation, sequence, digest, version));
CREATE TABLE kept_rows (
    generation INTEGER, hash BLOB, block BLOB NOT NULL, node TEXT NOT NULL,
    PRIMARY KEY (generation, hash));
-- Digests that need no fetching: of sets of packets that are all decoded, and of kept rows.
CREATE TABLE fetched (
    generation INTEGER, digest INTEGER, PRIMARY KEY (generation, digest)) WITHOUT ROWID;
CREATE TABLE nodes (node TEXT PRIMARY KEY, boot INTEGER, revision INTEGER, evicted_through INTEGER);
-- The nodes of the last visit, and of those before it that were too few by themselves.
CREATE TABLE witnesses (node TEXT PRIMARY KEY);
CREATE TABLE deliveries (destination TEXT PRIMARY KEY, last_reading INTEGER NOT NULL);
"""
# Archives of format 1 gain these when they are opened, and older readers ignore them.
_ADDITIONS = """
CREATE TABLE IF NOT EXISTS excuses (only INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS headers (id INTEGER PRIMARY KEY, header BLOB NOT NULL UNIQUE);
-- The readings from `first` to `last` came from a file with that header.
CREATE TABLE IF NOT EXISTS header_runs (
    source TEXT, incarnation INTEGER, first INTEGER, last INTEGER NOT NULL,
    header INTEGER NOT NULL, PRIMARY KEY (source, incarnation, first)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS readings_by_time ON readings (source, topic, time_us);
CREATE INDEX IF NOT EXISTS packets_by_level
    ON packets (source, incarnation, version >> 60, sequence);
CREATE INDEX IF NOT EXISTS packets_unread ON packets (generation) WHERE reading_count = 0;
CREATE TABLE IF NOT EXISTS batch_starts (
    destination TEXT PRIMARY KEY, inode INTEGER NOT NULL, start INTEGER NOT NULL);
"""
# Of the row of `readings` that a query is at.
HEADER = """ifnull((SELECT (SELECT header FROM headers WHERE id = run.header AND last >= sequence)
    FROM header_runs AS run WHERE (run.source, run.incarnation) = (readings.source,
    readings.incarnation) AND first <= sequence ORDER BY first DESC LIMIT 1), x'')"""
NAME = "source, incarnation, sequence, digest, version"
_SERIES = "source = ? AND incarnation = ?"
_BLOCK: Codec[Block] = Codec(Block)
_EXCUSES: Codec[Excuses] = Codec(Excuses)
_READINGS_PER_BATCH, _BATCH_BYTES = 500, 4 * limits.MIB


class ArchiveBusyError(AnykError):
    """Another collector holds the archive's write lock."""


class DamagedArchiveError(InputError):
    """The file does not open as an archive, and may once have been one."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"{path} is a damaged archive, or none ({cause}); "
            f"`anyk collect DIR --archive {path}` salvages what it can"
        )
        self.cause = cause


def next_batch(rows: sqlite3.Cursor) -> tuple[int, list[Reading]]:
    """From whole rows of `readings`, each with its HEADER: the last id, and the readings."""
    last, batch, size_bytes = 0, list[Reading](), 0
    while (
        len(batch) < _READINGS_PER_BATCH and size_bytes < _BATCH_BYTES and (row := rows.fetchone())
    ):
        last, size_bytes = row[0], size_bytes + len(row[6])
        batch.append(Reading(*row[1:]))
    return last, batch


class Archive:
    """An open archive. One process at a time writes it, and others may read it meanwhile."""

    def __init__(self, path: Path, mesh: Mesh, *, only_reads: bool = False) -> None:
        self.path = path
        # Readings from before this time are not added.
        self.keeps_from_us = -(2**63)
        # Set once a `select` has met damage, since its caller may not be one that can act on it.
        self.damage: sqlite3.Error | None = None
        # Before the file is made, since it may lack the key.
        self._mesh, _ = mesh, mesh.collector
        # The key with which `open_locked_packets` has last tried.
        self._key_tried = b""
        self._has_versions = mesh.config.mesh.has_versions
        try:
            self._lock = os.open(path, os.O_RDWR | (0 if only_reads else os.O_CREAT), 0o666)
        except OSError as error:
            raise InputError(f"cannot open the archive {path}: {error.strerror}") from None
        self._connection = sqlite3.connect(path)
        self._run = self._connection.execute
        self.references = references.References(self._connection, mesh)
        try:
            if not only_reads:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._open(mesh.key, checks=not only_reads)
            self.parts = Parts(self._connection)
            if only_reads:
                self._run("BEGIN")  # for one snapshot, while a follower goes on writing
        except BaseException as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise ArchiveBusyError(
                    f"another collector is using {path}; stop it first"
                ) from None
            if isinstance(error, sqlite3.Error) and is_damage(error):
                raise DamagedArchiveError(path, str(error)) from None
            if isinstance(error, sqlite3.Error):
                raise InputError(f"{path} is not an archive that can be used: {error}") from None
            raise

    def close(self) -> None:
        self._connection.close()
        os.close(self._lock)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._connection:
                yield
        except sqlite3.Error as error:
            if is_damage(error):
                raise
            raise AnykError(f"cannot write to {self.path}: {error}") from None

    @property
    def newest_generation(self) -> int:
        return self._number("SELECT max(generation) FROM packets")

    @property
    def last_reading(self) -> int:
        """The id of the last reading. Ids count the readings and their updates."""
        return self._number("SELECT max(id) FROM readings")

    @property
    def undecoded_generations(self) -> int:
        return self._number("SELECT count(DISTINCT generation) FROM kept_rows")

    @property
    def packet_count(self) -> int:
        return self._number("SELECT count(*) FROM packets")

    @property
    def unsigned_readings(self) -> int:
        """About how many came from a journal, and never in a packet."""
        sealed: dict[Series, Ranges] = {}
        query = "SELECT source, incarnation, first_reading, reading_count FROM packets"
        for source, incarnation, first, count in self._run(query):
            before = sealed.get((source, incarnation), Ranges())
            sealed[source, incarnation] = before | Ranges.between(first, first + count)
        in_packets = sum(each.size for each in sealed.values())
        in_packets -= sum(self.parts.surplus().values())
        return max(0, self._number("SELECT count(*) FROM readings") - in_packets)

    @property
    def excuses(self) -> Excuses:
        found = self._run("SELECT data FROM excuses").fetchone()
        excuses = _decoded(_EXCUSES, found[0]) if found else Excuses()
        excuses.write_offs = list(filter(self._mesh.keys.still_accepts, excuses.write_offs))
        return excuses

    def note_excuses(self, excuses: Excuses) -> None:
        if (merged := (before := self.excuses).merged(excuses)) != before:
            self._run("REPLACE INTO excuses VALUES (1, ?)", (encode(merged),))

    def _in_segments(self) -> Callable[[PacketId], bool]:
        """Tells whether an archived segment of a higher level has all that a packet has."""
        # By series, and by the level that the segments replace.
        held: dict[tuple[Series, int], Coverage] = defaultdict(Coverage)
        query = f"SELECT generation, {NAME} FROM packets WHERE version AND reading_count"
        for generation, *row in self._run(query):
            for level in range((name := PacketId(*row)).level):
                held[name.series, level].add(self.lineage(generation, name))
        # Two packets under one number may differ from the segment's.
        twice: dict[Series, Ranges] = defaultdict(Ranges)
        query = """SELECT source, incarnation, sequence FROM packets WHERE NOT version
            GROUP BY 1, 2, 3 HAVING count(*) > 1"""
        for source, incarnation, number in self._run(query) if held else ():
            twice[source, incarnation] |= Ranges.of([number])
        return lambda name: held[name.series, name.level].covers(name, twice[name.series])

    def lineage(self, generation: int, name: PacketId) -> Lineage:
        if not name.boots_checksum:
            return name.lineage()
        query = f"SELECT raw FROM packets WHERE (generation, {NAME}) = (?, ?, ?, ?, ?, ?)"
        (raw,) = self._run(query, (generation, *name.fields)).fetchone()
        try:
            return trusted(raw).lineage(self._mesh.collector)
        except DamagedError:
            return Lineage()

    def drop_replaced_rows(self, survey: Survey) -> None:
        """Kept rows will never decode once most nodes have dropped theirs for a segment."""
        generations = self._run("SELECT DISTINCT generation FROM kept_rows").fetchall()
        is_replaced = self._in_segments() if generations else lambda _: False
        for (generation,) in generations:
            system, decoded = self.equations(generation)
            if all(is_replaced(n) and survey.is_superseded(n) for n in system.packets - decoded):
                self.drop_rows(generation)

    def packet_batches(self) -> Iterator[list[Packet]]:
        """In order of generation, without those that a segment replaces.

        A batch ends with a generation, once it has a page's worth.
        """
        is_replaced = self._in_segments()
        found = self._run(f"SELECT generation, raw, {NAME} FROM packets ORDER BY generation")
        batch, size_bytes = list[Packet](), 0
        for _, rows in groupby(found, key=lambda row: row[0]):
            for _, raw, *name in rows:
                if not is_replaced(PacketId(*name)):
                    batch.append(trusted(raw))
                    size_bytes += len(raw)
            if size_bytes >= limits.PAGE_BYTES:
                yield batch
                batch, size_bytes = [], 0
        yield batch

    def mark_of(self, node: str) -> Mark | None:
        query = "SELECT boot, revision FROM nodes WHERE node = ? AND boot IS NOT NULL"
        mark: Mark | None = self._run(query, (node,)).fetchone()
        return mark

    def note_visit(self, node: str, mark: Mark | None, evicted_through: int) -> None:
        values = node, *(mark or (None, None)), evicted_through
        self._run("REPLACE INTO nodes VALUES (?, ?, ?, ?)", values)

    def note_witnesses(self, nodes: set[str], enough: int) -> None:
        before = {node for (node,) in self._run("SELECT node FROM witnesses")}
        if (after := nodes | before if len(before) < enough else nodes) != before:
            self._run("DELETE FROM witnesses")
            self._connection.executemany("INSERT INTO witnesses VALUES (?)", zip(after))

    def has_fetched(self, generation: int, digests: tuple[int, int]) -> bool:
        query = "SELECT 1 FROM fetched WHERE generation = ? AND digest IN (?, ?)"
        return bool(self._number(query, generation, *digests))

    def note_fetched(self, generation: int, digest: int) -> None:
        self._run("INSERT OR IGNORE INTO fetched VALUES (?, ?)", (generation, digest))

    def equations(self, generation: int) -> tuple[LinearSystem, set[PacketId]]:
        """All that is known of a generation, and the packets among it that are decoded."""
        found = self._run("SELECT raw FROM packets WHERE generation = ?", (generation,))
        packets = [trusted(raw) for (raw,) in found]
        system = LinearSystem(map(Block.plain, packets), has_versions=self._has_versions)
        query = "SELECT block, node FROM kept_rows WHERE generation = ?"
        for block, node in self._run(query, (generation,)):
            system.add(_decoded(_BLOCK, block), node)
        return system, {packet.id for packet in packets}

    def named_by_kept_rows(self, generation: int) -> set[PacketId]:
        found = self._run("SELECT block FROM kept_rows WHERE generation = ?", (generation,))
        return {name for (block,) in found for name in _decoded(_BLOCK, block).packets}

    def keep_rows(self, blocks: Iterable[tuple[Block, str]]) -> None:
        """Each with the node that gave it."""
        for block, node in blocks:
            data = encode(block)
            values = block.generation, _hash(data), data, node
            self._run("INSERT OR IGNORE INTO kept_rows VALUES (?, ?, ?, ?)", values)

    def drop_rows(self, generation: int) -> None:
        self._run("DELETE FROM kept_rows WHERE generation = ?", (generation,))

    def drop_undecodable(self) -> None:
        """Drops the kept rows and the excuses that damage has garbled."""
        self._connection.create_function("hash", 1, _hash)
        self._run("DELETE FROM kept_rows WHERE hash IS NOT hash(block)")
        try:
            _ = self.excuses
        except sqlite3.DatabaseError:
            self._run("DELETE FROM excuses")

    def add_packet(self, packet: Packet) -> None:
        """Raises DamagedError if it does not unpack, but keeps it as an equation even so."""
        readings = None
        try:
            readings = self.references.unpack(packet)
        finally:
            self._put_packet(packet, readings or [])
        for decoded, its_readings in self.references.decode_waiting():
            self._put_packet(decoded, its_readings)

    def unread_packets(self) -> Iterator[Packet]:
        """Those that have given no readings, in order."""
        query = "SELECT rowid FROM packets WHERE reading_count = 0 ORDER BY generation"
        for row in self._run(query).fetchall():
            (raw,) = self._run("SELECT raw FROM packets WHERE rowid = ?", row).fetchone() or (b"",)
            with suppress(DamagedError):
                yield trusted(raw)

    def why_locked(self, packet: Packet) -> str | None:
        """None if the collector's key opens it."""
        try:
            packet.contents(self._mesh.collector)
        except DamagedError as error:
            return references.why_unread(packet.id.source, error)
        return None

    def open_locked_packets(self) -> None:
        """Packets may have come that are encrypted to a new key, before this collector had it."""
        collector = self._mesh.collector
        if collector.line[1:] and collector.public_key != self._key_tried:
            with self.transaction():
                for packet in self.unread_packets():
                    with suppress(DamagedError):
                        self.add_packet(packet)
            self._key_tried = collector.public_key

    def _put_packet(self, packet: Packet, readings: list[Reading]) -> None:
        """A later version replaces the readings that it changes, which then count as new."""
        span = readings[0].sequence if readings else 0, len(readings)
        values = packet.generation, *packet.id.fields, *span, packet.raw
        verb = "REPLACE" if readings else "INSERT OR IGNORE"
        self._run(f"{verb} INTO packets VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
        if packet.id.version and not packet.id.level:
            self._connection.executemany(
                "UPDATE readings SET data = ?1, id = (SELECT max(id) + 1 FROM readings) WHERE "
                "(source, incarnation, sequence, time_us) = (?2, ?3, ?4, ?5) AND data != ?1",
                ((r.data, r.source, r.incarnation, r.sequence, r.time_us) for r in readings),
            )
        self.add_readings(readings)

    def add_readings(self, readings: Iterable[Reading]) -> None:
        """They are of one incarnation, and in order. Those that it has already are left out."""
        for batch in self.parts.joined(list(readings)):
            if kept := [each for each in batch if each.time_us >= self.keeps_from_us]:
                self._insert(kept)

    def _insert(self, batch: list[Reading]) -> None:
        query = f"SELECT 1 FROM readings WHERE {_SERIES} AND sequence BETWEEN ? AND ?"
        first, last = batch[0], batch[-1]
        if not self._number(query, first.source, first.incarnation, first.sequence, last.sequence):
            self._insert_new(batch)
            return
        for reading in batch:
            if news := under_a_free_name(reading, self.named, has_versions=self._has_versions):
                self._insert_new([news])

    def _insert_new(self, batch: list[Reading]) -> None:
        insert = "INSERT INTO readings VALUES (NULL, ?, ?, ?, ?, ?, ?)"
        self._connection.executemany(insert, (astuple(each)[:-1] for each in batch))
        self.note_headers(batch)

    def lacks_header(self, reading: Reading) -> bool:
        return bool(reading.header) and not any(r.header for r in self.named(name_of(reading)))

    def note_headers(self, batch: Iterable[Reading]) -> None:
        for header, run in groupby(batch, key=attrgetter("header")):
            first, *others = run
            # After a salvage, a run may have outlived some of its readings. Another would hide it.
            if self.lacks_header(first) or (others and self.lacks_header(others[-1])):
                self._run("INSERT OR IGNORE INTO headers VALUES (NULL, ?)", (header,))
                self._run(
                    "REPLACE INTO header_runs SELECT ?, ?, ?, ?, id FROM headers WHERE header = ?",
                    (*name_of(first), (others or [first])[-1].sequence, header),
                )

    def named(self, name: Name) -> Iterator[Reading]:
        query = f"SELECT *, {HEADER} FROM readings WHERE {_SERIES} AND sequence = ?"
        found = self._run(query, name)
        return (Reading(*row[1:]) for row in found)

    def batches(self, after: int = 0) -> Iterator[tuple[int, list[Reading]]]:
        """Readings in the order of their arrival, each batch with the id of its last."""
        query = f"SELECT *, {HEADER} FROM readings WHERE id > ? ORDER BY id"
        while True:
            with closing(self._run(query, (after,))) as found:
                last, batch = next_batch(found)
            if not batch:
                return
            yield (after := last), batch

    def delivered_to(self, destination: str) -> int:
        return self._number(
            "SELECT last_reading FROM deliveries WHERE destination = ?", destination
        )

    def note_delivery(self, destination: str, last_reading: int) -> None:
        with self.transaction():
            self._run("REPLACE INTO deliveries VALUES (?, ?)", (destination, last_reading))

    def batch_start(self, destination: str) -> tuple[int, int] | None:
        """The inode of the file to which the last batch went, and the offset where it began."""
        query = "SELECT inode, start FROM batch_starts WHERE destination = ?"
        found: tuple[int, int] | None = self._run(query, (destination,)).fetchone()
        return found

    def note_batch_start(self, destination: str, inode: int, start: int) -> None:
        with self.transaction():
            values = destination, inode % 2**63, start
            self._run("REPLACE INTO batch_starts VALUES (?, ?, ?)", values)

    def select(self, query: str, *values: object) -> sqlite3.Cursor:
        (cursor := _WatchedCursor(self._connection, self)).execute(query, values)
        return cursor

    def _number(self, query: str, *values: object) -> int:
        found = self._run(query, values).fetchone()
        return int((found and found[0]) or 0)

    def _open(self, mesh_key: bytes, *, checks: bool) -> None:
        if not self._number("PRAGMA schema_version"):
            self._connection.executescript(
                f"BEGIN; {_SCHEMA} {references.SCHEMA}"
                f"INSERT INTO mesh VALUES (x'{mesh_key.hex()}');"
                f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
                "COMMIT"
            )
        if self._number("PRAGMA application_id") != APPLICATION_ID:
            raise InputError(f"{self.path} is some other database; name a new file")
        if self._number("PRAGMA user_version") > FORMAT_VERSION:
            raise InputError(f"{self.path} was made by a newer anyk; upgrade this one")
        read_schema(self._connection)
        if not self._number("SELECT 1 FROM mesh WHERE key = ?", mesh_key):
            if not self._number("SELECT 1 FROM mesh WHERE length(key) = ?", len(mesh_key)):
                raise DamagedArchiveError(self.path, "it has lost its mesh's key")
            raise InputError(f"{self.path} is the archive of another mesh; name a new file")
        # Now, while the mesh still has what is lost, and before anything is passed on.
        if checks and (verdict := self._run("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise DamagedArchiveError(self.path, verdict.splitlines()[-1])
        self._run("PRAGMA journal_mode = WAL")
        self._run("PRAGMA synchronous = FULL")
        self._connection.executescript(_ADDITIONS)


class _WatchedCursor(sqlite3.Cursor):
    """Notes in the archive any damage that it meets."""

    def __init__(self, connection: sqlite3.Connection, archive: Archive) -> None:
        super().__init__(connection)
        self._archive = archive

    def execute(self, *arguments: Any) -> Any:
        return self._watched(super().execute, *arguments)

    def fetchone(self) -> Any:
        return self._watched(super().fetchone)

    def fetchall(self) -> Any:
        return self._watched(super().fetchall)

    def __next__(self) -> Any:
        return self._watched(super().__next__)

    def _watched(self, step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except sqlite3.Error as error:
            if is_damage(error):
                self._archive.damage = error
            raise


def _hash(block: bytes) -> bytes:
    return blake2b(block, digest_size=16).digest()


def _decoded(codec: Codec[T], data: bytes) -> T:
    try:
        return codec.decode(data)
    except DamagedError as error:
        # A DamagedError would be taken for a node's fault.
        raise damage(error) from None
