"""Looks at a simulated mesh for one row of a scenario's report, while its time stands still."""

from collections.abc import Iterator, Mapping, Sequence

from anyk.client.status import Watch
from anyk.collector.collect import collect_from
from anyk.collector.query.disks import StoredNode
from anyk.collector.query.holders import Holder
from anyk.common import graphs
from anyk.common.data.packets import Reading
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.net.mesh import Mesh
from anyk.common.wire.requests import Description
from anyk.lab.faults.lies.liar import Liar
from anyk.lab.faults.views import View
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.world import World


class Snapshots:
    """Collects straight from the stores in a collector's reach.

    Asking the nodes would take time, and would make them wake their links and audit each other.
    """

    def __init__(self, mesh: SimulatedMesh, via: Sequence[str] | None) -> None:
        self._mesh = mesh
        self._via = via

    async def view(self, watch: Watch, running: Sequence[str]) -> View:
        world = self._mesh.world
        nodes = {name: node for name in running if (node := world.machines[name].node)}
        answers = {name: node.describe() for name, node in nodes.items()}
        liars = {name: node for name, node in nodes.items() if isinstance(node, Liar)}
        audible = {name for name in nodes if name not in liars or liars[name].answers_neighbors}
        links: dict[str, list[str]] = {name: [] for name in running}
        for name, answer in answers.items():
            links[name] = [n for n in answer.linked if n in audible and _passes(answer, n)]
        reached = self._reach(links)
        read = [n for n in reached if n not in liars or liars[n].serves_true_rows]
        readings: list[Reading] = []
        if read:
            await collect_from(self._mesh, _Stores(world, read), readings.extend, ask_all=True)
        return View(len(running), answers, readings)

    def _reach(self, links: Mapping[str, list[str]]) -> list[str]:
        if not self._via:
            return list(links)
        parts = (graphs.by_hops(links, node) for node in self._via if node in links)
        return list(dict.fromkeys(node for part in parts for node in part))


def _passes(sender: Description, neighbor: str) -> bool:
    """A node takes a while to notice that a link is gone."""
    faults = sender.impairments or Impairments()
    return neighbor not in faults.cut and faults.links.get(neighbor, LinkModel()).loss < 1


class _RunningNode(StoredNode):
    def unsealed_readings(self, mesh: Mesh) -> Iterator[Reading]:
        """None, since a report counts them as waiting."""
        return iter(())


class _Stores:
    """Unlike cards, they have what is being synced, as the nodes' descriptions do."""

    def __init__(self, world: World, nodes: Sequence[str]) -> None:
        self.problems: list[str] = []
        self._left: list[Holder] = [
            _RunningNode(world.machines[node].disk, node, self.problems) for node in nodes
        ]

    async def find(self, count: int) -> list[Holder]:
        found, self._left = self._left[:count], self._left[count:]
        return found
