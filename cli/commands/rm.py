"""anyk rm"""

import asyncio

import click

from anyk.cli.options import mesh_argument
from anyk.cli.terminal import say
from anyk.client.files import remove_file
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import count, some


@click.command(epilog="Example: anyk rm mesh firmware-2.1")
@mesh_argument
@click.argument("name")
def rm(mesh: MeshFolder, name: str) -> None:
    """Remove a file for good. NAME/, with the slash, removes all the files of a folder."""
    removed = asyncio.run(remove_file(mesh, name))
    is_one = not name.endswith("/")
    say(f"Removed {name!r}." if is_one else f"Removed {count(len(removed), 'file')} of {name!r}.")
    away = {
        node: None
        for each in removed
        for node in (mesh.storage if each.entry.code.is_mesh_wide else each.holders)
        if node not in each.keepers
    }
    if away:
        say(f"Holders that are away ({some(list(away))}) drop their fragments when they are back.")
