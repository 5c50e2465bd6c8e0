"""A file that holds disk space for the store, in case another program fills the disk."""

import contextlib
import shutil
from pathlib import Path

from anyk.common.limits import MIB

_FILE_NAME = "ballast"
_SIZE_BYTES = MIB
_LOW_DISK_BYTES = 1024 * MIB


class Ballast:
    """A node cannot start, link or be read without committing a few small records.

    Once the disk is low, this takes room for that, and gives it up for one commit at a time.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._file = folder, folder / _FILE_NAME

    @property
    def held_bytes(self) -> int:
        try:
            return self._file.stat().st_size
        except FileNotFoundError:
            return 0

    def hold(self) -> None:
        """Takes as much of its size as the disk has left."""
        if shutil.disk_usage(self._folder).free < _LOW_DISK_BYTES and (
            lacking := max(0, _SIZE_BYTES - self.held_bytes)
        ):
            with contextlib.suppress(OSError), self._file.open("ab", buffering=0) as file:
                file.write(bytes(lacking))

    def release_if_needed(self) -> bool:
        """Whether the disk is so full that the next commit needs the room."""
        if is_needed := shutil.disk_usage(self._folder).free < _SIZE_BYTES:
            with contextlib.suppress(OSError):
                self._file.unlink()
        return is_needed
