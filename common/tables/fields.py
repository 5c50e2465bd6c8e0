"""One number out of one reading, which comes without its file's other rows."""

import json
import re
import sys
from collections.abc import Sequence

from anyk.common.tables.header import Header
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.splitting import DECIMAL_COMMA, folded, plain_name, separators_of, split

# "space" is exactly one, so that two enclose an empty cell. "blanks" is any run.
SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
SEPARATOR_NAMES["blanks"] = " "


def number_in(
    reading: bytes, field: str, separator: str | None = None, header: Header | None = None
) -> float | None:
    """`field` is a JSON key with dots for inner ones, a name in the header, or a column from 1.

    None if the number is not finite.
    """
    text = text_of(reading)
    is_numbered = field.isascii() and field.isdigit()
    if (record := json_value(text)) is not None:
        value = member_at(record, field)
    elif is_numbered:
        value = _cell(text, int(field) - 1, separator)
    elif header and (index := column_named(header.names, field)) is not None:
        cells = cells_of(text, header, len(header.names))
        mark = "," if header.has_decimal_commas else None
        return parse_number(cells[index], mark) if index < len(cells) else None
    else:
        return None
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    # A comparison, since a whole number in JSON may be too large to become a float.
    return float(value) if abs(value) <= sys.float_info.max else None


def text_of(reading: bytes) -> str:
    return reading.decode(errors="replace").lstrip("\ufeff").rstrip("\r\n")


def column_named(names: Sequence[str], name: str) -> int | None:
    """The first that is spelt so, or else is the same but for case, unit and punctuation."""
    if name in names:
        return names.index(name)
    return next((at for at, each in enumerate(names) if plain_name(each) == plain_name(name)), None)


def cells_of(text: str, header: Header, width: int) -> list[str]:
    return split(text, header.separator, width) if header.separator else [text]


def json_value(text: str) -> dict[str, object] | list[object] | None:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict | list) else None


def members_of(value: dict[str, object] | list[object]) -> dict[str, object]:
    """Those of a list are numbered from 1."""
    return value if isinstance(value, dict) else {str(n): x for n, x in enumerate(value, 1)}


def member_at(value: object, path: str) -> object:
    while isinstance(value, dict | list):
        members = members_of(value)
        if (found := _by_name(members, path)) is not None:
            return found
        first, _, path = path.partition(".")
        if not path:
            break
        value = _by_name(members, first)
    return None


def _by_name(members: dict[str, object], name: str) -> object:
    loosely = (value for key, value in members.items() if folded(key) == folded(name))
    return members[name] if name in members else next(loosely, None)


def _cell(text: str, index: int, separator: str | None) -> str | None:
    if separator == "space":
        cells = text.split(" ")
    elif separator:
        cells = split(text, SEPARATOR_NAMES[separator])
    elif index == 0 and DECIMAL_COMMA.fullmatch(text.strip()):
        cells = [text]
    else:
        likeliest, row = separators_of(text)[0], text.strip()
        # Among single spaces, a wider gap may be alignment or an empty cell. What follows it is
        # better left out than taken from the wrong column.
        if likeliest == " " and re.search(r"\S \S", row):
            text = row.partition("  ")[0]
        cells = split(text, likeliest)
    return cells[index] if 0 <= index < len(cells) else None
