"""Writes a mesh folder: keys, certificates and configs."""

import shutil
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from anyk.common.config import Member, MeshConfig, NodeConfig, Peer
from anyk.common.errors import InputError
from anyk.common.files import write_file
from anyk.common.keys import Certificate, Identity
from anyk.common.text import read_text
from anyk.deploy import mesh_folder as names
from anyk.deploy.blueprint import Blueprint
from anyk.deploy.mesh_folder import MeshFolder, node_folder
from anyk.deploy.ports import free_addresses

_MESH_HEADING = "The operator's map of the mesh. Each node reads only its own node.toml."
_NODE_HEADING = "One anyk node: `anyk node THIS_FILE` runs it. Paths are relative to this folder."


def provision(path: Path, blueprint: Blueprint, **settings: Any) -> MeshFolder:
    """Makes a mesh in a new or empty folder. It never replaces keys, which would orphan data.

    `settings` are fields of NodeConfig, for every node.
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
    peers = {}
    for node, address in zip(topology.ids, free_addresses(len(topology.ids)), strict=True):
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
            **settings,
        )
        _write_toml(node_folder(path, node) / names.NODE_FILE, _NODE_HEADING, _plain(config))

    members = [
        Member(**dict(peer), source=node in sources, neighbors=list(topology.neighbors[node]))
        for node, peer in peers.items()
    ]
    mesh = MeshConfig(mesh_key=authority.public_key.hex(), mesh=blueprint.parameters, nodes=members)
    _write_toml(path / names.MESH_FILE, _MESH_HEADING, _plain(mesh))


def _new_key(path: Path) -> Identity:
    identity = Identity.generate()
    write_file(path, identity.seed.hex() + "\n", mode=0o600)
    return identity


def _plain(model: BaseModel) -> dict[str, Any]:
    return model.model_dump(mode="json", exclude_none=True)


def _write_toml(path: Path, heading: str, content: dict[str, Any]) -> None:
    write_file(path, f"# {heading}\n\n{tomli_w.dumps(content)}")
