"""Parses the pages of SQLite's b-trees, and the rows in them."""

import struct
from typing import NamedTuple

from anyk.common.errors import DamagedError

Value = int | float | str | bytes | None

# The kinds of page. A table without rowids is stored as an index, and has rows on both kinds.
LEAF, INTERIOR, INDEX_LEAF, INDEX_INTERIOR = 13, 5, 10, 2
# By serial type, for those below 12.
_VALUE_BYTES = 0, 1, 2, 3, 4, 6, 8, 8, 0, 0


class Cell(NamedTuple):
    """A row on a page. What does not fit there is on a chain of overflow pages."""

    rowid: int
    size: int
    local: bytes
    overflow_page: int
    end: int


def cell_offsets(page: bytes, start: int = 0) -> tuple[int, ...]:
    """`start` is where the b-tree's header is: 100 on the first page, else 0."""
    (count,) = struct.unpack_from(">H", page, start + 3)
    first = start + (8 if page[start] in (LEAF, INDEX_LEAF) else 12)
    if first + 2 * count > len(page):
        raise DamagedError("a page has more cells than room")
    return struct.unpack_from(f">{count}H", page, first)


def children(page: bytes, start: int = 0) -> list[int]:
    """The pages below an interior one."""
    return [int.from_bytes(page[at : at + 4]) for at in (*cell_offsets(page, start), start + 8)]


def cell_at(page: bytes, offset: int, kind: int = LEAF) -> Cell:
    size, at = _varint(page, offset + 4 * (kind == INDEX_INTERIOR))
    rowid, at = _varint(page, at) if kind == LEAF else (0, at)
    room, local = len(page), size
    most = room - 35 if kind == LEAF else (room - 12) * 64 // 255 - 23
    if size > most:
        least = (room - 12) * 32 // 255 - 23
        local = least + (size - least) % (room - 4)
        local = local if local <= most else least
    end = at + local + 4 * (local < size)
    if offset < 8 or end > room or not size:
        raise DamagedError("a cell does not fit its page")
    return Cell(rowid, size, page[at : at + local], int.from_bytes(page[at + local : end]), end)


def is_full_leaf(page: bytes) -> bool:
    """Whether it is a leaf whose last cell ends with it, as happens only at the true page size."""
    try:
        return page[0] == LEAF and cell_at(page, max(cell_offsets(page))).end == len(page)
    except (DamagedError, ValueError):
        return False


def values_of(record: bytes) -> list[Value]:
    header_end, at = _varint(record, 0)
    values: list[Value] = []
    start = header_end
    while at < header_end:
        kind, at = _varint(record, at)
        if kind in (10, 11):
            raise DamagedError("a value has no type")
        size = (kind - 12) // 2 if kind >= 12 else _VALUE_BYTES[kind]
        if start + size > len(record):
            raise DamagedError("a value is longer than its row")
        values.append(_value(kind, record[start : start + size]))
        start += size
    if at != header_end or start != len(record):
        raise DamagedError("a row is longer than its values")
    return values


def _value(kind: int, data: bytes) -> Value:
    if kind >= 12:
        try:
            return data.decode() if kind % 2 else data
        except UnicodeDecodeError:
            raise DamagedError("a text is not UTF-8") from None
    if kind == 7:
        return float(struct.unpack(">d", data)[0])
    if kind >= 8:
        return kind - 8
    return int.from_bytes(data, signed=True) if kind else None


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = 0
    try:
        for end in range(at + 1, at + 9):
            number = number << 7 | (byte := data[end - 1]) & 127
            if byte < 128:
                return number, end
        number = number << 8 | data[at + 8]
    except IndexError:
        raise DamagedError("a number is cut short") from None
    if number >= 2**63:
        raise DamagedError("a size or a rowid is negative")
    return number, at + 9
