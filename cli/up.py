"""anyk up"""

import asyncio

import click

from anyk.cli.options import mesh_argument
from anyk.cli.terminal import count, progress, say
from anyk.deploy import cluster
from anyk.deploy.mesh_folder import MeshFolder
from anyk.deploy.supervisor import supervisor_of


@click.command(epilog="Example: anyk up mesh")
@mesh_argument
@click.argument("nodes", metavar="[ID]...", nargs=-1)
def up(mesh: MeshFolder, nodes: tuple[str, ...]) -> None:
    """Start daemons, and wait until they are linked."""
    chosen = [mesh.member(node).id for node in dict.fromkeys(nodes or mesh.members)]
    if mesh.config.runs_on != "local":
        with progress("Starting") as update:
            asyncio.run(supervisor_of(mesh).start(chosen))
            asyncio.run(cluster.await_links(mesh, chosen, update))
        say(f"{count(len(chosen), 'daemon')} up and linked.")
        return
    with progress("Linking") as update:
        started = asyncio.run(cluster.up(mesh, chosen, update))
    running = sum(mesh.pid(node) is not None for node in mesh.members)
    say(f"Started {count(len(started), 'daemon')}; {running} of {len(mesh.members)} are running.")
