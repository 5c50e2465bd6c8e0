"""anyk collect"""

import asyncio
import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import click

from anyk.cli.main import Exit
from anyk.cli.options import (
    FILE,
    broker_flags,
    decoder_option,
    log_format_option,
    mesh_argument,
    origin_flags,
)
from anyk.cli.terminal import count, progress, say, some
from anyk.collector.archive import Archive
from anyk.collector.collect import Origin, collect_into, collect_once
from anyk.collector.export import FORMATS, writing
from anyk.collector.report import Report
from anyk.common.config import Broker, check_address, topic_level, validate
from anyk.common.decoding import Method
from anyk.common.errors import InputError
from anyk.common.files import cut_torn_line, replacing
from anyk.common.logs import LogFormat, set_format, start_logging
from anyk.common.units import parse_duration
from anyk.deploy.mesh_folder import MeshFolder

_TAP_EVERY_S = 0.1


@click.command(epilog="Example: anyk collect mesh --via 3 -o readings.csv")
@mesh_argument
@origin_flags
@click.option("--max-nodes", type=click.IntRange(1), metavar="N", help="Read no more than N nodes.")
@click.option("--all-nodes", is_flag=True, help="Read every node in reach, not just enough.")
@click.option(
    "--format",
    "form",
    type=click.Choice(FORMATS),
    help="[default: by the ending of -o, else lines]",
)
@click.option("-o", "--output", type=FILE, help="[default: standard output]")
@click.option("--report", "report_file", type=FILE, help="Write what is missing here, as JSON.")
@click.option("--archive", type=FILE, help="Add to this SQLite file, and write all that it holds.")
@click.option("--follow", is_flag=True, help="Keep on, and write only what is new.")
@click.option("--sink", is_flag=True, help="Follow by decoding what passes the --via nodes alone.")
@click.option(
    "--every", type=parse_duration, metavar="TIME", help="Between visits. [default: an epoch]"
)
@click.option("--quiet", is_flag=True, help="Only fill the archive; write no readings.")
@broker_flags("Republish to this broker.")
@click.option("--mqtt-prefix", default="recovered", metavar="TOPIC", help="Before /SOURCE/TOPIC.")
@click.option(
    "--metrics", type=check_address, metavar="HOST:PORT", help="Serve /metrics and /health here."
)
@log_format_option
@decoder_option
def collect(
    mesh: MeshFolder,
    via: tuple[str, ...],
    disks: tuple[Path, ...],
    max_nodes: int | None,
    all_nodes: bool,
    form: str | None,
    output: Path | None,
    report_file: Path | None,
    archive: Path | None,
    follow: bool,
    sink: bool,
    quiet: bool,
    method: Method,
    **following: Any,
) -> Exit:
    """Get the readings back from surviving nodes, or from their disks.

    Exits with 3 if some are missing or may be; all that could be recovered is written. With
    --archive, rows that do not decode yet are kept, so that separate visits add up. --follow keeps
    its archive in DIR/archive.sqlite by default.
    """
    if (via and disks) or not (via or disks or (archive and archive.exists())):
        raise InputError("give --via ID for a live node, or --from-disk DATA_DIR, but not both")
    follow |= sink
    ending = output.suffix[1:].lower() if output else ""
    form = form or (ending if ending in FORMATS else "lines")
    if output and output.resolve() in [each.resolve() for each in (archive, report_file) if each]:
        raise InputError(f"{output} is named twice; give each its own file")
    if method != "auto" and (follow or archive):
        raise InputError("an archive chooses its own decoder; leave --decoder out")
    if follow:
        if not via or max_nodes or all_nodes or report_file or form == "parquet":
            raise InputError(
                "--follow needs --via, and takes no --max-nodes, --all-nodes, --report or Parquet; "
                "get those from its archive with --archive"
            )
        archive = archive or mesh.path / "archive.sqlite"
        _follow(mesh, via, archive, None if quiet else output or Path("-"), form, sink, **following)
        return Exit.DONE
    if following["every"] or following["broker"] or following["metrics"]:
        raise InputError("--every, --mqtt and --metrics go with --follow; add it")
    if quiet and not archive:
        raise InputError("--quiet goes with --archive or --follow")
    origin = Origin(via, disks, max_nodes, all_nodes)
    with ExitStack() as files:
        stream = files.enter_context(_output(output))
        report_stream = files.enter_context(_output(report_file)) if report_file else None
        write = files.enter_context(writing(form, stream, continues=quiet))
        with progress("Collecting", is_hidden=stream.isatty() and not quiet) as update:
            if archive:
                kept = Archive(archive, mesh, only_reads=not (via or disks))
                files.callback(kept.close)
                report = asyncio.run(collect_into(kept, mesh, origin, update))
                for _, readings in () if quiet else kept.batches():
                    write(readings)
            else:
                report = asyncio.run(collect_once(mesh, origin, write, update, method))
        if report_stream:
            report_stream.write(json.dumps(report.as_json(), indent=2).encode() + b"\n")
    for line in _summary(report):
        say(line)
    return Exit.DONE if report.is_complete else Exit.INCOMPLETE


def _follow(
    mesh: MeshFolder,
    via: tuple[str, ...],
    archive: Path,
    output: Path | None,
    form: str,
    is_sink: bool,
    every: float | None,
    broker: dict[str, Any] | None,
    mqtt_prefix: str,
    metrics: str | None,
    log_format: LogFormat,
) -> None:
    from anyk.collector.daemon import Stream, serve
    from anyk.collector.follow import Follower
    from anyk.collector.tap import Tapper
    from anyk.common.mqtt import Connection

    if not mqtt_prefix or topic_level(mqtt_prefix, also="") != mqtt_prefix:
        raise InputError("--mqtt-prefix must be a topic without wildcards")
    connection = Connection(validate(Broker, broker), Path()) if broker else None
    start_logging()
    set_format(log_format)
    with ExitStack() as files:
        kept = files.enter_context(closing(Archive(archive, mesh)))
        stream = None
        if output:
            is_file = str(output) != "-" and (output.is_file() or not output.exists())
            name = f"{form} {output.resolve() if is_file else output}"
            file = (
                sys.stdout.buffer if str(output) == "-" else files.enter_context(output.open("ab"))
            )
            if is_file and kept.delivered_to(name):
                cut_torn_line(output)
                file.seek(0, os.SEEK_END)
            continues = is_file and file.tell() > 0
            if is_file and not continues:
                kept.note_delivery(name, 0)

            def flush() -> None:
                file.flush()
                if is_file:
                    os.fsync(file.fileno())

            stream = Stream(
                name, files.enter_context(writing(form, file, continues=continues)), flush
            )
        follower = (
            Tapper(mesh, via, kept, every or _TAP_EVERY_S)
            if is_sink
            else Follower(mesh, via, kept, every or mesh.config.mesh.epoch_s)
        )
        asyncio.run(serve(follower, stream, connection, mqtt_prefix, metrics))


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
    if report.evicted_through:
        yield f"Nodes have let go of generations up to {report.evicted_through:,}, as configured."
    if report.pending_readings:
        yield f"Sources that were read have {count(report.pending_readings, 'reading')} pending."
    if report.unverified_packets:
        yield f"{count(report.unverified_packets, 'packet')} failed the signature check."
    for node, generations in report.liars.items():
        yield f"Node {node} gave false rows of {count(generations, 'generation')}; wipe it."
    if report.out_of_reach:
        yield f"Incomplete: sources {some(report.out_of_reach)} are in a part that was not read."
    if report.sources_with_gaps:
        yield f"Incomplete: readings are missing from sources {some(report.sources_with_gaps)}."
    if lost := sum(last - first + 1 for first, last in report.missing_generations):
        yield f"Incomplete: no node that was read holds anything of {count(lost, 'generation')}."
    if not report.is_complete:
        doubt = "" if report.has_known_gaps else "Readings may be missing. "
        remedy = "Add survivors with --via, or their disks with --from-disk."
        nodes = count(report.nodes_needed, "node")
        need = f"This mesh needs {nodes}." if report.any_suffice else "No set of nodes is sure."
        yield f"{doubt}{need} {remedy}"
