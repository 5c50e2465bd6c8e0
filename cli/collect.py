"""anyk collect"""

import asyncio
import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import click

from anyk.cli.main import Exit
from anyk.cli.options import FILE, mesh_argument
from anyk.cli.terminal import count, progress, say, some
from anyk.collector.collect import collect_from_disks, collect_via
from anyk.collector.export import WRITERS
from anyk.collector.report import Report
from anyk.common.errors import InputError
from anyk.common.files import replacing
from anyk.deploy.mesh_folder import MeshFolder


@click.command(epilog="Example: anyk collect mesh --via 3 -o readings.csv")
@mesh_argument
@click.option("--via", metavar="ID", multiple=True, help="A live node to attach to. Repeatable.")
@click.option(
    "--from-disk",
    "disks",
    metavar="DATA_DIR",
    multiple=True,
    type=click.Path(path_type=Path),
    help="A node's data folder, which is only read. Repeatable.",
)
@click.option("--max-nodes", type=click.IntRange(1), metavar="N", help="Read no more than N nodes.")
@click.option("--all-nodes", is_flag=True, help="Read every node in reach, not just enough.")
@click.option(
    "--format",
    "layout",
    type=click.Choice(list(WRITERS)),
    help="[default: by the output's ending, else lines]",
)
@click.option("-o", "--output", type=FILE, help="[default: standard output]")
@click.option("--report", "report_file", type=FILE, help="Write what is missing here, as JSON.")
def collect(
    mesh: MeshFolder,
    via: tuple[str, ...],
    disks: tuple[Path, ...],
    max_nodes: int | None,
    all_nodes: bool,
    layout: str | None,
    output: Path | None,
    report_file: Path | None,
) -> Exit:
    """Get the readings back from surviving nodes, or from their disks.

    Exits with 3 if some are missing or may be; all that could be recovered is written.
    """
    if bool(via) == bool(disks):
        raise InputError("give --via ID for a live node, or --from-disk DATA_DIR, but not both")
    ending = output.suffix[1:].lower() if output else ""
    make_writer = WRITERS[layout or (ending if ending in WRITERS else "lines")]
    with ExitStack() as files:
        stream = files.enter_context(_output(output))
        report_stream = files.enter_context(_output(report_file)) if report_file else None
        write = make_writer(stream)
        with progress("Collecting", is_hidden=stream.isatty()) as update:
            report = asyncio.run(
                collect_from_disks(mesh, disks, write, update, max_nodes=max_nodes)
                if disks
                else collect_via(mesh, via, write, update, max_nodes=max_nodes, ask_all=all_nodes)
            )
        if report_stream:
            report_stream.write(json.dumps(report.as_json(), indent=2).encode() + b"\n")
    for line in _summary(report):
        say(line)
    return Exit.DONE if report.is_complete else Exit.INCOMPLETE


@contextmanager
def _output(path: Path | None) -> Iterator[BinaryIO]:
    """A file is replaced only at the end, so a failed run does not cost an earlier export."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
    else:
        with replacing(path) as stream:
            yield stream


def _summary(report: Report) -> Iterator[str]:
    yield from report.problems
    nodes = count(len(report.nodes_read), "node")
    yield f"Recovered {count(report.readings, 'reading')} from {nodes}."
    if report.pending_readings:
        yield f"Sources that were read have {count(report.pending_readings, 'reading')} pending."
    if report.unverified_packets:
        yield f"{count(report.unverified_packets, 'packet')} failed the signature check."
    if report.sources_with_gaps:
        yield f"Incomplete: readings are missing from sources {some(report.sources_with_gaps)}."
    if lost := sum(last - first + 1 for first, last in report.missing_generations):
        yield f"Incomplete: no node that was read holds anything of {count(lost, 'generation')}."
    if not report.is_complete:
        doubt = "" if report.has_known_gaps else "Readings may be missing. "
        remedy = "Add survivors with --via, or their disks with --from-disk."
        yield f"{doubt}This mesh needs {count(report.nodes_needed, 'node')}. {remedy}"
