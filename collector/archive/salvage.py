"""Replaces a damaged archive with what can be saved of it. The next sync fetches the rest."""

import fcntl
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import count, groupby
from pathlib import Path
from typing import NamedTuple, TypeVar

from anyk.collector.archive.database import (
    APPLICATION_ID,
    FORMAT_VERSION,
    Archive,
    DamagedArchiveError,
)
from anyk.collector.decode.references import SCHEMA, References
from anyk.collector.decode.repeats import name_of
from anyk.common import words
from anyk.common.data.packets import Packet, PacketId, Reading, verify
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.limits import MIB
from anyk.common.net.mesh import Mesh
from anyk.common.storage.database import is_damage
from anyk.common.storage.raw.cells import Value
from anyk.common.storage.raw.pager import Pager, log_of
from anyk.common.storage.raw.rows import Row, RowScan

T = TypeVar("T")

# Not copied. Some vouch for rows that may be lost, and would stop those from being fetched again.
# The packets give the others anew. Every other table is copied.
_REBUILT = {"mesh", "fetched", "witnesses", "parts", "reference_samples", "waiting_packets"}
_TYPES = dict[str, set[type]](INTEGER={int}, REAL={int, float}, TEXT={str}, BLOB={bytes})
_MOST_SALVAGES = 3
# One flipped bit changes a value's type, which SQLite's own check lets pass.
_OF_ODD_VALUES = TypeError, ValueError, AttributeError, LookupError, ArithmeticError


class _Column(NamedTuple):
    name: str
    kind: str
    is_required: bool
    # Its value is then the rowid, and the row has NULL in its place.
    is_rowid: bool

    def takes(self, value: Value) -> bool:
        if value is None:
            return not self.is_required
        return not self.is_rowid and type(value) in _TYPES.get(self.kind, {type(value)})


def using_archive(
    path: Path,
    mesh: Mesh,
    work: Callable[[Archive], T],
    tell: Callable[[str], None],
    *,
    only_reads: bool = False,
) -> T:
    """Runs `work` on the archive. If that meets damage, it salvages, and runs `work` again."""
    fruitless, saved = 0, -1
    while True:
        try:
            with closing(Archive(path, mesh, only_reads=only_reads)) as archive:
                try:
                    return work(archive)
                except _OF_ODD_VALUES:
                    # Only now, since it takes a pass over every table.
                    _check_types(archive)
                    raise
        except DamagedArchiveError as error:
            cause = error.cause
        except sqlite3.Error as error:
            if not is_damage(error):
                raise AnykError(f"cannot use the archive {path}: {error}") from None
            cause = str(error)
        if fruitless == _MOST_SALVAGES:
            raise AnykError(f"the archive {path} is damaged again ({cause}); replace its disk")
        before, (aside, saved) = saved, salvage(path, mesh)
        fruitless = 0 if saved > before else fruitless + 1
        tell(
            f"The archive {path} is damaged ({cause}). Moved it to {aside}, and salvaged "
            f"{words.count(saved, 'reading')} into a new one. Collecting adds what the mesh "
            "still holds; anything else that was on the damaged part is lost."
        )


def _check_types(archive: Archive) -> None:
    for table, columns in _tables(archive).items():
        for column in (each for each in columns if not each.is_rowid):
            query = f'SELECT "{column.name}" FROM {table} GROUP BY typeof("{column.name}")'
            if not all(column.takes(value) for (value,) in archive.select(query)):
                raise DamagedArchiveError(archive.path, f"{table}.{column.name} has a wrong type")


def salvage(path: Path, mesh: Mesh) -> tuple[Path, int]:
    """Gives the damaged file's new name, and how many readings were saved.

    Invariant: the file is moved only once its successor is whole, and is never changed.
    """
    path = path.resolve()
    draft = path.with_name(f".{path.name}.part")
    with ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context(path.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AnykError(
                f"the archive {path} is damaged; restart the collector that uses it"
            ) from None
        try:
            pager = stack.enter_context(closing(Pager(path)))
        except DamagedError:
            pager = None
        _check_is_ours(path, pager, mesh.key)
        _remove(draft)
        stack.callback(_remove, draft)
        try:
            with closing(Archive(draft, mesh)) as archive, archive.transaction():
                if pager:
                    _copy(pager, archive)
                _mend(archive, mesh)
                (saved,) = archive.select("SELECT count(*) FROM readings").fetchone()
            if log_of(draft).exists():
                raise AnykError("its disk is full")
        except (AnykError, sqlite3.Error) as error:
            raise AnykError(f"the archive {path} is damaged, and salvage failed: {error}") from None
        draft.chmod(path.stat().st_mode)
        names = (path.with_name(f"{path.name}.damaged-{n}") for n in count(1))
        aside = next(name for name in names if not name.exists())
        # The log goes first: left behind, it would be replayed into the new file.
        for ending in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{path}{ending}").rename(f"{aside}{ending}")
        draft.rename(path)
    return aside, saved


def _remove(database: Path) -> None:
    for ending in ("", "-wal", "-shm", "-journal"):
        Path(f"{database}{ending}").unlink(missing_ok=True)


def _check_is_ours(path: Path, pager: Pager | None, mesh_key: bytes) -> None:
    """Raises unless it was this mesh's archive, or holds nothing but zeros."""
    header = pager.header if pager else None
    if header and header.application_id != APPLICATION_ID:
        raise InputError(f"{path} is some other database; name a new file")
    if header and header.user_version > FORMAT_VERSION:
        raise InputError(f"{path} was made by a newer anyk; upgrade this one")
    is_foreign = False
    for row in RowScan(pager).orphans() if pager else ():
        match row.values:
            case [bytes(key)] if len(key) == len(mesh_key):
                if key == mesh_key:
                    return
                is_foreign = True
            case [int(), str(), int(), int(), int(), int(), int(), int(), bytes(raw), *_]:
                with suppress(DamagedError):
                    verify(raw, mesh_key)
                    return
                is_foreign = True
    if is_foreign:
        raise InputError(f"{path} is damaged, and no archive of this mesh; name a new file")
    with path.open("rb") as file:
        if not header and any(part.strip(b"\0") for part in iter(partial(file.read, MIB), b"")):
            raise InputError(f"{path} is not an archive; name a new file")


def _copy(pager: Pager, archive: Archive) -> None:
    """Each row that fits its table. A row whose table is unknown goes to the one it fits best."""
    tables = _tables(archive)
    for name, row in _rows(RowScan(pager, is_wary=True), tables):
        if name not in _REBUILT:
            given = list(zip(tables[name], row.values, strict=False))
            into, marks = ", ".join(f'"{each.name}"' for each, _ in given), ", ?" * len(given)
            values = (row.rowid if each.is_rowid else value for each, value in given)
            archive.select(f"INSERT OR IGNORE INTO {name} ({into}) VALUES ({marks[2:]})", *values)


def _rows(scan: RowScan, tables: dict[str, list[_Column]]) -> Iterator[tuple[str, Row]]:
    for name, root in scan.roots().items():
        if name in tables:
            yield from ((name, row) for row in scan.below(root) if _fits(row, tables[name]))
    for row in scan.orphans():
        fitting = sorted((len(each), name) for name, each in tables.items() if _fits(row, each))
        if fitting and [width for width, _ in fitting].count(fitting[0][0]) == 1:
            yield fitting[0][1], row


def _tables(archive: Archive) -> dict[str, list[_Column]]:
    names = archive.select("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    return {name: _columns(archive, name) for (name,) in names}


def _columns(archive: Archive, table: str) -> list[_Column]:
    """In the order in which they are stored."""
    found = archive.select(f"PRAGMA table_info({table})").fetchall()
    (sql,) = archive.select("SELECT sql FROM sqlite_master WHERE name = ?", table).fetchone()
    if has_no_rowid := sql.upper().endswith("WITHOUT ROWID"):
        # Such a table stores its key first.
        found.sort(key=lambda column: (not column[-1], column[-1]))
    has_one_key = not has_no_rowid and sum(bool(key) for *_, key in found) == 1
    columns = []
    for _, name, kind, not_null, default, key in found:
        is_rowid = bool(key) and has_one_key and kind == "INTEGER"
        is_required = bool(not_null and default is None) or (bool(key) and not is_rowid)
        columns.append(_Column(name, kind, is_required, is_rowid))
    return columns


def _fits(row: Row, columns: list[_Column]) -> bool:
    """It may lack the last columns, which were added after it was written."""
    padded = row.values + [None] * (len(columns) - len(row.values))
    return 0 < len(row.values) <= len(columns) and all(map(_Column.takes, columns, padded))


def _mend(archive: Archive, mesh: Mesh) -> None:
    """Drops what fails a check, and unpacks each packet again for the readings that are lost."""
    run = archive.select
    run("UPDATE nodes SET boot = NULL, revision = NULL")
    run("DELETE FROM header_runs WHERE header NOT IN (SELECT id FROM headers)")
    archive.drop_undecodable()
    # Readings keep their ids, and those that come again get higher ones, so none is skipped.
    last = archive.last_reading
    run("UPDATE deliveries SET last_reading = min(last_reading, ?)", last)
    query = """SELECT source, incarnation, sequence, digest, version, generation, raw
        FROM packets WHERE rowid = ?"""
    rowids = run("SELECT rowid FROM packets ORDER BY generation, version").fetchall()
    with closing(sqlite3.connect("")) as scratch:
        scratch.executescript(SCHEMA)
        references = References(scratch, mesh)
        for (rowid,) in rowids:
            if not (found := run(query, rowid).fetchone()):
                continue
            packet = Packet(PacketId(*found[:-2]), *found[-2:])
            try:
                is_signed = (signed := verify(packet.raw, mesh.key)).id == packet.id
                is_signed &= signed.generation == packet.generation
            except (DamagedError, TypeError):
                is_signed = False
            if not is_signed:
                run("DELETE FROM packets WHERE rowid = ?", rowid)
                continue
            with suppress(DamagedError):
                readings = references.unpack(packet) or []
                if not mesh.config.mesh.has_versions:
                    _correct(archive, readings, last)
                archive.add_packet(packet)
                for is_lacking, some in groupby(readings, archive.lacks_header):
                    archive.note_headers(list(some) if is_lacking else [])


def _correct(archive: Archive, signed: list[Reading], last: int) -> None:
    """A salvaged reading has no checksum, but its packet has a signature."""
    for each in signed:
        archive.select(
            """UPDATE readings SET data = ?1 WHERE data != ?1 AND id <= ?2 AND topic IS ?3
            AND (source, incarnation, sequence, time_us) = (?4, ?5, ?6, ?7)""",
            *(each.data, last, each.topic, *name_of(each), each.time_us),
        )
