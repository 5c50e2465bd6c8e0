"""Adds nodes to a mesh folder and retires them.

Only the neighbours' configs change. They pass the new counts on to the rest of the mesh.
"""

import math
import shlex
import signal
from collections.abc import Collection, Iterable, Sequence
from itertools import count
from numbers import Real
from pathlib import Path
from typing import Any, TypedDict, cast

from anyk.client.mesh_folder import MESH_FILE, MeshFolder
from anyk.common import limits
from anyk.common.config.schema import (
    ClientKeys,
    Member,
    NodeConfig,
    Peer,
    Subscription,
    load,
    topic_level,
    validate,
)
from anyk.common.config.settings import Parameters
from anyk.common.encoding import Point
from anyk.common.errors import InputError
from anyk.common.net.mesh import Mesh
from anyk.deploy.layout.blueprint import check_nodes, region_of
from anyk.deploy.layout.topology import Topology
from anyk.deploy.provision.folder import (
    editing,
    new_peer,
    subscription_of,
    write_config,
    write_node,
    write_rulings,
)
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from anyk.node.protocol.schemes import require_roles

RETIRED_FOLDER = "retired"
# The largest coordinate of a new node.
FARTHEST = 1e11
_INHERITED = "allow_faults", "tuning", "log_format", "discovery"
_DIRECTIONS = 12


class Place(TypedDict):
    """Where a new node goes."""

    position: tuple[float, float] | None
    radius: float | None
    neighbors: list[str] | None


def as_place(position: object, radius: object, neighbors: str | Iterable[str] | None) -> Place:
    """From what a Python caller gives."""
    place = Place(position=None, radius=None, neighbors=None)
    if position is not None:
        pair = list(position) if isinstance(position, Iterable) else []
        if len(pair) != 2 or not all(_is_coordinate(each) for each in pair):
            raise InputError(
                f"position is a pair of numbers such as (12.5, 40), not {position!r:.60}"
            )
        place["position"] = float(pair[0]), float(pair[1])
    if radius is not None:
        if not (isinstance(radius, Real) and 0 < float(radius) <= limits.COORDINATE):
            raise InputError(f"radius is a number above 0, not {radius!r:.60}")
        place["radius"] = float(radius)
    if neighbors is not None:
        is_many = isinstance(neighbors, Iterable) and not isinstance(neighbors, str)
        place["neighbors"] = list(neighbors) if is_many else [cast(str, neighbors)]
    return place


def _is_coordinate(value: object) -> bool:
    return isinstance(value, Real) and abs(float(value)) <= FARTHEST


def topology_of(members: Sequence[Member]) -> Topology:
    known = {member.id: member.position for member in members}
    links = ((each.id, other) for each in members for other in each.neighbors if other in known)
    return Topology.of(known, links)


def add_node(
    mesh: MeshFolder,
    node: str,
    *,
    position: Point | None = None,
    radius: float | None = None,
    neighbors: Sequence[str] | None = None,
    is_source: bool = True,
    is_storage: bool = True,
) -> Member:
    """Places it as `draft_member` does, and writes its folder."""
    with local.turn(mesh):
        mesh.reload()
        if any(mesh.data_dir(node).glob("*")):
            raise _taken(node)
        authority = mesh.authority
        roles: dict[str, Any] = {"source": is_source, "storage": is_storage}
        draft = draft_member(mesh, node, position, radius, neighbors, **roles)
        position, near = draft.position, draft.neighbors
        parameters = resized(mesh, [*mesh.config.nodes, draft])
        # Nodes that discover one another also count one another.
        if mesh.config.discovery:
            parameters = parameters.model_copy(update={"revision": mesh.config.mesh.revision})
        settings = _settings_like(mesh, near, node, is_source)
        taken = {member.address for member in mesh.config.nodes} | {settings["metrics"]}
        peer = new_peer(mesh.path, node, free_addresses(1, taken)[0], position)
        peers = [_as_peer(mesh.members[other]) for other in near]
        write_node(mesh.path, authority, peer, peers, parameters, **roles, **settings)
        write_rulings(mesh.folder_of(node), mesh.keys.signed_by(authority))
        member = Member(**dict(peer), **roles, neighbors=near)
        told = () if mesh.config.discovery else near
        _commit(mesh, [*mesh.config.nodes, member], parameters, told, node)
    return member


def draft_member(
    mesh: Mesh,
    node: str,
    position: Point | None,
    radius: float | None,
    neighbors: Sequence[str] | None,
    *,
    source: bool,
    storage: bool,
) -> Member:
    """A new node's place and roles, checked. It has no key or address yet.

    With neither position nor neighbours, it is put beside the node that has the fewest links.
    """
    if node in mesh.members:
        raise _taken(node)
    if not storage:
        require_roles(mesh.config.mesh.scheme)
    position, near = _place(mesh, position, radius, neighbors)
    draft = Member.model_construct(
        id=node, position=position, source=source, storage=storage, neighbors=near
    )
    check_nodes(topology_of([*mesh.config.nodes, draft]))
    return draft


def _taken(node: str) -> InputError:
    return InputError(f"this mesh has a node {node!r} already; choose another id")


def check_removal(mesh: Mesh, node: str, *, may_split: bool) -> Parameters:
    """Raises if the node cannot be removed. Returns the mesh's parameters without it."""
    member, parameters = mesh.member(node), mesh.config.mesh
    rest = [each for each in mesh.config.nodes if each is not member]
    if not any(each.source for each in rest):
        raise InputError(f"node {node} is the last source; add another first")
    if sum(each.storage for each in rest) < parameters.any and not parameters.any_follows_size:
        raise InputError(f"this mesh needs {parameters.any} nodes; add another first")
    topology = topology_of(rest)
    if not may_split and len(topology.parts()) > len(topology_of(mesh.config.nodes).parts()):
        raise InputError(
            f"without node {node} the mesh falls apart; add a node in its place first, or --force"
        )
    return resized(mesh, rest)


def remove_node(mesh: MeshFolder, node: str) -> Path:
    """It must be stopped. Returns where its folder, with its data, is now."""
    with local.turn(mesh):
        mesh.reload()
        parameters, member = check_removal(mesh, node, may_split=True), mesh.members[node]
        rest = [each for each in mesh.config.nodes if each is not member]
        _commit(mesh, rest, parameters, member.neighbors, node)
        folder, retired = mesh.folder_of(node), mesh.path / RETIRED_FOLDER
        retired.mkdir(exist_ok=True)
        places = (retired / (f"{folder.name}-{n}" if n > 1 else folder.name) for n in count(1))
        place = next(each for each in places if not each.exists())
        return folder.rename(place) if folder.exists() else place


def next_step(mesh: MeshFolder) -> str:
    """Tells the user how to apply a changed mesh folder to Compose or to remote hosts."""
    folder = shlex.quote(str(mesh.path))
    if mesh.config.runs_on == "compose":
        return f"Next: anyk deploy compose {folder}, then anyk down and anyk up"
    return f"Next: update the inventory, run anyk deploy pi {folder} with it, and then the playbook"


def _place(
    mesh: Mesh, position: Point | None, radius: float | None, neighbors: Sequence[str] | None
) -> tuple[Point | None, list[str]]:
    topology, discovery = topology_of(mesh.config.nodes), mesh.config.discovery
    if discovery and (neighbors is not None or radius):
        raise InputError("this mesh's nodes find their own neighbours; give only --position")
    if neighbors is not None:
        if radius or not neighbors:
            raise InputError("--neighbors takes one id or more, and no --radius")
        return position, mesh.named(neighbors)
    if discovery and not discovery.range:
        return position, list(topology.ids)
    reach = radius or (discovery.range if discovery else topology.longest_link)
    located = {node: at for node, at in topology.positions.items() if at}
    if position is None:
        by_links = sorted(topology.parts()[0], key=lambda node: len(topology.neighbors[node]))
        if not reach or by_links[0] not in located:
            return None, by_links[:2]
        position = _roomiest_beside(located[by_links[0]], 0.7 * reach, located.values())
    if not reach:
        raise InputError("this mesh's links have no lengths; give --radius or --neighbors")
    near = [node for node, at in located.items() if math.dist(at, position) <= reach * (1 + 1e-9)]
    if not near:
        raise InputError(f"no node is within {reach:g} of there; give --radius or --neighbors")
    return position, near


def _roomiest_beside(here: Point, distance: float, others: Collection[Point]) -> Point:
    angles = (math.tau * index / _DIRECTIONS for index in range(_DIRECTIONS))
    spots = [(here[0] + distance * math.cos(a), here[1] + distance * math.sin(a)) for a in angles]
    x, y = max(spots, key=lambda at: sorted(math.dist(at, other) for other in others)[:2])
    return round(x, 9), round(y, 9)


def resized(mesh: Mesh, members: list[Member]) -> Parameters:
    """The mesh's parameters, at the next revision, once it has these members."""
    topology = topology_of(members)
    before, connected = mesh.config.mesh, topology.parts()[0]
    after = before.resized(
        revision=before.revision + 1,
        storage_count=len({each.id for each in members if each.storage}.intersection(connected)),
        source_count=sum(each.source for each in members),
        region=region_of(topology, connected),
    )
    return validate(Parameters, after.model_dump())


def _settings_like(mesh: MeshFolder, near: list[str], node: str, is_source: bool) -> dict[str, Any]:
    """Copies the settings of a neighbouring source, or else of any source."""
    model = next((other for other in near if mesh.members[other].source), mesh.sources[0])
    config = load(NodeConfig, mesh.config_file(model))
    mqtt = _for_any_id(config.mqtt, model) if config.mqtt and is_source else None
    return {name: getattr(config, name) for name in _INHERITED} | {
        **mesh.config.model_dump(include=set(ClientKeys.model_fields)),
        "mqtt": mqtt and subscription_of(node, mqtt),
        "metrics": config.metrics and free_addresses(1)[0],
    }


def _for_any_id(mqtt: Subscription, node: str) -> Subscription:
    topics = [
        "/".join("{id}" if level == topic_level(node) else level for level in topic.split("/"))
        for topic in mqtt.topics
    ]
    return mqtt.model_copy(update={"topics": topics, "client_id": None})


def _as_peer(member: Member) -> Peer:
    return Peer(id=member.id, address=member.address, key=member.key, position=member.position)


def _commit(
    mesh: MeshFolder, members: list[Member], parameters: Parameters, told: Sequence[str], node: str
) -> None:
    """Writes mesh.toml last, so that an interrupted run can be repeated."""
    arrival = [_as_peer(each).model_dump(exclude_none=True) for each in members if each.id == node]
    counts = parameters.model_dump(
        include={"revision", "storage_count", "source_count", "region"}, exclude_none=True
    )
    for other in told:
        with editing(mesh.config_file(other)) as content:
            peers = [each for each in content.get("neighbors", []) if str(each["id"]) != node]
            content["neighbors"] = peers + arrival
            kept = content.get("mesh", {}).items()
            content["mesh"] = {
                k: v for k, v in kept if k not in ("region", "neighborhoods")
            } | counts
    links = topology_of(members).neighbors
    nodes = [each.model_copy(update={"neighbors": list(links[each.id])}) for each in members]
    config = mesh.config.model_copy(update={"nodes": nodes, "mesh": parameters})
    write_config(mesh.path / MESH_FILE, config)
    mesh.reload()
    local.send_signal(mesh, told, signal.SIGHUP)
