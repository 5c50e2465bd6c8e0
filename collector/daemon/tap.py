"""The follower of `anyk collect --sink`, which queries only its attachment nodes."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import NoReturn

from anyk.collector.archive.database import Archive
from anyk.collector.daemon.follow import Follower
from anyk.collector.decode.sink import Sink
from anyk.common.errors import DamagedError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError, RefusedError
from anyk.common.storage.pages import Codewords
from anyk.common.wire.requests import Tap

_PATIENCE_S = 1.0


class Tapper(Follower):
    """A growth-code sink: decodes the codewords that pass through its attachment nodes."""

    def __init__(self, mesh: Mesh, via: Sequence[str], archive: Archive, every_s: float) -> None:
        super().__init__(mesh, via, archive, every_s)
        self._sink = Sink(mesh.key)
        self._clients = {node: mesh.client(node) for node in self._via}
        self._next = dict.fromkeys(self._via, 0)

    async def run(self) -> NoReturn:
        with contextlib.ExitStack() as stack:
            for client in self._clients.values():
                stack.callback(client.close)
            await super().run()

    async def _fetch(self) -> tuple[list[str], str | None]:
        problems = [text for text in await asyncio.gather(*map(self._tap, self._via)) if text]
        self.nodes_read = len(self._via) - len(problems)
        if self._sink.false_codewords:
            problems.append("a codeword decoded to a packet that its source did not sign")
        return problems, None if self.nodes_read else problems[0]

    async def _tap(self, node: str) -> str | None:
        try:
            news = await self._clients[node].call(Tap(self._next[node]), Codewords, (), _PATIENCE_S)
            for block in news.blocks:
                block.check_shape()
        except RefusedError as error:
            raise InputError(error.refusal.reason) from None
        except (NoAnswerError, DamagedError) as error:
            return str(error)
        self._next[node] = news.next
        self.counters["blocks_fetched"] += len(news.blocks)
        with self.archive.transaction():
            for block in (block for block in news.blocks if block.is_codeword):
                for packet in self._sink.absorb(block):
                    with contextlib.suppress(DamagedError):
                        self.archive.add_packet(packet)
        return None
