"""Checks that a clone is named by a neighbour, and that no other node is ever called one."""

import asyncio
import math
import re

from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import World

PROMISE = "clones are named"
_LOOK_EVERY_S = 2.0
# For a neighbour to notice a clone: three times `dead_after_s`.
_NOTICE_S = 30.0
# To forget it: a copy behind a sleeping link is heard only about every `probe_s`.
_FORGET_S = _NOTICE_S + 75.0
_COMPLAINT = re.compile(r"two copies of node (\S+) are running")


class CloneChecker:
    """A neighbour must name a clone once it and both copies have run undisturbed for a while."""

    def __init__(self, world: World) -> None:
        self.named: set[Machine] = set()
        self._world = world
        self._cloned_at: dict[str, float] = {}
        # For a clone and a neighbour: the boots of the three machines, and since when they last.
        self._calm: dict[tuple[Machine, str], tuple[list[int], float]] = {}

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            self.check()

    def check(self) -> None:
        world = self._world
        self._cloned_at |= dict.fromkeys(world.clones, world.now)
        for witness, machine in world.machines.items():
            is_running = machine.node and not machine.is_paused
            problems = machine.node.describe().problems if machine.node and is_running else []
            for node in _COMPLAINT.findall("\n".join(problems)):
                if world.now - self._cloned_at.get(node, -math.inf) > _FORGET_S:
                    raise BrokenPromiseError(PROMISE, world, f"{witness} took {node} for a clone")
                self.named.update([world.clones[node]] if node in world.clones else [])
        for node, clone in world.clones.items():
            for witness in clone.profile.neighbors if clone not in self.named else ():
                if self._calm_s(node, clone, witness) > _NOTICE_S:
                    raise BrokenPromiseError(PROMISE, world, f"{witness} missed {node}'s clone")

    def _calm_s(self, node: str, clone: Machine, witness: str) -> float:
        world = self._world
        if witness in world.retired or witness in world.clones:
            return 0
        three = clone, world.machines[node], world.machines[witness]
        boots = [each.memories_lost for each in three]
        is_calm = all(each.node and not each.is_paused for each in three)
        earlier, since = self._calm.get((clone, witness), ([], 0.0))
        if not is_calm or boots != earlier or (node, witness) in world.odd_links:
            self._calm[clone, witness] = boots, (since := world.now)
        return world.now - since
