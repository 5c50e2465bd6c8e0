"""Keeps a file through a chaos run, and checks that repair makes it and the readings whole."""

from io import BytesIO
from random import Random

from anyk.client.files import Coding, put_file, remove_file
from anyk.client.repair import repair_mesh
from anyk.collector.files.inventory import Inventory
from anyk.collector.files.retrieval import retrieve
from anyk.common.errors import AnykError
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.mesh import SimulatedMesh

_NAME = "keepsake"
_SUBSETS = 3


class RepairChecker:
    def __init__(self, mesh: SimulatedMesh, rng: Random) -> None:
        self._mesh = mesh
        self._rng = rng
        self._content = rng.randbytes(rng.choice([100, 20_000]))

    async def put(self) -> None:
        rng = self._rng
        n = rng.randint(2, min(6, len(self._mesh.members)))
        k = rng.randint(1, n // 2)
        file, d, point = BytesIO(self._content), rng.randint(k, n - 1), str(rng.randrange(k))
        await put_file(self._mesh, file, _NAME, Coding(n, k, d, point), rng=rng, clock=float)

    async def repair(self) -> list[str]:
        """Returns the nodes that claim to be whole afterwards."""
        mesh, machines = self._mesh, self._mesh.world.machines
        result = await repair_mesh(mesh, rng=self._rng)
        stored = next((each for each in result.files if each.margin >= 0), None)
        if stored is None and not any(machine.has_lost_data for machine in machines.values()):
            raise self._broken("no disk was lost, and yet the file is")
        if stored is None and result.files:
            # A write-off does not cover files.
            await remove_file(mesh, _NAME)
        if stored and len(stored.intact) < stored.entry.code.n:
            raise self._broken(f"only {stored.intact} are intact: {result.troubles}")
        for _ in range(_SUBSETS):
            if stored:
                await self._check_on(self._rng.sample(stored.intact, stored.entry.code.k))
        states = (machine.node.describe() for machine in machines.values() if machine.node)
        return [each.node for each in states if not (each.gaps_through or each.problems)]

    async def _check_on(self, nodes: list[str]) -> None:
        inventory, output = Inventory(self._mesh), BytesIO()
        try:
            await retrieve(await inventory.take(Cards(self._mesh.world, nodes)), _NAME, output)
        except AnykError as error:
            raise self._broken(f"the disks of {nodes} gave: {error}") from None
        if output.getvalue() != self._content or inventory.problems:
            raise self._broken(f"the disks of {nodes} are not all true")

    def _broken(self, evidence: str) -> BrokenPromiseError:
        return BrokenPromiseError("repair restores redundancy", self._mesh.world, evidence)
