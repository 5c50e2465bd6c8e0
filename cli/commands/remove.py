"""anyk remove"""

import asyncio
from random import Random

import click

from anyk.cli.commands.add import next_step
from anyk.cli.options import complete_node, mesh_argument
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.errors import AnykError
from anyk.common.words import count
from anyk.deploy.membership import check_removal, remove_node
from anyk.deploy.retirement import stop_for_good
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
    check_removal(mesh, node, may_split=force)
    files, supervisor = [], supervisor_of(mesh)
    try:
        has_run = mesh.config.runs_on != "local" or any(mesh.data_dir(node).glob("*"))
        if has_run and not force:
            files = asyncio.run(stop_for_good(mesh, supervisor, node, progress, Random()))
        else:
            asyncio.run(supervisor.stop([node]))
    except AnykError as error:
        if not force:
            raise AnykError(f"{error}. Nothing was changed; --force retires it as it is") from None
        say(f"It could not be stopped: {error}")
    say(f"Retired node {node}. Its key and any data are in {remove_node(mesh, node)}.")
    if files := [each for each in files if not each.entry.code.is_mesh_wide]:
        say(f"It held fragments of {count(len(files), 'file')}; `anyk repair` replaces them now.")
    if mesh.config.runs_on != "local":
        say(next_step(mesh))
