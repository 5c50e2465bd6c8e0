"""anyk remove"""

import asyncio
from random import Random

import click

from anyk.cli.options import complete_node, mesh_argument
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import count
from anyk.deploy.membership import next_step, remove_node
from anyk.deploy.retirement import has_blank_disk, stop_for_removal
from anyk.deploy.targets.supervisor import supervisor_of


@click.command(epilog="Example: anyk remove mesh shed")
@mesh_argument
@click.argument("node", metavar="ID", shell_complete=complete_node)
@click.option(
    "--force",
    is_flag=True,
    help="Even if it is down, or holds the mesh together, or data that would be lost.",
)
def remove(mesh: MeshFolder, node: str, force: bool) -> None:
    """Retire a node, once the others hold all that it does. Its folder moves to DIR/retired.

    It refuses if readings or files would be lost, and then leaves the node running.
    """
    supervisor, is_blank = supervisor_of(mesh), has_blank_disk(mesh, node)
    stopping = stop_for_removal(
        mesh, supervisor, node, progress, Random(), force=force, is_blank=is_blank, on_warning=say
    )
    files = asyncio.run(stopping)
    say(f"Retired node {node}. Its key and any data are in {remove_node(mesh, node)}.")
    if files:
        say(f"It held fragments of {count(len(files), 'file')}; `anyk repair` replaces them now.")
    if mesh.config.runs_on != "local":
        say(next_step(mesh))
