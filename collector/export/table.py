"""Readings as one table of their own fields, whose columns and types are known only at the end."""

import marshal
import struct
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import zstandard
from msgspec import json

from anyk.collector.export.fields import Fields, distinct, parsed, units_of
from anyk.collector.export.formats import Columns, Kind, timestamp
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError, InputError
from anyk.common.limits import MIB
from anyk.common.tables.values import Value

TABLE_COLUMNS = 10_000

_RESERVED = "source", "time", "topic"
_CHUNK_READINGS, _CHUNK_BYTES = 1024, MIB
_SPOOL_MEMORY_BYTES = 4 * MIB
_LENGTH = struct.Struct("<Q")

# A field's name and unit.
_Key = tuple[str, str]
_Cells = Sequence[Value]
# Rows that have the same fields: their places in the chunk, and each field's values and spellings.
_Group = tuple[Sequence[int], list[tuple[_Key, _Cells, _Cells]]]


class Schema(NamedTuple):
    """A table's columns, and the units of those that have one."""

    columns: Columns
    units: dict[str, str]


@dataclass
class _Census:
    """What a column holds."""

    types: Counter[type] = field(default_factory=Counter)
    least: int = 0
    most: int = 0
    first_text: str | None = None

    def count(self, values: _Cells) -> None:
        self.types.update(types := Counter(map(type, values)))
        if int in types:
            integers = [value for value in values if type(value) is int]
            self.least, self.most = min(self.least, *integers), max(self.most, *integers)
        if str in types and self.first_text is None:
            self.first_text = next(value for value in values if isinstance(value, str))

    def absorb(self, other: "_Census") -> None:
        self.types += other.types
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.first_text = self.first_text or other.first_text

    @property
    def kind(self) -> Kind:
        """The narrowest that holds every value exactly."""
        types = {*self.types} - {type(None)}
        if types == {bool}:
            return "boolean"
        if types == {int} and self.least >= -(2**63) and self.most < 2**63:
            return "integer"
        return (
            "number" if types <= {int, float} and max(-self.least, self.most) <= 2**53 else "text"
        )


class Table:
    """`add` all readings, `finish`, and then read the `chunks`. Rows wait in a temporary file."""

    def __init__(self) -> None:
        self._spool = tempfile.SpooledTemporaryFile(_SPOOL_MEMORY_BYTES)  # noqa: SIM115
        self._waiting: list[Reading] = []
        self._waiting_bytes = 0
        self._censuses: defaultdict[_Key, _Census] = defaultdict(_Census)
        self._has_topics = False
        # Set by `finish`: the kinds of the fields' columns, and each field's place among them.
        self._kinds: list[Kind] = []
        self._places: dict[_Key, int] = {}

    def close(self) -> None:
        # On a full disk it fails to flush what nobody will read.
        with suppress(OSError):
            self._spool.close()

    def add(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self._waiting.append(reading)
            self._waiting_bytes += len(reading.data)
            if len(self._waiting) == _CHUNK_READINGS or self._waiting_bytes >= _CHUNK_BYTES:
                self._spool_waiting()

    def finish(self, tell: Callable[[str], None] = lambda _: None) -> Schema:
        """`tell` hears of columns in which a few words keep numbers from being numbers."""
        self._spool_waiting()
        columns = _columns_of(self._censuses)
        kinds: dict[str, Kind] = {"source": "text", "time": "time"}
        units = {}
        names = distinct([name for name, _ in columns], _RESERVED)
        for place, (name, (_, keys)) in enumerate(zip(names, columns, strict=True)):
            census = _Census()
            for key in keys:
                census.absorb(self._censuses[key])
                self._places[key] = place
            kinds[name] = census.kind
            self._kinds.append(census.kind)
            if unit := max(unit for _, unit in keys):
                units[name] = unit
            if 0 < census.types[str] < census.types[int] + census.types[float]:
                tell(f"Column {name!r} is text, since it has {census.first_text!r:.40}.")
        if self._has_topics:
            kinds["topic"] = "text"
        return Schema(kinds, units)

    def chunks(self) -> Iterator[list[list[Value]]]:
        """Some rows at a time, in the order of their readings, as a list of columns."""
        self._spool.seek(0)
        while length := self._spool.read(_LENGTH.size):
            data = zstandard.decompress(self._spool.read(*_LENGTH.unpack(length)))
            sources, times_us, topics, groups = marshal.loads(data)
            columns: list[list[Value]] = [[None] * len(sources) for _ in self._kinds]
            for rows, fields in groups:
                for key, values, spellings in fields:
                    column, kind = columns[place := self._places[key]], self._kinds[place]
                    for row, value in zip(rows, _cast(kind, values, spellings), strict=True):
                        column[row] = value
            yield [sources, times_us, *columns, *[topics] * self._has_topics]

    def _spool_waiting(self) -> None:
        rows = [(each, fields) for each in self._waiting if (fields := parsed(each)) is not None]
        self._waiting, self._waiting_bytes = [], 0
        if not rows:
            return
        groups = list(_grouped(rows))
        for _, fields_of_group in groups:
            for key, values, _ in fields_of_group:
                self._censuses[key].count(values)
                if len(self._censuses) > TABLE_COLUMNS:
                    raise InputError(
                        f"a table has {TABLE_COLUMNS:,} columns at most, and these readings have "
                        "more fields; choose some by their source, topic or time"
                    )
        topics = [reading.topic for reading, _ in rows]
        self._has_topics |= any(topics)
        chunk = [r.source for r, _ in rows], [r.time_us for r, _ in rows], topics, groups
        data = zstandard.compress(marshal.dumps(chunk), 1)
        try:
            self._spool.write(_LENGTH.pack(len(data)) + data)
            self._spool.flush()
        except OSError as error:
            raise AnykError(
                f"cannot keep the table's rows in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room"
            ) from None


def json_rows(readings: list[Reading]) -> bytes:
    """JSON Lines that wait for no other row: each object has its own fields and types alone."""
    objects = []
    for reading in readings:
        if (fields := parsed(reading)) is not None:
            row: dict[str, Value] = {"source": reading.source, "time": timestamp(reading.time_us)}
            row.update(zip(distinct(fields.names, _RESERVED), fields.values, strict=True))
            objects.append(row | {"topic": reading.topic} if reading.topic else row)
    return json.Encoder().encode_lines(objects)


def _grouped(rows: list[tuple[Reading, Fields]]) -> Iterator[_Group]:
    alike = defaultdict(list)
    for place, (reading, fields) in enumerate(rows):
        alike[fields.names, reading.header].append(place)
    for (names, _), places in alike.items():
        units = units_of(rows[places[0]][0])
        keys = [(name, units.get(name, "")) for name in names]
        values = zip(*(rows[place][1].values for place in places), strict=True)
        spellings = zip(*(rows[place][1].spellings for place in places), strict=True)
        yield places, list(zip(keys, values, spellings, strict=True))


def _columns_of(keys: Iterable[_Key]) -> list[tuple[str, list[_Key]]]:
    """Fields of one name share a column, unless they state different units."""
    named = defaultdict(list)
    for key in keys:
        named[key[0]].append(key)
    columns = []
    for name, alike in named.items():
        if sum(bool(unit) for _, unit in alike) > 1:
            columns += [(f"{name} ({unit})" if unit else name, [(name, unit)]) for _, unit in alike]
        else:
            columns.append((name, alike))
    return columns


def _cast(kind: Kind, values: _Cells, spellings: _Cells) -> Iterable[Value]:
    if kind == "number":
        return [None if value is None else float(value) for value in values]
    return map(_as_typed, values, spellings) if kind == "text" else values


def _as_typed(value: Value, spelling: Value) -> str | None:
    """Among text, 1.50 keeps its zero, and NA may be Namibia."""
    if isinstance(value, str):
        return value
    if isinstance(spelling, str):
        return spelling.strip() or None
    return None if spelling is None else json.encode(spelling).decode()
