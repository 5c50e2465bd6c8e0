"""What befalls a mesh in service: changes of hardware, old and doubled cards, sleep, slow links."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from random import Random
from typing import Any

from anyk.client.reconfiguration import Changes, reconfigure
from anyk.common.errors import AnykError
from anyk.common.impairments import LinkModel
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.checkers.history import History
from anyk.lab.chaos.checkers.removal import retire
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.membership import add_node
from anyk.lab.sim.mesh import SimulatedMesh


class Episodes:
    """Each public coroutine is one episode, and undoes what it can before it returns.

    Episodes overlap, but a node is in one at a time, and the operator runs one command at a time.
    """

    def __init__(self, mesh: SimulatedMesh, history: History, rng: Random) -> None:
        self._mesh = mesh
        self._world = mesh.world
        self._history = history
        self._rng = rng
        self._busy: set[str] = set()
        self._freed = asyncio.Event()
        self._operator = asyncio.Lock()
        self._names = (f"new{number}" for number in itertools.count())

    async def add(self) -> None:
        async with self._operator:
            nodes, rng = list(self._world.machines), self._rng
            self._add(rng.sample(nodes, rng.randint(1, min(2, len(nodes)))), rng.random() < 0.5)

    async def remove(self) -> None:
        async with self._operator, self._one() as machine:
            await retire(self._mesh, self._history, machine.profile.id, self._rng)

    async def replace(self) -> None:
        """New hardware, one node at a time, with hardly a pause."""
        for _ in range(self._rng.randint(1, 3)):
            async with self._operator, self._one() as machine:
                old = machine.profile
                self._add([old.id, *old.neighbors], old.is_source)
                await asyncio.sleep(self._rng.choice([0, 1, 5]))
                await retire(self._mesh, self._history, old.id, self._rng)

    async def restore(self) -> None:
        async with self._one() as machine:
            backup = machine.disk.backup()
            await asyncio.sleep(self._rng.uniform(3, 30))
            machine.insert(backup)
            await self._start_later(machine)

    async def clone(self) -> None:
        async with self._one() as machine:
            node, rng = machine.profile.id, self._rng
            self._world.clone(node)
            for _ in range(turns := rng.choice([1, 2, 5])):
                await asyncio.sleep(rng.choice([8, 45, 45]) / turns)
                self._world.switch(node)
            self._world.end_clone(node)

    async def wipe(self) -> None:
        """Up to all the cards at once, so that some runs have a real loss."""
        count = self._rng.choice([1, 1, self._rng.randint(1, len(self._world.machines))])
        await asyncio.gather(*(self._wipe_one() for _ in range(count)))

    async def disasters(self) -> None:
        """Twice, half of the running nodes go, and the rest get time to heal. Then all return."""
        world, rng, fallen = self._world, self._rng, list[Machine]()
        for _ in range(2):
            free = [node for node in world.machines if node not in self._busy]
            for node in rng.sample(free, len(free) // 2):
                self._busy.add(node)
                fallen.append(machine := world.machines[node])
                rng.choice([machine.wipe, machine.cut_power])()
            await asyncio.sleep(rng.uniform(1.5, 2.5) * world.blueprint.parameters.repair_after_s)
        for machine in fallen:
            machine.boot()
            self._busy.discard(machine.profile.id)
        self._freed.set()

    async def reconfigure(self) -> None:
        rng = self._rng
        async with self._operator:
            parameters = self._mesh.config.mesh
            choices: dict[str, Any] = {
                "any": rng.randint(1, parameters.storage_count // 2 + 1),
                "scheme": rng.choice(["slices", "slices", "dec", "mix"]),
                "epoch_s": rng.choice([3, 5]),
                "compact_after_s": rng.choice([2, 3]) * parameters.epoch_s,
            }
            changes = Changes(**dict(rng.sample(list(choices.items()), rng.randint(1, 4))))
            try:
                await reconfigure(self._mesh, changes, self._mesh.record)
                self._history.tally["reconfigurations"] += 1
            except BrokenPromiseError:
                raise
            except AnykError:
                self._history.tally["reconfigurations_refused"] += 1

    async def duty_cycle(self) -> None:
        async with self._one() as machine:
            awake_s, asleep_s = self._rng.uniform(1, 6), self._rng.uniform(4, 15)
            for _ in range(self._rng.randint(2, 4)):
                machine.cut_power()
                await asyncio.sleep(asleep_s)
                machine.boot()
                await asyncio.sleep(awake_s)

    async def outage(self) -> None:
        async with self._one() as machine:
            self._rng.choice([machine.cut_power, machine.pause])()
            await asyncio.sleep(self._rng.choice([2, 15, 45]))
            machine.resume()
            machine.boot()

    async def slow_link(self) -> None:
        if links := self._links():
            await self._impair([self._rng.choice(links)], self._throttle())

    async def slow_node(self) -> None:
        node = self._rng.choice(list(self._world.machines))
        await self._impair((link for link in self._links() if node in link), self._throttle())

    async def partition(self) -> None:
        nodes = list(self._world.machines)
        side = self._rng.sample(nodes, self._rng.randint(1, max(1, len(nodes) // 2)))
        across = ((a, b) for a, b in self._links() if (a in side) != (b in side))
        await self._impair(across, LinkModel(loss=1))

    def _add(self, near: list[str], is_source: bool) -> None:
        beside, rng = self._world.machines[near[0]].profile.position, self._rng
        at = beside and (beside[0] + rng.uniform(-0.3, 0.3), beside[1] + rng.uniform(-0.3, 0.3))
        add_node(self._mesh, next(self._names), near, at, is_source=is_source)

    async def _wipe_one(self) -> None:
        async with self._one() as machine:
            machine.wipe()
            await self._start_later(machine)

    async def _start_later(self, machine: Machine) -> None:
        await asyncio.sleep(self._rng.choice([0.05, 2, 15]))
        machine.boot()

    def _links(self) -> list[tuple[str, str]]:
        neighbors = self._world.blueprint.topology.neighbors
        return [(node, other) for node, near in neighbors.items() for other in near if node < other]

    def _throttle(self) -> LinkModel:
        rng = self._rng
        return LinkModel(0.05, loss=rng.choice([0, 0.1]), bytes_per_s=rng.choice([600, 3000]))

    async def _impair(self, links: Iterable[tuple[str, str]], model: LinkModel) -> None:
        both_ways = [way for link in links for way in (link, (link[1], link[0]))]
        self._world.odd_links |= dict.fromkeys(both_ways, model)
        await asyncio.sleep(self._rng.choice([15, 45]))
        for way in both_ways:
            self._world.odd_links.pop(way, None)

    @asynccontextmanager
    async def _one(self) -> AsyncIterator[Machine]:
        while not (free := [node for node in self._world.machines if node not in self._busy]):
            self._freed.clear()
            await self._freed.wait()
        self._busy.add(node := self._rng.choice(free))
        try:
            yield self._world.machines[node]
        finally:
            self._busy.discard(node)
            self._freed.set()
