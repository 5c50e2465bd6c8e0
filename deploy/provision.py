"""Writes a mesh folder: keys, certificates and configs."""

import shutil
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from anyk.common.config import Member, MeshConfig, NodeConfig, Peer, Subscription, topic_level
from anyk.common.errors import InputError
from anyk.common.files import write_file
from anyk.common.keys import Certificate, Identity
from anyk.common.text import read_text
from anyk.deploy import mesh_folder as names
from anyk.deploy.blueprint import Blueprint
from anyk.deploy.mesh_folder import MeshFolder, node_folder
from anyk.deploy.ports import free_addresses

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
        for name in (names.AUTHORITY_KEY_FILE, names.OPERATOR_KEY_FILE, names.MESH_FILE):
            (path / name).unlink(missing_ok=True)
        raise
    return MeshFolder(path)


def move_nodes(mesh: MeshFolder, addresses: Mapping[str, str]) -> None:
    """Gives nodes new addresses, in every file that names them."""
    affected = {
        *addresses,
        *(other for node in addresses for other in mesh.members[node].neighbors),
    }
    files = [(mesh.config_file(node), "neighbors", _NODE_HEADING) for node in affected]
    for file, peers, heading in [*files, (mesh.path / names.MESH_FILE, "nodes", _MESH_HEADING)]:
        if not file.exists():
            continue
        content = tomllib.loads(read_text(file))
        if content.get("id") in addresses:
            content["listen"] = addresses[content["id"]]
        for peer in content.get(peers, []):
            peer["address"] = addresses.get(peer["id"], peer["address"])
        _write_toml(file, heading, content)
    mesh.reload()


def _write_mesh(path: Path, blueprint: Blueprint, settings: dict[str, Any]) -> None:
    topology, sources = blueprint.topology, set(blueprint.sources)
    authority = _new_key(path / names.AUTHORITY_KEY_FILE)
    operator = _new_key(path / names.OPERATOR_KEY_FILE)
    mqtt, with_metrics = settings.pop("mqtt", None), settings.pop("with_metrics", False)
    addresses = iter(free_addresses(len(topology.ids) * (1 + with_metrics)))
    peers = {}
    for node, address in zip(topology.ids, addresses, strict=False):
        node_folder(path, node).mkdir()
        key = _new_key(node_folder(path, node) / "node.key").public_key.hex()
        peers[node] = Peer(id=node, address=address, key=key, position=topology.positions[node])

    for node, peer in peers.items():
        config = NodeConfig(
            id=node,
            listen=peer.address,
            position=peer.position,
            source=node in sources,
            pid_file=Path(names.PID_FILE),
            mesh_key=authority.public_key.hex(),
            operator_key=operator.public_key.hex(),
            certificate=Certificate.issue(authority, node, bytes.fromhex(peer.key)).signature.hex(),
            mesh=blueprint.parameters,
            neighbors=[peers[other] for other in topology.neighbors[node]],
            mqtt=subscription_of(node, mqtt) if mqtt and node in sources else None,
            metrics=next(addresses, None),
            **settings,
        )
        write_config(node_folder(path, node) / names.NODE_FILE, config)

    members = [
        Member(**dict(peer), source=node in sources, neighbors=list(topology.neighbors[node]))
        for node, peer in peers.items()
    ]
    mesh = MeshConfig(mesh_key=authority.public_key.hex(), mesh=blueprint.parameters, nodes=members)
    write_config(path / names.MESH_FILE, mesh)


def _new_key(path: Path) -> Identity:
    identity = Identity.generate()
    write_file(path, identity.seed.hex() + "\n", mode=0o600)
    return identity


def subscription_of(node: str, template: Subscription) -> Subscription:
    topics = [topic.replace("{id}", topic_level(node)) for topic in template.topics]
    return template.model_copy(update={"topics": topics})


def write_config(path: Path, config: NodeConfig | MeshConfig) -> None:
    heading = _NODE_HEADING if isinstance(config, NodeConfig) else _MESH_HEADING
    _write_toml(path, heading, config.model_dump(mode="json", exclude_none=True))


def _write_toml(path: Path, heading: str, content: dict[str, Any]) -> None:
    mode = 0o600 if "password" in content.get("mqtt", ()) else 0o666
    write_file(path, f"# {heading}\n\n{tomli_w.dumps(content)}", mode)
