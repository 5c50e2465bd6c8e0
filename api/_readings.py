"""Validates the readings, topics and times that API callers pass, and converts them."""

import re
from collections.abc import Iterable, Mapping, Set
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any, Union

from anyk.common import limits
from anyk.common.data.parts import PART_MARK
from anyk.common.errors import InputError
from anyk.common.tables.moments import Moment, microseconds
from anyk.common.words import count

if TYPE_CHECKING:
    import numpy

Data = bytes | str | Iterable[bytes | str]
Time = Union[date, str, float, "numpy.datetime64"]
Times = Time | Iterable[Time]

_EPOCH = datetime.fromtimestamp(0, UTC)
_EARLIEST_US, _LATEST_US = microseconds(datetime.min), microseconds(datetime.max)
# Python would take some Unix times for ISO dates without their dashes.
_NUMERAL = re.compile(r"\d{9,}(\.\d*)?")


def as_bytes(data: Data) -> list[bytes]:
    """One reading or several. Text is stored as UTF-8."""
    # Iterating over a mapping or a DataFrame would give its names, and not its values.
    is_one = isinstance(data, str | bytes | bytearray | memoryview | Mapping)
    is_one |= hasattr(data, "columns")
    readings: list[object] = [*data] if isinstance(data, Iterable) and not is_one else [data]
    return list(map(_encoded, readings))


def as_topic(topic: str | None) -> str:
    if topic is not None and len(_encoded(as_text(topic, "a topic"))) > limits.TOPIC_BYTES:
        raise InputError(f"a topic is over the limit of {limits.TOPIC_BYTES:,} bytes")
    if topic and topic.startswith(PART_MARK):
        raise InputError("a topic cannot begin with NUL")
    return topic or ""


def as_times_us(time: Times, readings: int) -> list[int]:
    """One for each reading."""
    is_one = isinstance(time, str | bytes | Mapping | Set) or getattr(time, "ndim", 1) == 0
    if is_one or not isinstance(time, Iterable):
        return [_time_us(time, "time")] * readings
    # An endless iterator is too long, like any other.
    times = list(islice(time, readings + 1))
    if len(times) != readings:
        given = "more" if len(times) > readings else f"{len(times):,}"
        raise InputError(
            f"time has {given} for {count(readings, 'reading')}; give one time, or one for each"
        )
    return [_time_us(each, f"time[{index}]") for index, each in enumerate(times)]


def as_moment(bound: object, what: str) -> Moment | None:
    """A query's bound may be any time that a send takes. One without a zone stays without."""
    if bound is None or isinstance(bound, str | timedelta):
        return bound
    moment = _EPOCH + timedelta(microseconds=_time_us(bound, what))
    has_zone = isinstance(bound, Real | Decimal) or getattr(bound, "tzinfo", None)
    return moment if has_zone else moment.replace(tzinfo=None)


def as_text(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} is text, not {type(value).__name__}")
    return value


def _encoded(reading: object) -> bytes:
    if isinstance(reading, bytes | bytearray | memoryview):
        return bytes(reading)
    if not isinstance(reading, str):
        raise InputError(f"a reading is bytes or text, not {type(reading).__name__}; encode it")
    try:
        return reading.encode()
    except UnicodeEncodeError:
        raise InputError(f"{reading[:40]!r} is not valid Unicode; send it as bytes") from None


def _time_us(time: object, what: str) -> int:
    try:
        time_us = _converted(time)
    except OverflowError:
        time_us = _LATEST_US + 1
    except (TypeError, ValueError):
        kinds = "a datetime, ISO 8601 text or a number of Unix seconds"
        raise InputError(f"{what} is {time!r:.60}, which is not {kinds}") from None
    if time_us is None:
        raise InputError(f"{what} is missing ({time})")
    if not _EARLIEST_US <= time_us <= _LATEST_US:
        hint = "; a number is taken as seconds" if isinstance(time, Real) else ""
        raise InputError(f"{what} is outside the years 1 to 9999{hint}")
    return time_us


def _converted(time: Any) -> int | None:
    """None for a missing value. numpy's types are known by their `dtype`, to spare its import."""
    kind = getattr(getattr(time, "dtype", None), "kind", None)
    if isinstance(time, bool) or kind == "m":
        raise TypeError
    # NaT and NaN differ from themselves.
    if time is None or time != time:
        return None
    if kind == "M":
        # numpy wraps round where microseconds overflow.
        if abs(int(time.astype("datetime64[Y]").astype("int64"))) > 10_000:
            raise OverflowError
        return int(time.astype("datetime64[us]").astype("int64"))
    if isinstance(time, datetime):
        # pandas' own arithmetic is slow, and has a narrower range.
        if hasattr(time, "to_datetime64"):
            return _converted(time.to_datetime64())
        return microseconds(time)
    if isinstance(time, date):
        time = time.isoformat()
    if isinstance(time, str) and not _NUMERAL.fullmatch(time.strip()):
        return microseconds(datetime.fromisoformat(time.strip().upper()))
    if isinstance(time, Real | Decimal) or kind in ("i", "u", "f"):
        return round(Fraction(float(time)) * 10**6)
    raise TypeError
