"""Writes a mesh folder: keys, certificates and configs."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from anyk.client import mesh_folder as names
from anyk.client.mesh_folder import MeshFolder, node_folder
from anyk.common.atomic_write import replacing, write_file
from anyk.common.config.key_history import Rulings
from anyk.common.config.schema import (
    RULINGS_FILE,
    ClientKeys,
    Member,
    MeshConfig,
    NodeConfig,
    Peer,
    Subscription,
    read_toml,
    topic_level,
)
from anyk.common.config.settings import Parameters
from anyk.common.encoding import Point, encode
from anyk.common.errors import InputError
from anyk.common.keys import Certificate, Identity
from anyk.deploy.layout.blueprint import Blueprint
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.provision.toml_files import rewritten

SENSOR_TOPIC = "sensors/{id}/#"

_MESH_HEADING = "The operator's map of the mesh. Each node reads only its own node.toml."
_NODE_HEADING = "One anyk node: `anyk node THIS_FILE` runs it. Paths are relative to this folder."


def provision(path: Path, blueprint: Blueprint, **settings: Any) -> MeshFolder:
    """Makes a mesh in a new or empty folder. It never replaces keys, which would orphan data.

    `settings` are fields of NodeConfig, for every node. `mqtt` applies to sources only, with their
    ids for {id} in its topics. `with_metrics` gives each node a loopback port for those.
    """
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not an empty folder; choose a new one")
    path.mkdir(parents=True, exist_ok=True)
    # Whoever makes this folder first owns the mesh, and may clear it away on failure.
    (path / "nodes").mkdir()
    try:
        _write_mesh(path, blueprint, settings)
    except BaseException:
        shutil.rmtree(path / "nodes")
        for name in (*names.KEY_FILES, names.MESH_FILE):
            (path / name).unlink(missing_ok=True)
        raise
    return MeshFolder(path)


def move_nodes(mesh: MeshFolder, addresses: Mapping[str, str]) -> None:
    """Gives nodes new addresses, in every file that names them."""

    def readdress(peers: list[dict[str, Any]]) -> None:
        for peer in peers:
            peer["address"] = addresses.get(peer["id"], peer["address"])

    neighbors = (other for node in addresses for other in mesh.members[node].neighbors)
    for node in {*addresses, *neighbors}:
        if mesh.config_file(node).exists():
            with editing(mesh.config_file(node)) as content:
                if node in addresses:
                    content["listen"] = addresses[node]
                readdress(content.get("neighbors", []))
    with editing(mesh.path / names.MESH_FILE) as content:
        readdress(content["nodes"])
    mesh.reload()


@contextmanager
def editing(path: Path) -> Iterator[dict[str, Any]]:
    """Keeps the settings that the user has changed, and their comments."""
    content = read_toml(path)
    yield content
    _write_toml(path, _MESH_HEADING if path.name == names.MESH_FILE else _NODE_HEADING, content)


def new_peer(mesh: Path, node: str, address: str, position: Point | None) -> Peer:
    """Makes the node's folder and key."""
    node_folder(mesh, node).mkdir(exist_ok=True)
    key = new_key(node_folder(mesh, node) / "node.key").public_key.hex()
    return Peer(id=node, address=address, key=key, position=position)


def write_node(
    mesh: Path,
    authority: Identity,
    peer: Peer,
    neighbors: list[Peer],
    parameters: Parameters,
    **settings: Any,
) -> None:
    """`settings` are further fields of NodeConfig. A node that discovers is told of no other."""
    discovers = settings.get("discovery") is not None
    config = NodeConfig(
        id=peer.id,
        listen=peer.address,
        position=peer.position,
        pid_file=Path(names.PID_FILE),
        mesh_key=authority.public_key.hex(),
        certificate=Certificate.issue(authority, peer.id, bytes.fromhex(peer.key)).signature.hex(),
        mesh=Parameters.model_validate(parameters.design()) if discovers else parameters,
        neighbors=[] if discovers else neighbors,
        **settings,
    )
    write_config(node_folder(mesh, peer.id) / names.NODE_FILE, config)


def _write_mesh(path: Path, blueprint: Blueprint, settings: dict[str, Any]) -> None:
    topology, sources = blueprint.topology, set(blueprint.sources)
    authority, *clients = (new_key(path / name) for name in names.KEY_FILES)
    public_keys = (each.public_key.hex() for each in clients)
    client_keys: dict[str, Any] = dict(zip(ClientKeys.model_fields, public_keys, strict=True))
    mqtt, with_metrics = settings.pop("mqtt", None), settings.pop("with_metrics", False)
    addresses = iter(free_addresses(len(topology.ids) * (1 + with_metrics)))
    peers = {
        node: new_peer(path, node, next(addresses), topology.positions[node])
        for node in topology.ids
    }
    members = []
    for node, peer in peers.items():
        near = list(topology.neighbors[node])
        roles: dict[str, Any] = {"source": node in sources, "storage": node not in blueprint.bare}
        write_node(
            path,
            authority,
            peer,
            [peers[other] for other in near],
            blueprint.parameters,
            **roles,
            **client_keys,
            mqtt=subscription_of(node, mqtt) if mqtt and node in sources else None,
            metrics=next(addresses, None),
            **settings,
        )
        members.append(Member(**dict(peer), **roles, neighbors=near))
    mesh = MeshConfig(
        mesh_key=authority.public_key.hex(),
        **client_keys,
        discovery=settings.get("discovery"),
        mesh=blueprint.parameters,
        nodes=members,
    )
    write_config(path / names.MESH_FILE, mesh)


def new_key(path: Path) -> Identity:
    write_key(path, identity := Identity.generate())
    return identity


def write_key(path: Path, identity: Identity) -> None:
    write_file(path, "".join(f"{each.seed.hex()}\n" for each in identity.line), mode=0o600)


def write_rulings(folder: Path, rulings: Rulings) -> None:
    """Beside a node's config. It is a file of its own, which format 1 does not look at."""
    if rulings != Rulings():
        with replacing(folder / RULINGS_FILE) as file:
            file.write(encode(rulings))


def subscription_of(node: str, template: Subscription) -> Subscription:
    topics = [topic.replace("{id}", topic_level(node)) for topic in template.topics]
    return template.model_copy(update={"topics": topics})


def write_config(path: Path, config: NodeConfig | MeshConfig) -> None:
    heading = _NODE_HEADING if isinstance(config, NodeConfig) else _MESH_HEADING
    content, design = config.model_dump(mode="json", exclude_none=True), config.mesh.design()
    if isinstance(config, NodeConfig) and config.discovery and not config.mesh.revision:
        content["mesh"] = design
    _write_toml(path, heading, content)


def _write_toml(path: Path, heading: str, content: dict[str, Any]) -> None:
    mode = 0o600 if "password" in content.get("mqtt", ()) else 0o666
    write_file(path, rewritten(path, heading, content), mode)
