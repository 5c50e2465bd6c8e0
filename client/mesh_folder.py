"""A mesh folder: the operator's map and keys, and a folder for each node."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from anyk.common.config.schema import (
    DATA_DIR,
    LOOPBACK,
    MeshConfig,
    NodeConfig,
    load,
    read_identity,
    split_address,
)
from anyk.common.errors import InputError
from anyk.common.keys import Identity
from anyk.common.net.curve_client import CurveClient
from anyk.common.net.lookup import is_free
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.node import pid_file

MESH_FILE = "mesh.toml"
AUTHORITY_KEY_FILE = "authority.key"
OPERATOR_KEY_FILE = "operator.key"
COLLECTOR_KEY_FILE = "collector.key"
SENDER_KEY_FILE = "sender.key"
KEY_FILES = AUTHORITY_KEY_FILE, OPERATOR_KEY_FILE, COLLECTOR_KEY_FILE, SENDER_KEY_FILE
ARCHIVE_FILE = "archive.sqlite"
NODE_FILE = "node.toml"
PID_FILE = "node.pid"
LOG_FILE = "node.log"


def node_folder(mesh: Path, node: str) -> Path:
    """Ids are any text, so they are escaped: `../x` must not leave the mesh folder."""
    name = quote(node, safe="")
    return mesh / "nodes" / (name.replace(".", "%2E") if name.startswith(".") else name)


class LostMeshFileError(InputError):
    """A folder's mesh.toml is missing or damaged, but its collector.key is there."""

    def __init__(self, fault: str) -> None:
        super().__init__(
            f"{fault}. Live nodes are out of reach until it is restored, but `anyk collect`, "
            "`get` and `ls` still work with --from-disk DATA_DIR"
        )
        self.fault = fault


class MeshFolder(Mesh):
    """The Mesh that a folder's mesh.toml and key files describe."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._key_files: dict[str, tuple[object, Identity]] = {}
        has_key = (path / COLLECTOR_KEY_FILE).is_file()
        if not (self.path / MESH_FILE).is_file():
            if has_key:
                raise LostMeshFileError(f"{path} has no {MESH_FILE}")
            raise InputError(
                f"{path} has no {MESH_FILE}; make a mesh there with `anyk init`, "
                f"or copy {COLLECTOR_KEY_FILE} there to read a mesh's disks"
            )
        try:
            self.reload()
        except InputError as error:
            raise (LostMeshFileError(str(error)) if has_key else error) from None

    def refresh(self) -> None:
        if self._stamp != self._stamp_now():
            self.reload()

    def _stamp_now(self) -> int | None:
        try:
            return (self.path / MESH_FILE).stat().st_mtime_ns
        except OSError:
            return None

    def reload(self) -> None:
        stamp = self._stamp_now()
        self.config = load(MeshConfig, self.path / MESH_FILE)
        self.members = {member.id: member for member in self.config.nodes}
        self._stamp = stamp

    @property
    def authority(self) -> Identity:
        return self._identity(AUTHORITY_KEY_FILE, [self.key])

    @property
    def operator(self) -> Identity:
        return self.key_in_force(OPERATOR_KEY_FILE, self.keys.operator)

    @property
    def collector(self) -> Identity:
        """One that has been replaced is given too, since it still reads what is old."""
        return self._identity(COLLECTOR_KEY_FILE, self.keys.collector)

    def key_in_force(self, name: str, line: list[bytes]) -> Identity:
        if identity := self._identity(name, line).as_of(line[0]):
            return identity
        raise InputError(f"{name} has been revoked; copy the one that replaced it to {self.path}")

    def client(self, node: str, *, only_sends: bool = False) -> Client:
        """Connects with the most privileged key that this folder has."""
        if self.is_revoked(node):
            raise InputError(f"the key of node {node} is revoked; use another node")
        lesser = (SENDER_KEY_FILE,) * only_sends + (COLLECTOR_KEY_FILE, SENDER_KEY_FILE)
        name = next((n for n in (OPERATOR_KEY_FILE, *lesser) if (self.path / n).exists()), None)

        def identities() -> Sequence[Identity]:
            if name and name in lesser:
                return self._read_key(name).line
            return self._identity(OPERATOR_KEY_FILE, self.keys.operator).line

        return CurveClient(self.member(node), identities)

    def _identity(self, name: str, line: list[bytes]) -> Identity:
        identity = self._read_key(name)
        if not any(each.public_key in line for each in identity.line):
            raise InputError(f"{name} is not this mesh's; restore it from a backup")
        return identity

    def _read_key(self, name: str) -> Identity:
        """A file that changes is read again. One that is taken away stays known."""
        file, (stamp, identity) = self.path / name, self._key_files.get(name, (None, None))
        try:
            now = (status := file.stat()).st_ino, status.st_mtime_ns, status.st_size
        except FileNotFoundError:
            if identity and name != AUTHORITY_KEY_FILE:
                return identity
            raise InputError(
                f"this needs {name}, which is not in {self.path}; copy it there"
            ) from None
        if identity is None or now != stamp:
            try:
                self._key_files[name] = now, (identity := read_identity(file))
            except InputError:
                # It may be half copied.
                if identity is None:
                    raise
        return identity

    def folder_of(self, node: str) -> Path:
        return node_folder(self.path, node)

    def config_file(self, node: str) -> Path:
        return self.folder_of(node) / NODE_FILE

    def data_dir(self, node: str) -> Path:
        try:
            return self.folder_of(node) / load(NodeConfig, self.config_file(node)).data_dir
        except InputError:
            return self.folder_of(node) / DATA_DIR

    def allows_faults(self, node: str) -> bool:
        file = self.config_file(node)
        return file.exists() and load(NodeConfig, file).allow_faults

    def pid(self, node: str) -> int | None:
        """The process of a node that runs on this machine."""
        return pid_file.holder(self.folder_of(node) / PID_FILE)

    def is_revoked(self, node: str) -> bool:
        return self.member(node).key in self.config.revoked

    def may_be_up(self, node: str) -> bool:
        if self.is_revoked(node):
            return False
        is_local = split_address(self.members[node].address)[0] == LOOPBACK
        if self.config.runs_on != "local" or not is_local:
            return True
        return self.pid(node) is not None or self.may_run_unseen(node)

    def may_run_unseen(self, node: str) -> bool:
        """Whether its daemon may have outlived the folder that this one was recovered for.

        `anyk recover` leaves an empty pid file, which the node's next start from here fills.
        """
        try:
            is_recovered = not (self.folder_of(node) / PID_FILE).stat().st_size
        except OSError:
            return False
        return is_recovered and not is_free(self.members[node].address)
