"""The latest values of each source and topic, and the fields that can be charted."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from anyk.collector.archive.queries import latest
from anyk.collector.dashboard.chart.reader import Reader, as_number, values_of
from anyk.collector.export.fields import units_of
from anyk.collector.query.filter import ALL_READINGS
from anyk.common.data.headers import unpacked
from anyk.common.data.packets import Reading
from anyk.common.tables.fields import number_in
from anyk.common.tables.values import Value

SERIES, FIELDS, TEXT_LENGTH = 1000, 64, 100
_NEWEST, _HEADERS = 200, 50


def latest_values(reader: Reader) -> dict[str, Any]:
    readings = [reading for _, reading in islice(latest(reader, ALL_READINGS), SERIES + 1)]
    newest = [each for _, each in reader.readings(f"ORDER BY id DESC LIMIT {_NEWEST}")]
    return {
        "fields": _chartable([*readings, *newest, *_of_each_header(reader)]),
        "has_own_times": _has_own_times(newest),
        "has_more_series": len(readings) > SERIES,
        "series": [
            {
                "source": each.source,
                "topic": each.topic,
                "time_us": each.time_us,
                "values": [
                    [name, _shown(value), units_of(each).get(name, "")[:TEXT_LENGTH]]
                    for name, value in _named(each)
                ],
            }
            for each in readings[:SERIES]
        ],
    }


def _named(reading: Reading) -> Iterator[tuple[str, Value]]:
    fields = (each for each in values_of(reading).items() if len(each[0]) <= TEXT_LENGTH)
    return islice(fields, FIELDS)


def _shown(value: Value) -> Value:
    """A browser would round a longer whole number."""
    if isinstance(value, str) or (isinstance(value, int) and abs(value) > 2**53):
        return str(value)[:TEXT_LENGTH]
    return value


def _of_each_header(reader: Reader) -> Iterator[Reading]:
    """So that the columns of earlier files can still be chosen."""
    clauses = f"""WHERE (source, incarnation, sequence) IN (SELECT source, incarnation, max(last)
        FROM header_runs GROUP BY header ORDER BY header DESC LIMIT {_HEADERS})"""
    return (reading for _, reading in reader.readings(clauses))


def _chartable(sample: list[Reading]) -> list[dict[str, Any]]:
    """The fields that hold numbers. Measurements come before counters and ids."""
    counts, fractions, ids = Counter[str](), set[str](), Counter[str]()
    fields: dict[str, dict[str, Any]] = {}
    for reading in sample:
        for name, value in _named(reading):
            if (number := as_number(value)) is None:
                continue
            counts[name] += 1
            ids[name] += str(value) == reading.source
            if number % 1:
                fractions.add(name)
            if name not in fields:
                # Nodes know a bare value only as column 1.
                header, _ = unpacked(reading.header)
                is_bare = name == "value" and number_in(reading.data, name, None, header) is None
                fields[name] = {
                    "name": name,
                    "unit": units_of(reading).get(name, "")[:TEXT_LENGTH],
                    "average_as": "1" if is_bare else name,
                }
    commonest = dict(counts.most_common(FIELDS))
    names = sorted(
        (name for name in fields if name in commonest),
        key=lambda name: (ids[name] == counts[name], name not in fractions),
    )
    return [fields[name] for name in names]


def _has_own_times(sample: list[Reading]) -> bool:
    """A file that was sent without its times gives many readings the same one."""
    return 2 * len({(each.source, each.topic, each.time_us) for each in sample}) > len(sample)
