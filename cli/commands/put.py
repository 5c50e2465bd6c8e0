"""anyk put"""

import asyncio
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import click

from anyk.cli.options import FILE_OR_DASH, json_option, mesh_argument
from anyk.cli.terminal import progress, say, show_json, size
from anyk.client.files import USUAL_HOLDERS, hash_of, put_file
from anyk.client.mesh_folder import MeshFolder
from anyk.common.errors import InputError
from anyk.common.words import count, some

_COUNT = click.IntRange(1)


@click.command(epilog="Example: anyk put mesh firmware.bin --name firmware-2.1 --n 8 --k 3")
@mesh_argument
@click.argument("file", type=FILE_OR_DASH)
@click.option("--name", help="Any text. It is never used as a path. [default: the file's own]")
@click.option(
    "--n", type=_COUNT, help=f"Holders. [default: {USUAL_HOLDERS}, or all nodes if fewer]"
)
@click.option("--k", type=_COUNT, help="How many of them suffice. [default: half]")
@click.option("--d", type=_COUNT, help="How many help in a repair. [default: n - 1]")
@click.option(
    "--code",
    default="msr",
    metavar="msr|mbr|POINT",
    help="Least storage, least repair traffic, or a point between: 0 is msr, and k - 1 mbr.",
)
@click.option("--replace", "may_replace", is_flag=True, help="Even if the name is taken.")
@json_option
def put(mesh: MeshFolder, file: str, name: str | None, as_json: bool, **choices: Any) -> None:
    """Store FILE (or -) on n nodes, so that any k of them return it."""
    if name is None and file == "-":
        raise InputError("standard input has no name; give one with --name")
    name = Path(file).name if name is None else name
    with _seekable(file) as content, progress("Storing") as update:
        manifest = asyncio.run(put_file(mesh, content, name, on_progress=update, **choices))
    entry, code, holders = (
        manifest.entry,
        manifest.entry.code,
        [slot.node for slot in manifest.slots],
    )
    if as_json:
        shape = {"n": code.n, "k": code.k, "d": code.d, "code": code.name}
        about = {"name": name, "size": entry.size_bytes, "sha256": hash_of(mesh, entry).hex()}
        show_json(about | shape | {"holders": holders})
    say(
        f"Stored {name!r} ({size(entry.size_bytes)}) on nodes {some(holders, code.n)}, "
        f"{size(entry.fragment_bytes)} on each. Any {code.k} of them return it."
    )
    parameters = mesh.config.mesh
    if parameters.any_suffice and code.n - code.k < parameters.storage_count - parameters.any:
        say(
            f"That is weaker than the mesh: the file can lose {count(code.n - code.k, 'node')} in "
            f"the worst case, and the readings {parameters.storage_count - parameters.any}."
        )


@contextmanager
def _seekable(file: str) -> Iterator[BinaryIO]:
    """The stripes are cut to fit the size, so a pipe is read to its end first."""
    with ExitStack() as stack:
        try:
            given = sys.stdin.buffer if file == "-" else stack.enter_context(Path(file).open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}") from None
        if given.seekable() and not given.tell() and _has_a_size(given):
            yield given
        else:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(given, copy)
            yield copy


def _has_a_size(file: BinaryIO) -> bool:
    """The files of /proc and /sys take up no blocks, and do not know their length."""
    return os.fstat(file.fileno()).st_blocks > 0
