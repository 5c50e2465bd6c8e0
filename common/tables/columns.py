"""Small tables whose columns are known: positions, links, inventories."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from anyk.common.errors import InputError
from anyk.common.tables.cells import PREAMBLE_ROWS, Rows, is_remark, note_skipped
from anyk.common.tables.numbers import decimal_mark_of, is_ambiguous, parse_number
from anyk.common.tables.splitting import (
    SEPARATORS,
    plain_name,
    separators_of,
    split,
    without_units,
)
from anyk.common.tables.text import Block, TextFile, blocks_to_hold

_FULL_WIDTH = {code + 0xFEE0: code for code in b"+,-.0123456789"}
_ABSENT = {"", "na", "n/a", "nan", "null", "none", "-", "#n/a"}


@dataclass(frozen=True)
class Column:
    """A column that a table is expected to have."""

    name: str
    # Other headers that mean the same, as `plain_name` spells them.
    aliases: tuple[str, ...] = ()
    is_number: bool = False
    is_required: bool = True
    # For headers with too many spellings to list. An alias comes first.
    is_spelt: Callable[[str], object] = lambda _: False


@dataclass(frozen=True)
class Row:
    """One row's cells by column name, and its place in the file for messages."""

    place: str
    # Both leave out empty cells.
    texts: Mapping[str, str]
    numbers: Mapping[str, float]


@dataclass(frozen=True)
class Table:
    """The rows read from a file, and its headers."""

    # How the file names each column that it has; empty if it has no header.
    headers: Mapping[str, str]
    rows: list[Row]


def read_table(
    file: TextFile,
    columns: Sequence[Column],
    is_id: Callable[[str], object] = lambda _: True,
    blocks: list[Block] | None = None,
) -> Table:
    """Columns are found by header, or else by order. `is_id` helps to tell data from headings.

    `blocks` are the file's lines, if they have been read already.
    """
    lines = list(Rows(file, blocks or blocks_to_hold(file)))
    if not lines:
        raise InputError(f"{file.name} is empty")
    start, places, names = _find_header(lines, columns)
    reader = _Reader(columns, places, is_id)
    body = [(line, text) for line, text in lines[start:] if not is_remark(text)]
    separator = max(
        separators_of(body[-1][1]) + list(SEPARATORS) if body else SEPARATORS,
        key=lambda each: sum(reader.is_data(split(text, each)) for _, text in body[-200:]),
    )
    rows = [(line, reader.split(text, separator, len(names))) for line, text in body]
    first = next((index for index, (_, cells) in enumerate(rows) if reader.starts(cells)), None)
    if first is None:
        wanted = ", ".join(column.name for column in columns if column.is_required)
        raise InputError(f"{file.name} has no rows of {wanted}")
    note_skipped(file, [line for line, _ in lines[: max(0, start - 1)] + rows[:first]])
    rows = [(line, cells) for line, cells in rows[first:] if cells != names]
    reader.learn_decimal_mark([cells for _, cells in rows], separator)
    width = len(names) or len(columns)
    return Table(
        {name: plain_name(names[index]) for name, index in places.items() if names},
        [reader.row(f"{file.name}, line {line}", cells, width) for line, cells in rows],
    )


def _find_header(
    lines: list[tuple[int, str]], columns: Sequence[Column]
) -> tuple[int, dict[str, int], list[str]]:
    """Where the data starts, the index of each column, and the header's cells."""
    for index, (_, text) in enumerate(lines[:PREAMBLE_ROWS]):
        for separator in separators_of(text):
            cells = [cell.strip() for cell in split(text.removeprefix("# "), separator)]
            if separator == " ":
                cells = without_units(cells)
            if places := _match(list(map(plain_name, cells)), columns):
                return index + 1, places, cells
    return 0, {column.name: index for index, column in enumerate(columns)}, []


def _match(names: list[str], columns: Sequence[Column]) -> dict[str, int] | None:
    places = {}
    for column in columns:
        found = [alias for alias in (column.name, *column.aliases) if alias in names]
        if found := found or list(filter(column.is_spelt, names)):
            places[column.name] = names.index(found[0])
    # The first column holds ids, which go by too many names to list.
    if len(places) >= 2 and columns[0].name not in places:
        free = [index for index, name in enumerate(names) if index not in places.values()]
        if free:
            places[columns[0].name] = next((index for index in free if names[index]), free[0])
    is_whole = all(column.name in places for column in columns if column.is_required)
    return places if is_whole else None


class _Reader:
    def __init__(
        self, columns: Sequence[Column], places: dict[str, int], is_id: Callable[[str], object]
    ) -> None:
        self._columns = [
            (column, places[column.name]) for column in columns if column.name in places
        ]
        self._required = [(column, index) for column, index in self._columns if column.is_required]
        self._is_id = is_id
        self._mark: str | None = None

    def split(self, text: str, separator: str, width: int) -> list[str]:
        cells = split(text, separator, width)
        # Tables typed in an editor mix tabs and spaces.
        if separator == "\t" and not self.is_data(cells) and self.is_data(split(text, " ")):
            cells = split(text, " ")
        return [cell.strip() for cell in cells]

    def is_data(self, cells: list[str]) -> bool:
        return all(self._fits(column, cells[index:]) for column, index in self._required)

    def starts(self, cells: list[str]) -> bool:
        """A first row with a mistake in it is still data, and so is reported, not skipped."""
        telling = [pair for pair in self._required if pair[0].is_number] or self._required
        return len(cells) >= len(self._required) and (
            any(self._fits(column, cells[index:]) for column, index in telling)
        )

    def learn_decimal_mark(self, rows: list[list[str]], separator: str) -> None:
        places = [index for column, index in self._columns if column.is_number]
        texts = [cells[index] for cells in rows for index in places if index < len(cells)]
        # With nothing else to go on, a point is decimal, and so is a comma among semicolons.
        has_commas = any("," in text for text in texts)
        usual = "." if not has_commas else "," if separator == ";" else None
        self._mark = decimal_mark_of(texts) or usual

    def row(self, place: str, cells: list[str], width: int) -> Row:
        if any(cells[width:]) or len(cells) == 1:
            raise InputError(
                f"{place}: expected {width} cells and found {len(cells)}; "
                "name the columns in a header, and quote cells that hold the separator"
            )
        texts, numbers = {}, {}
        for column, index in self._columns:
            cell = cells[index] if index < len(cells) else ""
            if not cell and column.is_required and not column.is_number:
                raise InputError(f"{place}: {column.name} is empty")
            if column.is_number and cell.casefold() not in _ABSENT:
                numbers[column.name] = self._number(place, column, cell)
            elif cell and not column.is_number:
                texts[column.name] = cell
        return Row(place, texts, numbers)

    def _number(self, place: str, column: Column, cell: str) -> float:
        if self._mark is None and is_ambiguous(cell):
            raise InputError(
                f"{place}: {cell!r} could be a decimal or thousands; write it with more or fewer "
                "decimals, or with no separator"
            )
        scale = 0.01 if cell.endswith("%") else 1
        value = parse_number(cell.translate(_FULL_WIDTH).removesuffix("%"), self._mark)
        if value is None:
            raise InputError(f"{place}: {column.name} is {cell!r}, which is not a number")
        return value * scale

    def _fits(self, column: Column, cells: list[str]) -> bool:
        if not cells:
            return False
        cell = cells[0].strip()
        return (
            parse_number(cell.translate(_FULL_WIDTH)) is not None
            if column.is_number
            else bool(self._is_id(cell))
        )
