"""The API without `async`, and the simulator."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import wraps
from random import Random
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from anyk import embedded
from anyk import mesh as asynchronous
from anyk._query import Query
from anyk._readings import Data, Times
from anyk._streams import blocking_stream
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError, InputError
from anyk.common.impairments import LinkModel
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.deploy.membership import Place
from anyk.lab.sim.membership import add_node, remove_node
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor
from anyk.lab.sim.world import GOOD_LINKS, World
from anyk.node.forks import inherited

__all__ = ["Mesh", "Node", "Simulation", "simulate"]

P = ParamSpec("P")
T = TypeVar("T")

_LINKING_S, _LINKING_STEP_S = 60.0, 0.25


def _blocking(
    verb: Callable[Concatenate[asynchronous.Mesh, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["_Verbs", P], T]:
    def run(self: "_Verbs", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return self._run(verb(self._mesh, *arguments, **keywords))

    wraps(verb)(run)
    return run


class _Verbs:
    _mesh: asynchronous.Mesh

    up = _blocking(asynchronous.Mesh.up)
    down = _blocking(asynchronous.Mesh.down)
    destroy = _blocking(asynchronous.Mesh.destroy)
    add = _blocking(asynchronous.Mesh.add)
    remove = _blocking(asynchronous.Mesh.remove)
    repair = _blocking(asynchronous.Mesh.repair)
    status = _blocking(asynchronous.Mesh.status)
    send = _blocking(asynchronous.Mesh.send)
    send_each = _blocking(asynchronous.Mesh.send_each)
    update = _blocking(asynchronous.Mesh.update)
    average = _blocking(asynchronous.Mesh.average)
    collect = _blocking(asynchronous.Mesh.collect)
    compact = _blocking(asynchronous.Mesh.compact)
    reconfigure = _blocking(asynchronous.Mesh.reconfigure)
    write_off = _blocking(asynchronous.Mesh.write_off)
    restore = _blocking(asynchronous.Mesh.restore)
    put = _blocking(asynchronous.Mesh.put)
    get = _blocking(asynchronous.Mesh.get)
    ls = _blocking(asynchronous.Mesh.ls)
    rm = _blocking(asynchronous.Mesh.rm)

    @property
    def nodes(self) -> list[str]:
        return self._mesh.nodes

    @property
    def sources(self) -> list[str]:
        return self._mesh.sources

    def stream(self, *via: str, **query: Unpack[Query]) -> Generator[Reading]:
        """As `collect`, in little memory. If any are missing, it ends with an IncompleteError."""
        run = self._mesh._collection(via, query)
        return blocking_stream(run, self._runner, pauses=isinstance(self, Simulation))

    def _runner(self) -> asyncio.Runner:
        return asyncio.Runner()

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:
            # A notebook's thread has a loop already.
            return self._run_on_new_thread(work)
        return self._run_on_new_loop(work)

    def _run_on_new_thread(self, work: Coroutine[Any, Any, T]) -> T:
        started: Future[asyncio.Task[T]] = Future()

        async def cancellable() -> T:
            started.set_result(task := asyncio.create_task(work))
            return await task

        with ThreadPoolExecutor(1) as thread:
            outcome = thread.submit(self._run_on_new_loop, cancellable())
            try:
                return outcome.result()
            except KeyboardInterrupt:
                task = started.result()
                with suppress(RuntimeError):  # It has ended meanwhile, and its loop is closed.
                    task.get_loop().call_soon_threadsafe(task.cancel)
                raise

    def _run_on_new_loop(self, work: Coroutine[Any, Any, T]) -> T:
        with self._runner() as runner:
            return runner.run(work)


class Mesh(_Verbs):
    """As `anyk.Mesh`. `with` starts its nodes, and stops those that it started."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._mesh = asynchronous.Mesh(folder)

    @classmethod
    def create(
        cls, folder: str | os.PathLike[str], design: Design, *, allow_faults: bool = False
    ) -> Self:
        asynchronous.Mesh.create(folder, design, allow_faults=allow_faults)
        return cls(folder)

    def __enter__(self) -> Self:
        self._run(self._mesh.__aenter__())
        return self

    def __exit__(self, *_: object) -> None:
        self._run(self._mesh.__aexit__())


class Node:
    """As `anyk.Node`, on a thread of its own."""

    def __init__(self, config: str | os.PathLike[str]) -> None:
        self._node = embedded.Node(config)
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._pid = 0

    @property
    def id(self) -> str:
        return self._node.id

    def __enter__(self) -> Self:
        if self._running and self._pid != os.getpid():
            raise inherited(self.id)
        if self._running:
            raise AnykError(f"node {self.id} is already running")
        loop = asyncio.new_event_loop()
        thread = threading.Thread(target=_serve, args=[loop], name="anyk node", daemon=True)
        self._running, self._pid = (loop, thread), os.getpid()
        thread.start()
        try:
            self._run(self._node.__aenter__())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._running and self._pid == os.getpid():
            loop, thread = self._running
            try:
                self._run(self._node.__aexit__())
            finally:
                self._running = None
                loop.call_soon_threadsafe(loop.stop)
                thread.join()

    def send(
        self,
        data: Data,
        *,
        topic: str | None = None,
        time: Times | None = None,
        wait: bool = False,
        resume: str | None = None,
    ) -> None:
        """As `Mesh.send`, at this node."""
        self._run(self._node.send(data, topic=topic, time=time, wait=wait, resume=resume))

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        if self._running is None:
            work.close()
            raise AnykError(f"node {self.id} runs only inside its `with` block")
        if self._pid != os.getpid():
            work.close()
            raise inherited(self.id)
        outcome = asyncio.run_coroutine_threadsafe(work, self._running[0])
        try:
            return outcome.result()
        finally:
            outcome.cancel()


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    # The runner cancels what is left, and closes the loop.
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()


class _Simulated(asynchronous.Mesh):
    def __init__(self, world: World, seed: int) -> None:
        self.simulated = SimulatedMesh(world)
        supervisor = SimulatedSupervisor(world)
        self._attach(self.simulated, supervisor, Random(f"api {seed}"), supervisor.time_of_day)

    def _record(self, parameters: Parameters) -> None:
        self.simulated.record(parameters)

    async def _add(self, node: str, is_source: bool, is_storage: bool, place: Place) -> None:
        roles = {"is_source": is_source, "is_storage": is_storage}
        add_node(self.simulated, node, **place, **roles).cut_power()

    def _has_blank_disk(self, node: str) -> bool:
        machine = self.simulated.world.machines[node]
        return not (machine.is_on or machine.disk.stored_bytes)

    async def _remove(self, node: str) -> None:
        remove_node(self.simulated, node)

    async def _bring_up(self, nodes: list[str]) -> list[str]:
        await self._supervisor.start(nodes)
        for _ in range(round(_LINKING_S / _LINKING_STEP_S)):
            await asyncio.sleep(_LINKING_STEP_S)
            if self.simulated.world.is_linked():
                break
        return nodes


class Simulation(_Verbs):
    """The methods of a mesh, on simulated machines in virtual time. `simulate` makes one."""

    _mesh: _Simulated

    def __init__(self, design: Design, links: LinkModel) -> None:
        self._world = World(blueprint_of(design), design.seed, links)
        self._mesh = _Simulated(self._world, design.seed)
        self.up()

    @property
    def now(self) -> float:
        """Virtual seconds since the start."""
        return self._world.now

    @property
    def transmissions(self) -> int:
        """One-hop sends so far that carried a packet or a row."""
        return self._total("payloads_sent")

    @property
    def bytes_sent(self) -> int:
        """Between nodes, of every kind."""
        return self._total("bytes_sent")

    @property
    def frames_sent(self) -> int:
        """Between nodes, idle ones included."""
        return self._total("frames_sent")

    @property
    def stored_bytes(self) -> int:
        """All keys and records on all disks, with the sources' own copies."""
        return sum(machine.disk.stored_bytes for machine in self._world.machines.values())

    def sleep(self, seconds: float) -> None:
        self._world.run_for(max(0, seconds))

    def _total(self, counter: str) -> int:
        retired = self._world.retired.values()
        return self._world.total(counter) + sum(each.counters[counter] for each in retired)

    def _runner(self) -> asyncio.Runner:
        return self._mesh.simulated.runner()


def simulate(design: Design, *, loss: float = 0, delay_s: float = GOOD_LINKS.delay_s) -> Simulation:
    """A running mesh whose links lose this share of frames. The same seed gives the same run."""
    if not (0 <= loss < 1 and 0 <= delay_s <= 3600):
        raise InputError("loss is from 0 to below 1, and delay_s from 0 to 3600")
    return Simulation(design, LinkModel(delay_s, loss=loss))
