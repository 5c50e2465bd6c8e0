"""A node that runs inside another program."""

import os
from contextlib import AsyncExitStack
from pathlib import Path
from time import time as now
from typing import NoReturn, Self

from anyk._readings import Data, Times
from anyk._sending import send_each
from anyk.common.config.schema import Member, MeshConfig, split_address
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.node.daemon import Daemon
from anyk.node.forks import inherited, running_nodes


class Node:
    """The daemon of a node.toml, for as long as `async with` lasts. It needs no other key."""

    def __init__(self, config: str | os.PathLike[str]) -> None:
        self._config = Path(config).absolute()
        self._daemon = Daemon(self._config)
        self._running: AsyncExitStack | None = None

    @property
    def id(self) -> str:
        return self._daemon.config.id

    async def __aenter__(self) -> Self:
        self._refuse_if_inherited()
        running, daemon = AsyncExitStack(), Daemon(self._config)
        await running.enter_async_context(daemon.serving())
        self._running, self._daemon = running, daemon
        running_nodes[self] = split_address(daemon.config.listen)[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._is_inherited:
            return
        running, self._running = self._running, None
        if running:
            try:
                await running.aclose()
            finally:
                del running_nodes[self]

    @property
    def _is_inherited(self) -> bool:
        """Whether it runs in the process from which this one was forked."""
        return self._running is not None and self not in running_nodes

    def _refuse_if_inherited(self) -> None:
        if self._is_inherited:
            raise inherited(self.id)

    async def send(
        self,
        data: Data,
        *,
        topic: str | None = None,
        time: Times | None = None,
        wait: bool = False,
        resume: str | None = None,
    ) -> None:
        """As `Mesh.send`, at this node."""
        self._refuse_if_inherited()
        if self._running is None:
            raise AnykError(f"node {self.id} runs only inside its `with` block")
        if self._daemon.ended.done():
            raise AnykError(f"node {self.id} has failed") from self._daemon.ended.exception()
        mesh, times = _Alone(self._daemon), None if time is None else {self.id: time}
        await send_each(
            mesh, {self.id: data}, topic=topic, time=times, wait=wait, resume=resume, now_s=now()
        )


class _Alone(Mesh):
    """A one-member Mesh, so that `send_each` can reach the embedded daemon."""

    def __init__(self, daemon: Daemon) -> None:
        node = daemon.config
        self.config = MeshConfig.model_construct(mesh=node.mesh)
        self.members = {node.id: Member.model_construct(id=node.id, source=node.source)}
        self._daemon = daemon

    @property
    def operator(self) -> NoReturn:
        raise AnykError("a node has no key but its own")

    collector = operator

    def client(self, node: str, *, only_sends: bool = False) -> Client:
        return self._daemon.inner_client

    def may_be_up(self, node: str) -> bool:
        return not self._daemon.ended.done()
