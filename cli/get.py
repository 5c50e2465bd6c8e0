"""anyk get"""

import asyncio
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import click

from anyk.cli.options import mesh_argument, origin_flags
from anyk.cli.terminal import progress, say, size
from anyk.collector.collect import Origin
from anyk.common.errors import InputError
from anyk.common.files import replacing
from anyk.deploy.files import get_file
from anyk.deploy.mesh_folder import MeshFolder


@click.command(epilog="Example: anyk get mesh firmware-2.1 --via 3 -o firmware.bin")
@mesh_argument
@click.argument("name")
@origin_flags
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, allow_dash=True),
    required=True,
    help="Or - for standard output.",
)
def get(
    mesh: MeshFolder, name: str, via: tuple[str, ...], disks: tuple[Path, ...], output: str
) -> None:
    """Get a file back. Nothing is written unless it has its signed hash."""
    problems: list[str] = []
    try:
        with _draft_of(output) as file, progress("Fetching") as update:
            entry = asyncio.run(get_file(mesh, name, file, Origin(via, disks), update, problems))
    finally:
        for problem in problems:
            say(problem)
    say(f"Got {name!r} ({size(entry.size_bytes)}), and its hash is right.")


@contextmanager
def _draft_of(output: str) -> Iterator[BinaryIO]:
    if (path := Path(output)).is_dir():
        raise InputError("-o names a file, or - for standard output")
    if output != "-" and (path.is_file() or not path.exists()):
        with replacing(path) as file:
            yield file
        return
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        with open(
            sys.stdout.fileno() if output == "-" else path, "wb", closefd=output != "-"
        ) as out:
            shutil.copyfileobj(draft, out)
