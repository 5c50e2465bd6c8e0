"""Finds readings in an archive through its index on source, topic and time."""

from collections.abc import Iterator

from anyk.collector.archive.database import HEADER, Archive, next_batch
from anyk.collector.query.filter import Filter, is_heading
from anyk.common.data.packets import Reading

_IN_RANGE = "FROM readings WHERE source = ? AND topic IS ? AND time_us >= ? AND time_us < ?"


def matching(archive: Archive, wanted: Filter) -> Iterator[list[Reading]]:
    """By source, topic and time. Without a filter, in the order of their arrival."""
    if not wanted:
        yield from (readings for _, readings in archive.batches())
    elif wanted.latest:
        yield [reading for _, reading in latest(archive, wanted)]
    else:
        for series in series_in(archive, wanted):
            query = f"SELECT *, {HEADER} {_IN_RANGE} ORDER BY time_us"
            found = archive.select(query, *series, *_range(wanted))
            while batch := next_batch(found)[1]:
                yield batch


def latest(archive: Archive, wanted: Filter) -> Iterator[tuple[int, Reading]]:
    """The last by time of each source and topic, with its id."""
    order = "time_us DESC, incarnation DESC, sequence DESC"
    for series in series_in(archive, wanted):
        query = f"SELECT *, {HEADER} {_IN_RANGE} ORDER BY {order}"
        for number, *fields in archive.select(query, *series, *_range(wanted)):
            if not is_heading(reading := Reading(*fields)):
                yield number, reading
                break


def series_in(archive: Archive, wanted: Filter) -> list[tuple[str, str | None]]:
    """Each wanted pair of source and topic. It seeks from one to the next, and scans nothing."""

    def first(query: str, *values: object) -> str | None:
        found: str | None = archive.select(query, *values).fetchone()[0]
        return found

    pairs: list[tuple[str, str | None]] = []
    source = first("SELECT min(source) FROM readings")
    while source is not None:
        pairs.append((source, None))
        topic: str | None = ""
        query = "SELECT min(topic) FROM readings WHERE source = ? AND topic > ?"
        while topic := first(query, source, topic):
            pairs.append((source, topic))
        source = first("SELECT min(source) FROM readings WHERE source > ?", source)
    return [each for each in pairs if wanted.has_series(*each)]


def _range(wanted: Filter) -> tuple[int, int]:
    since_us, until_us = wanted.since_us, wanted.until_us
    return -(2**63) if since_us is None else since_us, 2**63 - 1 if until_us is None else until_us
