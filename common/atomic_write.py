"""Writing a file so that it is replaced whole or not at all, even across a power cut."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from anyk.common.errors import InputError
from anyk.common.limits import LARGEST_PACKET_BYTES

# JSON escapes one byte of data as up to six.
_LONGEST_LINE_BYTES = 7 * LARGEST_PACKET_BYTES


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    target = path.resolve()
    draft = target.with_name(f".{target.name[:200]}.{os.getpid()}.part")
    try:
        if target.exists():
            mode &= target.stat().st_mode
        draft.unlink(missing_ok=True)
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_file(path: Path, text: str, mode: int = 0o666) -> None:
    with replacing(path, mode) as file:
        file.write(text.encode())


def sync_folder(folder: Path) -> None:
    """Makes the names in it durable, as they are now."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check_writable(path: Path) -> None:
    """Fails early, before the long work whose result is to be written to `path`."""
    if not os.access(path if path.exists() else path.absolute().parent, os.W_OK):
        raise InputError(f"cannot write {path}; choose another place")


def cut_torn_line(path: Path) -> None:
    """Drops what a crash left of a last line, so that the next one does not join it."""
    with path.open("r+b") as file:
        start = file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_LINE_BYTES))
        whole = file.read().rfind(b"\n") + 1
        if whole or not start:
            file.truncate(start + whole)
