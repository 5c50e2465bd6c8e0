"""Direct calls to many nodes, over a bounded pool of open connections."""

import asyncio
from collections.abc import Iterable

from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.common.wire.requests import ReplyT, Request

# Each connection takes three ZeroMQ sockets and four descriptors.
_BUSY = _IDLE = 64


class Connections:
    """Invariant: at most 64 calls are under way, and at most 64 other connections are open."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._idle: dict[str, Client] = {}
        self._turns = asyncio.Semaphore(_BUSY)

    def close(self) -> None:
        self.forget(list(self._idle))

    def forget(self, nodes: Iterable[str]) -> None:
        """Closes these nodes' connections, so that the next call does not wait on dead ones."""
        for node in nodes:
            if client := self._idle.pop(node, None):
                client.close()

    async def call(
        self, node: str, request: Request, expected: type[ReplyT], patience_s: float
    ) -> ReplyT:
        async with self._turns:
            client = self._idle.pop(node, None) or self._mesh.client(node)
            try:
                return await client.call(request, expected, patience_s=patience_s)
            finally:
                if client.is_connected and len(self._idle) < _IDLE and node not in self._idle:
                    self._idle[node] = client
                else:
                    client.close()
