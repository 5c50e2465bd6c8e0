"""A node's store, read in place from a card that may be damaged, read-only or still in use."""

import sqlite3
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from anyk.common.errors import AnykError, DamagedError
from anyk.common.storage.database import check_format
from anyk.common.storage.raw.pager import Pager, log_of
from anyk.common.storage.raw.rows import Row, RowScan
from anyk.common.storage.store import is_intact

_ATTEMPTS = 5
_INDEX_KIB = 32 * 1024


class Card:
    """A ReadableStore over the file's own pages.

    Invariant: it lists only records whose checksum matched, and writes nothing to the card.
    """

    def __init__(self, file: Path) -> None:
        # Whether records may be lost.
        self.is_damaged = False
        # Whether its last commits may be, so that what it says of itself is out of date.
        self.is_behind = False
        self._file = file
        self._resources = ExitStack()
        self._load()

    def close(self) -> None:
        self._resources.close()

    def get(self, key: bytes) -> bytes | None:
        for _ in range(_ATTEMPTS):
            query = "SELECT page, start FROM places WHERE key = ?"
            if not (place := self._index.execute(query, (key,)).fetchone()):
                return None
            with suppress(DamagedError):
                match self._scan.at(*place):
                    case [bytes(found), bytes(value)] if found == key and is_intact(key, value):
                        return value
            if self._stamps() == self._loaded_at:
                break
            # Its node is running, and has moved the record.
            self._load()
        self.is_damaged = True
        raise DamagedError("a record can no longer be read")

    def keys(self, start: bytes, stop: bytes, limit: int, *, reverse: bool = False) -> list[bytes]:
        order = "DESC" if reverse else "ASC"
        query = f"SELECT key FROM places WHERE key >= ? AND key < ? ORDER BY key {order} LIMIT ?"
        return [key for (key,) in self._index.execute(query, (start, stop, limit))]

    def _load(self) -> None:
        for _ in range(_ATTEMPTS):
            before = self._loaded_at = self._stamps()
            with ExitStack() as resources:
                pager = resources.enter_context(closing(Pager(self._file)))
                if header := pager.header:
                    check_format(self._file.parent, header.application_id, header.user_version)
                # In memory. SQLite moves it to a temporary file beyond a million records or so.
                index = resources.enter_context(closing(sqlite3.connect("")))
                is_damaged = _fill(index, scan := RowScan(pager))
                # A log that has only grown leaves the pages as they were read.
                after = self._stamps()
                if after == before or (after[0] == before[0] and not is_damaged):
                    self.close()
                    self._index, self._scan, self._resources = index, scan, resources.pop_all()
                    self.is_damaged |= is_damaged
                    self.is_behind |= pager.has_lost_frames
                    return
        raise AnykError(f"{self._file.parent} keeps changing; stop its node, or collect with --via")

    def _stamps(self) -> list[tuple[int, int] | None]:
        """Of the file, and of its log."""
        stamps: list[tuple[int, int] | None] = [None, None]
        with suppress(FileNotFoundError):
            for place, path in enumerate((self._file, log_of(self._file))):
                stamps[place] = (status := path.stat()).st_mtime_ns, status.st_size
        return stamps


def _fill(index: sqlite3.Connection, scan: RowScan) -> bool:
    """Notes the place of each intact record. Returns whether any may be lost."""

    def note(rows: Iterable[Row]) -> None:
        for row in rows:
            match row.values:
                case [bytes(key), bytes(value)] if is_intact(key, value):
                    place = key, row.page, row.offset
                    index.execute("INSERT OR IGNORE INTO places VALUES (?, ?, ?)", place)
                case _:
                    scan.has_met_damage = True

    index.execute(f"PRAGMA cache_size = -{_INDEX_KIB}")
    index.execute("CREATE TABLE places (key BLOB PRIMARY KEY, page, start) WITHOUT ROWID")
    note(scan.below(scan.roots().get("records", 0)))
    if scan.has_met_damage:
        # Last, so that they replace no record that is known to be current.
        note(scan.orphans())
    return scan.has_met_damage
