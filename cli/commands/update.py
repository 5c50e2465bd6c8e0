"""anyk update"""

import asyncio

import click

from anyk.cli.options import FILE_OR_DASH, encoding_option, mesh_argument, node_option
from anyk.cli.terminal import progress, say
from anyk.client.feeding import Sorter
from anyk.client.mesh_folder import MeshFolder
from anyk.client.update import update_readings
from anyk.common.errors import InputError
from anyk.common.tables.text import TextFile
from anyk.common.words import count


@click.command(epilog="Example: anyk update mesh corrected.txt --node 3 --sequence 120 --wait")
@mesh_argument
@click.argument("file", type=FILE_OR_DASH)
@node_option("--node", required=True, help="The readings' source.")
@click.option(
    "--sequence",
    type=click.IntRange(0),
    required=True,
    help="Of the first reading to replace, as `collect --format csv` shows it.",
)
@click.option("--wait", is_flag=True, help="Return once the update is spread.")
@encoding_option
def update(
    mesh: MeshFolder, file: str, node: str, sequence: int, wait: bool, encoding: str | None
) -> None:
    """Replace stored readings with the lines of FILE (or of -), in place.

    The mesh's scheme must be ltcds1 or ltcds2. The readings keep their numbers, times and topics.
    """
    with TextFile(file, encoding) as text:
        data = [row.data for row in Sorter(mesh, node, None, _refuse).rows(text)]
    for note in text.notes:
        say(note)
    with progress("Updating"):
        asyncio.run(update_readings(mesh, node, sequence, data, wait=wait))
    say(f"Updated {count(len(data), 'reading')}{', all spread' if wait else ''}.")


def _refuse(reason: str) -> None:
    raise InputError(f"{reason}. Nothing was updated")
