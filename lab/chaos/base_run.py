"""What both kinds of chaos run share: a world under watch, and the wait for it to settle."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any

from anyk.common.wire.requests import SourceState
from anyk.lab.chaos.checkers.basic import BrokenPromiseError, Trace, Traffic
from anyk.lab.chaos.checkers.history import History
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.world import World

CONVERGENCE_S = 900.0


class Run(ABC):
    """One seed's mesh, with the checkers that watch every run."""

    def __init__(self, world: World, *, is_reconfigured: bool = False) -> None:
        self.world = world
        self.trace = Trace(world)
        world.observers += [self.trace, Traffic(world)]
        self.history = History(
            world, may_compact=is_reconfigured or bool(world.blueprint.parameters.compact_after_s)
        )
        self._mesh = SimulatedMesh(world)

    @abstractmethod
    def play(self) -> None:
        """Raises BrokenPromiseError at the first promise that is broken."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """At least its "faults", and how many readings were "acknowledged"."""

    def _settle(self) -> None:
        if not self.world.run_until(lambda: not self._unsettled(), CONVERGENCE_S, 1.0):
            node, state = next(iter(self._unsettled().items()))
            raise self._broken("convergence", f"node {node} is still at {state}")

    def _unsettled(self) -> dict[str, SourceState | None]:
        states = {
            node: machine.node.describe().source if machine.node else None
            for node, machine in self.world.machines.items()
            if machine.profile.is_source
        }
        return {
            node: state
            for node, state in states.items()
            if not state or state.readings_pending or state.packets_pending or state.packets_owed
        }

    def _broken(self, promise: str, evidence: str) -> BrokenPromiseError:
        return BrokenPromiseError(promise, self.world, evidence)


async def until_one_ends(*work: Awaitable[object]) -> None:
    """Then cancels the others, and raises what that one raised."""
    tasks = [asyncio.ensure_future(each) for each in work]
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    for task in (task for task in tasks if task in done):
        task.result()
