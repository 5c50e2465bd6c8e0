"""anyk up"""

import asyncio

import click

from anyk.cli.options import mesh_argument
from anyk.cli.terminal import count, progress, say
from anyk.deploy import cluster
from anyk.deploy.mesh_folder import MeshFolder


@click.command(epilog="Example: anyk up mesh")
@mesh_argument
@click.argument("nodes", metavar="[ID]...", nargs=-1)
def up(mesh: MeshFolder, nodes: tuple[str, ...]) -> None:
    """Start daemons on this machine, and wait until they are linked."""
    with progress("Linking") as update:
        started = asyncio.run(cluster.up(mesh, nodes or list(mesh.members), update))
    running = sum(mesh.pid(node) is not None for node in mesh.members)
    say(f"Started {count(len(started), 'daemon')}; {running} of {len(mesh.members)} are running.")
