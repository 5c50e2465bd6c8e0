"""anyk get"""

import asyncio
from pathlib import Path

import click

from anyk.cli.options import FILE_OR_DASH, mesh_to_read_argument, origin_flags
from anyk.cli.output import output_to
from anyk.cli.terminal import progress, say, size
from anyk.client.files import get_file
from anyk.collector.collect import Origin
from anyk.common.net.mesh import Mesh


@click.command(epilog="Example: anyk get mesh firmware-2.1 --via 3 -o firmware.bin")
@mesh_to_read_argument
@click.argument("name")
@origin_flags
@click.option("-o", "--output", type=FILE_OR_DASH, required=True, help="Or - for standard output.")
def get(mesh: Mesh, name: str, via: tuple[str, ...], disks: tuple[Path, ...], output: str) -> None:
    """Get a file back. Nothing is written unless it has its signed hash."""
    problems: list[str] = []
    try:
        with output_to(Path(output), only_whole=True) as file, progress("Fetching") as update:
            entry = asyncio.run(get_file(mesh, name, file, Origin(via, disks), update, problems))
    finally:
        for problem in problems:
            say(problem)
    say(f"Got {name!r} ({size(entry.size_bytes)}), and its hash is right.")
