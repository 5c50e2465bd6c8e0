"""Readings as InfluxDB's line protocol, in the subset that its versions and VictoriaMetrics share.

A field's key decides its type, so no reading can conflict with another: a key that ends in `_text`
holds a string, and any other a float.
"""

import re
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from anyk.collector.export.fields import distinct, fields_of, units_of
from anyk.common.data.packets import Reading
from anyk.common.tables.values import Value, value_of

MEASUREMENT = "reading"

_TEXT = "_text"
_RESERVED = "time", "source", "topic", "unit"
# InfluxDB documents 64 KB. This is a multiple of four, so that base64 which is cut still decodes.
_STRING_BYTES = 64_000
_KEY_CHARACTERS = 256
_EXACT_INTEGER = 2**53
_MILLISECOND_NS = 10**6
# InfluxDB's range, in whole milliseconds, so that a tie's offset fits too.
_LIMIT_NS = (2**63 - 2) // _MILLISECOND_NS * _MILLISECOND_NS
_REMEMBERED_TIMES = 50_000
# What has no escape, or none on which the servers agree, and a % that would look like one of these.
_UNSPELLABLE = r"""[\x00-\x1f\x7f] | \\(?=[\\,=\ "\x00-\x1f\x7f]|\Z) | %(?=[0-9A-Fa-f]{2})"""
_IN_TAGS = re.compile(_UNSPELLABLE, re.VERBOSE)
_IN_KEYS = re.compile(f'{_UNSPELLABLE} | "', re.VERBOSE)
_NAME_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})
# VictoriaMetrics would take what follows a real line break for a line of its own.
_STRING_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n", "\r": r"\r"})

# Gives the first reading to have come with this one's source, topic and time.
FirstAt = Callable[[Reading], Reading]


class Point(NamedTuple):
    """One line. Its names are as a server will store them."""

    tags: dict[str, str]
    fields: dict[str, float | str]
    time_ns: int

    def line(self) -> bytes:
        tags = "".join(f",{key}={_escaped(value)}" for key, value in self.tags.items())
        fields = ",".join(f"{_escaped(key)}={_spelt(x)}" for key, x in self.fields.items())
        return f"{MEASUREMENT}{tags} {fields} {self.time_ns}\n".encode()


class RecentFirsts:
    """A `FirstAt` for a stream of readings, which remembers the times that it saw last."""

    def __init__(self) -> None:
        self._firsts: OrderedDict[tuple[str, str | None, int], Reading] = OrderedDict()

    def __call__(self, reading: Reading) -> Reading:
        key = reading.source, reading.topic, reading.time_us
        if key not in self._firsts:
            name = reading.source, reading.incarnation, reading.sequence
            self._firsts[key] = Reading(*name, reading.time_us, reading.topic, b"")
            if len(self._firsts) > _REMEMBERED_TIMES:
                self._firsts.popitem(last=False)
        self._firsts.move_to_end(key)
        return self._firsts[key]


# Of the process, since a tie may span batches, and a follower opens its output anew for each.
recent_firsts = RecentFirsts()


def encode(readings: list[Reading], first_at: FirstAt = recent_firsts) -> bytes:
    """It leaves out the readings whose time no server can hold."""
    points = (point for reading in readings for point in points_of(reading, first_at))
    return b"".join(point.line() for point in points if is_in_range(point))


def is_in_range(point: Point) -> bool:
    return abs(point.time_ns) < _LIMIT_NS


def points_of(reading: Reading, first_at: FirstAt) -> list[Point]:
    """One for each unit among its fields. None for a heading, or if it has no value."""
    values, units = fields_of(reading), units_of(reading)
    by_unit: dict[str, dict[str, float | str]] = {}
    for key, (name, value) in zip(_keys(tuple(values)), values.items(), strict=True):
        for ending, typed in _typed(name, value):
            by_unit.setdefault(units.get(name, ""), {})[key + ending] = typed
    if not by_unit:
        return []
    time_ns = reading.time_us * 1000 + _offset_ns(reading, first_at(reading))
    return [Point(_tags(reading, unit), fields, time_ns) for unit, fields in by_unit.items()]


def _offset_ns(reading: Reading, first: Reading) -> int:
    """Keeps a tie from overwriting the first. It follows from the name, so a resend repeats it."""
    if (reading.incarnation, reading.sequence) == (first.incarnation, first.sequence):
        return 0
    # Each incarnation counts from 0, so it starts at a place of its own.
    start = (reading.incarnation - first.incarnation) * 618_033
    return 1 + (start + reading.sequence - first.sequence - 1) % (_MILLISECOND_NS - 1)


def _tags(reading: Reading, unit: str) -> dict[str, str]:
    tags = {"source": reading.source, "topic": reading.topic, "unit": unit}
    return {key: _IN_TAGS.sub(_as_in_a_url, value) for key, value in tags.items() if value}


@lru_cache(maxsize=256)
def _keys(names: tuple[str, ...]) -> tuple[str, ...]:
    def key_of(name: str) -> str:
        key = _IN_KEYS.sub(_as_in_a_url, name[:_KEY_CHARACTERS])
        # InfluxDB keeps the keys that start with an underscore for itself.
        key = f"field{key}" if key.startswith("_") else key
        return f"{key}_" if key in _RESERVED or key.endswith(_TEXT) else key

    return distinct(list(map(key_of, names)))


def _typed(name: str, value: Value) -> Iterator[tuple[str, float | str]]:
    """Each with the ending of its key."""
    # Many devices put their numbers between quotes.
    if isinstance(value, str) and name != "base64":
        value = value if isinstance(read := value_of(value), str) else read
    if isinstance(value, str):
        yield _TEXT, value.encode()[:_STRING_BYTES].decode(errors="ignore")
    elif value is not None:
        if abs(value) <= sys.float_info.max:
            yield "", float(value)
        if isinstance(value, int) and abs(value) > _EXACT_INTEGER:
            yield _TEXT, str(value)


def _as_in_a_url(match: re.Match[str]) -> str:
    return f"%{ord(match[0]):02X}"


def _escaped(name: str) -> str:
    return name.translate(_NAME_ESCAPES)


def _spelt(value: float | str) -> str:
    if isinstance(value, str):
        return f'"{value.translate(_STRING_ESCAPES)}"'
    return repr(value).removesuffix(".0")
