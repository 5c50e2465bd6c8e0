"""anyk average"""

import asyncio
import json
import time
from dataclasses import asdict
from typing import Any, get_args

import click

from anyk.cli.main import Exit
from anyk.cli.options import (
    gossip_method_option,
    json_option,
    mesh_argument,
    node_option,
    time_option,
)
from anyk.cli.terminal import progress, say
from anyk.client.mesh_folder import MeshFolder
from anyk.collector.average import Average, ask_average, make_question
from anyk.common.wire.averages import Separator
from anyk.common.words import count


@click.command(epilog="Example: anyk average mesh --via 3 --field celsius")
@mesh_argument
@node_option("--via", required=True, help="The node to ask.")
@click.option(
    "--field",
    metavar="NAME|NUMBER",
    required=True,
    help="A column's name or number from 1, or a JSON key with dots for inner ones.",
)
@click.option("--topic", metavar="FILTER", help="Use the latest reading under this MQTT topic.")
@click.option(
    "--separator",
    type=click.Choice(get_args(Separator)),
    help="Between columns: space is exactly one, blanks any run. [default: detected]",
)
@gossip_method_option
@click.option(
    "--error",
    "tolerance",
    type=click.FloatRange(1e-12, 0.1),
    default=1e-6,
    metavar="E",
    help="As a share of the range of the values.",
)
@time_option("--timeout", "timeout_s", default="60s")
@time_option("--every", help="Keep on, a line each time.")
@json_option
def average(
    mesh: MeshFolder, via: str, field: str, every: float | None, as_json: bool, **choices: Any
) -> Exit:
    """Average the sources' latest readings by gossip, without collecting them.

    Exits with 3 if time runs out before the nodes agree, or if no source has the field.
    """
    question = make_question(mesh, field, **choices)
    while True:
        started_at = time.monotonic()
        with progress("Gossiping"):
            result = asyncio.run(ask_average(mesh, via, question))
        click.echo(_text(result, as_json, is_one_line=every is not None))
        for line in _remarks(result, field, len(mesh.members)):
            say(line)
        if every is None:
            return Exit.DONE if result.converged and result.count else Exit.INCOMPLETE
        time.sleep(max(0, started_at + every - time.monotonic()))


def _text(result: Average, as_json: bool, is_one_line: bool) -> str:
    figures = asdict(result)
    del figures["projections"]
    if as_json:
        return json.dumps(figures, indent=None if is_one_line else 2)
    names = "mean", "variance", "sum", "count", "min", "max", "error"
    cells = {name: "-" if figures[name] is None else f"{figures[name]:.8g}" for name in names}
    if result.error:
        cells["error"] = f"{result.error:.1e}"
    if is_one_line:
        return "  ".join(f"{name} {cell}" for name, cell in cells.items())
    return "\n".join(f"{name:<9} {cell}" for name, cell in cells.items())


def _remarks(result: Average, field: str, node_count: int) -> list[str]:
    remarks = []
    if result.left_out:
        hint = (
            "" if field.isdigit() or result.count else " Without a header, give a column's number."
        )
        sources = count(result.left_out, "source")
        remarks.append(
            f"Left out {sources} with no number for {field} in the latest reading.{hint}"
        )
    if not result.converged:
        remarks.append("The nodes did not agree in time; raise --timeout or --error.")
    elif result.nodes < node_count:
        remarks.append(f"Only {result.nodes:,} of {count(node_count, 'node')} were in reach.")
    return remarks
