"""anyk send"""

import asyncio
import re
from contextlib import closing
from pathlib import Path

import click

from anyk.cli.main import Exit
from anyk.cli.options import FILE_OR_DASH, encoding_option, mesh_argument, node_option, time_option
from anyk.cli.terminal import progress, say
from anyk.client.feeding import Sorter, feed
from anyk.client.mesh_folder import MeshFolder
from anyk.client.upload import Upload
from anyk.common.errors import InputError
from anyk.common.tables.text import TextFile
from anyk.common.words import count

_NAMED_REJECTS = 5


def _token(text: str) -> int:
    if not re.fullmatch(r"[0-9a-f]{1,15}", text):
        raise ValueError(f"{text!r} is not a token that `anyk send` printed")
    return int(text, 16)


@click.command(epilog="Example: anyk send mesh readings.csv --by mote --wait")
@mesh_argument
@click.argument("file", type=FILE_OR_DASH)
@node_option("--node", help="The source of every line.")
@click.option(
    "--by", metavar="COLUMN", help="The column of source ids: a name, or a number from 1."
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
    file: str,
    node: str | None,
    by: str | None,
    wait: bool,
    skip_bad_rows: bool,
    resume: int | None,
    patience_s: float,
    encoding: str | None,
) -> Exit:
    """Store each line of FILE (or of -, standard input) as a reading.

    Exits with 3 if only some were stored, or with --wait, spread.
    """
    if (node is None) == (by is None):
        raise InputError("say whose readings these are, with either --node ID or --by COLUMN")
    if node is not None and not mesh.member(node).source:
        raise InputError(f"node {node} is not a source; `anyk status` shows which are")
    is_file = file != "-" and Path(file).is_file()
    if is_file and not skip_bad_rows:
        _check(Sorter(mesh, node, by, _refuse_file), file, encoding)

    rejected = 0

    def reject(reason: str) -> None:
        nonlocal rejected
        rejected += 1
        if rejected <= _NAMED_REJECTS:
            say(f"Skipped {reason}")

    upload = Upload(mesh, resume, patience_s, is_bulk=is_file, on_trouble=say)
    try:
        with TextFile(file, encoding) as text:
            asyncio.run(_send(upload, Sorter(mesh, node, by, reject), text, wait))
    except BaseException:
        if upload.given:
            _say_how_to_resume(upload)
        raise
    for line in [*text.notes, *upload.failures[:_NAMED_REJECTS]]:
        say(line)
    if upload.stored < upload.given:
        _say_how_to_resume(upload)
        return Exit.INCOMPLETE if upload.stored else Exit.FAILED
    if resume is not None:
        say(f"{count(upload.repeated, 'reading')} had been stored under that token before.")
    state = f"; {upload.unspread:,} are not spread yet" if upload.unspread else ", all spread"
    skipped = f" Skipped {count(rejected, 'row')}." if rejected else ""
    say(f"Stored {count(upload.stored, 'reading')}{state if wait else ''}.{skipped}")
    if rejected and not upload.stored:
        return Exit.BAD_INPUT
    return Exit.INCOMPLETE if rejected or upload.failures else Exit.DONE


def _check(sorter: Sorter, file: str, encoding: str | None) -> None:
    """Stored readings cannot be taken back, so a wrong column must show before any is sent."""
    with TextFile(file, encoding) as text, progress("Checking") as update:
        for index, _ in enumerate(sorter.rows(text)):
            if index % 10_000 == 0:
                update(text.position_bytes, text.size_bytes)


def _refuse_file(reason: str) -> None:
    raise InputError(f"{reason}. Nothing was stored; correct it, or pass --skip-bad-rows")


async def _send(upload: Upload, sorter: Sorter, text: TextFile, wait: bool) -> None:
    with closing(upload):
        with progress("Sending") as update:
            await feed(
                upload, sorter.rows(text), lambda: update(text.position_bytes, text.size_bytes)
            )
        if wait:
            with progress("Spreading") as update:
                await upload.wait_until_spread(
                    lambda: update(upload.stored - upload.unspread, upload.stored)
                )


def _say_how_to_resume(upload: Upload) -> None:
    say(
        f"Stored {upload.stored:,} of the {count(upload.given, 'reading')} read. To store the rest "
        f"and none twice, send the same input with --resume {upload.token:x}"
    )
