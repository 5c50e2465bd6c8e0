"""Files of readings. Rows are kept as typed; all that is parsed is which source each names."""

import re
from collections.abc import Callable, Collection, Iterator
from itertools import chain

from anyk.common.errors import InputError
from anyk.common.tables.cells import (
    PREAMBLE_ROWS,
    Rows,
    note_skipped,
)
from anyk.common.tables.fields import json_value
from anyk.common.tables.header import Header
from anyk.common.tables.splitting import folded, plain_name, separators_of, split
from anyk.common.tables.text import TextFile

# Line number, text, and the source that it names, known or not.
Manifest = tuple[int, str, str]
_STARTS_LIKE_A_NUMBER = re.compile(r"\s*[+-]?[.,]?\d")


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
    whole = re.fullmatch(r"\s*0*(\d+)(\.0+|,00?)?\s*", name)
    return whole[1] if whole else folded(name)


def read_rows(
    file: TextFile,
    by: str | None,
    sources: Collection[str],
    on_bad: Callable[[str], None] | None = None,
) -> Iterator[tuple[int, str, str, Header, bool]]:
    """Each row with the header in force, and whether it is itself a heading."""
    header = Header()
    return ((*row, header, False) for row in read_readings(file, by, sources, on_bad))


def read_readings(
    file: TextFile,
    by: str | None,
    sources: Collection[str],
    on_bad: Callable[[str], None] | None = None,
) -> Iterator[Manifest]:
    """`by` is a header's name, a JSON key or a column number from 1. Without it, rows are lines."""
    if by is None:
        return ((line, text, "") for line, text in enumerate(file, 1) if text.strip())
    return _Table(file, by, Ids(sources)).records()


class _Table:
    """Settles the layout at the first row that names a known source, so a pipe never waits."""

    def __init__(self, file: TextFile, by: str, ids: Ids) -> None:
        self._file = file
        self._by = by
        self._ids = ids
        self._rows = Rows(file)
        self._is_numbered = by.isascii() and by.isdigit()
        if self._is_numbered and not 1 <= int(by[:9]) <= 100_000:
            raise InputError(f"columns are numbered from 1, so --by {by} names none")
        # Where the ids may be, the likeliest last.
        self._columns = [int(by) - 1] if self._is_numbered else []
        self._headings: list[tuple[int, str]] = []
        self._header_line = 0

    def records(self) -> Iterator[Manifest]:
        rows = iter(self._rows)
        for line, text in rows:
            if not self._is_numbered and not self._headings and _json_object(text) is not None:
                self._rows.separator = "\0"
                yield from map(self._json_record, chain([(line, text)], rows))
                return
            if layout := self._layout_of(text):
                yield from self._read(chain([(line, text)], rows), text, *layout)
                return
            self._headings.append((line, text))
            self._look_for_header(line, text)
            if len(self._headings) == PREAMBLE_ROWS:
                break
        if self._headings:
            yield from self._read_without_known_sources(rows)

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
        if self._is_numbered:
            return
        for spelling in (folded, plain_name):
            for separator in separators_of(text):
                names = [spelling(cell) for cell in split(text.removeprefix("# "), separator)]
                if names.count(spelling(self._by)) > 1:
                    raise InputError(
                        f"{self._file.name}, line {line}: several columns are called "
                        f"{self._by!r}; give --by the number of the right one"
                    )
                if spelling(self._by) in names:
                    self._columns.append(names.index(spelling(self._by)))
                    self._header_line = line
                    return

    def _read_without_known_sources(self, rows: Iterator[tuple[int, str]]) -> Iterator[Manifest]:
        if not self._columns:
            first = self._headings[0][1][:80]
            raise InputError(
                f"{self._file.name} has no column {self._by!r}; it starts {first!r}. "
                "Give --by a name from its header, or a number"
            )
        model = self._headings[-1][1]
        yield from self._read(rows, model, separators_of(model)[0], self._columns[-1])

    def _read(
        self, rows: Iterator[tuple[int, str]], model: str, separator: str, column: int
    ) -> Iterator[Manifest]:
        self._rows.separator = separator
        model_cells = split(model, separator)
        early = [
            (line, text)
            for line, text in self._headings
            if line > self._header_line and self._is_like(model_cells, line, text, separator)
        ]
        skipped = [line for line, text in self._headings if (line, text) not in early]
        headings = {text for line, text in self._headings if line in skipped}
        exact, find, width = self._ids.exact, self._ids.find, len(model_cells)
        for line, text in chain(early, rows):
            cells = split(text, separator, width)
            cell = cells[column] if column < len(cells) else ""
            if cell in exact:
                yield line, text, cell
            elif source := find(cell):
                yield line, text, source
            elif text.lstrip("\ufeff") in headings or text.lstrip().startswith("#"):
                if len(skipped) < 2 * PREAMBLE_ROWS:
                    skipped.append(line)
            else:
                yield line, text, cell.strip()
        note_skipped(self._file, skipped)

    def _is_like(self, model: list[str], line: int, text: str, separator: str) -> bool:
        """Tells an early row of an unknown source, which must be reported, from a heading."""
        cells = split(text, separator)
        numeric = [index for index, cell in enumerate(model) if _STARTS_LIKE_A_NUMBER.match(cell)]
        if not numeric:
            return len(cells) == len(model) and line != self._headings[0][0]
        alike = [i for i in numeric if i < len(cells) and _STARTS_LIKE_A_NUMBER.match(cells[i])]
        return 2 * len(alike) >= len(numeric) and 2 * len(cells) > len(model)

    def _json_record(self, row: tuple[int, str]) -> Manifest:
        record = _json_object(row[1]) or {}
        wanted = folded(self._by)
        others = (value for key, value in record.items() if folded(key) == wanted)
        named = str(record.get(self._by, next(others, "")))
        return *row, self._ids.find(named) or named


def _json_object(text: str) -> dict[str, object] | None:
    value = json_value(text)
    return value if isinstance(value, dict) else None
