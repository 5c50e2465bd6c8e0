"""A second connection to a follower's archive, for a thread of its own."""

import sqlite3
from collections.abc import Iterator

from anyk.collector.archive.database import HEADER, Archive
from anyk.collector.export.fields import fields_of
from anyk.common.data.packets import Reading
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.values import Value

LONGEST_PARSED_BYTES = 4096
_COLUMNS = f"""id, source, incarnation, sequence, time_us, topic,
    iif(length(data) > {LONGEST_PARSED_BYTES}, x'', data), {HEADER}"""


class Reader(Archive):
    """Offers `select` and what is built on it. Each query sees the latest commit.

    An Archive that only reads would keep to one snapshot, and closing its file would release the
    locks that SQLite holds for the follower in this process.
    """

    def __init__(self, archive: Archive) -> None:
        self.path, self.damage = archive.path, None
        self._connection = sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True)
        self._run = self._connection.execute

    def close(self) -> None:
        self._connection.close()

    def readings(self, clauses: str, *values: object) -> Iterator[tuple[int, Reading]]:
        """Each with its id. One that is too long to parse comes empty."""
        # Row by row, since each step lets the event loop's thread run.
        for row in self._run(f"SELECT {_COLUMNS} FROM readings {clauses}", values):
            yield row[0], Reading(*row[1:])


def values_of(reading: Reading) -> dict[str, Value]:
    return fields_of(reading) if 0 < len(reading.data) <= LONGEST_PARSED_BYTES else {}


def as_number(value: Value) -> float | None:
    """A switch is 0 or 1, and many devices put their numbers in JSON strings."""
    if isinstance(value, str):
        value = parse_number(value)
    # Larger ones would overflow an axis.
    return float(value) if value is not None and abs(value) < 1e300 else None
