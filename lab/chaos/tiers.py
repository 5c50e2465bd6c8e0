"""The random choices of a run that concern `slices`, compaction and healing."""

import asyncio
from collections.abc import Awaitable, Callable
from random import Random

from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.sim.world import World
from anyk.node.protocol.compaction.compactor import PERIODS
from anyk.node.protocol.schemes import find_scheme

_SHARE_OF_SLICES, _SHARE_COMPACTING, _SHARE_AGED = 0.5, 0.9, 0.6
_EARLY_EPOCHS = 4
_SHARE_HEALING, _SHARE_WITH_DISASTERS, _SHARE_RECONFIGURED = 0.8, 0.4, 0.3


class Tiers:
    """It has its own dice, so that a seed has the same faults with one tier as with two."""

    def __init__(self, seed: int, *, has_one: bool = False, may_heal: bool = True) -> None:
        self._rng = Random(f"tiers {seed}")
        self._is_sliced, self._compacts, self._is_aged = (
            self._rng.random() < share and not has_one
            for share in (_SHARE_OF_SLICES, _SHARE_COMPACTING, _SHARE_AGED)
        )
        dice = Random(f"healing {seed}")
        self.heals = dice.random() < _SHARE_HEALING and may_heal and not has_one
        shares = {"disasters": _SHARE_WITH_DISASTERS, "reconfigure": _SHARE_RECONFIGURED}
        self._events = [name for name, share in shares.items() if dice.random() < share]

    def events(self, blueprint: Blueprint) -> list[str]:
        """Further episodes for a service run."""
        return (
            self._events
            if self.heals and find_scheme(blueprint.parameters.scheme).takes_slices()
            else []
        )

    @property
    def scheme(self) -> str | None:
        """None leaves the choice to the run."""
        return "slices" if self._is_sliced else None

    def with_period(self, blueprint: Blueprint) -> Blueprint:
        """If its scheme can compact, it mostly does so every few epochs, and otherwise never."""
        parameters = blueprint.parameters
        period_s = self._rng.choice([2, 2, 3, 4]) * parameters.epoch_s
        compacts = self._compacts and parameters.compact_after_s
        return blueprint.compacting_after(period_s if compacts else None)

    async def age(self, world: World, sense: Callable[[], Awaitable[object]], run_s: float) -> None:
        """Gives some meshes a past, so that segments of level 2 fall due in the next `run_s`.

        The past is a few readings and a long silence, which costs little to simulate.
        """
        parameters, began_at = world.blueprint.parameters, world.now
        expires = any(each.profile.tuning.keep_for_s for each in world.machines.values())
        if expires or not (self._is_aged and parameters.compact_after_s):
            return
        for _ in range(_EARLY_EPOCHS):
            await asyncio.gather(sense(), asyncio.sleep(parameters.epoch_s))
        due_at = began_at + PERIODS[2] * parameters.compact_after_s
        await asyncio.sleep(due_at - self._rng.uniform(0.2, 0.9) * run_s - world.now)
