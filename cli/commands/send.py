"""anyk send"""

import asyncio
import re
import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

import click

from anyk.cli.main import Exit
from anyk.cli.options import FILE_OR_DASH, encoding_option, mesh_argument, node_option, time_option
from anyk.cli.terminal import progress, say
from anyk.client.feeding import Row, Sorter
from anyk.client.mesh_folder import MeshFolder
from anyk.client.sending.absence import absent_sources
from anyk.client.sending.follow import Follower
from anyk.client.sending.once import Input, Sending
from anyk.client.sending.placing import outline
from anyk.client.sending.rotation import is_rotated_from
from anyk.client.upload import Upload
from anyk.common import limits
from anyk.common.errors import AnykError, InputError
from anyk.common.tables.moments import zone_named
from anyk.common.tables.times.columns import TimeSetting
from anyk.common.words import count, some

_NAMED_REJECTS = 5
# After a signal, the rows under way get this long. Any that miss it are sent on the next start.
_LAST_ROWS_S = 2.0


def _token(text: str) -> int:
    if not re.fullmatch(r"[0-9a-f]{1,15}", text):
        raise ValueError(f"{text!r} is not a token that `anyk send` printed")
    return int(text, 16)


def _topic(text: str) -> str:
    if not text.isprintable() or re.search(r"[+#]", text):
        raise ValueError("a topic is printable text, without the wildcards + and #.")
    if len(text.encode()) > limits.TOPIC_BYTES:
        raise ValueError(f"a topic has at most {limits.TOPIC_BYTES:,} bytes.")
    return text


@click.command(epilog="Example: anyk send mesh readings.csv --by mote --new-only --wait")
@mesh_argument
@click.argument("files", metavar="FILE...", type=FILE_OR_DASH, nargs=-1, required=True)
@node_option("--node", help="The source of every line. With --by, that column gives topics.")
@click.option(
    "--by", metavar="COLUMN", help="The column of source ids: a name, or a number from 1."
)
@node_option(
    "--fallback", help="With --by, takes the rows of sources that are down or unknown, as topics."
)
@click.option(
    "--time",
    "time_columns",
    metavar="COLUMN[,COLUMN]",
    help="The column or JSON key that says when a reading was taken, or a date and a time column.",
)
@click.option(
    "--timezone",
    metavar="ZONE",
    help="Of times without an offset, such as Europe/Rome or +01:00.  [default: UTC]",
)
@click.option(
    "--time-format",
    metavar="FORMAT",
    help="Where the file does not show it: dmy, mdy, ymd, unix, unix_ms, unix_us, unix_ns, "
    "excel, or a pattern such as '%d/%m/%Y %H:%M'.",
)
@click.option("--topic", type=_topic, metavar="TOPIC", help="The topic of every reading.")
@click.option("--new-only", is_flag=True, help="Leave out the rows that the source already has.")
@click.option(
    "--follow", is_flag=True, help="As --new-only, and go on as the files grow and are rotated."
)
@click.option("--wait", is_flag=True, help="Return once the readings are spread.")
@click.option("--skip-bad-rows", is_flag=True, help="Store the other rows even if some are bad.")
@click.option("--resume", type=_token, metavar="TOKEN", help="Finish a send of the same input.")
@time_option(
    "--timeout",
    "patience_s",
    default="60s",
    help="Give up on a source that makes no progress for this long.",
)
@encoding_option
def send(
    mesh: MeshFolder,
    files: tuple[str, ...],
    node: str | None,
    by: str | None,
    fallback: str | None,
    time_columns: str | None,
    timezone: str | None,
    time_format: str | None,
    topic: str | None,
    new_only: bool,
    follow: bool,
    wait: bool,
    skip_bad_rows: bool,
    resume: int | None,
    patience_s: float,
    encoding: str | None,
) -> Exit:
    """Store each line of each FILE (or of -, standard input) as a reading.

    Exits with 3 if only some were stored, or with --wait, spread.
    """
    if node is None and by is None:
        raise InputError("say whose readings these are, with either --node ID or --by COLUMN")
    if fallback is not None:
        _check_fallback(node, new_only or follow)
        node = fallback
    if node is not None and not mesh.member(node).source:
        raise InputError(f"node {node} is not a source; `anyk status` shows which are")
    if resume is not None and (new_only or follow):
        raise InputError("--new-only and --follow find out what is missing; leave out --resume")
    time = None
    if time_columns is not None:
        time = TimeSetting(time_columns, zone_named(timezone or "UTC"), time_format)
    elif timezone or time_format:
        raise InputError("--timezone and --time-format need --time, to say where the times are")
    sorter = Sorter(mesh, node, by, lambda reason: say(f"Skipped {reason}"), topic or "", time)
    if fallback is not None:
        sorter = replace(sorter, present=_present(mesh, fallback, patience_s))
    if follow:
        if wait:
            raise InputError("--follow does not end, so --wait has nothing to wait for")
        return _follow([Follower(log, sorter, encoding, patience_s, say) for log in _logs(files)])

    rejected = 0

    def reject(reason: str) -> None:
        nonlocal rejected
        rejected += 1
        if rejected <= _NAMED_REJECTS:
            sorter.on_reject(reason)

    inputs = [Input(file, encoding) for file in files]
    is_bulk = new_only or all(each.is_file for each in inputs)
    upload = Upload(mesh, resume, patience_s, is_bulk=is_bulk, on_trouble=say)
    with ExitStack() as stack:
        for each in inputs:
            if new_only and not each.is_file:
                say(f"Reading {each.name} to its end first, to see which rows are new.")
                each.spool(stack)
            _read_ahead(
                each, sorter, is_strict=each.is_file and not skip_bad_rows, new_only=new_only
            )
        try:
            counting = replace(sorter, on_reject=reject)
            left_out = asyncio.run(_send(upload, counting, inputs, patience_s, new_only, wait))
        except BaseException:
            if upload.given:
                _say_how_to_resume(upload, new_only)
            raise
    notes = [note for each in inputs for note in each.notes]
    for line in [*notes, *upload.failures[:_NAMED_REJECTS]]:
        say(line)
    if upload.stored < upload.given:
        _say_how_to_resume(upload, new_only)
        return Exit.INCOMPLETE if upload.stored or left_out else Exit.FAILED
    if resume is not None:
        say(f"{count(upload.repeated, 'reading')} had been stored under that token before.")
    state = f"; {upload.unspread:,} are not spread yet" if upload.unspread else ", all spread"
    old = f" Left out {count(left_out, 'row')} already stored." if left_out else ""
    skipped = f" Skipped {count(rejected, 'row')}." if rejected else ""
    stored = f"{count(upload.stored, 'reading')}{state if wait and upload.stored else ''}"
    say(f"Stored {stored}.{old}{skipped}")
    if rejected and not (upload.stored or left_out):
        return Exit.BAD_INPUT
    return Exit.INCOMPLETE if rejected or upload.failures else Exit.DONE


def _check_fallback(node: str | None, new_only: bool) -> None:
    if node is not None:
        raise InputError("--node takes every row, so --fallback would get none; give only one")
    if new_only:
        raise InputError(
            "a source that is down cannot say which rows it has, so --fallback does not go with "
            "--new-only or --follow; --by with --node does"
        )


def _present(mesh: MeshFolder, fallback: str, patience_s: float) -> frozenset[str]:
    absent = asyncio.run(absent_sources(mesh, patience_s))
    if fallback in absent:
        raise AnykError(f"node {fallback} is down itself; give --fallback a source that is up")
    if absent:
        named = some([source for source in mesh.sources if source in absent])
        say(f"Node {fallback} takes any rows of {count(len(absent), 'source')} down: {named}.")
    return frozenset(mesh.sources) - absent


def _read_ahead(each: Input, sorter: Sorter, *, is_strict: bool, new_only: bool) -> None:
    """Stored readings cannot be taken back, so a wrong column must show before any is sent."""

    def rows() -> Iterator[Row]:
        checker = replace(sorter, on_reject=_refuse_file if is_strict else lambda _: None)
        with each.open() as text, progress("Checking") as update:
            for index, row in enumerate(checker.rows(text)):
                if index % 10_000 == 0:
                    update(text.position_bytes, text.size_bytes)
                yield row

    if new_only:
        each.outlines = outline(rows())
    elif is_strict or (sorter.time and each.is_file):
        for _ in rows():
            pass


def _refuse_file(reason: str) -> None:
    raise InputError(f"{reason}. Nothing was stored; correct it, or pass --skip-bad-rows")


async def _send(
    upload: Upload,
    sorter: Sorter,
    inputs: list[Input],
    patience_s: float,
    new_only: bool,
    wait: bool,
) -> int:
    """Returns how many rows were left out."""
    with closing(upload):
        with progress("Sending") as update:
            sending = Sending(upload, sorter, patience_s, lambda at, of: update(at, of or None))
            if new_only:
                await sending.send_new(inputs)
            else:
                await sending.send_every_row(inputs, _warn_of_repeats)
        if wait:
            with progress("Spreading") as update:
                await upload.wait_until_spread(
                    lambda: update(upload.stored - upload.unspread, upload.stored)
                )
    return sending.left_out


def _warn_of_repeats(file: Input, repeated: int) -> None:
    say(
        f"{file.name} repeats {count(repeated, 'row')} sent before, now stored again. "
        "--new-only leaves such rows out."
    )


def _say_how_to_resume(upload: Upload, new_only: bool) -> None:
    how = "run this again" if new_only else f"send the same input with --resume {upload.token:x}"
    say(
        f"Stored {upload.stored:,} of the {count(upload.given, 'reading')} read. To store the rest "
        f"and none twice, {how}"
    )


def _logs(files: tuple[str, ...]) -> list[Path]:
    """Each once. A shell's `*` also names the rotated files, which come with their log anyway."""
    for file in files:
        if file == "-" or (Path(file).exists() and not Path(file).is_file()):
            raise InputError(
                f"--follow needs files, and {file} is none; a pipe is read on without it"
            )
    paths = {path.parent.resolve() / path.name: path for path in map(Path, files)}
    return [
        path
        for full, path in paths.items()
        if not any(log.parent == full.parent and is_rotated_from(full.name, log) for log in paths)
    ]


def _follow(followers: list[Follower]) -> Exit:
    async def run() -> None:
        ending = asyncio.Event()
        for number in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(number, ending.set)
        tasks = [asyncio.create_task(follower.run()) for follower in followers]
        for task in tasks:
            task.add_done_callback(lambda _: ending.set())
        await ending.wait()
        for follower in followers:
            follower.stop()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*tasks), _LAST_ROWS_S)

    asyncio.run(run())
    say(f"Stored {count(sum(follower.stored for follower in followers), 'reading')}.")
    return Exit.DONE
