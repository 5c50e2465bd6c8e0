"""anyk ls"""

import asyncio
from pathlib import Path

import click

from anyk.cli.main import printable
from anyk.cli.options import ReadingCommand, json_option, mesh_to_read_argument, origin_flags
from anyk.cli.terminal import say, show_json, show_table, size
from anyk.client.disk_mesh import DiskMesh
from anyk.client.files import files_as_json, list_files
from anyk.collector.collect import Origin
from anyk.collector.files.inventory import StoredFile
from anyk.common.net.mesh import Mesh
from anyk.common.words import count


@click.command(cls=ReadingCommand, epilog="Example: anyk ls mesh")
@mesh_to_read_argument
@origin_flags
@json_option
def ls(mesh: Mesh, via: tuple[str, ...], disks: tuple[Path, ...], as_json: bool) -> None:
    """List the files that the nodes in reach hold."""
    can_check = not isinstance(mesh, DiskMesh) or mesh.knows_operator
    inventory = asyncio.run(list_files(mesh, Origin(via, disks), checks_signatures=can_check))
    files = inventory.files
    if as_json:
        show_json({"files": files_as_json(inventory, with_hashes=can_check)})
    elif files:
        show_table(
            [("NAME", "SIZE", "CODE", "INTACT", "CAN LOSE"), *map(_row, files, files.values())]
        )
    for problem in inventory.problems:
        say(problem)
    if files and not can_check:
        say("These disks do not record the operator's key, so no signature was checked.")
    read = len(inventory.nodes)
    nodes = (
        count(read, "node")
        if isinstance(mesh, DiskMesh)
        else f"{read} of {len(mesh.members)} nodes"
    )
    say(f"{count(len(files), 'file')}; {nodes} read.")


def _row(name: str, file: StoredFile) -> tuple[str, ...]:
    entry, code = file.entry, file.entry.code
    return (
        printable(name),
        size(entry.size_bytes),
        f"any {file.needed}" if code.is_mesh_wide else f"({code.n},{code.k},{code.d}) {code.name}",
        f"{len(file.intact)}/{len(file.holders)}",
        str(file.margin) if file.margin >= 0 else f"needs {-file.margin} more",
    )
