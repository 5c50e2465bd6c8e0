"""Finds the text of a time in a row or a JSON object."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo

from anyk.common.errors import InputError
from anyk.common.tables.fields import member_at
from anyk.common.tables.header import Header
from anyk.common.tables.headings import only_column_named, separator_of
from anyk.common.tables.splitting import folded, split
from anyk.common.tables.times.spellings import ORDERS, offset_us, parser_for

_ZONE = re.compile(r"(?<![a-z])(?:gmt|utc)(?![a-z])( ?[+-]\d\d?(?::?\d\d)?(?!\d))?")
_ORDER = re.compile(r"(?<![a-z])(d|m|y)\1*[-/.](d|m)\2*[-/.](d|y)\3*(?![a-z])")
# Where spaces part the cells, these stand in a cell of their own.
_SUFFIX = re.compile(r"[ap]\.?m\.?|utc|gmt|z|[+-]\d\d:\d\d|(\+[01]|-0)\d(00|30|45)", re.IGNORECASE)
_CLOCK = re.compile(r"\s*\d\d?(:\d\d|\.\d\d\.\d\d)")


@dataclass(frozen=True)
class TimeSetting:
    """Where readings say when they were taken, and how to read that."""

    # Names, numbers from 1 or JSON keys, with commas between. Their cells are joined by spaces.
    columns: str
    # Of times that have no offset.
    zone: tzinfo = UTC
    format: str | None = None

    def __post_init__(self) -> None:
        parser_for(self.format)
        if any(not part or (_is_number(part) and int(part) < 1) for part in self.parts):
            raise InputError(
                f"{self.columns!r} names no time column; give a name, a number from 1, "
                "or two of those with a comma between"
            )

    @property
    def parts(self) -> list[str]:
        return [part.strip() for part in self.columns.split(",")]


class TimeColumns:
    """The setting under one header. Its methods raise ValueError with the cause in words."""

    def __init__(self, setting: TimeSetting, header: Header) -> None:
        self._setting, self._header, self._parts = setting, header, setting.parts
        self.indexes: list[int] = []
        # Why no row of a table has a time under this header.
        self.obstacle = ""
        names = [folded(name) for name in header.names]
        is_one_name = self._parts[1:] and folded(setting.columns) in names
        try:
            self.indexes = (
                [names.index(folded(setting.columns))]
                if is_one_name
                else [_index_of(part, header.names) for part in self._parts]
            )
        except ValueError as error:
            self.obstacle = str(error)
        labels = [each[at : at + 1] for at in self.indexes for each in (header.names, header.units)]
        label = folded(" ".join(word for each in labels for word in each))
        # What the header itself says of the times below it.
        self.zone = _zone_in(label)
        self.order = "".join(found.groups()) if (found := _ORDER.search(label)) else None

    def text_in(self, row: str) -> str:
        if (record := _record(row)) is not None:
            return self._text_of_keys(record)
        if self.obstacle:
            raise ValueError(self.obstacle)
        cells, separator = self._cells(row)
        after = self.indexes[-1] + 1
        texts = [cells[at].strip() if at < len(cells) else "" for at in self.indexes]
        if not all(texts):
            raise ValueError(f"it has no time in column {self._parts[-1 if texts[0] else 0]}")
        if separator == " " and self._setting.format in (None, *ORDERS):
            while after < len(cells) and _SUFFIX.fullmatch(cells[after]):
                texts.append(cells[after])
                after += 1
        return " ".join(texts)

    def clock_beside(self, row: str) -> int | None:
        """The number of the next column, if that has a time of day."""
        if not self.indexes or _record(row) is not None:
            return None
        after = self.indexes[-1] + 1
        return after + 1 if _CLOCK.match("".join(self._cells(row)[0][after : after + 1])) else None

    def _cells(self, row: str) -> tuple[list[str], str]:
        header = self._header
        separator = header.separator or ("" if header.names else separator_of(row))
        return split(row, separator, len(header.names)), separator

    def _text_of_keys(self, record: object) -> str:
        whole = member_at(record, self._setting.columns)
        values = [whole] if whole is not None else [member_at(record, key) for key in self._parts]
        texts = [value for value in values if isinstance(value, str)]
        if len(texts) < len(values):
            raise ValueError(f"it has no time under the key {self._setting.columns!r}")
        return " ".join(texts)


def _record(row: str) -> object:
    """Numbers stay text, since a float cannot hold a Unix time in nanoseconds."""
    if not row.lstrip().startswith(("{", "[")):
        return None
    try:
        return json.loads(row, parse_float=str, parse_int=str)
    except (ValueError, RecursionError):
        if row.lstrip().startswith("{"):
            raise ValueError("it is not a whole JSON object") from None
        return None


def _is_number(part: str) -> bool:
    return part.isascii() and part.isdigit() and len(part) < 7


def _index_of(part: str, names: Sequence[str]) -> int:
    if _is_number(part):
        return int(part) - 1
    # HOBO loggers put a column's unit or zone after a comma.
    for spelt in (names, [name.partition(",")[0] for name in names]):
        try:
            if (index := only_column_named(part, spelt)) is not None:
                return index
        except ValueError:
            raise ValueError(f"several columns are called {part!r}; give --time a number") from None
    known = f"its header has {', '.join(map(repr, names))[:300]}" if names else "it has no header"
    raise ValueError(f"there is no column {part!r}: {known}. Give --time a name or a number")


def _zone_in(label: str) -> tzinfo | None:
    if not (found := _ZONE.search(label.replace("\u2212", "-"))):
        return None
    try:
        return timezone(timedelta(microseconds=offset_us(found[1] or "+0")))
    except ValueError:
        return None
