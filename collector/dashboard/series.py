"""The archive's latest readings, as text and as numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from anyk.collector.archive.database import HEADER, Archive
from anyk.collector.dashboard.chart.reader import LONGEST_PARSED_BYTES
from anyk.common.data.headers import unpacked
from anyk.common.tables.fields import json_value, number_in

# Over all sources. Each is parsed on the event loop.
_POINTS, _LEAST_POINTS, _MOST_POINTS = 6000, 10, 500
_SHOWN, _SHOWN_BYTES = 8, 300
_SAMPLED, _FIELDS, _DEPTH = 40, 32, 3


def latest_readings(archive: Archive) -> dict[str, Any]:
    """The newest readings, and their numeric fields, the commonest first."""
    query = f"""SELECT source, sequence, time_us, topic, substr(data, 1, {LONGEST_PARSED_BYTES}),
        length(data), incarnation FROM readings ORDER BY id DESC LIMIT {_SAMPLED}"""
    rows = archive.select(query).fetchall()
    fields = Counter(field for row in rows for field in _numeric_fields(row[4] or b"", row[0]))
    return {
        "fields": [field for field, _ in fields.most_common(_FIELDS)],
        "readings": [
            {
                "source": source,
                "incarnation": incarnation,
                "sequence": sequence,
                "time_us": time_us,
                "topic": topic,
                "text": (data or b"")[:_SHOWN_BYTES].decode(errors="replace"),
                "size_bytes": size_bytes,
            }
            for source, sequence, time_us, topic, data, size_bytes, incarnation in rows[:_SHOWN]
        ],
    }


def numeric_series(archive: Archive, sources: Sequence[str], field: str) -> list[dict[str, Any]]:
    """One field's values for each source's current incarnation, oldest first."""
    count = max(_LEAST_POINTS, min(_MOST_POINTS, _POINTS // max(1, len(sources))))
    query = f"""SELECT sequence, time_us, iif(length(data) > {LONGEST_PARSED_BYTES}, x'', data),
        {HEADER} FROM readings WHERE source = ? AND incarnation = ?
        ORDER BY sequence DESC LIMIT {count}"""
    series = []
    for source in sources:
        incarnation = _latest_incarnation(archive, source)
        rows = archive.select(query, source, incarnation).fetchall()
        points = [
            [sequence, time_us, value]
            for sequence, time_us, data, header in reversed(rows)
            if (value := number_in(data, field, None, unpacked(header)[0])) is not None
        ]
        if points:
            series.append({"source": source, "incarnation": incarnation, "points": points})
    return series


def _latest_incarnation(archive: Archive, source: str) -> int:
    """Seeks through the index, since a source may have millions of readings."""
    query = """SELECT incarnation, id FROM readings WHERE source = ? AND incarnation < ?
        ORDER BY incarnation DESC, sequence DESC LIMIT 1"""
    last_ids, below = dict[int, int](), float("inf")
    while found := archive.select(query, source, below).fetchone():
        below, last_ids[found[0]] = found
    return max(last_ids, key=last_ids.__getitem__, default=0)


def _numeric_fields(data: bytes, source: str) -> list[str]:
    record = json_value(data.decode(errors="replace"))
    names = _keys(record, _DEPTH) if record is not None else map(str, range(1, _FIELDS + 1))
    numbers = {name: number_in(data, name) for name in islice(names, _FIELDS)}
    found = [name for name, number in numbers.items() if name.strip() and number is not None]
    # The column that only names the source makes a dull chart.
    return [name for name in found if f"{numbers[name]:g}" != source] or found


def _keys(value: object, depth: int) -> Iterator[str]:
    if isinstance(value, list):
        value = {str(number): each for number, each in enumerate(value, 1)}
    for key, member in value.items() if isinstance(value, dict) and depth else ():
        yield key
        yield from (f"{key}.{inner}" for inner in _keys(member, depth - 1))
