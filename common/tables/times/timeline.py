"""Gives the rows of a file their times.

Invariant: rows leave in the order in which they came, and none with a time that was guessed. From a
row whose time has several meanings on, rows are held back until those after it can tell.
"""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import groupby
from typing import NamedTuple

from anyk.common.errors import InputError
from anyk.common.tables.cells import PREAMBLE_ROWS, is_blank, is_remark, note_skipped
from anyk.common.tables.header import Header
from anyk.common.tables.headings import cells_of, is_title, is_value, is_wordy
from anyk.common.tables.lines import Reading
from anyk.common.tables.readings import refuse_json_list
from anyk.common.tables.text import OnBad, TextFile
from anyk.common.tables.times.columns import TimeColumns, TimeSetting
from anyk.common.tables.times.settling import likely_orders, repeated_hour
from anyk.common.tables.times.spellings import ORDERS, Written, parser_for
from anyk.common.tables.times.zones import WALL_EPOCH, instants_us, steady_offset_us

# The most rows that are held back, and how long a pipe's may wait.
HELD_ROWS, HELD_S = 250_000, 3.0
_NEIGHBOURS = 4
_MICROSECOND = timedelta(microseconds=1)

# A row and its time, in microseconds since 1970.
Timed = tuple[Reading, int]


class AmbiguousDatesError(InputError):
    """Nothing tells whether a file's dates have the day, the month or the year first."""


class _Held(NamedTuple):
    reading: Reading
    text: str
    written: Written
    zone: tzinfo


class Timeline:
    """One pass over one file. Headings are left out, and rows without a time go to `on_bad`."""

    def __init__(self, file: TextFile, setting: TimeSetting, on_bad: OnBad) -> None:
        self._file, self._setting, self._on_bad = file, setting, on_bad
        self._parse = parser_for(setting.format)
        self._header = Header()
        self._columns = TimeColumns(setting, self._header)
        # Indexes of the ORDERS in which all dates so far exist.
        self._orders = [at for at, name in enumerate(ORDERS) if name == setting.format] or [0, 1, 2]
        self._held: list[_Held] = []
        self._held_until_s = 0.0
        self._has_open_dates = False
        # The last times before those that are held.
        self._before: deque[Written] = deque(maxlen=2)
        # By source, the instants of its last few rows.
        self._recent: dict[str, list[int]] = defaultdict(list)
        self._has_rows = False
        # Lines above the first row that have no time and may be titles, each with its fault.
        self._early: list[tuple[int, str, str]] = []
        self._skipped: list[int] = []
        # For dates in ISO 8601 that need no thought, what a clock showed as 1970 began in UTC.
        self._origins: dict[str, datetime] = {}

    def rows(self, readings: Iterable[Reading]) -> Iterator[Timed]:
        origins, from_iso = self._origins, datetime.fromisoformat
        header, separator, first, last, splits = None, None, 0, 0, 0
        for reading in readings:
            # Most files have ISO 8601, and this is several times as fast as the general way.
            if reading[3] is header and '"' not in (text := reading[1]) and text[0] != "#":
                try:
                    cells = text.split(separator, splits)
                    stamp = cells[first] if first == last else f"{cells[first]} {cells[last]}"
                    is_iso = stamp[13:17:3] == "::"
                    time_us = (from_iso(stamp) - origins[stamp[:11]]) // _MICROSECOND
                except (LookupError, ValueError, TypeError):
                    is_iso = False
                if is_iso:
                    yield reading, time_us
                    continue
            yield from self._any_row(reading)
            indexes, header = self._columns.indexes, None
            if origins and not self._held and self._header.separator and 0 < len(indexes) < 3:
                header, separator = self._header, self._header.separator.strip(" ") or None
                first, last, splits = indexes[0], indexes[-1], max(indexes) + 1
        yield from self._released()
        self._judge_early(None)
        note_skipped(self._file, sorted(self._skipped))

    def _any_row(self, reading: Reading) -> Iterator[Timed]:
        line, row, _, header, is_heading = reading
        if header is not self._header:
            self._adopt(header)
        if is_heading or is_remark(row):
            self._skip(line)
        elif (each := self._read(reading)) is not None:
            if not self._held and (time_us := self._plain_time_us(each)) is not None:
                yield reading, time_us
                return
            if not self._held:
                self._held_until_s = time.monotonic() + HELD_S
            self._held.append(each)
            self._has_open_dates |= self._only_day(each.written) is None
            if self._has_heard_enough(each):
                yield from self._released()
        if self._held and (
            len(self._held) >= HELD_ROWS or not self._file.goes_on(line, self._held_until_s)
        ):
            yield from self._released()

    def _adopt(self, header: Header) -> None:
        self._header, self._columns = header, TimeColumns(self._setting, header)
        self._origins.clear()
        self._orders = [
            order for order in self._orders if ORDERS[order] == self._columns.order
        ] or self._orders
        zone, given = self._columns.zone, self._setting.zone
        note = f"{self._file.name}: its header says that its times are in {zone}, not {given}."
        if zone and given not in (UTC, zone) and note not in self._file.notes:
            self._file.notes.append(note)

    def _read(self, reading: Reading) -> _Held | None:
        line, row = reading[:2]
        text = ""
        try:
            text = self._columns.text_in(row)
            written = self._parse(text)
            if not (orders := [at for at in self._orders if written.days[at] is not None]):
                raise ValueError(f"is no date in this file's order, {ORDERS[self._orders[0]]}")
        except ValueError as error:
            self._refuse(line, row, f"{text[:60]!r} {error}" if text else str(error))
            return None
        self._orders = orders
        if not self._has_rows:
            self._has_rows = True
            self._judge_early(row)
            self._check_for_clock(line, row, text, written)
        return _Held(reading, text, written, self._columns.zone or self._setting.zone)

    def _refuse(self, line: int, row: str, fault: str) -> None:
        if is_blank(row):
            return
        is_json = row.lstrip().startswith("{")
        if not self._has_rows:
            refuse_json_list(self._file, row)
        if self._has_rows:
            self._on_bad(f"{self._file.place(line)}: {fault}")
        elif self._columns.obstacle and not is_json and (self._header.names or _is_valued(row)):
            raise InputError(f"{self._file.name}: {fault}")
        elif is_json or _is_valued(row) or len(self._early) >= PREAMBLE_ROWS:
            self._on_bad(f"{self._file.place(line)}: {fault}")
        else:
            self._early.append((line, row, fault))

    def _judge_early(self, row: str | None) -> None:
        early, self._early = self._early, []
        for line, text, fault in early:
            if is_title(text, row) if row else is_wordy(early[-1][1]):
                self._skip(line)
            else:
                self._on_bad(f"{self._file.place(line)}: {fault}")

    def _check_for_clock(self, line: int, row: str, text: str, written: Written) -> None:
        """Or else every reading would silently get the time of midnight."""
        if not written.has_clock and (column := self._columns.clock_beside(row)):
            raise InputError(
                f"{self._file.place(line)}: {text!r} is only a date, and column {column} has a "
                f"time of day; give --time {column - 1},{column}, or a --time-format pattern"
            )

    def _skip(self, line: int) -> None:
        if len(self._skipped) < PREAMBLE_ROWS:
            self._skipped.append(line)

    def _only_day(self, written: Written) -> int | None:
        day, *others = {written.days[order] for order in self._orders}
        return None if others else day

    def _has_heard_enough(self, last: _Held) -> bool:
        """Whether the order of dates is known, and any clock change is well past."""
        if self._has_open_dates and self._orders[1:]:
            return False
        return steady_offset_us(last.zone, self._only_day(last.written) or 0) is not None

    def _plain_time_us(self, each: _Held) -> int | None:
        """None unless it has just one meaning."""
        written, text = each.written, each.text
        if (day := self._only_day(written)) is None:
            return None
        instants = instants_us(written, day, each.zone)
        if len(instants) != 1:
            return None
        self._before.append(written)
        if written.offset_us is None:
            self._remember(each.reading[2], instants[0])
        if text[4:8:3] == "--" and self._setting.format in (None, *ORDERS):
            self._note_origin(each, day)
        return instants[0]

    def _note_origin(self, each: _Held, day: int) -> None:
        if len(self._origins) > 10_000:
            self._origins.clear()
        # With spaces, AM, PM or an offset may be in a further cell, which the fast way misses.
        if self._header.separator == " " and each.text.count(" ") >= len(self._columns.indexes):
            return
        if each.written.offset_us is not None:
            self._origins[each.text[:11]] = WALL_EPOCH.replace(tzinfo=UTC)
        elif (offset_us := steady_offset_us(each.zone, day)) is not None:
            self._origins[each.text[:11]] = WALL_EPOCH + offset_us * _MICROSECOND

    def _remember(self, source: str, time_us: int) -> None:
        recent = self._recent[source]
        if time_us not in recent[-1:]:
            recent[:] = [*recent[1 - _NEIGHBOURS :], time_us]

    def _released(self) -> Iterator[Timed]:
        held, self._held, self._has_open_dates = self._held, [], False
        if not held:
            return
        order = self._settled_order(held)
        meanings = [instants_us(e.written, e.written.days[order] or 0, e.zone) for e in held]
        by_source = defaultdict(list)
        for at, each in enumerate(held):
            if meanings[at]:
                by_source[each.reading[2]].append(at)
        for source, places in by_source.items():
            self._settle_hours(source, places, meanings)
        for each, instants in zip(held, meanings, strict=True):
            if len(instants) == 1:
                yield each.reading, instants[0]
                continue
            cause = "comes twice" if instants else "does not exist"
            doubt = ", and the rows around it do not tell which it is" if instants else ""
            self._on_bad(
                f"{self._file.place(each.reading[0])}: {each.text!r} {cause} in {each.zone}, where "
                f"the clocks change then{doubt}. If the logger's clock did not change, give "
                "--timezone its offset, such as +01:00"
            )

    def _settled_order(self, held: list[_Held]) -> int:
        if self._orders[1:]:
            times = [*self._before, *(each.written for each in held)]
            self._orders = likely_orders(times, self._orders, self._file.written_us())
        for each in held if self._orders[1:] else ():
            days = {each.written.days[order] or 0: ORDERS[order] for order in self._orders[::-1]}
            if len(days) > 1:
                choices = " or ".join(
                    f"{name} for {WALL_EPOCH + timedelta(day):%d %B %Y}".replace(" 0", " ")
                    for day, name in reversed(days.items())
                )
                raise AmbiguousDatesError(
                    f"{self._file.place(each.reading[0])}: {each.text!r} can be read in several "
                    f"ways, and the other rows do not tell which. Give --time-format {choices}"
                )
        return self._orders[0]

    def _settle_hours(
        self, source: str, places: list[int], meanings: list[tuple[int, ...]]
    ) -> None:
        """Leaves one meaning to each of a source's rows, where that can be done."""
        runs = [list(run) for _, run in groupby(places, lambda at: len(meanings[at]))]
        for run, following in zip(runs, [*runs[1:], []], strict=True):
            if len(first := meanings[run[0]]) == 2:
                found = repeated_hour(
                    self._recent[source],
                    [meanings[at][0] for at in run],
                    [meanings[at][0] for at in following[:_NEIGHBOURS]],
                    first[1] - first[0],
                    self._file.written_us(),
                )
                if found is None:
                    continue
                for at, time_us in zip(run, found, strict=True):
                    meanings[at] = (time_us,)
            for at in run[-_NEIGHBOURS:]:
                self._remember(source, meanings[at][0])


def _is_valued(row: str) -> bool:
    return is_value(cells_of(row)[0])
