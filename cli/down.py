"""anyk down"""

import click

from anyk.cli.options import mesh_argument
from anyk.cli.terminal import count, say
from anyk.deploy import cluster
from anyk.deploy.mesh_folder import MeshFolder


@click.command(epilog="Example: anyk down mesh")
@mesh_argument
@click.argument("nodes", metavar="[ID]...", nargs=-1)
def down(mesh: MeshFolder, nodes: tuple[str, ...]) -> None:
    """Stop the daemons on this machine. Their data stays."""
    stopped = cluster.down(mesh, [mesh.member(node).id for node in nodes or mesh.members])
    say(f"Stopped {count(len(stopped), 'daemon')}.")
