"""anyk deploy"""

import shlex
from pathlib import Path

import click

from anyk.cli.options import FILE, encoding_option, mesh_argument
from anyk.cli.terminal import say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.errors import InputError
from anyk.common.words import count
from anyk.deploy.layout.design import reading
from anyk.deploy.provision.bundles import source_checkout
from anyk.deploy.targets import compose as composing
from anyk.deploy.targets.pis import read_inventory, write_playbook

_EXISTING = click.Path(exists=True, resolve_path=True, path_type=Path)
_GENTLE_EPOCH_S = 60


@click.group(epilog="Example: anyk deploy compose mesh")
def deploy() -> None:
    """Run a mesh in containers, or on machines of its own."""


@deploy.command(epilog="Example: anyk deploy compose mesh && anyk up mesh")
@mesh_argument
@click.option("--source", type=_EXISTING, help="The checkout to build from. [default: this one]")
@click.option("--sample-sensors", is_flag=True, help="Also publish made-up readings.")
def compose(mesh: MeshFolder, source: Path | None, sample_sensors: bool) -> None:
    """Write DIR/docker-compose.yml: the nodes, a broker and a collector."""
    _require_stopped(mesh)
    source = source or source_checkout()
    if source is None or not (source / "Dockerfile").is_file():
        raise InputError("the images are built from anyk's source; name a checkout with --source")
    broker, page = composing.write_project(mesh, source, with_sensors=sample_sensors)
    say(f"Wrote {mesh.path / composing.FILE_NAME}.")
    say(f"Its MQTT broker will be at {broker}, and its dashboard at http://{page}/.")
    say(f"Next: anyk up {shlex.quote(str(mesh.path))}")


@deploy.command(epilog="Example: anyk deploy pi mesh --inventory hosts.csv")
@mesh_argument
@click.option(
    "--inventory", type=FILE, required=True, help="A table of id, host, and perhaps user."
)
@click.option("--package", type=_EXISTING, help="A wheel, archive or checkout. [default: this one]")
@click.option("--ssh-config", type=_EXISTING, help="For ssh -F.")
@encoding_option
def pi(
    mesh: MeshFolder,
    inventory: Path,
    package: Path | None,
    ssh_config: Path | None,
    encoding: str | None,
) -> None:
    """Write DIR/pi: a bundle for each host, and an Ansible playbook. Run it again to upgrade."""
    _require_stopped(mesh)
    package = package or source_checkout()
    if package is None:
        raise InputError("name what to install on the hosts with --package")
    with reading(inventory, encoding, say) as file:
        hosts = read_inventory(file, mesh)
    folder = write_playbook(mesh, hosts, package, ssh_config or mesh.config.ssh_config)
    say(f"Wrote {count(len(hosts), 'bundle')} and a playbook to {folder}.")
    if mesh.config.mesh.epoch_s < _GENTLE_EPOCH_S:
        say("Every node writes in every epoch. On SD cards, prefer `anyk init --epoch 60s`.")
    files = shlex.join([str(folder / "inventory.yml"), str(folder / "playbook.yml")])
    say(f"Next: ansible-playbook -i {files}")


@deploy.command(hidden=True)
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("volumes", type=click.Path(path_type=Path))
def keys(folder: Path, volumes: Path) -> None:
    """Inside Compose: give each container's volume its own key."""
    composing.hand_out_keys(folder, volumes)


def _require_stopped(mesh: MeshFolder) -> None:
    if any(mesh.pid(node) for node in mesh.members):
        raise InputError("this mesh is running on this machine; stop it with `anyk down`")
    if any(any(mesh.data_dir(node).glob("*.sqlite")) for node in mesh.members):
        say("The data under nodes/ is not moved. `anyk collect --from-disk` still reads it.")
