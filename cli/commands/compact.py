"""anyk compact"""

import asyncio
from dataclasses import asdict
from random import Random

import click

from anyk.cli.main import Exit, printable
from anyk.cli.options import json_option, mesh_argument
from anyk.cli.terminal import progress, say, show_json
from anyk.client import compaction
from anyk.client.mesh_folder import MeshFolder
from anyk.common.words import count


@click.command(epilog="Example: anyk compact mesh")
@mesh_argument
@json_option
def compact(mesh: MeshFolder, as_json: bool) -> Exit:
    """Compact the spread readings now, and give the space back to the file system.

    Nodes also do this by themselves, every --compact-after. It exits with 3 if some of the work
    has to wait for a node.
    """
    with progress("Compacting") as update:
        result = asyncio.run(compaction.compact(mesh, Random(), update))
    if as_json:
        show_json(asdict(result))
    else:
        before, after = result.bytes_before / 1e6, result.bytes_after / 1e6
        click.echo(f"The stores in reach held {before:,.1f} MB, and now hold {after:,.1f} MB.")
    for node, trouble in result.troubles.items():
        say(printable(f"Node {node}: {trouble}"))
    if waiting := result.segments_unsettled:
        say(
            f"{count(waiting, 'segment')} missed some node, so the old rows stay until it is back "
            f"or {mesh.config.mesh.repair_after_s:g} s have passed (repair_after_s)."
        )
    return Exit.INCOMPLETE if waiting or result.troubles else Exit.DONE
