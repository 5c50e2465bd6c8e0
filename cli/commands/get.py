"""anyk get"""

import asyncio
from pathlib import Path

import click

from anyk.cli.options import ReadingCommand, mesh_to_read_argument, origin_flags
from anyk.cli.output import output_to
from anyk.cli.terminal import progress, say, size
from anyk.client.files import get_file
from anyk.client.folders import get_folder
from anyk.collector.collect import Origin
from anyk.collector.files.retrieval import NoSuchFileError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress
from anyk.common.storage.manifest import Entry
from anyk.common.words import count


@click.command(
    cls=ReadingCommand, epilog="Example: anyk get mesh firmware-2.1 --via 3 -o firmware.bin"
)
@mesh_to_read_argument
@click.argument("name")
@origin_flags
@click.option(
    "-o",
    "--output",
    type=click.Path(allow_dash=True),
    required=True,
    help="A file, a folder for a folder's files, or - for standard output.",
)
def get(mesh: Mesh, name: str, via: tuple[str, ...], disks: tuple[Path, ...], output: str) -> None:
    """Get a file or a folder back. No file is written unless it has its signed hash."""
    problems: list[str] = []
    origin, path = Origin(via, disks), Path(output)
    try:
        with progress("Fetching") as update:
            if entry := _get_file(mesh, name, path, origin, update, problems):
                outcome = f"Got {name!r} ({size(entry.size_bytes)}), and its hash is right."
            else:
                entries = asyncio.run(get_folder(mesh, name, path, origin, update, problems))
                total = size(sum(each.size_bytes for each in entries))
                files = count(len(entries), "file")
                outcome = f"Got {files} of {name!r} ({total}), and their hashes are right."
    finally:
        for problem in dict.fromkeys(problems):
            say(problem)
    say(outcome)


def _get_file(
    mesh: Mesh, name: str, path: Path, origin: Origin, update: OnProgress, problems: list[str]
) -> Entry | None:
    """None if the name may be a folder's."""
    if str(path) != "-" and path.is_dir():
        return None
    try:
        with output_to(path, only_whole=True) as file:
            return asyncio.run(get_file(mesh, name, file, origin, update, problems))
    except NoSuchFileError:
        if str(path) == "-" or path.exists():
            raise
        return None
