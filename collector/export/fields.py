"""One reading's own fields, by name. A reading is judged by itself and its header alone."""

import base64
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import count, repeat
from typing import NamedTuple

from anyk.common.data.headers import unpacked
from anyk.common.data.packets import Reading
from anyk.common.tables.fields import cells_of, json_value, members_of, text_of
from anyk.common.tables.header import Header
from anyk.common.tables.headings import is_wordy, unheaded
from anyk.common.tables.numbers import decimal_mark_of
from anyk.common.tables.values import Value, unit_in, value_of

_CONTROL = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_SINGLE_GAP, _WIDE_GAP = re.compile(r"(?<=\S) (?=\S)"), re.compile(r"\S  +(?=\S)")


class Fields(NamedTuple):
    """Names, none of them twice, each with its value and with that value as it was typed."""

    names: tuple[str, ...]
    values: Sequence[Value]
    spellings: Sequence[Value]


def fields_of(reading: Reading) -> dict[str, Value]:
    """A heading has none."""
    fields = parsed(reading)
    return dict(zip(fields.names, fields.values, strict=True)) if fields else {}


def units_of(reading: Reading) -> Mapping[str, str]:
    """Of those columns of its header that state one."""
    return _units(reading.header)


def parsed(reading: Reading) -> Fields | None:
    """None for a heading."""
    header, is_heading = unpacked(reading.header)
    if is_heading:
        return None
    if _is_binary(reading.data):
        return _single("base64", base64.b64encode(reading.data).decode())
    text = text_of(reading.data)
    starts = "{" if header.separator else ("{", "[")
    if text.lstrip().startswith(starts) and (record := json_value(text)) is not None:
        return _of_json(record)
    if not reading.header and "\n" not in text and not is_wordy(text):
        header = unheaded(text)
    return _of_row(text, header)


def distinct(names: Sequence[str], taken: Collection[str] = ()) -> tuple[str, ...]:
    """A name that is repeated or `taken` gets _2 or a higher number. No other name changes."""
    used, spoken_for = set(taken), {*taken, *names}
    numbers: dict[str, Iterator[int]] = {}
    found = []
    for name in names:
        chosen = name
        if name in used:
            numbered = (f"{name}_{number}" for number in numbers.setdefault(name, count(2)))
            chosen = next(each for each in numbered if each not in spoken_for)
        used.add(chosen)
        spoken_for.add(chosen)
        found.append(chosen)
    return tuple(found)


def _single(name: str, text: str) -> Fields:
    return Fields((name,), (text,), (text,))


def _is_binary(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return True
    return bool(_CONTROL.search(data))


def _of_row(text: str, header: Header) -> Fields:
    width = len(header.names)
    if not header.separator:
        is_quoted = text.count('"') == 2 and text[0] == text[-1] == '"'
        cells = [text[1:-1] if is_quoted else text]
    elif header.separator == " " and not width and _has_empty_cells(text):
        cells = text.split(" ")
    else:
        cells = cells_of(text, header, width)
    # A logger's complaint among its rows would make text of the first columns.
    if header.separator and _is_remark(text, cells, width):
        return _single("remark", text)
    while len(cells) > width and header.separator and not cells[-1].strip(" ,"):
        cells.pop()
    mark = "," if header.has_decimal_commas else None
    if not mark and "," in text and (header.separator != "," or '"' in text):
        mark = decimal_mark_of(cells)
    names = _names(header.names, len(cells)) if width or header.separator else ("value",)
    cells += [""] * (width - len(cells))
    return Fields(names, list(map(value_of, cells, repeat(mark))), cells)


def _is_remark(text: str, cells: list[str], width: int) -> bool:
    if text.startswith("# "):
        return True
    is_short = len(cells) < max(width, 2)
    return is_short and is_wordy(text) and all(isinstance(value_of(c), str) for c in cells)


def _has_empty_cells(text: str) -> bool:
    """Among many single spaces, two enclose an empty cell. Otherwise they only align."""
    if "  " not in text or text[0] == " " or '"' in text or "\t" in text:
        return False
    return len(_SINGLE_GAP.findall(text)) > 2 * len(_WIDE_GAP.findall(text))


@lru_cache(maxsize=256)
def _names(names: tuple[str, ...], width: int) -> tuple[str, ...]:
    """A column without a name has its number."""
    padded = (*names, *[""] * (width - len(names)))
    return distinct([name or str(number) for number, name in enumerate(padded, 1)])


@lru_cache(maxsize=256)
def _units(packed: bytes) -> dict[str, str]:
    header, _ = unpacked(packed)
    stated = header.units or [""] * len(header.names)
    units = (unit or unit_in(name) for name, unit in zip(header.names, stated, strict=True))
    return {name: unit for name, unit in zip(_names(header.names, 0), units, strict=True) if unit}


def _of_json(record: dict[str, object] | list[object]) -> Fields:
    names: list[str] = []
    values: list[Value] = []
    # A stack, since JSON may nest deeper than Python recurses.
    waiting = list(reversed(members_of(record).items()))
    while waiting:
        name, value = waiting.pop()
        if value and isinstance(value, dict | list):
            waiting += [(f"{name}.{key}", x) for key, x in reversed(members_of(value).items())]
            continue
        names.append(_encodable(name) or str(len(names) + 1))
        if isinstance(value, str):
            values.append(_encodable(value))
        elif isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            values.append(value)
        else:
            values.append(None)
    is_distinct = len(set(names)) == len(names)
    return Fields(tuple(names) if is_distinct else distinct(names), values, values)


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
