"""anyk collect"""

import asyncio
import json
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import click

from anyk.cli.filters import filter_flags, filter_from
from anyk.cli.following import dashboard_flags, page_settings, run_follower
from anyk.cli.main import Exit
from anyk.cli.options import (
    FILE,
    ReadingCommand,
    address_option,
    broker_flags,
    decoder_option,
    log_format_option,
    mesh_to_read_argument,
    origin_flags,
    time_option,
)
from anyk.cli.output import is_plain_file, keep_replaced, note_complete, output_to
from anyk.cli.terminal import progress, say
from anyk.client.disk_mesh import DiskMesh
from anyk.client.mesh_folder import MeshFolder
from anyk.collector.archive.database import Archive
from anyk.collector.archive.retention import expire
from anyk.collector.archive.salvage import using_archive
from anyk.collector.collect import Origin, collect_into, collect_once, read_archive
from anyk.collector.decode.report import Report
from anyk.collector.export.compression import compressing
from anyk.collector.export.endings import compression_of, format_of
from anyk.collector.export.formats import timestamp
from anyk.collector.export.writers import (
    FOLLOWED_TABLE,
    FORMATS,
    SEALED_FORMATS,
    writing,
    writing_table,
)
from anyk.common.codes.decoding import Method
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.words import count, some


@click.command(cls=ReadingCommand, epilog="Example: anyk collect mesh -o readings.csv")
@mesh_to_read_argument
@origin_flags
@click.option("--max-nodes", type=click.IntRange(1), metavar="N", help="Read no more than N nodes.")
@click.option("--all-nodes", is_flag=True, help="Read every node in reach, not just enough.")
@filter_flags
@click.option(
    "--format",
    "form",
    type=click.Choice(FORMATS),
    help="[default: by the ending of -o, else lines; with --table, csv]",
)
@click.option("--table", is_flag=True, help="Give each reading's own fields as typed columns.")
@click.option("-o", "--output", type=FILE, help="[default: standard output]")
@click.option("--report", "report_file", type=FILE, help="Write what is missing here, as JSON.")
@click.option("--archive", type=FILE, help="Add to this SQLite file, and write all that it holds.")
@time_option("--keep-for", help="Delete older readings from the archive. [default: never]")
@click.option("--follow", is_flag=True, help="Keep on, and write only what is new.")
@click.option("--sink", is_flag=True, help="Follow by decoding what passes the --via nodes alone.")
@time_option("--every", help="Between visits. [default: an epoch]")
@click.option("--quiet", is_flag=True, help="Only fill the archive; write no readings.")
@broker_flags("Republish to this broker.")
@click.option("--mqtt-prefix", default="recovered", metavar="TOPIC", help="Before /SOURCE/TOPIC.")
@click.option("--influx", metavar="URL", help="Feed this InfluxDB or VictoriaMetrics server.")
@click.option("--influx-token-file", type=FILE, help="Has that server's token.")
@address_option("--metrics", help="Serve /metrics and /health here.")
@address_option("--dashboard", help="Serve the page here.")
@dashboard_flags
@log_format_option
@decoder_option
def collect(
    mesh: Mesh,
    via: tuple[str, ...],
    disks: tuple[Path, ...],
    max_nodes: int | None,
    all_nodes: bool,
    form: str | None,
    table: bool,
    output: Path | None,
    report_file: Path | None,
    archive: Path | None,
    follow: bool,
    sink: bool,
    quiet: bool,
    method: Method,
    dashboard: str | None,
    token_file: Path | None,
    read_only: bool,
    **following: Any,
) -> Exit:
    """Get the readings back from surviving nodes, or from their disks.

    Without --via or --from-disk, it reads all nodes that answer. Exits with 3 if some readings are
    missing or may be; all that could be recovered is written. With --archive, rows that do not
    decode yet are kept, so that separate visits add up; --archive alone visits no node. --follow
    keeps its archive in DIR/archive.sqlite by default.
    """
    follow |= sink
    wanted, keep_for_s = filter_from(following), following["keep_for"]
    if following["influx_token_file"] and following["influx"] is None:
        raise InputError("--influx-token-file goes with --influx; add it")
    if following["influx"] is not None and not follow:
        raise InputError(
            "--influx goes with --follow; add it, or write a file with --format influx"
        )
    if via and disks:
        raise InputError("give --via ID for a live node, or --from-disk DATA_DIR, but not both")
    if archive and not (via or disks or follow or archive.exists()):
        raise InputError(f"{archive} does not exist; to fill it, add --via ID or --from-disk")
    form = _table_format(output, form, follow) if table else format_of(output, form, say)
    if output and output.resolve() in [each.resolve() for each in (archive, report_file) if each]:
        raise InputError(f"{output} is named twice; give each its own file")
    if method != "auto" and (follow or archive):
        raise InputError("an archive chooses its own decoder; leave --decoder out")
    if (token_file or read_only) and not dashboard:
        raise InputError("--token-file and --read-only go with --dashboard; add it")
    if follow:
        if disks or max_nodes or all_nodes or report_file or form in SEALED_FORMATS:
            raise InputError(
                "--follow takes no --from-disk, --max-nodes, --all-nodes, --report, Parquet or "
                "Excel; get those from its archive with --archive"
            )
        if sink and not via:
            raise InputError("--sink decodes what passes the --via nodes; name some")
        assert isinstance(mesh, MeshFolder)
        page = page_settings(mesh, dashboard, token_file, read_only) if dashboard else None
        written = None if quiet else output or Path("-")
        run_follower(
            mesh, via, archive, page, written, form, is_sink=sink, wanted=wanted, **following
        )
        return Exit.DONE
    if following["every"] or following["broker"] or following["metrics"] or dashboard:
        raise InputError("--every, --mqtt, --metrics and --dashboard go with --follow; add it")
    if (quiet or keep_for_s) and not archive:
        raise InputError("--quiet and --keep-for go with --archive or --follow")
    origin = Origin(via, disks, max_nodes, all_nodes)
    is_visit, has_written = bool(via or disks or not archive), False
    export = output if is_plain_file(output) else None

    def through(kept: Archive) -> Report:
        nonlocal has_written
        if has_written:
            raise AnykError("the archive's damage has cut the output short; run this again")
        report = asyncio.run(collect_into(kept, mesh, origin, update, wanted))
        if keep_for_s and (deleted := expire(kept, keep_for_s, time.time_ns() // 1000)):
            say(f"Deleted {count(deleted, 'old reading')} from the archive.")
            report.readings -= deleted
        for readings in () if quiet and not wanted else read_archive(kept, wanted, report):
            if not quiet:
                has_written = True
                write(readings)
        return report

    with output_to(output) as stream, ExitStack() as files:
        if report_file:
            report_stream = files.enter_context(output_to(report_file))
            report_stream = files.enter_context(
                compressing(compression_of(report_file), report_stream)
            )
        with (
            compressing(compression_of(output), stream) as packed,
            (
                writing_table(form, packed, say)
                if table and not quiet
                else writing(form, packed, continues=quiet, tell=say)
            ) as write,
            progress("Collecting", is_hidden=stream.isatty() and not quiet) as update,
        ):
            if isinstance(mesh, DiskMesh):
                mesh.find_references(update)
            if archive:
                only_reads = not (is_visit or keep_for_s)
                report = using_archive(archive, mesh, through, say, only_reads=only_reads)
            else:
                report = asyncio.run(collect_once(mesh, origin, write, update, method, wanted))
        if isinstance(mesh, DiskMesh):
            mesh.qualify(report)
        if report_file:
            report_stream.write(json.dumps(report.as_json(), indent=2).encode() + b"\n")
        stream.flush()
        replaced = keep_replaced(export) if export and not report.is_complete else None
    if export and report.is_complete:
        note_complete(export)
    for line in _summary(report, is_visit=is_visit, is_filtered=bool(wanted)):
        say(line)
    if replaced:
        say(f"The file that this export replaces is kept as {replaced}.")
    return Exit.DONE if report.is_complete else Exit.INCOMPLETE


def _table_format(output: Path | None, given: str | None, is_followed: bool) -> str:
    form = format_of(output, given, say, "jsonl" if is_followed else "csv")
    if form not in ("csv", "jsonl", *SEALED_FORMATS):
        raise InputError(
            f"the format {form} has no columns; --table takes csv, jsonl, parquet or xlsx"
        )
    if is_followed and form != "jsonl":
        raise InputError(
            f"--follow --table writes only jsonl, since {form} needs all columns before the first "
            "row; get that from the follower's archive with --archive FILE --table"
        )
    return FOLLOWED_TABLE if is_followed else form


def _summary(report: Report, *, is_visit: bool, is_filtered: bool) -> Iterator[str]:
    yield from report.problems
    nodes = count(len(report.nodes_read), "node")
    yield f"Recovered {count(report.readings, 'reading')} from {nodes}."
    if report.evicted_through:
        yield f"Nodes have let go of generations up to {report.evicted_through:,}, as configured."
    if report.sources_written_off:
        yield f"Some readings of {some(report.sources_written_off)} are written off; see --report."
    if is_visit and report.unreached:
        # A filter leaves out the packets that would show how far their readings are known.
        yield from islice(_unreached(report.unreached), 1 if is_filtered else None)
    if report.pending_readings:
        yield f"Sources that were read have {count(report.pending_readings, 'reading')} pending."
    if report.unverified_packets:
        yield f"{count(report.unverified_packets, 'packet')} failed the signature check."
    for node, generations in report.liars.items():
        yield f"Node {node} gave false rows of {count(generations, 'generation')}; wipe it."
    if report.out_of_reach:
        yield f"Incomplete: sources {some(report.out_of_reach)} are in a part that was not read."
    if report.strangers:
        yield (
            f"Incomplete: the nodes read have never met {some(report.strangers)}, and know nothing "
            "of what lies beyond. If their cards were blank, earlier readings may be there."
        )
    if report.sources_with_gaps:
        yield f"Incomplete: readings are missing from sources {some(report.sources_with_gaps)}."
    if lost := sum(last - first + 1 for first, last in report.missing_generations):
        yield f"Incomplete: no node that was read holds anything of {count(lost, 'generation')}."
    if not report.is_complete:
        doubt = "" if report.has_known_gaps else "Readings may be missing. "
        remedy = "Add survivors with --via, or their disks with --from-disk."
        yield f"{doubt}{_need(report) if report.is_mesh_known else ''}{remedy}"


def _need(report: Report) -> str:
    if not report.any_suffice:
        return "No set of nodes is sure. "
    if len(report.nodes_read) >= report.nodes_needed:
        return "Too few of these nodes hold it all. "
    return f"This mesh needs {count(report.nodes_needed, 'node')}. "


def _unreached(last_times_us: dict[str, int | None]) -> Iterator[str]:
    sources = list(last_times_us)
    yield f"{count(len(sources), 'source')} not reached, dead or cut off: {some(sources)}."
    times_us = [time_us for time_us in last_times_us.values() if time_us is not None]
    if times_us:
        first, last = (timestamp(each) or f"{each} µs" for each in (min(times_us), max(times_us)))
        until = first if first == last else f"between {first} and {last}; --report has each"
        yield f"Their readings are known up to {until}."
    if unknown := [source for source, time_us in last_times_us.items() if time_us is None]:
        yield f"No reading was found from {some(unknown)}."
