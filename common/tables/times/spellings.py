"""One time as a logger writes it. Nothing is guessed here: a date keeps all of its meanings."""

import re
import time
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache, partial
from typing import NamedTuple

from anyk.common.errors import InputError
from anyk.common.tables.moments import microseconds

SECOND_US = 1_000_000
DAY_US = 86_400 * SECOND_US
ORDERS = ("dmy", "mdy", "ymd")

# Days since 1970 in each of the ORDERS, or None where that order gives no date.
Days = tuple[int | None, ...]


class Written(NamedTuple):
    """What a text says of a time. A Unix time is all clock, on day 0."""

    days: Days
    clock_us: int
    # From UTC, if the text says.
    offset_us: int | None
    has_clock: bool = True


# Raises ValueError, with words that can follow the text in a message.
Parser = Callable[[str], Written]

_UNIX_US = {"unix": Decimal(SECOND_US), "unix_ms": Decimal(1000), "unix_us": Decimal(1)}
_UNIX_US["unix_ns"] = Decimal("0.001")
# 1990 to 2100. Within these years, a number's size tells its unit, and a counter is no time.
_UNIX_FROM_US, _UNIX_TO_US = 631_152_000 * SECOND_US, 4_102_444_800 * SECOND_US
# So that a time in any zone is within the years 1 to 9999.
_YEARS = range(1000, 9999)
_LONGEST_CHARACTERS = 100
_SPREADSHEET_1970 = 25_569
_FIRST_DAY = date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
# Those of RFC 2822, and Europe's. Most other abbreviations have several meanings.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<date>\d{8}|\d{4}:\d\d:\d\d"
    r"|\d{1,4}(?:[-/.]|\. )\d\d?(?:[-/.]|\. )(?:\d{4}|\d\d?)\.?|\d{4} \d\d? \d\d?"
    r"|\d{1,4}(?:st|nd|rd|th|\.)?[-/ ]?[a-z]{3,9}\.?,?[-/ ]?(?:\d{4}|\d\d?)"
    r"|[a-z]{3,9}\.?[-/ ]\d\d?(?:st|nd|rd|th)?(?:, ?|[-/ ])(?:\d{4}|\d\d))"
)
_CLOCK = (
    r"(?P<hour>\d\d?(?!\d)|\d\d)"
    r"(?:(?P<mark>[:.h-]|(?=\d\d))(?P<minute>\d\d)"
    r"(?:(?P=mark)(?P<second>\d\d)(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{3}))?)?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>[a-z]{1,4})??(?P<offset> ?[+-]\d\d?(?::?\d\d)?)?)"
    r"(?: \([a-z ]+\)|\[[a-z_/]+\]|(?<=\d{4}) [a-z]{3,5})?"
)
_DATE_FIRST = re.compile(rf"{_DATE}(?:(?:,? (?:at |- )?|[t_:,-]){_CLOCK})?", re.ASCII).fullmatch
_CLOCK_FIRST = re.compile(rf"{_CLOCK},? {_DATE}", re.ASCII).fullmatch
# As `date` and C's ctime print it, with the year last.
_YEAR_LAST = re.compile(r"(.*[a-z] \d\d?) (\d\d?:.*) (\d{4})").fullmatch
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6}(?:[.,]\d+)?)?(z|[+-][\d:]+)?").fullmatch
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d*)?(?:e\+?\d\d?)?", re.ASCII).fullmatch
_NO_TIME = "is not a time such as 2026-03-01 18:30:00 or 1772389800"


def parser_for(time_format: str | None) -> Parser:
    """For no format, one of the ORDERS, a unit of Unix time, "excel", or a pattern for strptime."""
    if time_format is None or time_format in ORDERS:
        return _usual
    if time_format == "excel":
        return _spreadsheet_days
    if time_format in _UNIX_US:
        return partial(_unix_in, _UNIX_US[time_format])
    try:
        model = datetime.fromisoformat("2001-02-03T04:05+00:00")
        is_dated = datetime.strptime(model.strftime(time_format), time_format).year == model.year
    except (ValueError, re.error):
        is_dated = False
    if not is_dated:
        raise InputError(
            f"{time_format!r} is not a time format: give {', '.join([*ORDERS, *_UNIX_US])}, "
            "excel, or a pattern with a year, such as '%d/%m/%Y %H:%M'"
        )
    return partial(_by_pattern, time_format)


def offset_us(text: str) -> int:
    """From +2, +0200 or +02:00."""
    digits = text.strip()[1:].replace(":", "")
    hours, minutes = (int(digits), 0) if len(digits) < 3 else divmod(int(digits), 100)
    if hours > 14 or minutes > 59:
        raise ValueError("has an offset that no time zone has")
    return (-60 if "-" in text else 60) * (60 * hours + minutes) * SECOND_US


def _usual(text: str) -> Written:
    text = " ".join(text.lower().replace("\u2212", "-").split()).strip("'\"").removeprefix("[")
    if len(text) > _LONGEST_CHARACTERS:
        raise ValueError(_NO_TIME)
    if "[" not in text:
        text = text.removesuffix("]")
    if compact := _COMPACT(text):
        text = f"{compact[1]}t{compact[2]}{compact[3] or ''}" if compact[2] else text
    elif _NUMBER(text):
        return _unix(text)
    found = _DATE_FIRST(text) or _CLOCK_FIRST(text)
    if not found and (parts := _YEAR_LAST(text)):
        found = _DATE_FIRST(parts.expand(r"\1 \3 \2"))
    if not found:
        raise ValueError(_NO_TIME)
    days = _days(found["date"])
    if found["hour"] is None:
        return Written(days, 0, None, has_clock=False)
    return Written(days, _clock_us(found), _zone_us(found["zone"], found["offset"]))


@lru_cache(256)
def _days(text: str) -> Days:
    words = re.findall(r"\d+|[a-z]{3,}", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text))
    first, second, third = words if words[1:] else (text[:4], text[4:6], text[6:])
    if first.isalpha():
        days = [_day(third, first, second)] * 3
    elif len(first) == 4:
        days = [_day(first, second, third)] * 3
    elif second.isalpha():
        days = [_day(third, second, first)] * 3
    else:
        days = [_day(third, second, first), _day(third, first, second), _day(first, second, third)]
    if days == [None] * 3:
        raise ValueError("has a date that no calendar has")
    return tuple(days)


def _day(year: str, month: str, day: str) -> int | None:
    number = int(year)
    if len(year) == 2:
        # As POSIX has it.
        number += 1900 if number >= 69 else 2000
    try:
        found = date(number, _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return found.toordinal() - _FIRST_DAY if number in _YEARS else None


def _clock_us(found: re.Match[str]) -> int:
    hour, minute, second = int(found["hour"]), int(found["minute"] or 0), int(found["second"] or 0)
    fraction_us = int((found["fraction"] or found["milli"] or "")[:6].ljust(6, "0"))
    is_possible = minute < 60 and (second < 60 or (minute, second) == (59, 60))
    if half := found["half"]:
        is_possible &= hour <= 12 or (half == "p" and hour < 24)
        hour = hour % 12 + (12 if half == "p" else 0)
    if not is_possible or (hour, minute, second, fraction_us) > (24, 0, 0, 0):
        raise ValueError("has a time of day that no clock shows")
    return (3600 * hour + 60 * minute + second) * SECOND_US + fraction_us


def _zone_us(name: str | None, offset: str | None) -> int | None:
    if name and name not in _ZONE_HOURS:
        raise ValueError(f"has the unknown time zone {name.upper()}")
    if offset:
        return offset_us(offset)
    return _ZONE_HOURS[name] * 3600 * SECOND_US if name else None


def _unix(text: str) -> Written:
    number = Decimal(text.replace(",", "."))
    for unit_us in _UNIX_US.values():
        if _UNIX_FROM_US <= (time_us := int(number * unit_us)) < _UNIX_TO_US:
            if "e" in text and unit_us.scaleb(int(number.as_tuple().exponent)) > 100 * SECOND_US:
                raise ValueError("is a Unix time that has lost its last digits")
            if len(text) == 10 and time_us > time.time_ns() // 1000 + 366 * DAY_US:
                raise ValueError("is years ahead as a Unix time, and may be a date run together")
            return Written((0, 0, 0), time_us, 0)
    if _SPREADSHEET_1970 < number < 2 * _SPREADSHEET_1970:
        raise ValueError(f"{_NO_TIME}; for a spreadsheet's count of days, the time format is excel")
    raise ValueError(_NO_TIME)


def _unix_in(unit_us: Decimal, text: str) -> Written:
    if len(text) <= _LONGEST_CHARACTERS and _NUMBER(text := text.strip().lower()):
        time_us = int(Decimal(text.replace(",", ".")) * unit_us)
        if 1970 + time_us // (365 * DAY_US) in _YEARS:
            return Written((0, 0, 0), time_us, 0)
    raise ValueError("is not a Unix time in that unit")


def _spreadsheet_days(text: str) -> Written:
    """To the millisecond, since further digits are a float's rounding."""
    if not re.fullmatch(r"\d{5}([.,]\d{1,30})?", text := text.strip()):
        raise ValueError("is not a spreadsheet's count of days")
    days = Decimal(text.replace(",", ".")) - _SPREADSHEET_1970
    day, clock_us = divmod(round(days * DAY_US / 1000) * 1000, DAY_US)
    return Written((day,) * 3, clock_us, None)


def _by_pattern(pattern: str, text: str) -> Written:
    try:
        moment = datetime.strptime(text.strip(), pattern)
    except ValueError:
        moment = None
    if moment is None or moment.year not in _YEARS:
        raise ValueError(f"is not a time in the format {pattern!r}")
    day, clock_us = divmod(microseconds(moment), DAY_US)
    return Written((day,) * 3, clock_us, 0 if moment.tzinfo else None)
