"""Keeps mesh-wide files through a chaos run, with no order to repair, and checks the disks."""

import asyncio
from contextlib import suppress
from io import BytesIO
from random import Random

from anyk.client.files import put_file, remove_file
from anyk.collector.files.inventory import Inventory
from anyk.collector.files.retrieval import retrieve
from anyk.common.errors import AnykError
from anyk.common.storage.fragments import STRIPES
from anyk.common.storage.manifest import name_hash
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.mesh import SimulatedMesh

_KEPT, _REMOVED = "keepsake", "scrap"
_PATIENCE_S, _POLL_S = 900.0, 10.0


class MeshFileChecker:
    """In the end, any M disks give the one file, and no disk has any of the other."""

    def __init__(self, mesh: SimulatedMesh, rng: Random) -> None:
        self._mesh = mesh
        self._world = mesh.world
        self._rng = rng
        self._content = rng.randbytes(rng.choice([0, 100, 5000]))
        self._is_removed = False

    async def put(self) -> None:
        for name in (_KEPT, _REMOVED):
            await put_file(self._mesh, BytesIO(self._content), name, rng=self._rng, clock=float)

    async def remove_within(self, duration_s: float) -> None:
        await asyncio.sleep(self._rng.uniform(0, duration_s))
        with suppress(AnykError):
            await remove_file(self._mesh, _REMOVED)
            self._is_removed = True

    async def check_healed(self) -> None:
        world, storage = self._world, self._mesh.storage
        has_lost_data = any(m.has_lost_data for m in (world.machines | world.retired).values())
        # Every node that knew of the removal may have lost its disk.
        if has_lost_data or not self._is_removed:
            with suppress(AnykError):
                await remove_file(self._mesh, _REMOVED)
        if has_lost_data:
            await self._accept_loss()
        deadline = world.now + _PATIENCE_S
        while evidence := await self._fault(storage, may_be_lost=has_lost_data):
            if world.now > deadline:
                raise BrokenPromiseError("files heal as readings do", world, evidence)
            await asyncio.sleep(_POLL_S)

    async def _accept_loss(self) -> None:
        """A write-off does not cover files."""
        if await self._failure_on(self._mesh.storage):
            with suppress(AnykError):
                await remove_file(self._mesh, _KEPT)

    async def _fault(self, storage: list[str], *, may_be_lost: bool) -> str | None:
        if keepers := self._keepers(_REMOVED):
            return f"nodes {keepers} still have a removed file"
        if may_be_lost and not self._keepers(_KEPT):
            return None
        if lacking := [node for node in storage if node not in self._keepers(_KEPT)]:
            return f"nodes {lacking} have nothing of the file"
        needed = min(len(storage), self._mesh.config.mesh.any)
        return await self._failure_on(self._rng.sample(storage, needed))

    def _keepers(self, name: str) -> list[str]:
        machines, within = self._world.machines.items(), (name_hash(name),)
        return [node for node, each in machines if any(STRIPES.keys(each.disk, within=within))]

    async def _failure_on(self, nodes: list[str]) -> str | None:
        inventory, output = Inventory(self._mesh), BytesIO()
        try:
            await retrieve(await inventory.take(Cards(self._world, nodes)), _KEPT, output)
        except AnykError as error:
            return f"the disks of {nodes} gave: {error}"
        return None if output.getvalue() == self._content else f"the disks of {nodes} are false"
