"""Tells a file from the one that has taken its name."""

import contextlib
import fcntl
import os
import struct
import sys
from hashlib import blake2b
from pathlib import Path

from anyk.common.storage.tracks import FileStamp

# Linux's FS_IOC_GETVERSION. ext4 gives a deleted file's inode to the next, with a new generation.
_GET_GENERATION = 0x80007601 | struct.calcsize("l") << 16


def stamp_of(descriptor: int, path: Path) -> FileStamp:
    status, generation = os.fstat(descriptor), b""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            generation = fcntl.ioctl(descriptor, _GET_GENERATION, bytes(8))
    # The folder stands in for the device, whose number may change at a boot.
    folder = os.path.realpath(path.parent)
    return FileStamp(
        id_of(folder, status.st_ino, generation), id_of(folder, path.name), modified_ns(status)
    )


def modified_ns(status: os.stat_result) -> int:
    """Within what a stamp can hold, whatever the logger's clock said."""
    return min(max(status.st_mtime_ns, 0), 2**62)


def id_of(*parts: object) -> int:
    """A hash of 60 bits."""
    return int.from_bytes(blake2b(ascii(parts).encode(), digest_size=8).digest()) >> 4
