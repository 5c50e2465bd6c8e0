"""A mesh folder: the operator's map and keys, and a folder for each node."""

from functools import cached_property
from pathlib import Path
from urllib.parse import quote

from anyk.common.client import Client
from anyk.common.config import (
    DATA_DIR,
    MeshConfig,
    NodeConfig,
    load,
    read_identity,
    split_address,
)
from anyk.common.curve_client import CurveClient
from anyk.common.errors import InputError
from anyk.common.keys import Identity
from anyk.common.mesh import Mesh
from anyk.deploy.ports import LOOPBACK
from anyk.node import pid_file

MESH_FILE = "mesh.toml"
AUTHORITY_KEY_FILE = "authority.key"
OPERATOR_KEY_FILE = "operator.key"
NODE_FILE = "node.toml"
PID_FILE = "node.pid"
LOG_FILE = "node.log"


def node_folder(mesh: Path, node: str) -> Path:
    """Ids are any text, so they are escaped: `../x` must not leave the mesh folder."""
    name = quote(node, safe="")
    return mesh / "nodes" / (name.replace(".", "%2E") if name.startswith(".") else name)


class MeshFolder(Mesh):
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        if not (self.path / MESH_FILE).is_file():
            raise InputError(f"{path} has no {MESH_FILE}; make a mesh there with `anyk init`")
        self.reload()

    def reload(self) -> None:
        self.config = load(MeshConfig, self.path / MESH_FILE)
        self.members = {member.id: member for member in self.config.nodes}

    @cached_property
    def operator(self) -> Identity:
        return read_identity(self.path / OPERATOR_KEY_FILE)

    def client(self, node: str) -> Client:
        return CurveClient(self.member(node), self.operator)

    def folder_of(self, node: str) -> Path:
        return node_folder(self.path, node)

    def config_file(self, node: str) -> Path:
        return self.folder_of(node) / NODE_FILE

    def data_dir(self, node: str) -> Path:
        try:
            return self.folder_of(node) / load(NodeConfig, self.config_file(node)).data_dir
        except InputError:
            return self.folder_of(node) / DATA_DIR

    def pid(self, node: str) -> int | None:
        """The process of a node that runs on this machine."""
        return pid_file.holder(self.folder_of(node) / PID_FILE)

    def may_be_up(self, node: str) -> bool:
        is_local = split_address(self.members[node].address)[0] == LOOPBACK
        return self.config.runs_on != "local" or not is_local or self.pid(node) is not None
