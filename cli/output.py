"""Opens a command's output: a file, a pipe or standard output."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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
