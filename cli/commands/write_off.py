"""anyk write-off"""

import asyncio
import time
from random import Random

import click

from anyk.cli.main import printable
from anyk.cli.options import json_option, mesh_argument
from anyk.cli.terminal import progress, say, show_json
from anyk.client import losses
from anyk.client.mesh_folder import MeshFolder
from anyk.collector.decode.report import loss_as_json
from anyk.common.storage.holdings import Loss
from anyk.common.words import count, some


@click.command("write-off", epilog="Example: anyk write-off mesh")
@mesh_argument
@click.option("--dry-run", is_flag=True, help="Only list what would be written off.")
@json_option
def write_off(mesh: MeshFolder, dry_run: bool, as_json: bool) -> None:
    """Accept the loss of the readings that the nodes in reach cannot decode.

    They no longer count against health, the margin or a complete collection, and every report
    lists them. Nothing is deleted: if the nodes that hold them return, so do they.
    """
    with progress("Finding what is lost") as update:
        report = asyncio.run(losses.find_losses(mesh, update))
    is_needed = report.has_known_gaps or bool(report.strangers)
    if not dry_run:
        asyncio.run(losses.write_off(mesh, report, time.time, Random()))
    if as_json:
        lost = [{"source": each.source} | loss_as_json(each) for each in report.losses]
        show_json({"losses": lost, "generations": report.missing_generations})
    else:
        for each in report.losses:
            click.echo(printable(_in_words(each)))
        if lost_generations := sum(last - first + 1 for first, last in report.missing_generations):
            click.echo(f"{count(lost_generations, 'generation')} of which no node has anything")
        if report.strangers:
            click.echo(printable(f"Whatever is held beyond {some(report.strangers)}"))
    if not is_needed:
        say("No reading is known to be lost, so there is nothing to write off.")
    elif dry_run:
        say("That would be written off.")
    else:
        say("That is written off.")
    if is_needed and (down := [node for node in mesh.storage if node not in report.survey.nodes]):
        say(f"Out of reach, and may still hold some of it: {some(down)}.")


def _in_words(loss: Loss) -> str:
    kind, numbers = ("packet", loss.packets) if loss.packets else ("reading", loss.readings)
    spans = [f"{a}" if a == b else f"{a} to {b}" for a, b in numbers.inclusive()]
    return f"Source {loss.source}: {count(numbers.size, kind)}, numbered {some(spans)}"
