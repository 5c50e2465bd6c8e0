"""Reads data folders pulled out of dead nodes, without writing a byte to them."""

import shutil
import sqlite3
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from anyk.collector.query.holders import Holder
from anyk.common.data.packets import Reading, number
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.storage import pages
from anyk.common.storage.database import FILE_NAME, Database
from anyk.common.storage.fragments import FileQuery, read_files
from anyk.common.storage.holdings import read_holdings
from anyk.common.storage.pages import Cursor, Listing, Page, Sightings
from anyk.common.storage.records import BIRTH, JOURNAL, PROGRESS, RETENTION, Owner, Retained
from anyk.common.storage.store import ReadableStore, ignore_damage
from anyk.common.wire.requests import Mark, ReplyT

_COPY_ATTEMPTS = 5


class _ForgivingDatabase(Database):
    """A damaged page costs the records on it, not the whole disk."""

    def get(self, key: bytes) -> bytes | None:
        try:
            return super().get(key)
        except sqlite3.Error as error:
            raise DamagedError(str(error)) from None

    def keys(self, start: bytes, stop: bytes, limit: int, *, reverse: bool = False) -> list[bytes]:
        try:
            return super().keys(start, stop, limit, reverse=reverse)
        except sqlite3.Error as error:
            raise DamagedError(f"its index is damaged: {error}") from None


class StoredNode:
    """A Holder that reads a node's store directly."""

    pending = 0
    mark: Mark | None = None

    def __init__(self, database: ReadableStore, node: str, problems: list[str]) -> None:
        self._database = database
        self._problems = problems
        self.node = node
        self.holdings = read_holdings(database)
        self.newest_generation = pages.newest_generation(database)
        birth = BIRTH.get(database)
        self.born_in_generation = birth.generation if birth else self.newest_generation
        self.gaps_through = birth.gaps_through if birth else self.newest_generation
        self.evicted_through = (RETENTION.get(database) or Retained()).evicted_through
        progress = self._progress = PROGRESS.get(database, (), self._note_damage)
        self.sealed = (progress.incarnation, progress.packets_sealed) if progress else None

    async def page(self, start: Cursor, stop: int | None) -> Page:
        return pages.read_page(self._database, start, stop, ignore_damage)

    async def listing(self, start: int, since: Mark | None) -> Listing:
        generations = pages.stored_generations(self._database, start)
        return pages.read_listing(self._database, generations, ignore_damage)

    async def sightings(self, start: int, sources: dict[str, int]) -> Sightings:
        return pages.read_sightings(self._database, start, sources, ignore_damage)

    async def ask(self, query: FileQuery, expected: type[ReplyT]) -> ReplyT:
        reply = read_files(self._database, query, ignore_damage)
        assert isinstance(reply, expected)
        return reply

    def unsealed_readings(self, mesh: Mesh) -> Iterator[Reading]:
        if progress := self._progress:
            for (first,), batch in JOURNAL.items(self._database, self._note_damage):
                samples = Samples.unpack(batch.samples)
                readings = number(samples, self.node, progress.incarnation, first - progress.base)
                yield from readings[max(0, progress.readings_sealed - first) :]

    def _note_damage(self, _: bytes) -> None:
        self._problems.append(f"part of node {self.node}'s journal is damaged")


class OpenStore(NamedTuple):
    """A store that Disks has opened, and where it was found."""

    folder: Path
    owner: Owner
    database: ReadableStore


class Disks:
    """Holders over data folders. An unreadable store is a problem, and fatal only if all are."""

    def __init__(self, folders: Sequence[Path], mesh_key: bytes | None = None) -> None:
        self.problems: list[str] = []
        self.stores: list[OpenStore] = []
        self._disks: deque[Holder] = deque()
        with ExitStack() as self._resources:
            for file in dict.fromkeys(file for folder in folders for file in _store_files(folder)):
                try:
                    self._open(file, mesh_key)
                except (sqlite3.Error, DamagedError, OSError) as error:
                    self.problems.append(f"{file.parent} cannot be read: {error}")
            if self.problems and not self._disks:
                raise AnykError(self.problems[0])
            self._resources = self._resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    async def find(self, count: int) -> list[Holder]:
        return [self._disks.popleft() for _ in range(min(count, len(self._disks)))]

    def _open(self, file: Path, mesh_key: bytes | None) -> None:
        database = _ForgivingDatabase(self._connect(file))
        self._resources.callback(database.close)
        owner = database.read_owner(file.parent, mesh_key)
        if owner is None:
            raise DamagedError("its store is empty")
        self._disks.append(StoredNode(database, owner.node, self.problems))
        self.stores.append(OpenStore(file.parent, owner, database))

    def _connect(self, file: Path) -> sqlite3.Connection:
        log = file.with_name(f"{file.name}-wal")
        if not log.exists():
            return sqlite3.connect(f"{file.as_uri()}?immutable=1", uri=True)
        # The node did not shut down, or is still running. Its last commits are in the log, and
        # SQLite cannot read those without writing, so it gets a copy.
        scratch = Path(self._resources.enter_context(tempfile.TemporaryDirectory(prefix="anyk-")))
        for _ in range(_COPY_ATTEMPTS):
            before = file.stat().st_mtime_ns
            for part in (file, log):
                shutil.copyfile(part, scratch / part.name)
            if file.stat().st_mtime_ns == before:
                return sqlite3.connect(scratch / file.name)
        raise AnykError(f"{file.parent} keeps changing; stop its node, or collect with --via")


def _store_files(given: Path) -> list[Path]:
    """A folder's store files, with those set aside as damaged, which may be mostly sound."""
    for folder in (given, given / "data"):
        files = [*folder.glob(FILE_NAME), *sorted(folder.glob(f"damaged-*/{FILE_NAME}"))]
        if files or given.is_file():
            return [file.resolve() for file in files or [given]]
    cause = f"holds no {FILE_NAME}" if given.is_dir() else "does not exist"
    raise InputError(f"{given} {cause}; name a node's data folder")
