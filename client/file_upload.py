"""Writes one file to its holders: the fragments, which no listing shows, then the manifest."""

import asyncio
import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from random import Random
from typing import BinaryIO

from msgspec.structs import replace

from anyk.common.codes.regenerating.code import combine, split
from anyk.common.codes.regenerating.encryption import FileSecret
from anyk.common.codes.regenerating.fingerprints import Fingerprints
from anyk.common.codes.regenerating.ranks import draw_fragments
from anyk.common.data import slices
from anyk.common.errors import AnykError
from anyk.common.keys import KEY_BYTES
from anyk.common.net.connections import Connections
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.progress import OnProgress
from anyk.common.storage.fragments import Fragment
from anyk.common.storage.manifest import Entry, Manifest, Slot
from anyk.common.wire.file_requests import Adopt, Deposit, Reserve, Withdraw
from anyk.common.wire.requests import Done, Request
from anyk.common.words import count

ID_BITS = 60
# A put that can do without a node waits less for it.
_PATIENCE_S, _SHORT_PATIENCE_S, _WITHDRAWAL_S = 90.0, 30.0, 3.0

Orders = Callable[[list[Fragment]], Iterable[Request]]


@dataclass(frozen=True)
class Put:
    """A file as it was stored: any `needed` of its holders return it."""

    manifest: Manifest
    holders: list[str]
    needed: int
    bytes_on_each: int
    # Why each of the other nodes that were tried took no part.
    failures: Mapping[str, AnykError]


class FileUpload:
    """Invariant: a file that `run` returns is committed on enough nodes to be read."""

    def __init__(self, mesh: Mesh, connections: Connections, entry: Entry, rng: Random) -> None:
        self._mesh = mesh
        self._connections = connections
        self._entry = entry
        self._rng = rng
        self._placed: dict[str, list[Fragment]] = {}
        self._failures: dict[str, AnykError] = {}
        self._patience_s = _SHORT_PATIENCE_S if entry.code.is_mesh_wide else _PATIENCE_S

    async def run(
        self, file: BinaryIO, nodes: list[str], needed: int, on_progress: OnProgress
    ) -> Put:
        """A mesh-wide file goes to all `nodes`, so that `needed` suffice. Another takes n."""
        entry, is_mesh_wide = self._entry, self._entry.code.is_mesh_wide
        share = slices.share_for(entry.code.k, needed)
        needed = slices.share_for(entry.code.k, share)
        try:
            await (self._place_on_all(nodes, share) if is_mesh_wide else self._place_on_n(nodes))
            manifest = await self._stream(file, entry.code.n or needed, on_progress)
        except BaseException as error:
            await self._withdraw([*self._placed, *self._refusers])
            if isinstance(error, AnykError):
                raise type(error)(f"{error}. The file was not stored") from None
            raise
        # One that ran out of room half way would keep the part that it has.
        await self._withdraw(self._refusers)
        await self._order(lambda _: [Adopt(manifest)])
        if len(self._holders) < needed:
            raise AnykError(f"{self._last_failure}. The file may not be stored; see `anyk ls`")
        holders = [slot.node for slot in manifest.slots] or self._holders
        return Put(manifest, holders, needed, share * entry.fragment_bytes, self._failures)

    @property
    def _holders(self) -> list[str]:
        return [node for node, fragments in self._placed.items() if fragments]

    @property
    def _refusers(self) -> list[str]:
        return [n for n, error in self._failures.items() if not isinstance(error, NoAnswerError)]

    @property
    def _last_failure(self) -> AnykError | None:
        return next(reversed(self._failures.values()), None)

    async def _place_on_n(self, nodes: list[str]) -> None:
        entry, rng = self._entry, self._rng
        unplaced = [
            Fragment(rng.getrandbits(ID_BITS), coefficients, entry.stripes)
            for coefficients in draw_fragments(entry.code, rng)
        ]
        for node in nodes:
            self._placed[node] = unplaced[-1:]
            await self._order_one(node, self._reservations, _SHORT_PATIENCE_S)
            if node in self._placed:
                unplaced.pop()
            if not unplaced:
                return
        taken = f"{len(self._placed)} of {entry.code.n} nodes took a fragment"
        raise AnykError(f"{taken}: {self._last_failure}")

    async def _place_on_all(self, nodes: list[str], share: int) -> None:
        """A node that stores nothing gets the manifest alone, to pass on."""
        for node in nodes:
            first = slices.seed_of(self._mesh.key, node)
            seeds = range(first, first + share * self._mesh.members[node].storage)
            self._placed[node] = [Fragment.of_seed(self._entry, seed) for seed in seeds]
        await self._order(self._reservations)

    def _reservations(self, fragments: list[Fragment]) -> list[Request]:
        size_bytes = len(fragments) * self._entry.fragment_bytes
        return [Reserve(self._entry.key, each, size_bytes) for each in fragments]

    async def _stream(self, file: BinaryIO, least: int, on_progress: OnProgress) -> Manifest:
        """Fails as soon as fewer than `least` holders are left."""
        entry, operator, digest = self._entry, self._mesh.operator, hashlib.sha256()
        secret = FileSecret(self._rng.randbytes(KEY_BYTES))
        fingerprints = Fingerprints(entry.id, entry.code.blocks, entry.block_bytes)
        file.seek(0)
        for index in range(entry.stripes):
            self._check_holders(least)
            data = file.read(due := max(0, min(entry.plain_bytes, entry.size_bytes - file.tell())))
            if len(data) < due:
                raise AnykError("the file shrank while it was read")
            digest.update(data)
            encrypted = secret.encrypt(index, data.ljust(entry.plain_bytes, b"\0"))
            blocks = split(entry.stripe_of(index, encrypted, operator), entry.code.blocks)
            fingerprints.add(index, blocks)
            await self._deposit(index, blocks)
            on_progress(file.tell(), entry.size_bytes)
        self._check_holders(least)
        await self._order(
            lambda own: (Reserve(entry.key, replace(each, is_complete=True), 0) for each in own)
        )
        self._check_holders(least)
        collector_key = self._mesh.keys.collector[0]
        locked = FileSecret(secret.key, digest.digest()).locked(operator, collector_key)
        entry = replace(entry, secret=locked, fingerprints=fingerprints.result())
        return Manifest(entry.signed(operator), 0, [] if entry.code.is_mesh_wide else self._slots())

    async def _deposit(self, index: int, blocks: list[bytes]) -> None:
        key = self._entry.key
        await self._order(
            lambda own: (Deposit(key, f.id, index, combine(f.coefficients, blocks)) for f in own)
        )

    def _slots(self) -> list[Slot]:
        members = self._mesh.members
        return [
            Slot(node, members[node].position, fragment.id, fragment.coefficients)
            for node, (fragment,) in self._placed.items()
        ]

    def _check_holders(self, least: int) -> None:
        if len(self._holders) >= least:
            return
        if (failure := self._last_failure) and not self._entry.code.is_mesh_wide:
            raise failure
        left = count(len(self._holders), "node")
        raise AnykError(f"{left} can take the file, and it needs {least}: {failure}")

    async def _withdraw(self, nodes: list[str]) -> None:
        order = Withdraw(self._entry.key)
        calls = (self._connections.call(node, order, Done, _WITHDRAWAL_S) for node in nodes)
        await asyncio.gather(*calls, return_exceptions=True)

    async def _order(self, orders: Orders) -> None:
        """Gives each node the orders for its fragments. One that fails is left out from then on."""
        nodes = list(self._placed)
        await asyncio.gather(*(self._order_one(node, orders, self._patience_s) for node in nodes))

    async def _order_one(self, node: str, orders: Orders, patience_s: float) -> None:
        try:
            for order in orders(self._placed[node]):
                await self._connections.call(node, order, Done, patience_s)
        except AnykError as error:
            self._placed.pop(node, None)
            self._failures[node] = error
