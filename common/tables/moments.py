"""A moment as a user gives it: a date and time, or an age."""

from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from anyk.common.errors import InputError
from anyk.common.units import parse_duration

Moment = str | datetime | timedelta
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def microseconds(moment: datetime, zone: tzinfo = UTC) -> int:
    """Since 1970. `zone` is for a moment that has none."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - _EPOCH) // _MICROSECOND


def moment_us(moment: Moment, now_us: int, zone: tzinfo = UTC) -> int:
    """From ISO 8601, an age such as `2h`, a datetime, or a timedelta for an age."""
    if isinstance(moment, datetime):
        return microseconds(moment, zone)
    if isinstance(moment, timedelta):
        return _before(now_us, abs(moment).total_seconds())
    text = moment.strip() if isinstance(moment, str) else ""
    try:
        # A bare number could be a year, a Unix time or an age, so an age needs its unit.
        if text[-1:].isalpha() and text[-1] not in "zZ":
            return _before(now_us, parse_duration(text.removeprefix("-")))
        return microseconds(datetime.fromisoformat(text.upper()), zone)
    except ValueError:
        examples = "2026-03-01, 2026-03-01T18:30+01:00 or an age such as 2h"
        raise InputError(f"{moment!r} is not a time such as {examples}") from None


def zone_named(name: str) -> tzinfo:
    """A name from the time zone database, or an offset such as +02:00."""
    try:
        if name.upper() in ("UTC", "Z"):
            return UTC
        if name.startswith(("+", "-")):
            return datetime.fromisoformat(f"2000-01-01T00:00{name}").tzinfo or UTC
        return ZoneInfo(name)
    # Python looks for each level of an unknown name in a package of its own.
    except (ValueError, KeyError, OSError, RecursionError):
        examples = "UTC, Europe/Rome or +02:00"
        raise InputError(f"{name!r} is not a time zone such as {examples}") from None


def _before(now_us: int, age_s: float) -> int:
    return max(-(2**62), now_us - round(age_s * 1e6))
