"""Puts files on a mesh, gets them and removes them."""

import asyncio
import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from random import Random, SystemRandom
from typing import Any, BinaryIO

from anyk.client.file_upload import ID_BITS, FileUpload, Put
from anyk.collector.collect import Origin
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.collector.files.retrieval import retrieve
from anyk.collector.query.crawler import MeshCrawler, crawling
from anyk.collector.query.survey import Survey
from anyk.common import limits
from anyk.common.codes.regenerating.code import Code
from anyk.common.codes.regenerating.encryption import FileSecret
from anyk.common.errors import AnykError, InputError
from anyk.common.net.connections import Connections
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.manifest import Entry, removal_of
from anyk.common.wire.file_requests import Adopt
from anyk.common.wire.requests import Done
from anyk.common.words import count

USUAL_HOLDERS = 10
_PATIENCE_S = 90.0

# Opens a file, which must be seekable.
Opener = Callable[[], AbstractContextManager[BinaryIO]]


@dataclass(frozen=True)
class Coding:
    """The regenerating code that was asked for. With nothing set, a file is mesh-wide."""

    n: int | None = None
    k: int | None = None
    d: int | None = None
    code: str | None = None

    def regenerating(self, nodes: int) -> Code:
        k, d = self.k, self.d
        n = self.n or max(min(nodes, USUAL_HOLDERS), (d or k or 1) + 1)
        name = "msr" if self.code is None else self.code
        code = Code.named(n, k or min(n // 2 or 1, d or n), d or n - 1, name)
        if n > nodes:
            raise InputError(f"the file needs {n} holders, and there are {nodes} nodes to be had")
        return code


MESH_WIDE = Coding()


def check_name(name: str) -> str:
    try:
        is_sound = 0 < len(name.encode()) <= limits.FILE_NAME_BYTES
    except UnicodeEncodeError:
        is_sound = False
    if not is_sound:
        raise InputError(f"a file's name is 1 to {limits.FILE_NAME_BYTES:,} bytes of UTF-8")
    return name


async def put_file(
    mesh: Mesh,
    file: BinaryIO,
    name: str,
    coding: Coding = MESH_WIDE,
    *,
    rng: Random | None = None,
    clock: Callable[[], float] = time.time,
) -> Put:
    opened = {name: lambda: nullcontext(file)}
    return (await put_files(mesh, opened, coding, rng=rng, clock=clock))[0]


async def put_files(
    mesh: Mesh,
    files: Mapping[str, Opener],
    coding: Coding = MESH_WIDE,
    *,
    may_replace: bool = False,
    skips_stored: bool = False,
    on_progress: OnProgress = ignore_progress,
    rng: Random | None = None,
    clock: Callable[[], float] = time.time,
) -> list[Put]:
    """Stores files by name. If one of the names is taken by other content, it stores none.

    The same content is put again, unless `skips_stored` is set and it is whole in the same code.
    `rng` also draws the files' keys, so only a simulation passes one.
    """
    rng, names, puts = rng or SystemRandom(), list(map(check_name, files)), []
    _ = mesh.operator
    if coding != MESH_WIDE:
        coding.regenerating(len(mesh.storage))
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler, names[0] if len(names) == 1 else None)
        code, nodes, needed = _choose_code(mesh, inventory, coding)
        sizes = _sizes_to_put(mesh, files, inventory, code if skips_stored else None, may_replace)
        namesakes, done_bytes, all_bytes = _by_name(inventory.puts.values()), 0, sum(sizes.values())
        with closing(Connections(mesh)) as connections:
            for name in sizes:
                replaces = [each.entry.id for each in namesakes[name] if not each.entry.is_removed]
                number, now_s = rng.getrandbits(ID_BITS), max(0, int(clock()))
                if not code.is_mesh_wide:
                    rng.shuffle(nodes)
                with files[name]() as file:
                    size_bytes = file.seek(0, os.SEEK_END)
                    entry = Entry(name, number, now_s, replaces, size_bytes, b"", code, [])
                    upload = FileUpload(mesh, connections, entry, rng)
                    report = _offset(on_progress, done_bytes, all_bytes)
                    puts.append(put := await upload.run(file, nodes, needed, report))
                await retire(mesh, crawler, namesakes[name])
                done_bytes += sizes[name]
                # A silent node costs its wait only once.
                nodes = [n for n in nodes if not isinstance(put.failures.get(n), NoAnswerError)]
    return puts


def weakness_of(mesh: Mesh, put: Put, coding: Coding) -> str | None:
    """A warning if the file survives less than the readings do."""
    code, parameters = put.manifest.entry.code, mesh.config.mesh
    own, usual = code.n - code.k, parameters.storage_count - parameters.any
    if code.is_mesh_wide or not parameters.any_suffice or own >= usual:
        return None
    remedy = "Upgrade anyk on every node" if coding == MESH_WIDE else "Leave out n, k, d and code"
    return (
        f"That is weaker than the mesh: the file can lose {count(own, 'node')} in the worst case, "
        f"and the readings {usual}. {remedy} for a file as safe as they are."
    )


async def get_file(
    mesh: Mesh,
    name: str,
    output: BinaryIO,
    origin: Origin,
    on_progress: OnProgress = ignore_progress,
    problems: list[str] | None = None,
) -> Entry:
    """`output` must be seekable, and is to be thrown away if this fails."""
    inventory = Inventory(mesh)
    inventory.problems = [] if problems is None else problems
    async with origin.holders(mesh) as holders:
        await inventory.take(holders, check_name(name))
        return await retrieve(inventory, name, output, on_progress)


async def list_files(mesh: Mesh, origin: Origin, *, checks_signatures: bool = True) -> Inventory:
    async with origin.holders(mesh) as holders:
        return await Inventory(mesh, checks_signatures=checks_signatures).take(holders)


def files_as_json(inventory: Inventory, *, with_hashes: bool = True) -> list[dict[str, Any]]:
    def about(name: str, file: StoredFile) -> dict[str, Any]:
        sha256 = inventory.secret_of(file.entry).sha256.hex() if with_hashes else None
        return {"name": name, "sha256": sha256, **file.summary()}

    return [about(name, file) for name, file in inventory.files.items()]


async def remove_file(mesh: Mesh, name: str) -> list[StoredFile]:
    """A name that ends in a slash, and is no file's, stands for all the files in that folder.

    If some of them are unendorsed, only those are removed.
    """
    is_folder, found = check_name(name).endswith("/"), list[StoredFile]()
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler, None if is_folder else name)
        if name in inventory.files:
            found = [inventory.files[name]]
        elif is_folder:
            found = list(inventory.inside(name).values())
        # Apart from the valid ones, so that a thief's namesake can go without them.
        if not (found := inventory.unendorsed_as(name) or found):
            raise InputError(f"no node in reach has a file {name!r}; see `anyk ls`")
        names = {each.entry.name for each in found}
        older = [each for each in superseded(inventory) if each.entry.name in names]
        await retire(mesh, crawler, [*found, *older])
    return found


def hash_of(mesh: Mesh, entry: Entry) -> bytes:
    """The file's SHA-256, decrypted with the operator's key."""
    return FileSecret.opened(entry.secret, mesh.operator, mesh.keys.collector).sha256


def superseded(inventory: Inventory) -> list[StoredFile]:
    current = {each.entry.key for each in inventory.files.values()}
    return [each for key, each in inventory.puts.items() if key not in current]


async def retire(mesh: Mesh, crawler: MeshCrawler, puts: Iterable[StoredFile]) -> None:
    """Sends a removal manifest to each holder in reach. Absent holders get it from the others."""
    for stored in puts:
        news = Adopt(removal_of(stored.entry, mesh.operator))
        nodes = [
            n
            for n, has in stored.keepers.items()
            if has.summary.precedence != news.manifest.precedence
        ]
        calls = (crawler.call(node, news, Done, _PATIENCE_S) for node in nodes)
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        if outcomes and Done() not in outcomes and not stored.entry.is_removed:
            raise AnykError(f"{stored.entry.name!r} could not be removed: {outcomes[0]}")


def _choose_code(mesh: Mesh, inventory: Inventory, coding: Coding) -> tuple[Code, list[str], int]:
    """The code, the nodes to offer the files to, and how many holders are to suffice."""
    reached = {n: inventory.nodes[n][0].holdings for n in mesh.members if n in inventory.nodes}
    storage = [node for node in mesh.storage if node in reached]
    # Format 1 has no holdings, and no mesh-wide files.
    if coding != MESH_WIDE or None in reached.values():
        code = coding.regenerating(len(storage))
        return code, storage, code.k
    any_m = mesh.config.mesh.any
    if len(storage) < min(2, any_m):
        nodes = count(len(storage), "storage node")
        raise AnykError(f"a file is not safe on {nodes}, and no more are in reach; start others")
    # With nodes missing, it is stored as healing would have it.
    healed = mesh.config.mesh.any_among(len(storage), len(mesh.storage))
    return Code.mesh_wide(any_m), list(reached), min(Survey(mesh, reached).any_now, healed)


def _sizes_to_put(
    mesh: Mesh,
    files: Mapping[str, Opener],
    inventory: Inventory,
    skipped: Code | None,
    may_replace: bool,
) -> dict[str, int]:
    """By name, without the files that are whole in the code `skipped`."""
    current, sizes = _by_name(inventory.files.values()), {}
    for name, opened in files.items():
        with opened() as file:
            hashes = {hash_of(mesh, each.entry) for each in current[name]}
            is_same = bool(hashes) and hashes == {_hash(file)}
            if hashes and not (is_same or may_replace):
                raise InputError(
                    f"the mesh has another file {name!r}; pass --replace, or a new name"
                )
            if not (is_same and any(s.entry.code == skipped and s.is_whole for s in current[name])):
                sizes[name] = file.seek(0, os.SEEK_END)
    return sizes


def _by_name(puts: Iterable[StoredFile]) -> dict[str, list[StoredFile]]:
    found = defaultdict(list)
    for each in puts:
        found[each.entry.name].append(each)
    return found


def _offset(on_progress: OnProgress, before_bytes: int, all_bytes: int) -> OnProgress:
    return lambda done_bytes, _: on_progress(before_bytes + done_bytes, all_bytes)


def _hash(file: BinaryIO) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while data := file.read(limits.MIB):
        digest.update(data)
    return digest.digest()
