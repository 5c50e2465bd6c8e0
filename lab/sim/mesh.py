"""A simulated world behind the operator's interface, with an asyncio loop that runs on its time.

So the code that sends, collects and plays scenarios is the same here as against daemons.
"""

import asyncio
import itertools
import selectors
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from anyk.common.config.key_history import KeyHistory
from anyk.common.config.schema import Member, MeshConfig
from anyk.common.config.settings import Parameters
from anyk.common.keys import Identity
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.deploy.targets.supervisor import Supervisor
from anyk.lab.sim.machine import WALL_START_S, Machine
from anyk.lab.sim.world import World

T = TypeVar("T")

# The loop gets control back this often, so that Ctrl-C works.
_LONGEST_STEP_S = 0.25
_ADDRESS = "the simulator"


class SimulatedMesh(Mesh):
    """The Mesh interface over a World."""

    def __init__(self, world: World) -> None:
        self.world = world
        self._client_ids = itertools.count()
        self._read_from: list[object] = []
        self.refresh()

    def refresh(self) -> None:
        world = self.world
        sources = [world.blueprint, *(machine.profile for machine in world.machines.values())]
        if sources == self._read_from:
            return
        self._read_from = sources
        self.members = {
            node: Member.model_construct(
                id=node,
                address=_ADDRESS,
                key=machine.profile.identity.public_key.hex(),
                position=machine.profile.position,
                source=machine.profile.is_source,
                storage=machine.profile.is_storage,
                neighbors=list(machine.profile.neighbors),
            )
            for node, machine in world.machines.items()
        }
        self.config = MeshConfig.model_construct(
            mesh_key=world.mesh_key.hex(),
            mesh=world.blueprint.parameters,
            nodes=list(self.members.values()),
        )

    def record(self, parameters: Parameters) -> None:
        """As an edit of mesh.toml. No node is told."""
        self.world.blueprint = replace(self.world.blueprint, parameters=parameters)
        self.refresh()

    @property
    def keys(self) -> KeyHistory:
        return self.world.keys

    @property
    def operator(self) -> Identity:
        return self.world.operator

    @property
    def collector(self) -> Identity:
        return self.world.collector

    def client(self, node: str, *, only_sends: bool = False) -> Client:
        return self.client_at(self._machine(node))

    def client_at(self, machine: Machine) -> Client:
        return _Client(self.world, machine, b"%d" % next(self._client_ids))

    def may_be_up(self, node: str) -> bool:
        return self._machine(node).is_on

    def _machine(self, node: str) -> Machine:
        """A command that began before a node was retired may still ask for it."""
        return (
            self.world.machines.get(node)
            or self.world.retired.get(node)
            or self.world.machines[self.member(node).id]
        )

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """As `asyncio.run`, but the world moves on whenever the work waits."""
        with self.runner() as runner:
            return runner.run(work)

    def runner(self) -> asyncio.Runner:
        return asyncio.Runner(loop_factory=lambda: _Loop(self.world))


class SimulatedSupervisor(Supervisor):
    """The Supervisor interface over a World's machines."""

    def __init__(self, world: World) -> None:
        self._world = world

    async def start(self, nodes: Sequence[str]) -> None:
        self._each(nodes, Machine.boot)

    async def stop(self, nodes: Sequence[str]) -> None:
        await self.kill(nodes)

    async def kill(self, nodes: Sequence[str]) -> None:
        self._each(nodes, Machine.cut_power)

    async def destroy(self, nodes: Sequence[str]) -> None:
        self._each(nodes, Machine.wipe)

    async def pause(self, nodes: Sequence[str]) -> None:
        self._each(nodes, Machine.pause)

    async def resume(self, nodes: Sequence[str]) -> None:
        self._each(nodes, Machine.resume)

    def time_of_day(self) -> float:
        return WALL_START_S + self._world.now

    def _each(self, nodes: Sequence[str], action: Callable[[Machine], None]) -> None:
        for node in nodes:
            action(self._world.machines[node])


class _Client(Client):
    def __init__(self, world: World, machine: Machine, name: bytes) -> None:
        super().__init__(machine.profile.id, _ADDRESS)
        self._machine = machine
        self._world = world
        self._name = name

    def close(self) -> None:
        self._world.clients.pop(self._name, None)
        self.is_connected = False

    async def _dial(self) -> None:
        if self._machine.is_on:
            self._world.clients[self._name] = self._on_result
            self._on_connected()

    def _send(self, frame: bytes) -> None:
        self.is_connected = self._machine.is_on
        self._world.call(self._machine, self._name, frame)


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self, world: World) -> None:
        self._world = world
        super().__init__(_Waiting(world))

    def time(self) -> float:
        return self._world.now


class _Waiting(selectors.SelectSelector):
    def __init__(self, world: World) -> None:
        super().__init__()
        self._world = world

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None or timeout > 0:
            seconds = min(timeout or _LONGEST_STEP_S, _LONGEST_STEP_S)
            self._world.run_for(max(seconds, 1e-6), until_answered=True)
        return []
