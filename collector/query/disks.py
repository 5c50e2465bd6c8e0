"""Reads data folders pulled out of dead nodes, without writing a byte to them."""

import os
import tomllib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from anyk.collector.query.card import Card
from anyk.collector.query.holders import Holder
from anyk.common.data.packets import Reading, number
from anyk.common.data.ranges import Ranges
from anyk.common.data.selection import Selection
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.storage import pages
from anyk.common.storage.database import APPLICATION_ID, FILE_NAME, check_mesh
from anyk.common.storage.fragments import FileQuery, read_files
from anyk.common.storage.holdings import read_holdings
from anyk.common.storage.pages import Cursor, Listing, Page, Sightings
from anyk.common.storage.raw.pager import Header
from anyk.common.storage.records import (
    BIRTH,
    CERTIFICATES,
    JOURNAL,
    ORIGINALS,
    OUTBOX,
    OWNER,
    PROGRESS,
    RETENTION,
    SETUP,
    Owner,
    Retained,
)
from anyk.common.storage.store import ReadableStore, ignore_damage
from anyk.common.wire.requests import Mark, ReplyT


class StoredNode:
    """A Holder that reads a node's store directly."""

    pending = bytes_fetched = 0
    mark: Mark | None = None

    def __init__(
        self, database: ReadableStore, node: str, problems: list[str], *, is_named: bool = True
    ) -> None:
        """Unless it `is_named`, `node` only labels it, and so cannot name a source."""
        self._database = database
        self._problems = problems
        self.node = node
        self.holdings = read_holdings(database)
        self.newest_generation = pages.newest_generation(database)
        birth = BIRTH.get(database)
        self.born_in_generation = birth.generation if birth else self.newest_generation
        self.gaps_through = birth.gaps_through if birth else self.newest_generation
        self.evicted_through = (RETENTION.get(database) or Retained()).evicted_through
        progress = PROGRESS.get(database, (), self._note_damage) if is_named else None
        self._progress = progress
        self.sealed = (progress.incarnation, progress.packets_sealed) if progress else None

    async def page(
        self, start: Cursor, stop: int | None, selection: Selection | None = None
    ) -> Page:
        page = pages.read_page(self._database, start, stop, ignore_damage, selection=selection)
        self.bytes_fetched += sum(block.size_bytes for block in page.blocks)
        return page

    async def listing(self, start: int, since: Mark | None) -> Listing:
        generations = pages.stored_generations(self._database, start)
        return pages.read_listing(self._database, generations, ignore_damage)

    async def sightings(
        self, start: int, sources: dict[str, int] | None, selection: Selection | None = None
    ) -> Sightings:
        return pages.read_sightings(self._database, start, sources, ignore_damage, selection)

    async def ask(self, query: FileQuery, expected: type[ReplyT]) -> ReplyT:
        reply = read_files(self._database, query, ignore_damage)
        assert isinstance(reply, expected)
        return reply

    def unsealed_readings(self, mesh: Mesh) -> Iterator[Reading]:
        if progress := self._progress:
            for (first,), batch in JOURNAL.items(self._database, self._note_damage):
                samples = batch.unpacked()
                readings = number(samples, self.node, progress.incarnation, first - progress.base)
                yield from readings[max(0, progress.readings_sealed - first) :]

    @property
    def has_whole_journal(self) -> bool:
        """Whether it can show that no reading which it took in and never sealed is lost."""
        if not (progress := self._progress):
            setup = SETUP.get(self._database)
            return setup is not None and not setup.is_source
        lacking = Ranges.between(progress.readings_sealed, progress.readings_journalled)
        for (first,), batch in JOURNAL.items(self._database, ignore_damage):
            lacking -= Ranges.between(first, first + batch.count)
        return not lacking

    def _note_damage(self, _: bytes) -> None:
        self._problems.append(f"part of node {self.node}'s journal is damaged")


class OpenStore(NamedTuple):
    """A store that Disks has opened, and where it was found."""

    folder: Path
    # Where its record is lost: what could be made out, with an empty mesh key if none could.
    owner: Owner
    database: Card
    holder: StoredNode


class Disks:
    """Holders over data folders. An unreadable store is a problem, and fatal only if all are."""

    def __init__(self, folders: Sequence[Path], mesh_key: bytes | None = None) -> None:
        self.problems: list[str] = []
        self.stores: list[OpenStore] = []
        found = {given: _store_files(given) for given in folders}
        strays = [given for given, files in found.items() if not files]
        if len(strays) == len(found):
            raise InputError(f"{_why_stray(strays[0])}; name a node's data folder")
        with ExitStack() as self._resources:
            for file in dict.fromkeys(chain(*found.values())):
                try:
                    self._open(file, mesh_key)
                except (DamagedError, OSError) as error:
                    self.problems.append(f"{file.parent} cannot be read: {error}")
            if not self.stores:
                raise AnykError(self.problems[0])
            self._resources = self._resources.pop_all()
        self.problems += (f"Skipped: {_why_stray(given)}." for given in strays)
        self._disks: deque[Holder] = deque(store.holder for store in self.stores)

    def close(self) -> None:
        self._resources.close()

    async def find(self, count: int) -> list[Holder]:
        return [self._disks.popleft() for _ in range(min(count, len(self._disks)))]

    def doubts(self) -> list[str]:
        """Why damage may have cost readings that leave no gap.

        A sound disk names the packets that a damaged one has lost, but not what was in its journal.
        """
        damaged = [store for store in self.stores if store.database.is_damaged]
        if len(damaged) == len(self.stores):
            return ["Every disk is damaged, so the latest readings may be lost unseen."]
        return [
            f"Readings that had not yet left {store.folder} may be lost with its damaged part."
            for store in damaged
            if store.database.is_behind or not store.holder.has_whole_journal
        ]

    def _open(self, file: Path, mesh_key: bytes | None) -> None:
        card, folder = Card(file), file.parent
        self._resources.callback(card.close)
        if not card.keys(b"", b"\xff", 1):
            raise DamagedError("no record is left in its store")
        owner = OWNER.get(card) or _likely_owner(card, folder, mesh_key)
        check_mesh(folder, owner, mesh_key)
        if card.is_damaged:
            self.problems.append(f"{folder} is damaged; what is left of it was read.")
        holder = StoredNode(card, owner.node, self.problems, is_named=owner.node != str(folder))
        self.stores.append(OpenStore(folder, owner, card, holder))


def _likely_owner(card: Card, folder: Path, mesh_key: bytes | None) -> Owner:
    """From the node's own packets or its config. Failing both, the folder stands for its name."""
    key = mesh_key or b""
    certificates = [each for _, each in CERTIFICATES.items(card, ignore_damage)]
    if key and certificates and not any(each.is_issued_by(key) for each in certificates):
        key = b""
    sealed = (each.id for _, each in OUTBOX.items(card, ignore_damage))
    for name in chain((each.id for _, each in ORIGINALS.items(card, ignore_damage)), sealed):
        return Owner(key, name.source)
    with suppress(OSError, ValueError, KeyError, TypeError):
        config = tomllib.loads((folder.parent / "node.toml").read_text())
        if (folder.parent / config.get("data_dir", "data")).resolve() == folder:
            return Owner(bytes.fromhex(config["mesh_key"]), str(config["id"]))
    return Owner(key, str(folder))


def _store_files(given: Path) -> list[Path]:
    """A folder's store files, with those set aside as damaged, which may be mostly sound."""
    if not os.path.lexists(given):
        raise InputError(f"{given} does not exist; name a node's data folder")
    try:
        if given.is_file():
            return [given.resolve()] if given.name == FILE_NAME or _is_store(given) else []
        for folder in (given, given / "data"):
            if files := [*folder.glob(FILE_NAME), *sorted(folder.glob(f"damaged-*/{FILE_NAME}"))]:
                return [file.resolve() for file in files]
    except PermissionError:
        pass  # As lost+found is, to all but root.
    return []


def _why_stray(given: Path) -> str:
    is_folder = os.path.isdir(given)  # noqa: PTH112 (it raises no PermissionError)
    if not os.access(given, os.R_OK | os.X_OK * is_folder):
        return f"{given} may not be read by this user"
    return f"{given} holds no {FILE_NAME}" if is_folder else f"{given} is no node's store"


def _is_store(file: Path) -> bool:
    with file.open("rb") as stream:
        header = Header.parse(stream.read(100))
    return header is not None and header.application_id == APPLICATION_ID
