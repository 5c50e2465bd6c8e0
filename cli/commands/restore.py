"""anyk restore"""

import asyncio
from contextlib import closing
from pathlib import Path
from random import Random

import click

from anyk.cli.main import Exit
from anyk.cli.options import mesh_argument
from anyk.cli.terminal import progress, say
from anyk.client import losses
from anyk.client.mesh_folder import MeshFolder
from anyk.collector.archive.database import Archive
from anyk.common.words import count


@click.command(epilog="Example: anyk restore mesh --archive mesh/archive.sqlite")
@mesh_argument
@click.option(
    "--archive",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    required=True,
    help="One that `anyk collect` has filled from this mesh.",
)
def restore(mesh: MeshFolder, archive: Path) -> Exit:
    """Put an archive's readings back into the mesh, under their own names and signatures.

    Each node in reach gets what it lacks, apart from what it has let go. It is safe to repeat.
    Exits with 3 if a node could not take its share, or a reading could not be put back.
    """
    with closing(Archive(archive, mesh, only_reads=True)) as kept, progress("Restoring") as update:
        result = asyncio.run(losses.restore(mesh, kept, Random(), update))
    say(
        f"Restored {count(result.packets, 'packet')}."
        if result.packets
        else "No packet was lacking."
    )
    for trouble in result.troubles.values():
        say(f"Incomplete: {trouble}.")
    if result.unsigned_readings:
        say(
            f"Incomplete: {count(result.unsigned_readings, 'reading')} came from a journal, "
            "unsigned. They stay in the archive; `anyk send` can store them as new readings."
        )
    return Exit.INCOMPLETE if result.troubles or result.unsigned_readings else Exit.DONE
