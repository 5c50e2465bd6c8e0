"""anyk ls"""

import asyncio
from pathlib import Path

import click

from anyk.cli.main import printable
from anyk.cli.options import ReadingCommand, json_option, mesh_to_read_argument, origin_flags
from anyk.cli.terminal import say, show_json, show_table, size
from anyk.client.disk_mesh import DiskMesh
from anyk.collector.collect import Origin
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.common.net.mesh import Mesh
from anyk.common.words import count


@click.command(cls=ReadingCommand, epilog="Example: anyk ls mesh")
@mesh_to_read_argument
@origin_flags
@json_option
def ls(mesh: Mesh, via: tuple[str, ...], disks: tuple[Path, ...], as_json: bool) -> None:
    """List the files that the nodes in reach hold."""
    can_check = not isinstance(mesh, DiskMesh) or mesh.knows_operator

    async def take() -> Inventory:
        async with Origin(via, disks).holders(mesh) as holders:
            return await Inventory(mesh, checks_signatures=can_check).take(holders)

    def about(name: str, file: StoredFile) -> dict[str, object]:
        sha256 = inventory.secret_of(file.entry).sha256.hex() if can_check else None
        return {"name": name, "sha256": sha256, **file.summary()}

    inventory = asyncio.run(take())
    files = inventory.files
    if as_json:
        show_json({"files": [about(n, f) for n, f in files.items()]})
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
