"""anyk add"""

import asyncio
import shlex
from typing import Any

import click

from anyk.cli.options import id_list, mesh_argument
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import MeshFolder
from anyk.common.encoding import Point
from anyk.common.tables.numbers import parse_number
from anyk.common.words import count, some
from anyk.deploy.membership import FARTHEST, add_node, next_step
from anyk.deploy.targets import local
from anyk.node.protocol.schemes import find_scheme


def _point(text: str) -> Point:
    match [parse_number(part, ".") for part in text.split(",")]:
        case [float(x), float(y)] if max(abs(x), abs(y)) <= FARTHEST:
            return x, y
    raise ValueError(f"{text!r} is not a position such as 12.5,40")


@click.command(epilog="Example: anyk add mesh shed --position 12.5,40")
@mesh_argument
@click.argument("node", metavar="ID")
@click.option("--position", type=_point, metavar="X,Y", help="In the units of mesh.toml.")
@click.option(
    "--radius",
    type=click.FloatRange(0, 1e12, min_open=True),
    metavar="R",
    help="Nodes this close are its neighbours. [default: the mesh's longest link]",
)
@click.option("--neighbors", type=id_list, metavar="ID,ID,...", help="Name them instead.")
@click.option("--source/--no-source", "is_source", default=True, help="Whether it takes readings.")
@click.option("--storage/--no-storage", "is_storage", default=True, help="Whether it keeps rows.")
@click.option("--start/--no-start", default=True, help="Start it, if the mesh is running here.")
def add(mesh: MeshFolder, node: str, start: bool, **choices: Any) -> None:
    """Make a new node, and join it to the mesh without restarting the others.

    With neither --position nor --neighbors, it is put beside the node that has the fewest links.
    """
    member = add_node(mesh, node, **choices)
    place = " at {:g},{:g}".format(*member.position) if member.position else ""
    links = f"{count(len(member.neighbors), 'neighbour')} ({some(member.neighbors)})"
    say(f"Added node {node}{place}, with {links}.")
    parameters = mesh.config.mesh
    say(f"From now on, {find_scheme(parameters.scheme).guarantee(parameters)}.")
    if mesh.config.runs_on != "local":
        say(next_step(mesh))
    elif start and any(map(mesh.pid, mesh.members)):
        with progress("Linking") as update:
            asyncio.run(local.up(mesh, [node], update))
        say("It is up and linked.")
    else:
        say(f"Next: anyk up {shlex.quote(str(mesh.path))}")
