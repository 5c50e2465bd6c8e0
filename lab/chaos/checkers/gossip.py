"""Asks for averages in the middle of a chaos run, and checks that gossip conserves its mass."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable
from random import Random
from typing import get_args

from anyk.collector.average import Average, ask_average
from anyk.common.errors import AnykError
from anyk.common.wire.averages import Field, GossipMethod, Question
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.node.protocol.gossip.mass import Mass
from anyk.node.protocol.gossip.runs import Run

# The workload's readings have their serial number there.
SERIAL_COLUMN = 2
_LOOK_EVERY_S = 0.25
_ROUNDING = 1e-9


class GossipChecker:
    def __init__(self, mesh: SimulatedMesh, rng: Random) -> None:
        self.checks = 0
        self._mesh = mesh
        self._rng = rng
        self._memories_lost = 0
        self._spoilt: set[int] = set()

    async def ask(self, patience_s: float) -> Average:
        mesh, rng = self._mesh, self._rng
        method = rng.choice(get_args(GossipMethod)) if mesh.config.mesh.region else None
        question = Question(Field(str(SERIAL_COLUMN)), method, 1e-6, patience_s)
        return await ask_average(mesh, rng.choice(list(mesh.members)), question)

    async def keep_asking(self) -> None:
        while True:
            await asyncio.sleep(self._rng.uniform(0, 20))
            with contextlib.suppress(AnykError):
                await self.ask(30)

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            self.check()

    def check(self) -> None:
        """Mass held plus mass under way is mass put in, until a node ends the run or dies."""
        machines = self._mesh.world.machines
        runs: dict[int, dict[str, Run]] = defaultdict(dict)
        for name, machine in machines.items():
            if machine.node:
                self._spoilt.update(machine.node.aggregation.runs.ended)
                for run in machine.node.aggregation.runs.active.values():
                    runs[run.id][name] = run
        if (lost := sum(each.memories_lost for each in machines.values())) != self._memories_lost:
            self._spoilt.update(runs)
            self._memories_lost = lost
        # An asker can die between two checks, while its first exchange is still on its way.
        for number, parts in runs.items():
            if not any(run.exchanges.contribution.token for run in parts.values()):
                self._spoilt.add(number)
        for intact in runs.keys() - self._spoilt:
            self._check_run(runs[intact])

    def _check_run(self, parts: dict[str, Run]) -> None:
        self.checks += 1
        masses = [run.exchanges.mass for run in parts.values()]
        for sender, run in parts.items():
            for receiver, account in run.exchanges.accounts.items():
                theirs = (
                    parts[receiver].exchanges.accounts.get(sender) if receiver in parts else None
                )
                arrived = (theirs.received if theirs else 0) - account.confirmed
                masses += list(account.unconfirmed)[arrived:]
        found, due = _totals(masses), _totals(run.exchanges.contribution for run in parts.values())
        if not all(math.isclose(a, b, rel_tol=_ROUNDING) for a, b in zip(found, due, strict=True)):
            evidence = f"nodes, token, count, sum and squares are {found}, not {due}"
            raise BrokenPromiseError("gossip conserves mass", self._mesh.world, evidence)


def _totals(masses: Iterable[Mass]) -> list[float]:
    totals = [0.0] * 5
    for mass in masses:
        parts = [mass.nodes, mass.token]
        if mass.columns and (value := mass.columns[0]):
            count, mean = value.count, value.mean
            parts += [count, count * mean, count * (value.variance + mean * mean)]
        for index, part in enumerate(parts):
            totals[index] += part
    return totals
