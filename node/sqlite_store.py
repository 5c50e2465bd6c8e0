"""The daemon's store: one SQLite file, with one synced transaction for each commit."""

import logging
import os
import shutil
import sqlite3
from itertools import count
from pathlib import Path

from anyk.common.atomic_write import sync_folder
from anyk.common.config.schema import NodeConfig
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.limits import MIB
from anyk.common.storage.database import (
    APPLICATION_ID,
    FILE_NAME,
    FORMAT_VERSION,
    Database,
    is_damage,
)
from anyk.common.storage.records import OWNER, SETUP, Owner, Setup
from anyk.node.ballast import Ballast

log = logging.getLogger(__name__)

# Left free on the disk, because sealing, checkpoints and deleting all need space of their own.
RESERVE_BYTES = 8 * MIB
# A commit logs each page that it touches, and most commits change a few dozen bytes in each. Small
# pages halve what a card has to write. A store keeps the size that it was made with.
_PAGE_BYTES = 512
_LOG_BYTES, _WASTED_BYTES = 2 * MIB, MIB // 2
_OLDEST_SQLITE = 3, 24
_UPSERT = "INSERT INTO records VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"
_TIDYING = "PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA shrink_memory"


class SqliteStore(Database):
    """The node's key-value store. Writes share one transaction until `commit`."""

    def __init__(self, folder: Path, owner: Owner) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        super().__init__(sqlite3.connect(folder / FILE_NAME, isolation_level=None, timeout=0))
        self._folder = folder
        # The size of all values put since it was opened.
        self.written_bytes = 0
        self._ballast = Ballast(folder)
        self._is_tidy = self._must_reclaim = self._is_disk_full = False
        try:
            self._open(owner)
        except BaseException:
            self.close()
            raise

    def put(self, key: bytes, value: bytes) -> None:
        self.written_bytes += len(value)
        self._write(_UPSERT, key, value)

    def delete(self, key: bytes) -> None:
        # A delete of nothing would still open a transaction, and so cost a sync.
        if self.keys(key, key + b"\0", 1):
            self._write("DELETE FROM records WHERE key = ?", key)

    @property
    def used_bytes(self) -> int:
        return self._pragma("page_count") * self._pragma("page_size") - self._spare_bytes

    def has_room(self, size_bytes: int) -> bool:
        # Once for the log, and once for the file unless it has pages to spare.
        growth = size_bytes + max(0, size_bytes - self._spare_bytes)
        return self._free_on_disk >= growth

    @property
    def free_bytes(self) -> float:
        return self._free_on_disk + self._spare_bytes

    @property
    def _free_on_disk(self) -> int:
        return shutil.disk_usage(self._folder).free + self._ballast.held_bytes - RESERVE_BYTES

    @property
    def wastes_room(self) -> bool:
        """Whether much has been deleted, or the disk is so full that the log matters."""
        return self._spare_bytes >= _WASTED_BYTES or self.free_bytes < 2 * _LOG_BYTES

    @property
    def _spare_bytes(self) -> int:
        return self._pragma("freelist_count") * self._pragma("page_size")

    def commit(self) -> bool:
        """Makes the writes so far durable, and says whether there were any."""
        if has_writes := self._connection.in_transaction:
            self._connection.execute("COMMIT")
            self._is_tidy = False
            if self._is_disk_full:
                self.tidy()
            self._ballast.hold()
        if self._must_reclaim:
            self._must_reclaim = False
            # Repacking pages that are half empty takes room for a copy, and for its log.
            if self.has_room(self.used_bytes):
                self._connection.execute("VACUUM")
            self._is_tidy = False
            self.tidy()
        return has_writes

    def reclaim(self) -> None:
        self._must_reclaim = True

    def drop_cache(self) -> None:
        self._connection.execute("PRAGMA shrink_memory")

    def tidy(self) -> None:
        """Gives free pages and the log back to the file system."""
        if not self._is_tidy and not self._connection.in_transaction:
            self._is_tidy = True
            try:
                self._connection.executescript(_TIDYING)
            except sqlite3.Error as error:
                # All is committed, and the log keeps it until there is room.
                if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                    raise

    def _write(self, statement: str, *values: bytes) -> None:
        if not self._connection.in_transaction:
            self._begin()
        self._connection.execute(statement, values)

    def _begin(self) -> None:
        self._is_disk_full = self._ballast.release_if_needed()
        self._connection.execute("BEGIN IMMEDIATE")

    def _open(self, owner: Owner) -> None:
        execute = self._connection.execute
        # Keeps a second daemon out, and spares the log its shared-memory file.
        execute("PRAGMA locking_mode = EXCLUSIVE")
        found = self.read_owner(self._folder, owner.mesh_key)
        if found and found.node != owner.node:
            raise InputError(
                f"{self._folder} holds the data of node {found.node}, not {owner.node}; "
                "correct data_dir"
            )
        if not found:
            execute(f"PRAGMA page_size = {_PAGE_BYTES}")
            execute("PRAGMA auto_vacuum = INCREMENTAL")
        execute("PRAGMA journal_mode = WAL")
        execute("PRAGMA synchronous = FULL")
        execute(f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // self._pragma('page_size')}")
        execute("PRAGMA cache_size = -1024")
        self._begin()
        if not found:
            execute("CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB NOT NULL)")
            execute(f"PRAGMA application_id = {APPLICATION_ID}")
            OWNER.put(self, (), owner)
        # An older anyk would change the rows without their account, so it must refuse the store.
        if self._pragma("user_version") != FORMAT_VERSION:
            execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.commit()
        if not found:
            # SQLite syncs its own folder, but not that folder's entry in its parent.
            sync_folder(self._folder.parent)


def open_store(folder: Path, owner: Owner) -> SqliteStore:
    """Opens or creates a node's store. A damaged one is set aside, and a new one begun."""
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise AnykError(
            f"a node needs SQLite {'.'.join(map(str, _OLDEST_SQLITE))} or newer, and this Python "
            f"has {sqlite3.sqlite_version}; upgrade it"
        )
    try:
        try:
            return SqliteStore(folder, owner)
        except (sqlite3.Error, DamagedError) as error:
            if isinstance(error, sqlite3.Error) and not is_damage(error):
                raise
            set_aside(folder, error)
        return SqliteStore(folder, owner)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise AnykError(f"another daemon is using {folder}; stop it first") from None
        raise AnykError(f"cannot open the store in {folder}: {_cause(folder, error)}") from None


def _cause(folder: Path, error: sqlite3.Error) -> str:
    """SQLite calls several of these an I/O error."""
    disk = os.statvfs(folder)
    if disk.f_flag & os.ST_RDONLY:
        return "its file system is read-only; mount it for writing"
    if not all(os.access(each, os.W_OK) for each in (folder, *folder.glob(f"{FILE_NAME}*"))):
        return "this user may not write there; correct the owner"
    return f"{error}; its disk is full" if disk.f_blocks and not disk.f_bavail else str(error)


def record_setup(store: SqliteStore, config: NodeConfig) -> None:
    """Writes the Setup if it has changed. On a full disk it waits for the next start."""
    setup = setup_of(config)
    if SETUP.get(store) != setup and store.has_room(len(setup.parameters)):
        SETUP.put(store, (), setup)


def setup_of(config: NodeConfig) -> Setup:
    return Setup(
        bytes.fromhex(config.operator_key),
        bytes.fromhex(config.collector_key),
        config.mesh.model_dump_json(),
        config.source,
        config.storage,
    )


def set_aside(folder: Path, cause: Exception) -> None:
    """Moves a damaged store into a subfolder, where `collect --from-disk` can still try it."""
    aside = next(path for n in count(1) if not (path := folder / f"damaged-{n}").exists())
    try:
        aside.mkdir()
        # The log goes first: left behind, it would be replayed into the new file.
        for file in sorted(folder.glob(f"{FILE_NAME}*"), reverse=True):
            file.rename(aside / file.name)
        outcome = f"moved it to {aside} and began a new one"
    except OSError as error:
        outcome = f"it cannot be moved to {aside}: {error.strerror}"
    log.error("the store is damaged (%s); %s", cause, outcome, extra={"event": "store_damaged"})
