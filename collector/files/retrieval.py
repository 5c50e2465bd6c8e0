"""Puts a file together from its fragments, a stripe at a time, and proves it by its hash."""

import asyncio
import hashlib
from collections import deque
from collections.abc import AsyncGenerator, Awaitable
from contextlib import aclosing
from typing import BinaryIO, NamedTuple

from anyk.collector.files.inventory import Inventory, why_left_out
from anyk.collector.query.holders import Holder
from anyk.common.codes.regenerating.code import identity
from anyk.common.codes.regenerating.encryption import FileSecret
from anyk.common.codes.regenerating.stripes import decode_stripe
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.fragments import Draw, Examine, FileState, Stripe
from anyk.common.storage.manifest import Entry

_STRIPES_AT_ONCE = 3


class NoSuchFileError(InputError):
    """No node in reach lists a file of that name."""

    def __init__(self, inventory: Inventory, name: str) -> None:
        count = len(inventory.nodes)
        absent = f"none of the {count:,} nodes in reach has a file {name!r}; see `anyk ls`"
        super().__init__(why_left_out(name) if inventory.unendorsed_as(name) else absent)


class _Source(NamedTuple):
    holder: Holder
    fragment: int
    coefficients: bytes


async def retrieve(
    inventory: Inventory, name: str, output: BinaryIO, on_progress: OnProgress = ignore_progress
) -> Entry:
    if (stored := inventory.files.get(name)) is None:
        raise NoSuchFileError(inventory, name)
    retrieval = _Retrieval(stored.entry, inventory.secret_of(stored.entry), inventory.problems)
    await retrieval.examine(
        [each for node, them in inventory.nodes.items() if node in stored.keepers for each in them]
    )
    while not await retrieval.write(output, on_progress):
        await retrieval.drop_false_fragment()
    return stored.entry


class _Retrieval:
    def __init__(self, entry: Entry, secret: FileSecret, problems: list[str]) -> None:
        self._secret = secret
        self._entry = entry
        self._problems = problems
        self._sources: list[_Source] = []

    async def examine(self, holders: list[Holder]) -> None:
        for found in await asyncio.gather(*map(self._sources_at, holders)):
            self._sources += found

    async def _sources_at(self, holder: Holder) -> list[_Source]:
        try:
            state = await holder.ask(Examine(self._entry.key), FileState)
        except AnykError as error:
            self._problems.append(str(error))
            return []
        return [_Source(holder, each.id, each.coefficients) for each in state.readable(self._entry)]

    async def write(self, output: BinaryIO, on_progress: OnProgress) -> bool:
        """Whether what it wrote has the signed hash."""
        entry, digest = self._entry, hashlib.sha256()
        output.seek(0)
        async with aclosing(self._stripes()) as stripes:
            async for data in stripes:
                if data is None:
                    return False
                unpadded = memoryview(data)[: entry.size_bytes - output.tell()]
                digest.update(unpadded)
                output.write(unpadded)
                on_progress(output.tell(), entry.size_bytes)
        return digest.digest() == self._secret.sha256

    async def drop_false_fragment(self) -> None:
        """Checks the fragments in the order of their use, so the search ends early."""
        entry, unproven = self._entry, None
        for source in list(self._sources):
            found = entry.new_fingerprints()
            for index in range(entry.stripes):
                if not (rows := await self._draw(source, index, identity(entry.code.rows))):
                    unproven = unproven or source
                    break
                found.add(index, rows)
            else:
                if not entry.vouches_for(source.coefficients, found):
                    self._drop(source, f"node {source.holder.node} has a false fragment")
                    return
        if unproven is None:
            raise DamagedError(f"the fragments of {entry.name!r} do not give its signed hash")
        self._drop(unproven, f"node {unproven.holder.node} may have a false fragment")

    async def _stripes(self) -> AsyncGenerator[bytes | None, None]:
        ahead: deque[asyncio.Task[bytes | None]] = deque()
        try:
            for index in range(self._entry.stripes):
                ahead.append(asyncio.create_task(self._decode(index)))
                if len(ahead) == _STRIPES_AT_ONCE:
                    yield await ahead.popleft()
            while ahead:
                yield await ahead.popleft()
        finally:
            for task in ahead:
                task.cancel()
            await asyncio.gather(*ahead, return_exceptions=True)

    async def _decode(self, index: int) -> bytes | None:
        entry, sources = self._entry, list(self._sources)

        def draw(asked: list[tuple[_Source, bytes]]) -> Awaitable[list[list[bytes]]]:
            return asyncio.gather(*(self._draw(each, index, picks) for each, picks in asked))

        if blocks := await decode_stripe(entry.code, sources, draw):
            return self._secret.decrypt(index, entry.encrypted_in(b"".join(blocks)))
        part = f" have stripe {index} and" * (len(sources) < len(self._sources))
        among = "fragments" if entry.code.is_mesh_wide else f"of its {entry.code.n} holders"
        raise AnykError(
            f"{entry.name!r} takes {entry.code.k} {among}, and only "
            f"{len(sources)}{part} are in reach; start more of them, or try another --via"
        )

    async def _draw(self, source: _Source, index: int, picks: bytes) -> list[bytes]:
        entry = self._entry
        try:
            stripe = await source.holder.ask(Draw(entry.key, source.fragment, index, picks), Stripe)
        except AnykError as error:
            self._drop(source, str(error))
            return []
        return stripe.rows if entry.fits(stripe.rows, len(picks) // (2 * entry.code.rows)) else []

    def _drop(self, source: _Source, reason: str) -> None:
        if source in self._sources:
            self._sources.remove(source)
            self._problems.append(reason)
