"""anyk repair"""

import asyncio

import click

from anyk.cli.main import Exit, printable
from anyk.cli.options import json_option, mesh_argument
from anyk.cli.terminal import progress, say, show_json, size
from anyk.client.mesh_folder import MeshFolder
from anyk.client.repair import repair_mesh
from anyk.common.words import count
from anyk.node.protocol.schemes import find_scheme


@click.command(epilog="Example: anyk repair mesh")
@mesh_argument
@json_option
def repair(mesh: MeshFolder, as_json: bool) -> Exit:
    """Scrub every store, restore what is lost, and wait until that is done.

    Nodes do this by themselves in time. Here they are not throttled, and a holder that is out of
    reach is replaced at once. Exits with 3 if something could not be restored.
    """
    with progress("Repairing") as update:
        result = asyncio.run(repair_mesh(mesh, update))
    troubles = result.all_troubles()
    if as_json:
        show_json(result.as_json())
    else:
        for node, each in result.made:
            what = repr(each.name) if each.name else f"rows of {count(each.packets, 'packet')}"
            cost = f"{size(each.downloaded_bytes)} from {count(each.helpers, 'helper')}"
            click.echo(printable(f"Node {node} restored {what}, with {cost}."))
    for trouble in troubles:
        say(trouble)
    if result.is_complete:
        nodes = f"{result.nodes_reached:,} of {count(len(mesh.members), 'node')}"
        say(f"{'All is whole' if result.made else 'Nothing needed repair'} on {nodes}.")
    if not find_scheme(scheme := mesh.config.mesh.scheme).refills:
        say(f"With scheme {scheme}, lost rows of readings are not rebuilt.")
    return Exit.DONE if result.is_complete else Exit.INCOMPLETE
