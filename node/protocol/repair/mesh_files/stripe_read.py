"""Decodes the stripes of a mesh-wide file from a node's own fragments and the nearest others."""

from functools import partial
from typing import NamedTuple

from anyk.common.errors import AnykError, DamagedError
from anyk.common.storage.fragments import Draw, Examine, FileState, Stripe
from anyk.common.storage.manifest import Entry
from anyk.common.wire.file_requests import FileSummaries, Inspect
from anyk.node.protocol.repair.quorum_read import NearestNodes
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import gather
from anyk.node.protocol.store.fragment_store import FragmentStore


class _Source(NamedTuple):
    node: str
    fragment: int
    coefficients: bytes


class StripeRead:
    """Invariant: it gives only stripes that are signed with the same key as their entry."""

    def __init__(
        self, host: Host, files: FragmentStore, nearest: NearestNodes, entry: Entry
    ) -> None:
        # The other nodes that it has downloaded from.
        self.helpers: set[str] = set()
        self._host = host
        self._files = files
        self._nearest = nearest
        self._entry = entry
        self._signer = host.keys.signer_of(entry)
        self._sources: list[_Source] = []
        self._asked = 0
        self._add(host.profile.id, files.state(entry.key))

    async def blocks(self, index: int) -> list[bytes]:
        if (blocks := await self._decode(index)) is None:
            raise AnykError(f"the nodes in reach have too few combinations of stripe {index}")
        return blocks if self._is_signed(index, blocks) else await self._outvote(index)

    async def _outvote(self, index: int) -> list[bytes]:
        """Leaves out each node in turn. If several are wrong, they all check themselves."""
        for suspect in (nodes := list(dict.fromkeys(each.node for each in self._sources))):
            if (blocks := await self._decode(index, suspect)) and self._is_signed(index, blocks):
                text = f"node {suspect} gave a false fragment of {self._entry.name!r}"
                self._host.warn("fragments_false", text)
                self._sources = [each for each in self._sources if each.node != suspect]
                await self._doubt([suspect])
                return blocks
        await self._doubt(nodes)
        raise DamagedError("helpers gave false data, so they are checking theirs")

    async def _doubt(self, nodes: list[str]) -> None:
        order = Inspect([self._entry.key], is_in_doubt=True)
        await gather(self._nearest.rpc.ask(node, order, FileSummaries) for node in nodes)

    def _is_signed(self, index: int, blocks: list[bytes]) -> bool:
        key = self._signer
        return key is not None and self._entry.is_stripe_signed(index, b"".join(blocks), key)

    async def _decode(self, index: int, without: str | None = None) -> list[bytes] | None:
        # Imported late, since it needs numpy, and most daemons never repair.
        from anyk.common.codes.regenerating.stripes import decode_stripe

        code, usable, known = self._entry.code, list[_Source](), 0
        draw = partial(self._draw_all, index, {})
        while True:
            usable += (each for each in self._sources[known:] if each.node != without)
            known = len(self._sources)
            if len(usable) >= code.k and (blocks := await decode_stripe(code, usable, draw)):
                return blocks
            if not await self._ask_more(max(1, code.k - len(usable))):
                return None

    async def _ask_more(self, fragments: int) -> bool:
        """Finds about that many more fragments. Returns whether any node was left to ask."""
        share = -(-len(self._sources) // len({each.node for each in self._sources} or [0]))
        readers = await self._nearest.nearest(self._asked, -(-fragments // max(1, share)))
        self._asked += len(nodes := [reader.holder.node for reader in readers])
        examine, rpc = Examine(self._entry.key), self._nearest.rpc
        states = await gather(rpc.ask(node, examine, FileState) for node in nodes)
        for node, state in zip(nodes, states, strict=True):
            if isinstance(state, FileState):
                self._add(node, state)
        return bool(nodes)

    def _add(self, node: str, state: FileState) -> None:
        for each in state.readable(self._entry):
            self._sources.append(_Source(node, each.id, each.coefficients))

    async def _draw_all(
        self, index: int, drawn: dict[_Source, list[bytes]], asked: list[tuple[_Source, bytes]]
    ) -> list[list[bytes]]:
        """`drawn` saves downloading the others again when one source fails."""
        new = [(source, picks) for source, picks in asked if source not in drawn]
        answers = await gather(self._draw(index, *each) for each in new)
        for (source, _), rows in zip(new, answers, strict=True):
            drawn[source] = rows if isinstance(rows, list) and self._entry.fits(rows, 1) else []
        return [drawn[source] for source, _ in asked]

    async def _draw(self, index: int, source: _Source, picks: bytes) -> list[bytes]:
        entry, rpc = self._entry, self._nearest.rpc
        if source.node == rpc.me:
            own = self._files.read(entry, source.fragment, index)
            return own.rows if own else []
        self.helpers.add(source.node)
        # The other answers may share its links.
        query = Draw(entry.key, source.fragment, index, picks)
        return (await rpc.ask(source.node, query, Stripe, entry.code.k * entry.block_bytes)).rows
