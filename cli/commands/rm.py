"""anyk rm"""

import asyncio

import click

from anyk.cli.options import mesh_argument
from anyk.cli.terminal import say
from anyk.client.files import remove_file
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import some


@click.command(epilog="Example: anyk rm mesh firmware-2.1")
@mesh_argument
@click.argument("name")
def rm(mesh: MeshFolder, name: str) -> None:
    """Remove a file for good."""
    removed = asyncio.run(remove_file(mesh, name))
    say(f"Removed {name!r}.")
    if away := [node for node in removed.holders if node not in removed.keepers]:
        say(f"Holders that are away ({some(away)}) drop their fragments when they are back.")
