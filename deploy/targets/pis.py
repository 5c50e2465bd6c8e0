"""A mesh on machines of its own, such as Raspberry Pis: a bundle for each, and a playbook."""

import gzip
import ipaddress
import re
import shlex
import shutil
import tarfile
from dataclasses import dataclass
from hashlib import blake2b
from importlib import resources
from pathlib import Path

import yaml

from anyk.client.mesh_folder import MESH_FILE, MeshFolder
from anyk.common.atomic_write import write_file
from anyk.common.config.schema import DEFAULT_PORT, split_address
from anyk.common.errors import InputError
from anyk.common.net.lookup import needs_zone
from anyk.common.tables.columns import Column, Row, read_table
from anyk.common.tables.readings import Ids
from anyk.common.tables.text import TextFile
from anyk.deploy.layout.position_files import HOST_HEADERS, ID_COLUMN
from anyk.deploy.provision.bundles import service_name, write_bundle
from anyk.deploy.provision.folder import write_config

FOLDER = "pi"
DATA_DIR = Path("/var/lib/anyk")
_COLUMNS = (
    ID_COLUMN,
    Column("host", HOST_HEADERS),
    Column("port", is_number=True, is_required=False),
    Column("user", ("sshuser", "login"), is_required=False),
    Column("sshport", is_number=True, is_required=False),
    Column("interface", ("zone",), is_required=False),
)
_SOURCE = (
    "pyproject.toml",
    "setup.py",
    "README.md",
    "api",
    "cli",
    "client",
    "collector",
    "common",
    "deploy",
    "lab",
    "node",
)


@dataclass(frozen=True)
class Host:
    """One row of the inventory: a node's address, and how to reach it over SSH."""

    name: str
    port: int
    user: str | None
    ssh_port: int | None
    # Its own name for the link that link-local addresses are on.
    interface: str | None = None

    @property
    def address(self) -> str:
        return f"[{self.name}]:{self.port}" if ":" in self.name else f"{self.name}:{self.port}"

    def address_from(self, other: "Host") -> str:
        """A zone names an interface of the machine that dials, so each has its own."""
        number, _, zone = self.name.partition("%")
        own = other.interface or zone
        return f"[{number}%{own}]:{self.port}" if zone else self.address


def read_inventory(file: TextFile, mesh: MeshFolder) -> dict[str, Host]:
    """Rows of id and host, and perhaps port, user, ssh_port and interface."""
    ids, hosts = Ids(mesh.members), dict[str, Host]()
    table = read_table(file, _COLUMNS)
    if not table.headers:
        raise InputError(f"{file.name} needs a header that names its columns: id, host, ...")
    for row in table.rows:
        node, host = ids.find(row.texts["id"]), _host(row)
        if node is None or node in hosts:
            cause = "is listed twice" if node else "is not a node of this mesh"
            raise InputError(f"{row.place}: {row.texts['id']!r} {cause}")
        if any((each.name, each.ssh_port) == (host.name, host.ssh_port) for each in hosts.values()):
            raise InputError(f"{row.place}: {host.name} already has a node; a host runs one")
        hosts[node] = host
    if missing := [node for node in mesh.members if node not in hosts]:
        raise InputError(f"{file.name} gives no host for node {missing[0]}; add a row")
    return hosts


def write_playbook(
    mesh: MeshFolder, hosts: dict[str, Host], package: Path, ssh_config: Path | None
) -> Path:
    """`package` is a checkout, a wheel or a source archive. Returns the folder."""
    if mesh.config.runs_on == "compose":
        raise InputError(f"{mesh.path} runs in Compose; make another mesh for these hosts")
    folder = mesh.path / FOLDER
    folder.mkdir(exist_ok=True)
    for file in (resources.files("anyk.deploy") / "pi").iterdir():
        write_file(folder / file.name, file.read_text())
    for node, host in hosts.items():
        addresses = {name: other.address_from(host) for name, other in hosts.items()}
        listen = f"[::]:{host.port}" if ":" in host.name else f"0.0.0.0:{host.port}"
        bundle = folder / "hosts" / service_name(node)
        write_bundle(mesh, node, bundle, addresses, listen=listen, data_dir=DATA_DIR)

    release = _copy_package(package, folder / "package")
    for stale in set(release.parent.iterdir()) - {release}:
        stale.unlink()
    settings = {"anyk_package": release.name, "anyk_release": _digest(release)}
    if ssh_config:
        settings["ansible_ssh_common_args"] = shlex.join(["-F", str(ssh_config)])
    entries = {service_name(node): _ansible_host(host) for node, host in hosts.items()}
    write_file(
        folder / "inventory.yml", yaml.safe_dump({"anyk": {"hosts": entries, "vars": settings}})
    )

    members = [
        member.model_copy(
            update={"address": host.address, "ssh_user": host.user, "ssh_port": host.ssh_port}
        )
        for member in mesh.config.nodes
        for host in [hosts[member.id]]
    ]
    changes = {"nodes": members, "runs_on": "ssh", "ssh_config": ssh_config}
    write_config(mesh.path / MESH_FILE, mesh.config.model_copy(update=changes))
    mesh.reload()
    return folder


def ssh_command(mesh: MeshFolder, node: str, script: str) -> list[str]:
    """Runs a shell script as root on the node's host."""
    member, words = mesh.member(node), ["ssh", "-o", "BatchMode=yes", "-o", "ConnectTimeout=10"]
    for flag, value in (
        ("-F", mesh.config.ssh_config),
        ("-l", member.ssh_user),
        ("-p", member.ssh_port),
    ):
        words += [flag, str(value)] if value else []
    as_root = f'$([ "$(id -u)" = 0 ] || echo sudo -n) sh -c {shlex.quote(script)}'
    return [*words, "--", split_address(member.address)[0], as_root]


def _host(row: Row) -> Host:
    """Names go into ssh's arguments and Ansible's templates, so only plain ones pass."""
    name, user = row.texts["host"].strip("[]"), row.texts.get("user")
    if "@" in name and not user:
        user, _, name = name.partition("@")
    zone, interface = name.partition("%")[2], row.texts.get("interface") or None
    try:
        is_host = bool(ipaddress.ip_address(name))
    except ValueError:
        is_host = bool(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", name))
    else:
        if needs_zone(name) != bool(zone):
            raise InputError(
                f"{row.place}: {name!r}: a link-local IPv6 address, and no other, ends in this "
                "machine's interface, as in fe80::1%eth0"
            )
    if not is_host:
        raise InputError(f"{row.place}: {name!r} is no host name or address; ports have a column")
    for each in filter(None, (zone, interface)):
        if not re.fullmatch(r"\w[\w.-]{0,14}", each, re.ASCII):
            raise InputError(f"{row.place}: {each!r} is no name of an interface")
    if user and not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9._-]*", user):
        raise InputError(f"{row.place}: {user!r} is no user name")
    port, ssh_port = row.numbers.get("port", DEFAULT_PORT), row.numbers.get("sshport")
    if port not in range(1024, 65536) or (ssh_port or 22) not in range(1, 65536):
        raise InputError(f"{row.place}: port must be from 1024 to 65535, and ssh_port a port")
    return Host(name, int(port), user, int(ssh_port) if ssh_port else None, interface)


def _ansible_host(host: Host) -> dict[str, str | int]:
    given = {"ansible_host": host.name, "ansible_user": host.user, "ansible_port": host.ssh_port}
    return {name: value for name, value in given.items() if value}


def _copy_package(package: Path, folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    if package.is_file():
        if not re.fullmatch(r"anyk-[\w.+-]+(\.whl|\.tar\.gz)", package.name):
            raise InputError(f"{package} is not named like a wheel or source archive of anyk")
        return package if package.parent == folder else Path(shutil.copy(package, folder))
    if not all((package / name).exists() for name in _SOURCE):
        raise InputError(f"{package} is no checkout, wheel or source archive of anyk")
    archive = folder / "anyk-source.tar.gz"
    # Without times or owners, so that the same source gives the same bytes and no upgrade.
    with (
        gzip.GzipFile(archive, "wb", mtime=0) as packed,
        tarfile.open(fileobj=packed, mode="w") as tar,
    ):
        for name in _SOURCE:
            tar.add(package / name, f"anyk/{name}", filter=_anonymous)
    return archive


def _anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
    if entry.name.endswith(("__pycache__", ".so", ".key")):
        return None
    # Wheels cannot hold a date before 1980.
    entry.mtime, entry.uid, entry.gid, entry.uname, entry.gname = 10**9, 0, 0, "", ""
    return entry


def _digest(file: Path) -> str:
    return "release-" + blake2b(file.read_bytes(), digest_size=6).hexdigest()
