"""anyk down"""

import asyncio

import click

from anyk.cli.options import mesh_argument, nodes_argument
from anyk.cli.terminal import say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import count, named
from anyk.deploy.targets import local
from anyk.deploy.targets.supervisor import supervisor_of


@click.command(epilog="Example: anyk down mesh")
@mesh_argument
@nodes_argument
def down(mesh: MeshFolder, nodes: tuple[str, ...]) -> None:
    """Stop daemons. Their data stays."""
    stopped = mesh.named(nodes)
    if mesh.config.runs_on == "local":
        if unseen := list(filter(mesh.may_run_unseen, stopped)):
            say(f"Not started from this folder, so end them by hand: {named('node', unseen)}.")
        stopped = local.down(mesh, stopped)
    else:
        asyncio.run(supervisor_of(mesh).stop(stopped))
    say(f"Stopped {count(len(stopped), 'daemon')}.")
