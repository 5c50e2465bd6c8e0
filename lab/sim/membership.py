"""Adds simulated nodes and retires them, as `anyk add` and `anyk remove` change a mesh folder."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from msgspec.structs import asdict

from anyk.common.config.schema import Member
from anyk.common.config.settings import Parameters
from anyk.common.encoding import Point
from anyk.deploy.layout.blueprint import Blueprint
from anyk.deploy.membership import check_removal, draft_member, resized, topology_of
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.node.protocol.membership.sizing import size_of


def add_node(
    mesh: SimulatedMesh,
    node: str,
    neighbors: Sequence[str] | None,
    position: Point | None = None,
    *,
    radius: float | None = None,
    is_source: bool = True,
    is_storage: bool = True,
) -> Machine:
    """Starts a node with the tuning of its first neighbour."""
    new = draft_member(
        mesh, node, position, radius, neighbors, source=is_source, storage=is_storage
    )
    members = [*mesh.config.nodes, new]
    tuning = mesh.world.machines[new.neighbors[0]].profile.tuning
    machine = mesh.world.add_machine(_blueprint(members, resized(mesh, members)), node, tuning)
    _tell(mesh, new.neighbors)
    return machine


def remove_node(mesh: SimulatedMesh, node: str) -> None:
    """Takes the node out as it is. Handing over its data comes before this."""
    world, parameters = mesh.world, check_removal(mesh, node, may_split=True)
    world.blueprint = _blueprint([m for m in mesh.config.nodes if m.id != node], parameters)
    world.retired[node] = world.machines.pop(node)
    world.retired[node].cut_power()
    _tell(mesh, mesh.members[node].neighbors)


def _blueprint(members: list[Member], parameters: Parameters) -> Blueprint:
    sources = tuple(each.id for each in members if each.source)
    bare = frozenset(each.id for each in members if not each.storage)
    return Blueprint(topology_of(members), sources, parameters, bare)


def _tell(mesh: SimulatedMesh, neighbors: Iterable[str]) -> None:
    """Only these nodes' configs change. They pass the new counts on."""
    world = mesh.world
    topology, counts = world.blueprint.topology, asdict(size_of(world.blueprint.parameters))
    for node in neighbors:
        machine = world.machines[node]
        near = {other: topology.positions[other] for other in topology.neighbors[node]}
        parameters = machine.profile.parameters.resized(**counts)
        machine.reload(replace(machine.profile, neighbors=near, parameters=parameters))
    mesh.refresh()
