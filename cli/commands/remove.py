"""anyk remove"""

import asyncio

import click

from anyk.cli.commands.add import next_step
from anyk.cli.options import complete_node, mesh_argument
from anyk.cli.terminal import count, progress, say
from anyk.client.mesh_folder import MeshFolder
from anyk.client.status import stored_files
from anyk.client.upload import spread_all
from anyk.common.errors import AnykError
from anyk.deploy.membership import check_removal, remove_node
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
    """Retire a node, once its readings are spread. Its folder moves to DIR/retired."""
    check_removal(mesh, node, may_split=force)
    files = []
    try:
        has_run = mesh.config.runs_on != "local" or any(mesh.data_dir(node).glob("*"))
        if mesh.members[node].source and has_run and not force:
            with progress("Spreading its readings"):
                asyncio.run(spread_all(mesh, node))
        if has_run and not force:
            files = [each for each in asyncio.run(stored_files(mesh)) if node in each.holders]
        if frail := next((each for each in files if each.margin < 1), None):
            raise AnykError(f"file {frail.entry.name!r} cannot do without it; run `anyk repair`")
        asyncio.run(supervisor_of(mesh).stop([node]))
    except AnykError as error:
        if not force:
            raise AnykError(f"{error}. Nothing was changed; --force retires it as it is") from None
        say(f"It could not be stopped: {error}")
    say(f"Retired node {node}. Its key and any data are in {remove_node(mesh, node)}.")
    if files:
        say(f"It held fragments of {count(len(files), 'file')}; `anyk repair` replaces them now.")
    if mesh.config.runs_on != "local":
        say(next_step(mesh))
