"""What can be done to a mesh's nodes from outside them, wherever they run."""

import asyncio
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

from anyk.deploy import cluster
from anyk.deploy.mesh_folder import MeshFolder


class Supervisor(ABC):
    """Each verb passes over the nodes that are in that state already."""

    @abstractmethod
    async def start(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def kill(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def destroy(self, nodes: Sequence[str]) -> None:
        """Kills them and wipes their disks."""

    @abstractmethod
    async def pause(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def resume(self, nodes: Sequence[str]) -> None: ...

    def time_of_day(self) -> float:
        return time.time()


class LocalSupervisor(Supervisor):
    def __init__(self, mesh: MeshFolder) -> None:
        self._mesh = mesh

    async def start(self, nodes: Sequence[str]) -> None:
        await asyncio.to_thread(cluster.launch, self._mesh, nodes)

    async def kill(self, nodes: Sequence[str]) -> None:
        cluster.kill(self._mesh, nodes)

    async def destroy(self, nodes: Sequence[str]) -> None:
        cluster.destroy(self._mesh, nodes)

    async def pause(self, nodes: Sequence[str]) -> None:
        cluster.send_signal(self._mesh, nodes, signal.SIGSTOP)

    async def resume(self, nodes: Sequence[str]) -> None:
        cluster.send_signal(self._mesh, nodes, signal.SIGCONT)
