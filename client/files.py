"""Puts files on a mesh, gets them and removes them.

A put first writes all n fragments, which no listing shows yet, and then commits the manifest.
"""

import asyncio
import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Iterable
from random import Random, SystemRandom
from typing import BinaryIO

from msgspec.structs import replace

from anyk.collector.collect import Origin
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.collector.files.retrieval import retrieve
from anyk.collector.query.crawler import MeshCrawler, crawling
from anyk.common import limits
from anyk.common.codes.regenerating.code import Code, combine, split
from anyk.common.codes.regenerating.encryption import FileSecret
from anyk.common.codes.regenerating.fingerprints import Fingerprints
from anyk.common.codes.regenerating.ranks import draw_fragments
from anyk.common.errors import AnykError, InputError
from anyk.common.keys import KEY_BYTES, Identity
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.fragments import Fragment
from anyk.common.storage.manifest import TAG_BYTES, Entry, Manifest, Slot, removal_of
from anyk.common.wire.file_requests import Adopt, Deposit, Reserve, Withdraw
from anyk.common.wire.requests import Done, Request

USUAL_HOLDERS = 10
_ID_BITS = 60
_PATIENCE_S, _WITHDRAWAL_S = 90.0, 3.0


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
    *,
    n: int | None = None,
    k: int | None = None,
    d: int | None = None,
    code: str = "msr",
    may_replace: bool = False,
    on_progress: OnProgress = ignore_progress,
    rng: Random | None = None,
    clock: Callable[[], float] = time.time,
) -> Manifest:
    """`file` must be seekable. The same content may be put again, to change its code.

    `rng` also draws the file's key, so only a simulation passes one.
    """
    rng, size_bytes = rng or SystemRandom(), file.seek(0, os.SEEK_END)
    check_name(name)
    operator = mesh.operator
    _choose_code(len(mesh.storage), n, k, d, code)
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler, name)
        nodes = [node for node in mesh.storage if node in inventory.nodes]
        chosen = _choose_code(len(nodes), n, k, d, code)
        namesakes = [each for each in inventory.puts.values() if each.entry.name == name]
        hashes = {
            hash_of(mesh, each.entry) for each in inventory.files.values() if each in namesakes
        }
        if hashes and not may_replace and hashes != {_hash(file)}:
            raise InputError(f"the mesh has another file {name!r}; pass --replace, or a new name")
        replaces = [each.entry.id for each in namesakes if not each.entry.is_removed]
        number, now_s = rng.getrandbits(_ID_BITS), max(0, int(clock()))
        entry = Entry(name, number, now_s, replaces, size_bytes, b"", chosen, [])
        rng.shuffle(nodes)
        manifest = await _Put(mesh, operator, entry, rng).run(file, nodes, on_progress)
        await retire(mesh, crawler, namesakes)
    return manifest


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


async def remove_file(mesh: Mesh, name: str) -> StoredFile:
    async with crawling(mesh) as crawler:
        inventory = await Inventory(mesh).take(crawler, check_name(name))
        if name not in inventory.files:
            raise InputError(f"no node in reach has a file {name!r}; see `anyk ls`")
        await retire(mesh, crawler, [inventory.files[name], *superseded(inventory)])
    return inventory.files[name]


def hash_of(mesh: Mesh, entry: Entry) -> bytes:
    """The file's SHA-256, decrypted with the operator's key."""
    return FileSecret.opened(entry.secret, mesh.operator, _collector_key(mesh)).sha256


def _collector_key(mesh: Mesh) -> bytes:
    return bytes.fromhex(mesh.config.collector_key)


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


def _choose_code(nodes: int, n: int | None, k: int | None, d: int | None, name: str) -> Code:
    n = n or max(min(nodes, USUAL_HOLDERS), (d or k or 1) + 1)
    code = Code.named(n, k or min(n // 2 or 1, d or n), d or n - 1, name)
    if n > nodes:
        raise InputError(f"the file needs {n} holders, and there are {nodes} nodes to be had")
    return code


def _hash(file: BinaryIO) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while data := file.read(limits.MIB):
        digest.update(data)
    return digest.digest()


class _Put:
    def __init__(self, mesh: Mesh, operator: Identity, entry: Entry, rng: Random) -> None:
        self._operator = operator
        self._mesh = mesh
        self._entry = entry
        self._unplaced = [
            Fragment(rng.getrandbits(_ID_BITS), coefficients, entry.stripes)
            for coefficients in draw_fragments(entry.code, rng)
        ]
        self._secret = FileSecret(rng.randbytes(KEY_BYTES))
        self._placed: dict[Client, Fragment] = {}
        self._connections = contextlib.ExitStack()

    async def run(self, file: BinaryIO, nodes: list[str], on_progress: OnProgress) -> Manifest:
        with self._connections:
            try:
                await self._place(nodes)
                manifest = await self._stream(file, on_progress)
            except BaseException as error:
                await self._ask_all(Withdraw(self._entry.key), _WITHDRAWAL_S)
                if isinstance(error, AnykError):
                    raise type(error)(f"{error}. The file was not stored") from None
                raise
            outcomes = await self._ask_all(Adopt(manifest), _PATIENCE_S)
        if outcomes.count(Done()) < manifest.entry.code.k:
            failure = next(each for each in outcomes if each != Done())
            raise AnykError(f"{failure}. The file may not be stored; see `anyk ls`")
        return manifest

    async def _place(self, nodes: list[str]) -> None:
        entry, refusal = self._entry, None
        for node in nodes:
            client = self._connections.enter_context(contextlib.closing(self._mesh.client(node)))
            self._placed[client] = self._unplaced[-1]
            try:
                await client.call(
                    Reserve(entry.key, self._unplaced[-1], entry.fragment_bytes), Done
                )
            except AnykError as error:
                refusal = error
                del self._placed[client]
                continue
            self._unplaced.pop()
            if not self._unplaced:
                return
        raise AnykError(f"{len(self._placed)} of {entry.code.n} nodes took a fragment: {refusal}")

    async def _stream(self, file: BinaryIO, on_progress: OnProgress) -> Manifest:
        entry, code, digest = self._entry, self._entry.code, hashlib.sha256()
        fingerprints = Fingerprints(entry.id, code.blocks, entry.block_bytes)
        stripe_bytes = code.blocks * entry.block_bytes - TAG_BYTES
        file.seek(0)
        for index in range(entry.stripes):
            data = file.read(due := max(0, min(stripe_bytes, entry.size_bytes - file.tell())))
            if len(data) < due:
                raise AnykError("the file shrank while it was read")
            digest.update(data)
            encrypted = self._secret.encrypt(index, data.ljust(stripe_bytes, b"\0"))
            blocks = split(encrypted, code.blocks)
            fingerprints.add(index, blocks)
            await self._order_each(
                Deposit(entry.key, each.id, index, combine(each.coefficients, blocks))
                for each in self._placed.values()
            )
            on_progress(file.tell(), entry.size_bytes)
        await self._order_each(
            Reserve(entry.key, replace(each, is_complete=True), 0) for each in self._placed.values()
        )
        secret = FileSecret(self._secret.key, digest.digest())
        locked = secret.locked(self._operator, _collector_key(self._mesh))
        entry = replace(entry, secret=locked, fingerprints=fingerprints.result())
        slots = [
            Slot(client.node, self._mesh.members[client.node].position, each.id, each.coefficients)
            for client, each in self._placed.items()
        ]
        return Manifest(entry.signed(self._operator), 0, slots)

    async def _order_each(self, orders: Iterable[Request]) -> None:
        calls = (
            client.call(order, Done, patience_s=_PATIENCE_S)
            for client, order in zip(self._placed, orders, strict=True)
        )
        for outcome in await asyncio.gather(*calls, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome

    async def _ask_all(self, request: Request, patience_s: float) -> list[Done | BaseException]:
        calls = (client.call(request, Done, patience_s=patience_s) for client in self._placed)
        return await asyncio.gather(*calls, return_exceptions=True)
