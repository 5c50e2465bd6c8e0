"""The samples of DISCUS's reference sources, and the packets that wait for them."""

import math
import sqlite3
from collections.abc import Iterator

from anyk.common.codes.discus.coding import Coding
from anyk.common.codes.discus.packing import Noted, Series, series_of
from anyk.common.codes.segments import samples_in
from anyk.common.data.packets import Packet, PacketId, Reading, number
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError, WrongKeyError
from anyk.common.net.mesh import Mesh

SCHEMA = """
CREATE TABLE reference_samples (
    source TEXT, field TEXT, key REAL, value REAL, PRIMARY KEY (source, field, key, value))
    WITHOUT ROWID;
CREATE TABLE waiting_packets (
    name BLOB PRIMARY KEY, generation INTEGER NOT NULL, raw BLOB NOT NULL,
    reference TEXT NOT NULL, last_key REAL NOT NULL, is_due INTEGER NOT NULL);
CREATE INDEX waiting_due ON waiting_packets (is_due);
CREATE INDEX waiting_by_reference ON waiting_packets (reference, last_key);
"""
_NAME: Codec[PacketId] = Codec(PacketId)


def temporary_database() -> sqlite3.Connection:
    """For a collection with no archive. SQLite spills it to a file if it grows, and deletes it."""
    connection = sqlite3.connect("")
    connection.executescript(SCHEMA)
    return connection


def why_unread(source: str, error: DamagedError) -> str:
    """For the user, of a packet that has its source's signature and does not unpack."""
    if isinstance(error, WrongKeyError):
        return (
            f"node {source} has packets that collector.key does not open; "
            "if that key was replaced, copy the new file here"
        )
    return f"node {source} signed a bad packet: {error}"


class References:
    """Unpacks packets. A DISCUS packet waits in SQLite until its reference's samples decode it."""

    def __init__(self, connection: sqlite3.Connection, mesh: Mesh) -> None:
        # Asked each time, since the key may be replaced while an archive is open.
        self._mesh, _ = mesh, mesh.collector
        self._listed = mesh.config.references
        self._connection = connection
        self._run = connection.execute

    def unpack(self, packet: Packet) -> list[Reading] | None:
        """None if it has to wait for `decode_waiting`. Raises DamagedError."""
        contents = packet.contents(self._mesh.collector)
        noted = Noted(packet, contents) if contents.note else None
        if noted is None or noted.reference is None:
            samples, source = samples_in(packet.id, contents), packet.id.source
            readings = number(samples, *packet.id.series, packet.body.first_reading)
            meanings = {(each.field, each.key) for each in self._listed if each.id == source}
            for field, key in meanings | (
                {(noted.coding.field, noted.coding.key)} if noted else set()
            ):
                self._learn(source, Coding(field, key, 1, 0), readings)
            return readings
        last_key = max(noted.keys())
        values = encode(packet.id), packet.generation, packet.raw, noted.reference, last_key
        self._run("REPLACE INTO waiting_packets VALUES (?, ?, ?, ?, ?, 1)", values)
        return None

    def decode_waiting(self) -> Iterator[tuple[Packet, list[Reading]]]:
        """Tries the waiting packets that are new, or whose reference has new samples."""
        for (name,) in self._run("SELECT name FROM waiting_packets WHERE is_due = 1").fetchall():
            query = "SELECT generation, raw FROM waiting_packets WHERE name = ?"
            packet = Packet(_NAME.decode(name), *self._run(query, (name,)).fetchone())
            noted = Noted(packet, packet.contents(self._mesh.collector))
            if readings := noted.readings(self._series_for(noted)):
                self._run("DELETE FROM waiting_packets WHERE name = ?", (name,))
                yield noted.packet, readings
            else:
                self._run("UPDATE waiting_packets SET is_due = 0 WHERE name = ?", (name,))

    def undecoded(self) -> Iterator[tuple[int, PacketId, str]]:
        """The packets that still wait, each with its generation and a message for the user."""
        query = "SELECT generation, name, reference FROM waiting_packets"
        for generation, encoded, reference in self._run(query).fetchall():
            name = _NAME.decode(encoded)
            yield (
                generation,
                name,
                f"packet {name.sequence} of node {name.source} does not decode against the "
                f"readings of node {reference}, which are missing or too unlike its own",
            )

    def _learn(self, source: str, coding: Coding, readings: list[Reading]) -> None:
        if not (series := series_of(readings, coding)):
            return
        where = source, _meaning(coding)
        since = self._key_before(*where, series[0][0])
        rows = ((*where, key, value) for key, value in series)
        self._connection.executemany("REPLACE INTO reference_samples VALUES (?, ?, ?, ?)", rows)
        query = "UPDATE waiting_packets SET is_due = 1 WHERE reference = ? AND last_key >= ?"
        self._run(query, (where[0], since))

    def _series_for(self, noted: Noted) -> Series:
        """The reference's samples over the packet's keys, with one more beyond each end."""
        assert noted.reference
        keys, where = noted.keys(), (noted.reference, _meaning(noted.coding))
        query = """SELECT key, value FROM reference_samples WHERE source = ? AND field = ?
            AND key >= ? ORDER BY key, value"""
        series, last_key = [], max(keys)
        for pair in self._run(query, (*where, self._key_before(*where, min(keys)))):
            series.append(pair)
            if pair[0] > last_key:
                break
        return series

    def _key_before(self, source: str, field: str, key: float) -> float:
        query = "SELECT max(key) FROM reference_samples WHERE source = ? AND field = ? AND key < ?"
        (found,) = self._run(query, (source, field, key)).fetchone()
        return -math.inf if found is None else float(found)


def _meaning(coding: Coding) -> str:
    return repr((coding.field, coding.key))
