"""Opens a command's output: a file, a pipe or standard output."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from anyk.common.atomic_write import replacing
from anyk.common.errors import InputError


def is_plain_file(path: Path | None) -> bool:
    """False for standard output, a pipe or a device."""
    return path is not None and str(path) != "-" and (path.is_file() or not path.exists())


@contextmanager
def output_to(path: Path | None, *, only_whole: bool = False) -> Iterator[BinaryIO]:
    """A file is replaced only at the end, so a failed run does not cost an earlier result.

    With `only_whole`, a pipe too gets nothing until then.
    """
    if path and path.is_dir():
        raise InputError("-o names a file, or - for standard output")
    if path and is_plain_file(path):
        with replacing(path) as file:
            yield file
    elif only_whole:
        with tempfile.TemporaryFile() as draft:
            yield draft
            draft.seek(0)
            with output_to(path) as stream:
                shutil.copyfileobj(draft, stream)
    elif path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with path.open("wb") as stream:
            yield stream


def keep_replaced(path: Path) -> Path | None:
    """Before an incomplete export replaces `path`: keeps that file beside it, and says where.

    A hidden file marks the export as incomplete, so that it never displaces a complete one.
    """
    path = path.resolve()
    mark, kept = _mark_of(path), None
    if path.exists():
        kept = path.with_name(f"{path.name}.{'previous' if mark.exists() else 'last-complete'}")
        kept.unlink(missing_ok=True)
        try:
            os.link(path, kept)
        except OSError:
            # FAT has no links.
            path.rename(kept)
    mark.touch()
    return kept


def note_complete(path: Path) -> None:
    """After a complete export has replaced `path`."""
    with suppress(OSError):
        _mark_of(path.resolve()).unlink()


def _mark_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.incomplete")
