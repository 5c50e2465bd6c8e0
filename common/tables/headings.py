"""Tells titles, headers and rows of units from the rows below them."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from anyk.common.tables.cells import is_remark
from anyk.common.tables.fields import json_value
from anyk.common.tables.header import Header
from anyk.common.tables.numbers import decimal_mark_of
from anyk.common.tables.splitting import (
    DECIMAL_COMMA,
    folded,
    plain_name,
    separators_of,
    split,
    without_units,
)

# Not the unit 1/s, nor a name such as 10m_wind.
_VALUE = re.compile(r"\s*[+\u2212-]?[.,]?\d(?!/[a-z]|\d*c?m[ _][A-Za-z])")
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none", "err", "error"}
_QUOTED = re.compile(r'"[^"]*"')
_USUAL_NAME = re.compile(
    r"(date|time|datetime|timestamp|datum|zeit|temp|temperatur|temperature|humidity|pressure"
    r"|voltage|celsius)[cfsv]?|(mote|node|sensor|device|station)?id|mote|epoch|millis|value|ts|rh"
)


class Found(NamedTuple):
    """A header among some lines, with the index of the line that has its names."""

    header: Header
    at: int


def is_value(cell: str) -> bool:
    """A number, date or time, as opposed to a word."""
    return bool(_VALUE.match(cell))


def separator_of(text: str) -> str:
    return _separators(text)[0]


def cells_of(text: str) -> list[str]:
    return split(text, separator_of(text)) or [""]


def is_wordy(text: str) -> bool:
    """Whether it has no value in any cell, as headers and rows of units do."""
    return not any(map(is_value, cells_of(text)))


def is_title(text: str, row: str) -> bool:
    """Whether a line above a header belongs to it, and not to earlier rows like `row`."""
    cells, model = cells_of(text), cells_of(row)
    if is_wordy(text) or is_remark(text):
        return True
    return not is_value(cells[0]) and len(_trimmed(cells)) != len(_trimmed(model))


def names_in(text: str) -> list[str]:
    """The cells of a line that is a header by its words alone, or else none."""
    names = _names(text, separator_of(text))
    is_header = names[1:] and separator_of(text) != " " and is_wordy(text)
    return names if is_header and _is_familiar(names, ()) else []


def find_header(
    lines: Sequence[str], row: str, known: Collection[str] | None = None, by: str | None = None
) -> Found | None:
    """The line that names the columns of `row`, among those just above it.

    Further down a file, `known` has the names so far. There a line of words is as likely to be a
    logger's complaint, so it needs a familiar name. One that has the name `by` may hold numbers.
    """
    familiar = {plain_name(name) for name in (*(known or ()), by or "")} - {""}
    for separator in _ways_to_split(row):
        cells, ranked = split(row, separator), []
        for index, text in enumerate(lines):
            names = _fitting_names(text, row, separator)
            is_asked_for = by is not None and plain_name(by) in map(plain_name, names)
            if not names or not (is_asked_for or is_wordy(text)):
                continue
            if any(name and name == cell.strip() for name, cell in zip(names, cells, strict=False)):
                continue
            is_familiar = _is_familiar(names, familiar)
            is_tabular = len(names) > (3 if separator == " " else 1) and len(names) <= len(cells)
            if is_familiar or (known is None and is_tabular and len(set(names)) > len(names) / 2):
                ranked.append((is_asked_for, is_familiar, -index, names))
        if ranked:
            best = set(max(ranked)[-1])
            # A file with no rows leaves its header just above the next one's.
            *_, before, names = [each for each in ranked if set(each[-1]) == best][-1]
            below = [text for text in lines[1 - before :] if belongs_to_header(text, row)]
            return Found(_headed(names, below, separator), -before)
    return None


def belongs_to_header(text: str, row: str) -> bool:
    """Tells units and the like from a first row whose values are all missing."""
    pairs = list(zip(map(str.strip, cells_of(text)), map(str.strip, cells_of(row)), strict=False))
    if any(cell and cell == model for cell, model in pairs):
        return False
    over_values = [cell.casefold() for cell, model in pairs if is_value(model)]
    return is_remark(text) or not over_values or not set(over_values) <= _NO_VALUE


def _headed(names: Sequence[str], below: Sequence[str], separator: str) -> Header:
    """`below` are the lines between the names and the first row, of which one may have units."""
    cells = _names(below[0], separator_of(below[0])) if below and is_wordy(below[0]) else []
    is_aligned = len(cells) == len(names) or (cells and separator_of(below[0]) == separator != " ")
    is_units = is_aligned and len(cells) <= len(names) and cells != list(names)
    units = [cell.strip("()[]") if cell[:1] in "([" else cell for cell in cells]
    if not is_units or not any(unit.strip("-=") for unit in units):
        return Header(tuple(names), (), separator)
    return Header(tuple(names), (*units, *[""] * (len(names) - len(units))), separator)


def unheaded(row: str) -> Header:
    """Prose is not split, nor is a lone 21,5, which could be one number or two."""
    separator = separator_of(row)
    cells = split(row, separator)
    is_single = len(cells) < 2 or DECIMAL_COMMA.fullmatch(row.strip())
    is_prose = separator == " " and 2 * sum(map(is_value, cells)) < len(cells)
    is_json = row.lstrip().startswith(("{", "[")) and json_value(row) is not None
    return Header() if is_single or is_prose or is_json else Header(separator=separator)


def only_column_named(name: str, names: Sequence[str]) -> int | None:
    """Raises ValueError if there are several."""
    for spelling in (folded, plain_name):
        spelt = list(map(spelling, names))
        if spelt.count(spelling(name)) > 1:
            raise ValueError(name)
        if spelling(name) in spelt:
            return spelt.index(spelling(name))
    return None


class HeaderInForce:
    """Keeps one object for as long as the header stays the same, and learns its decimal mark."""

    def __init__(self) -> None:
        self.header = Header()
        # A row that holds this may show the decimal mark. No row holds a NUL.
        self.telltale = "\0"

    def adopt(self, header: Header, rows: Iterable[str]) -> None:
        """`rows` are those at hand from the first one on."""
        before, self.header = self.header, header
        self.telltale = '"' if header.separator == "," else ","
        if not header.separator and not header.names:
            self.telltale = "\0"
        self.learn(takewhile(lambda row: not row.strip() or not is_wordy(row), rows))
        if self.header == before:
            self.header = before

    def learn(self, rows: Iterable[str]) -> None:
        if self.telltale == "\0":
            return
        separator = self.header.separator
        cells = [cell.strip() for row in rows for cell in split(row, separator)]
        mark = decimal_mark_of(cells)
        # As in a spreadsheet, 1,234 among semicolons is a decimal.
        if not mark and separator == ";" and any(map(DECIMAL_COMMA.fullmatch, cells)):
            mark = ","
        if mark:
            self.header = replace(self.header, has_decimal_commas=mark == ",")
            self.telltale = "\0"


def _separators(text: str) -> list[str]:
    return separators_of(_QUOTED.sub("q", text) if '"' in text else text)


def _ways_to_split(row: str) -> list[str]:
    likeliest, *others = _separators(row)
    if len(split(row, likeliest)) < 2:
        return [""]
    whole = [""] if DECIMAL_COMMA.fullmatch(row.strip()) else []
    return [likeliest, *(each for each in others if each != " "), *whole]


def _fitting_names(text: str, row: str, separator: str) -> list[str]:
    own = separator_of(text)
    if not separator:
        return [text.strip(' "')] if own == " " and len(_names(text, own)) == 1 else []
    # Names are often typed with spaces above rows with tabs.
    for each in (separator, *([own] if {own, separator} <= {" ", "\t"} else [])):
        names = _names(text, each)
        cells = split(row, separator, len(names))
        is_filled = len(names) > 1 and 2 * sum(map(bool, names)) >= len(names)
        # Some loggers leave out the empty cells at the end of a row.
        widest = len(cells) if each == " " else 2 * len(cells)
        if is_filled and len(_trimmed(cells)) <= len(names) <= widest:
            return names
    return []


def _names(text: str, separator: str) -> list[str]:
    names = [cell.strip() for cell in split(text.removeprefix("# "), separator)]
    return _trimmed(without_units(names) if separator == " " else names)


def _trimmed(cells: list[str]) -> list[str]:
    count = len(cells)
    while count and not cells[count - 1].strip(" ,"):
        count -= 1
    return cells[:count]


def _is_familiar(names: Sequence[str], known: Collection[str]) -> bool:
    return any(
        name in known or bool(_USUAL_NAME.fullmatch(name)) for name in map(plain_name, names)
    )
