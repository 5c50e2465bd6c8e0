"""Files of readings. Rows are kept as typed; all that is parsed is their source and header."""

import re
import time
from collections.abc import Collection, Iterator
from itertools import chain

from anyk.common.errors import InputError
from anyk.common.tables.cells import PREAMBLE_ROWS, Rows, is_remark, note_skipped
from anyk.common.tables.cut_rows import is_sum, whole_blocks
from anyk.common.tables.fields import json_value
from anyk.common.tables.header import Header
from anyk.common.tables.headings import (
    Found,
    HeaderInForce,
    belongs_to_header,
    cells_of,
    find_header,
    is_title,
    is_value,
    is_wordy,
    only_column_named,
)
from anyk.common.tables.lines import Lines, Reading
from anyk.common.tables.splitting import folded, separators_of, split
from anyk.common.tables.text import Block, OnBad, TextFile, refuse

_SILENCE_S = 1.0
_MOST_IDS = 10_000
_Row = tuple[int, str]
_JSON_LIST = re.compile(r"\s*\[\s*(\{|$)")


class Ids:
    """Finds an id also after a spreadsheet has made 7 into 7.0 or 07, or changed its case."""

    def __init__(self, ids: Collection[str]) -> None:
        self.exact = set(ids)
        self._loose: dict[str, str | None] = {}
        for name in ids:
            self._loose[_loosely(name)] = None if _loosely(name) in self._loose else name

    def find(self, cell: str) -> str | None:
        for spelling in (cell, cell.strip()):
            if spelling in self.exact:
                return spelling
        return self._loose.get(_loosely(cell))


def _loosely(name: str) -> str:
    whole = re.fullmatch(r"(\d+)(\.0+|,00?)?", name.strip())
    return (whole[1].lstrip("0") or "0") if whole else folded(name)


def read_rows(
    file: TextFile,
    by: str | None,
    sources: Collection[str],
    on_bad: OnBad | None = None,
    *,
    stores_headings: bool = True,
    expects_strangers: bool = False,
) -> Iterator[Reading]:
    """`by` is a header's name, a JSON key or a column number from 1. Without it, rows are lines,
    unless headings are not stored: then a quoted field may have line breaks.

    Spoilt lines go to `on_bad`, or else raise InputError. With `expects_strangers`, a pipe does
    not wait for a row that names one of the `sources`.
    """
    on_bad = on_bad or refuse
    blocks = whole_blocks(file, on_bad)
    if by is None:
        if not stores_headings:
            blocks = (_with_rows_joined(file, block, on_bad) for block in blocks)
        return Lines(file, notes_headings=stores_headings).readings(blocks)
    table = _Table(file, Rows(file, blocks, on_bad), by, Ids(sources), on_bad, expects_strangers)
    # Nothing is read until a row is asked for, since a pipe may block.
    readings = chain.from_iterable(map(_Table.readings, [table]))
    return readings if file.size_bytes is None else _without_sum(file, readings)


def _without_sum(file: TextFile, readings: Iterator[Reading]) -> Iterator[Reading]:
    """The sum of a column of ids is nobody's id."""
    above = last = None
    for reading in readings:
        if last:
            yield last
        above, last = last, reading
    if above and last and is_sum(last[1], above[1]):
        file.notes.append(f"Left out {file.place(last[0])}.")
    elif last:
        yield last


def refuse_json_list(file: TextFile, first_line: str) -> None:
    if _JSON_LIST.match(first_line):
        raise InputError(
            f"{file.name} is a JSON list; put each reading on a line of its own, "
            "as `jq -c '.[]'` does"
        )


def _with_rows_joined(file: TextFile, block: Block, on_bad: OnBad) -> Block:
    """A row with a quoted line break takes the place of its first line, and the rest are empty."""
    if not any(line.count('"') % 2 and line[0] != "{" for line in block.lines):
        return block
    rows = dict(iter(Rows(file, [block], on_bad)))
    return block._replace(lines=[rows.get(block.first + at, "") for at in range(len(block.lines))])


class _Table:
    """Settles the layout at the first row that names a known source, so a pipe never waits.

    It is settled again below each header of files that were joined.
    """

    def __init__(
        self, file: TextFile, rows: Rows, by: str, ids: Ids, on_bad: OnBad, expects_strangers: bool
    ) -> None:
        self._expects_strangers = expects_strangers
        self._file = file
        self._rows = rows
        self._by = by
        self._ids = ids
        self._on_bad = on_bad
        is_numbered = by.isascii() and by.isdigit()
        if is_numbered and not 1 <= int(by[:9]) <= 100_000:
            raise InputError(f"columns are numbered from 1, so --by {by} names none")
        self._name = None if is_numbered else by
        # Where the ids may be, the likeliest last.
        self._columns = [int(by) - 1] if is_numbered else []
        self._header_line = 0
        self._separator, self._column, self._width = "", 0, 0
        self._in_force = HeaderInForce()
        # What the first header calls the column of ids.
        self._id_name = ""
        # Why the rows under the present header cannot be given a source.
        self._obstacle = ""
        # Lines that are no rows, until the next row shows whether they are its headings.
        self._held: list[_Row] = []
        self._headings: list[str] = []
        self._skipped: list[int] = []

    def readings(self) -> Iterator[Reading]:
        rows = iter(self._rows)
        if self._file.size_bytes is None:
            self._rows.is_row = lambda text: bool(self._layout_of(text))
        for line, text in rows:
            # A pipe may be joined in the middle of an object, so JSON need not start at line 1.
            if self._name and _json_object(text) is not None and not self._is_among_titles(text):
                return self._json_readings(chain(self._held, [(line, text)], rows))
            if self._name and not self._held:
                refuse_json_list(self._file, text)
            if layout := self._layout_of(text):
                return self._read(chain([(line, text)], rows), (line, text), *layout)
            self._held.append((line, text))
            self._look_for_header(line, text)
            if len(self._held) == PREAMBLE_ROWS or self._is_last_for_now(line, text):
                break
        if not self._held:
            return iter(())
        if not self._columns:
            raise InputError(
                f"{self._file.name} has no column {self._by!r}; it starts "
                f"{self._held[0][1][:80]!r}. Give --by a name from its header, or a number"
            )
        model = self._held[-1]
        return self._read(rows, model, separators_of(model[1])[0], self._columns[-1])

    def _is_last_for_now(self, line: int, text: str) -> bool:
        """Whether this looks like a stranger's row, and the pipe then falls silent."""
        if not (self._expects_strangers and self._columns) or line == self._header_line:
            return False
        return not (is_wordy(text) or self._file.goes_on(line, time.monotonic() + _SILENCE_S))

    def _is_among_titles(self, record: str) -> bool:
        """A table may have its settings in JSON among its titles."""
        keys = map(folded, _json_object(record) or ())
        return bool(self._held) and folded(self._by) not in keys

    def _layout_of(self, text: str) -> tuple[str, int] | None:
        separators = separators_of(text)
        for column in reversed(self._columns):
            for separator in separators:
                cells = split(text, separator)
                if column < len(cells) and self._ids.find(cells[column]):
                    return separator, column
                # A row that plainly has tabs or semicolons is not split at spaces in its cells.
                if separator in "\t;" and column < len(cells):
                    break
        return None

    def _look_for_header(self, line: int, text: str) -> None:
        for separator in separators_of(text) if self._name else ():
            try:
                column = only_column_named(self._by, split(text.removeprefix("# "), separator))
            except ValueError:
                raise InputError(f"{self._file.place(line)}: {self._several()}") from None
            if column is not None:
                self._columns.append(column)
                self._header_line = line
                return

    def _several(self) -> str:
        return f"several columns are called {self._by!r}; give --by the number of the right one"

    def _read(
        self, rows: Iterator[_Row], model: _Row, separator: str, column: int
    ) -> Iterator[Reading]:
        early = self._start(model, separator, column)
        exact, in_force, held = set(self._ids.exact), self._in_force, self._held
        header, telltale, width, has_rows = in_force.header, in_force.telltale, self._width, False
        plain = separator.strip(" ") or None
        for line, text in chain(early, rows):
            cells = text.split(plain)
            if len(cells) != width or '"' in text:
                cells = split(text, separator, width)
            if len(cells) == width and cells[column] in exact and telltale not in text:
                has_rows = True
                yield line, text, cells[column], header, False
                continue
            for reading in self._unusual(line, text):
                has_rows = True
                yield reading
                # So that a stranger's further rows take the quick way.
                is_named = self._expects_strangers and reading[0] == line and reading[2]
                if is_named and len(exact) < _MOST_IDS and not is_wordy(text):
                    exact.add(reading[2])
            header, telltale = in_force.header, in_force.telltale
            separator, column = self._separator, self._column
            plain = separator.strip(" ") or None
            # No row has this width, so the next one comes here too.
            width = -1 if held or self._obstacle else self._width
        yield from self._released()
        note_skipped(self._file, self._skipped)
        if not has_rows:
            self._file.notes.append(f"{self._file.name} has no readings.")

    def _start(self, model: _Row, separator: str, column: int) -> list[_Row]:
        """Returns the early rows of unknown sources, which must be reported."""
        cells = split(model[1], separator)
        early = [
            row
            for row in self._held
            if row[0] > self._header_line and self._is_like(cells, *row, separator)
        ]
        headings = [row for row in self._held if row not in early]
        self._held.clear()
        self._headings = [text for _, text in headings]
        note_skipped(self._file, [line for line, _ in headings])
        found = find_header(self._headings, model[1], by=self._name)
        is_agreed = found and found.header.separator in (separator, "")
        header = found.header if found and is_agreed else Header(separator=separator)
        self._id_name = "".join(header.names[column : column + 1])
        self._settle(header, model, separator, column)
        self._rows.is_row = self._is_row
        return early

    def _settle(self, header: Header, model: _Row, separator: str, column: int) -> None:
        self._rows.separator = self._separator = separator
        self._column = column
        self._width = max(len(split(model[1], separator, len(header.names))), column + 1)
        ahead = self._rows.at_hand(model[0])
        if separator == " " and not header.names:
            # The first row may be one that has an empty cell.
            spaced = len(model[1].split(" "))
            if any(len(text.split()) == spaced for text in ahead):
                self._width = max(self._width, spaced)
        self._in_force.adopt(header, ahead)

    def _is_like(self, model: list[str], line: int, text: str, separator: str) -> bool:
        """Tells an early row of an unknown source from a heading."""
        cells = split(text, separator)
        numeric = [index for index, cell in enumerate(model) if is_value(cell)]
        if not numeric:
            return len(cells) == len(model) and line != self._held[0][0]
        alike = [i for i in numeric if i < len(cells) and is_value(cells[i])]
        return 2 * len(alike) >= len(numeric) and 2 * len(cells) > len(model)

    def _is_row(self, text: str) -> bool:
        cells = split(text, self._separator, self._width)
        return len(cells) == self._width > 1 and bool(self._ids.find(cells[self._column]))

    def _unusual(self, line: int, text: str) -> Iterator[Reading]:
        """Anything but a row of the usual width that names its source exactly."""
        if self._held and (found := self._joined_header(text)):
            yield from self._change_header(found, (line, text))
        cells = split(text, self._separator, self._width)
        source = self._ids.find(self._id_cell(cells))
        if len(cells) > self._width and (row := self._before_glued_heading(text)):
            yield from self._unusual(line, row)
            self._held.append((line, text[len(row) :].lstrip("\ufeff")))
        elif self._may_be_heading(text, cells, source):
            self._held.append((line, text))
            if len(self._held) >= PREAMBLE_ROWS:
                yield from self._released()
        elif self._obstacle:
            yield from self._released()
            self._on_bad(f"{self._file.place(line)}: {self._obstacle}")
        else:
            if self._held:
                yield from self._released()
            if self._in_force.telltale in text:
                self._in_force.learn([text])
            yield line, text, source or self._id_cell(cells).strip(), self._in_force.header, False

    def _id_cell(self, cells: list[str]) -> str:
        return cells[self._column] if self._column < len(cells) else ""

    def _before_glued_heading(self, text: str) -> str:
        """`cat` puts a file's first line right behind a last row that has no line end."""
        above, is_marked, _ = text.partition("\ufeff")
        ends = [len(above)] if is_marked else []
        ends += [len(text) - len(each) for each in self._headings[:1] if text.endswith(each)]
        ends += [text.rfind(name) for name in self._in_force.header.names if name]
        for end in sorted(end for end in ends if end > 0):
            heading = text[end:].lstrip("\ufeff")
            is_heading = heading in self._headings or self._has_id_name(cells_of(heading))
            if is_heading and self._is_row(text[:end]):
                return text[:end]
        return ""

    def _has_id_name(self, cells: list[str]) -> bool:
        name = self._name or self._id_name
        return bool(name) and folded(name) in map(folded, cells)

    def _may_be_heading(self, text: str, cells: list[str], source: str | None) -> bool:
        if len(cells) == self._width:
            is_named = self._has_id_name(cells)
            return not source and (is_named or is_wordy(text) or self._is_repeated(text))
        # A title may give the logger's number just where rows have their source.
        return not source or (not is_value(cells[0]) and self._is_repeated(text, r"\d+"))

    def _is_repeated(self, text: str, varying: str = "^$") -> bool:
        return any(
            re.sub(varying, "", text) == re.sub(varying, "", each) for each in self._headings
        )

    def _joined_header(self, row: str) -> Found | None:
        known = self._in_force.header.names
        found = find_header([text for _, text in self._held], row, known, self._name)
        if found and is_wordy(row):
            cells = split(row, found.header.separator)
            return found if any(map(self._ids.find, cells)) else None
        return found

    def _change_header(self, found: Found, row: _Row) -> Iterator[Reading]:
        above, (names, *below) = self._held[: found.at], self._held[found.at :]
        headings = [*(each for each in above if is_title(each[1], row[1])), names]
        self._held[:] = [each for each in above if each not in headings]
        yield from self._released()
        column, self._obstacle = self._column_under(found.header.names, names[0])
        self._settle(found.header, row, found.header.separator or self._separator, column)
        for each in below:
            is_heading = not self._is_row(each[1]) and belongs_to_header(each[1], row[1])
            (headings if is_heading else self._held).append(each)
        self._headings = [text for _, text in headings]
        self._skip([line for line, _ in headings])

    def _column_under(self, names: tuple[str, ...], line: int) -> tuple[int, str]:
        """Where the ids are under a new header, or why that is not known."""
        try:
            column = only_column_named(self._name or self._id_name, names)
        except ValueError:
            return self._column, f"in line {line}, {self._several()}" if self._name else ""
        if self._name:
            missing = f"the header in line {line} has no column {self._by!r}"
            return (0, missing) if column is None else (column, "")
        if self._id_name and column not in (None, self._column):
            return self._column, (
                f"the header in line {line} moves {self._id_name!r} out of column {self._by}; "
                "give --by that name"
            )
        return self._column, ""

    def _released(self) -> Iterator[Reading]:
        """Lines that no row followed as their header are remarks, or rows without a source."""
        held, self._held[:] = list(self._held), []
        for line, text in held:
            if text in self._headings or is_remark(text):
                self._skip([line])
            elif self._obstacle:
                self._on_bad(f"{self._file.place(line)}: {self._obstacle}")
            else:
                cell = self._id_cell(split(text, self._separator, self._width)).strip()
                yield line, text, self._ids.find(cell) or cell, self._in_force.header, False

    def _skip(self, lines: list[int]) -> None:
        self._skipped += lines[: PREAMBLE_ROWS - len(self._skipped)]

    def _json_readings(self, rows: Iterator[_Row]) -> Iterator[Reading]:
        self._rows.separator = "\0"
        self._rows.is_row = lambda _: True
        header, wanted = Header(), folded(self._by)
        for line, text in rows:
            if (record := _json_object(text)) is not None:
                others = (value for key, value in record.items() if folded(key) == wanted)
                named = str(record.get(self._by, next(others, "")))
                yield line, text, self._ids.find(named) or named, header, False
            elif is_remark(text):
                self._skip([line])
            else:
                self._on_bad(f"{self._file.place(line)}: it is not a whole JSON object")
        note_skipped(self._file, self._skipped)


def _json_object(text: str) -> dict[str, object] | None:
    value = json_value(text)
    return value if isinstance(value, dict) else None
