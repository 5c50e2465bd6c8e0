"""A run of readings that is coded at once: its kinds, its times, and its columns."""

from collections import Counter
from itertools import chain, islice

from anyk.common import limits
from anyk.common.codes.segments.columns import read_column, write_column
from anyk.common.codes.segments.integers import (
    estimate_bits,
    read_indices,
    read_integers,
    write_integers,
)
from anyk.common.codes.segments.streams import Reader, Writer, require
from anyk.common.codes.segments.templates import MOST_COLUMNS, MOST_TOKENS, SLOT, Kind, cut
from anyk.common.codes.segments.texts import read_texts, write_texts
from anyk.common.data.samples import Samples
from anyk.common.errors import DamagedError

# Bounds the memory of both directions, since each token is an object for a while.
PIECE_BYTES = 256 * limits.KIB
_READING_BYTES = Samples([b""]).size_bytes


def write_piece(out: Writer, samples: Samples) -> None:
    kinds, kind_of_reading, columns = cut(samples.data, samples.topics)
    out.counts(len(samples), len(kinds), len(columns))
    _write_kinds(out, kinds, bool(samples.topics))
    write_integers(out, kind_of_reading)
    _write_times(out, samples)
    for column in columns:
        write_column(out, column)


def read_piece(source: Reader, has_topics: bool, most_bytes: int) -> tuple[Samples, int]:
    """The readings and their size, which is known to be allowed before they are put together."""
    count = source.count(most_bytes // _READING_BYTES)
    kind_count, width = source.count(count), source.count(MOST_COLUMNS)
    kinds = _read_kinds(source, kind_count, width, has_topics, most_bytes)
    kind_of_reading = read_indices(source, count, kind_count)
    size_bytes, lengths = count * _READING_BYTES, [0] * width
    for number, uses in Counter(kind_of_reading).items():
        topic, template, slots = kinds[number]
        size_bytes += uses * (len(topic.encode()) + len(template) - len(slots))
        for at in slots:
            lengths[at] += uses
    require(size_bytes <= most_bytes and sum(lengths) <= MOST_TOKENS, "it is too large")
    names = [kind.topic for kind in kinds]
    topics = list(map(names.__getitem__, kind_of_reading)) if has_topics else []
    times_us = _read_times(source, count, topics)
    columns = []
    for length in lengths:
        column = read_column(source, length, most_bytes - size_bytes)
        size_bytes += sum(map(len, column))
        require(size_bytes <= most_bytes, "it is too large")
        columns.append(iter(column))
    makers = [
        map(
            template.replace(b"%", b"%%").replace(SLOT, b"%b").__mod__,
            zip(*map(columns.__getitem__, slots), strict=False) if slots else iter(tuple, None),
        )
        for _, template, slots in kinds
    ]
    data = list(map(next, map(makers.__getitem__, kind_of_reading)))
    return Samples(data, times_us, topics), size_bytes


def _write_kinds(out: Writer, kinds: list[Kind], has_topics: bool) -> None:
    if has_topics:
        write_texts(out, [kind.topic.encode() for kind in kinds])
    write_texts(out, [kind.template for kind in kinds])
    write_integers(out, list(chain.from_iterable(kind.columns for kind in kinds)))


def _read_kinds(
    source: Reader, count: int, width: int, has_topics: bool, most_bytes: int
) -> list[Kind]:
    names = read_texts(source, count, most_bytes) if has_topics else [b""] * count
    templates = read_texts(source, count, most_bytes)
    slots = [template.count(SLOT) for template in templates]
    require(sum(slots) <= MOST_TOKENS, "it is too large")
    columns = iter(read_indices(source, sum(slots), width))
    try:
        return [
            Kind(name.decode(), template, tuple(islice(columns, length)))
            for name, template, length in zip(names, templates, slots, strict=True)
        ]
    except UnicodeDecodeError:
        raise DamagedError("a segment does not decompress: a topic is not UTF-8") from None


def _by_topic(topics: list[str]) -> list[int]:
    return sorted(range(len(topics)), key=topics.__getitem__)


def _write_times(out: Writer, samples: Samples) -> None:
    """Topics with a pace of their own are taken one after another, and bursts as they came."""
    sorted_us = list(map(samples.times_us.__getitem__, _by_topic(samples.topics)))
    is_sorted = bool(sorted_us) and estimate_bits(sorted_us) < estimate_bits(samples.times_us)
    out.counts(is_sorted)
    write_integers(out, sorted_us if is_sorted else samples.times_us)


def _read_times(source: Reader, count: int, topics: list[str]) -> list[int]:
    is_sorted, times_us = source.count(bool(topics)), read_integers(source, count)
    if is_sorted:
        return list(
            map(times_us.__getitem__, sorted(range(count), key=_by_topic(topics).__getitem__))
        )
    return times_us
