"""Finds the rows of an SQLite file's tables, also where the way to them is damaged."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from anyk.common.errors import DamagedError
from anyk.common.storage.raw import cells
from anyk.common.storage.raw.cells import Cell, Value
from anyk.common.storage.raw.pager import Pager

_SECTOR_BYTES = 512
_KINDS = cells.LEAF, cells.INTERIOR, cells.INDEX_LEAF, cells.INDEX_INTERIOR


class Row(NamedTuple):
    """A row, and the place of its cell."""

    rowid: int
    values: list[Value]
    page: int
    offset: int


class RowScan:
    """One pass over tables. SQLite has no checksums, so callers check the rows.

    A reader that has none either sets `is_wary`, and loses rows that may end in a bad sector.
    """

    def __init__(self, pager: Pager, *, is_wary: bool = False) -> None:
        # Whether anything that was sought so far could not be read.
        self.has_met_damage = pager.has_lost_frames
        self._pager = pager
        self._is_wary = is_wary
        self._seen: set[int] = set()

    def roots(self) -> dict[str, int]:
        """The root page of each table whose entry in the schema is left."""
        entries = (row.values for row in self.below(1) if len(row.values) == 5)
        return {
            name: root
            for kind, name, _, root, _ in entries
            if kind == "table" and isinstance(name, str) and isinstance(root, int)
        }

    def below(self, root: int) -> Iterator[Row]:
        waiting = [root]
        while waiting:
            number = waiting.pop()
            page, start = self._pager.page(number), 100 * (number == 1)
            kind = page[start] if page and number not in self._seen else None
            if page is None or kind not in _KINDS:
                self.has_met_damage = True
                continue
            self._seen.add(number)
            try:
                if kind != cells.INTERIOR:
                    yield from self._on_page(number, page, start)
                if kind in (cells.INTERIOR, cells.INDEX_INTERIOR):
                    waiting += reversed(cells.children(page, start))
            except DamagedError:
                self.has_met_damage = True

    def orphans(self) -> Iterator[Row]:
        """The rows of leaves that are in use, but that `below` has not reached.

        Their table is unknown. Those without rowids are left out, since they look like the entries
        of an index. If the list of free pages is lost too, some may be deleted rows.
        """
        free = self._free_pages()
        for number in self._pager.numbers():
            if number > 1 and number not in self._seen and number not in free:
                page = self._pager.page(number)
                if page and page[0] == cells.LEAF:
                    yield from self.below(number)

    def at(self, number: int, offset: int) -> list[Value]:
        """Reads a row again."""
        if (page := self._pager.page(number)) is None:
            raise DamagedError("a page cannot be read")
        return self._values(cells.cell_at(page, offset))

    def _on_page(self, number: int, page: bytes, start: int) -> Iterator[Row]:
        found, bad_sectors = [], set()
        for offset in cells.cell_offsets(page, start):
            try:
                cell = cells.cell_at(page, offset, page[start])
                found.append((Row(cell.rowid, self._values(cell), number, offset), cell.end))
            except _BrokenChainError:
                self.has_met_damage = True
            except DamagedError:
                self.has_met_damage = True
                bad_sectors.add(offset // _SECTOR_BYTES)
        for row, end in found:
            if not (self._is_wary and (end - 1) // _SECTOR_BYTES in bad_sectors):
                yield row

    def _values(self, cell: Cell) -> list[Value]:
        pager, parts = self._pager, [cell.local]
        number, left = cell.overflow_page, cell.size - len(cell.local)
        if cell.size >= 2**30:
            raise DamagedError("a row is larger than SQLite makes them")
        chain = set[int]()
        while left > 0:
            # A chain that loops would yield as many bytes as its cell claims.
            page = None if number in chain else pager.page(number)
            chain.add(number)
            if page is None or (self._is_wary and page.count(0) == len(page)):
                raise _BrokenChainError("part of a row cannot be read")
            parts.append(page[4 : 4 + left])
            number, left = int.from_bytes(page[:4]), left - len(parts[-1])
        if number:
            raise _BrokenChainError("a row does not end")
        return cells.values_of(b"".join(parts))

    def _free_pages(self) -> set[int]:
        pager, free = self._pager, set[int]()
        trunk = pager.header.first_free_page if pager.header else 0
        while trunk not in free and (page := pager.page(trunk)):
            following, count = struct.unpack_from(">2I", page)
            if 8 + 4 * count > len(page):
                break
            free |= {trunk, *struct.unpack_from(f">{count}I", page, 8)}
            trunk = following
        return free


class _BrokenChainError(DamagedError):
    """The damage is on an overflow page, and so says nothing of the row's leaf."""
