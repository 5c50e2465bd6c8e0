"""A pid file that is locked while its process lives, so a stale or reused pid is never believed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from anyk.common.errors import AnykError

# A process does not see its own lock, and would lose it by so much as opening the file to look.
_held: set[Path] = set()


@contextmanager
def holding(path: Path) -> Iterator[None]:
    path = path.resolve()
    if path in _held:
        raise AnykError("this node is already running, in this process")
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    try:
        try:
            os.lockf(descriptor, os.F_TLOCK, 0)
        except (BlockingIOError, PermissionError):
            raise AnykError(f"this node is already running, as process {holder(path)}") from None
        os.write(descriptor, f"{os.getpid():<10}\n".encode())
        _held.add(path)
        yield
    finally:
        _held.discard(path)
        os.close(descriptor)


def holder(path: Path) -> int | None:
    """The process that holds the file, if one does."""
    if _held and path.resolve() in _held:
        return os.getpid()
    try:
        with path.open("rb") as file:
            try:
                os.lockf(file.fileno(), os.F_TEST, 0)
            except (BlockingIOError, PermissionError):
                return int(file.read() or 0) or None
    except FileNotFoundError:
        pass
    return None
