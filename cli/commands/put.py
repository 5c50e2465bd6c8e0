"""anyk put"""

import asyncio
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import click

from anyk.cli.main import printable
from anyk.cli.options import json_option, mesh_argument
from anyk.cli.terminal import progress, say, show_json, size
from anyk.client.file_upload import Put
from anyk.client.files import USUAL_HOLDERS, Coding, Opener, hash_of, put_files, weakness_of
from anyk.client.folders import contents_of, open_to_read
from anyk.client.mesh_folder import MeshFolder
from anyk.collector.files.inventory import shape_as_json
from anyk.common.errors import InputError
from anyk.common.words import count, named, some

_COUNT = click.IntRange(1)


@click.command(epilog="Example: anyk put mesh firmware.bin --name firmware-2.1")
@mesh_argument
@click.argument("file", type=click.Path(allow_dash=True))
@click.option("--name", help="Any text. [default: the file's or the folder's own]")
@click.option(
    "--n",
    type=_COUNT,
    help=f"Holders of a regenerating code. [default: {USUAL_HOLDERS}, or all nodes if fewer]",
)
@click.option("--k", type=_COUNT, help="How many of them suffice. [default: half]")
@click.option("--d", type=_COUNT, help="How many help in a repair. [default: n - 1]")
@click.option(
    "--code",
    metavar="msr|mbr|POINT",
    help="Least storage, least repair traffic, or a point between: 0 is msr, and k - 1 mbr.",
)
@click.option("--replace", "may_replace", is_flag=True, help="Even if the name is taken.")
@json_option
def put(
    mesh: MeshFolder, file: str, name: str | None, may_replace: bool, as_json: bool, **shape: Any
) -> None:
    """Store FILE (or -, or a folder) so that it survives whatever the readings survive.

    With --n, --k, --d or --code, it goes to n nodes only, in a regenerating code. A folder's files
    are named NAME/their/path, and those that the mesh has already are skipped.
    """
    if name is None and file == "-":
        raise InputError("standard input has no name; give one with --name")
    name = Path(os.path.abspath(file)).name if name is None else name  # noqa: PTH100
    coding, is_folder = Coding(**shape), file != "-" and Path(file).is_dir()
    with _opened(file, name, is_folder) as files, progress("Storing") as update:
        how: dict[str, Any] = {"may_replace": may_replace, "skips_stored": is_folder}
        puts = asyncio.run(put_files(mesh, files, coding, on_progress=update, **how))
    if as_json:
        described = [_as_json(mesh, each) for each in puts]
        show_json({"files": described} if is_folder else described[0])
    if puts:
        _report(mesh, name if is_folder else None, puts, coding)
    if skipped := len(files) - len(puts):
        say(f"The mesh already has {count(skipped, 'file')} of {name!r}.")


def _as_json(mesh: MeshFolder, put: Put) -> dict[str, object]:
    entry = put.manifest.entry
    about = {"name": entry.name, "size": entry.size_bytes, "sha256": hash_of(mesh, entry).hex()}
    shape = shape_as_json(entry.code, len(put.holders), put.needed)
    return about | shape | {"holders": put.holders}


def _report(mesh: MeshFolder, folder: str | None, puts: list[Put], coding: Coding) -> None:
    weakest = min(puts, key=lambda each: len(each.holders))
    entry, holders = weakest.manifest.entry, weakest.holders
    total = size(sum(each.manifest.entry.size_bytes for each in puts))
    if folder is not None:
        say(
            f"Stored {count(len(puts), 'file')} of {folder!r} ({total}), each on "
            f"{count(len(holders), 'node')}. Any {weakest.needed} of those return it."
        )
    else:
        is_mesh_wide = entry.code.is_mesh_wide
        where = (
            count(len(holders), "node") if is_mesh_wide else f"nodes {some(holders, entry.code.n)}"
        )
        say(
            f"Stored {entry.name!r} ({total}) on {where}, {size(weakest.bytes_on_each)} on each. "
            f"Any {weakest.needed} of them return it."
        )
    if entry.code.is_mesh_wide and (others := [n for n in mesh.storage if n not in holders]):
        for failure in list(weakest.failures.values())[:1]:
            say(f"Left out: {failure}.")
        say(f"{named('Node', others)} will fetch a share from the others when that is possible.")
    if warning := weakness_of(mesh, weakest, coding):
        say(warning)


@contextmanager
def _opened(file: str, name: str, is_folder: bool) -> Iterator[dict[str, Opener]]:
    if is_folder:
        contents = contents_of(Path(file), name)
        for path in contents.left_out:
            say(printable(f"{path} is left out, since it is no ordinary file."))
        yield contents.files
    else:
        with _seekable(file) as content:
            yield {name: lambda: nullcontext(content)}


@contextmanager
def _seekable(file: str) -> Iterator[BinaryIO]:
    """The stripes are cut to fit the size, so a pipe is read to its end first."""
    with ExitStack() as stack:
        given = sys.stdin.buffer if file == "-" else stack.enter_context(open_to_read(Path(file)))
        if given.seekable() and not given.tell() and _has_a_size(given):
            yield given
        else:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(given, copy)
            yield copy


def _has_a_size(file: BinaryIO) -> bool:
    """The files of /proc and /sys take up no blocks, and do not know their length."""
    return os.fstat(file.fileno()).st_blocks > 0
