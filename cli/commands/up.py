"""anyk up"""

import asyncio

import click

from anyk.cli.options import mesh_argument, nodes_argument
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import count
from anyk.deploy.targets.supervisor import bring_up


@click.command(epilog="Example: anyk up mesh")
@mesh_argument
@nodes_argument
def up(mesh: MeshFolder, nodes: tuple[str, ...]) -> None:
    """Start daemons, and wait until they are linked."""
    with progress("Linking") as update:
        started = asyncio.run(bring_up(mesh, mesh.named(nodes), update))
    if mesh.config.runs_on == "local":
        running = sum(bool(mesh.pid(node) or mesh.may_run_unseen(node)) for node in mesh.members)
        total = len(mesh.members)
        say(f"Started {count(len(started), 'daemon')}; {running} of {total} are running.")
    else:
        say(f"{count(len(mesh.named(nodes)), 'daemon')} up and linked.")
