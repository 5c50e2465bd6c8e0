"""A pid file that is locked while its process lives, so a stale or reused pid is never believed."""

import os
from pathlib import Path

from anyk.common.errors import AnykError


def hold(path: Path) -> None:
    """Takes the file for as long as this process lives."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    try:
        os.lockf(descriptor, os.F_TLOCK, 0)
    except (BlockingIOError, PermissionError):
        os.close(descriptor)
        raise AnykError(f"this node is already running, as process {holder(path)}") from None
    os.write(descriptor, f"{os.getpid():<10}\n".encode())


def holder(path: Path) -> int | None:
    """The process that holds the file, if one does."""
    try:
        with path.open("rb") as file:
            try:
                os.lockf(file.fileno(), os.F_TEST, 0)
            except (BlockingIOError, PermissionError):
                return int(file.read() or 0) or None
    except FileNotFoundError:
        pass
    return None
