"""Joins the parts of large readings."""

import sqlite3
from collections.abc import Iterator

from anyk.common.data.packets import Reading
from anyk.common.data.parts import Part, has_parts, join, topic_of
from anyk.common.errors import DamagedError
from anyk.common.words import count

# Once a reading is joined, its parts stay without their pieces, so that repeats are known.
_SCHEMA = """CREATE TABLE IF NOT EXISTS parts (
    source TEXT, digest BLOB, place INTEGER, incarnation INTEGER NOT NULL,
    sequence INTEGER NOT NULL, is_joined INTEGER NOT NULL, piece BLOB,
    PRIMARY KEY (source, digest, place));
CREATE INDEX IF NOT EXISTS parts_by_name ON parts (source, incarnation, sequence);"""
_OF_ONE = "WHERE source = ? AND digest = ?"


class Parts:
    """Parts wait in SQLite until their reading is whole. It then has the name of the first.

    Invariant: a large reading is given once, and only if it matches its digest.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._run = connection.execute
        connection.executescript(_SCHEMA)

    def joined(self, readings: list[Reading]) -> Iterator[list[Reading]]:
        """The same readings, but for parts. Each large reading that they complete comes alone."""
        if not has_parts([each.topic for each in readings]):
            yield readings
            return
        ordinary: list[Reading] = []
        for reading in readings:
            part = Part.parse(reading.data) if has_parts([reading.topic]) else None
            if part is None:
                ordinary.append(reading)
            elif whole := self._add(reading, part):
                yield from filter(None, (ordinary, [whole]))
                ordinary = []
        yield ordinary

    def surplus(self) -> dict[str, int]:
        """For each source: by how many its parts outnumber the readings that they made."""
        query = "SELECT source, sum(place OR NOT is_joined) FROM parts GROUP BY source"
        return dict(self._run(query).fetchall())

    def problems(self) -> dict[str, str]:
        """By source."""
        query = "SELECT source, count(DISTINCT digest) FROM parts WHERE NOT is_joined GROUP BY 1"
        return {
            source: f"node {source} has {count(number, 'large reading')} only in part: "
            "still on the way, partly let go, or cut short and sent again"
            for source, number in self._run(query)
        }

    def _add(self, reading: Reading, part: Part) -> Reading | None:
        one = reading.source, part.digest
        values = *one, part.place, reading.incarnation, reading.sequence, part.piece
        is_new = self._run("INSERT OR IGNORE INTO parts VALUES (?, ?, ?, ?, ?, 0, ?)", values)
        (came,) = self._run(f"SELECT count(*) FROM parts {_OF_ONE}", one).fetchone()
        if not is_new.rowcount or came != part.total:
            return None
        query = f"SELECT incarnation, sequence, piece FROM parts {_OF_ONE} ORDER BY place"
        rows = self._run(query, one).fetchall()
        topic, _ = topic_of(reading.topic or "")
        try:
            data = join([piece or b"" for *_, piece in rows], part.digest, topic, reading.time_us)
        except DamagedError:
            return None
        self._run(f"UPDATE parts SET is_joined = 1, piece = NULL {_OF_ONE}", one)
        incarnation, sequence, _ = rows[0]
        return Reading(reading.source, incarnation, sequence, reading.time_us, topic or None, data)
