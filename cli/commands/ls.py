"""anyk ls"""

import asyncio
from pathlib import Path

import click

from anyk.cli.main import printable
from anyk.cli.options import json_option, mesh_argument, origin_flags
from anyk.cli.terminal import say, show_json, show_table, size
from anyk.client.mesh_folder import MeshFolder
from anyk.collector.collect import Origin
from anyk.collector.files.inventory import Inventory, StoredFile
from anyk.common.words import count


@click.command(epilog="Example: anyk ls mesh")
@mesh_argument
@origin_flags
@json_option
def ls(mesh: MeshFolder, via: tuple[str, ...], disks: tuple[Path, ...], as_json: bool) -> None:
    """List the files that the nodes in reach hold."""

    async def take() -> Inventory:
        async with Origin(via, disks).holders(mesh) as holders:
            return await Inventory(mesh).take(holders)

    def about(name: str, file: StoredFile) -> dict[str, object]:
        sha256 = inventory.secret_of(file.entry).sha256.hex()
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
    say(f"{count(len(files), 'file')}; {len(inventory.nodes)} of {len(mesh.members)} nodes read.")


def _row(name: str, file: StoredFile) -> tuple[str, ...]:
    entry, code = file.entry, file.entry.code
    return (
        printable(name),
        size(entry.size_bytes),
        f"({code.n},{code.k},{code.d}) {code.name}",
        f"{len(file.intact)}/{code.n}",
        str(file.margin) if file.margin >= 0 else f"needs {-file.margin} more",
    )
