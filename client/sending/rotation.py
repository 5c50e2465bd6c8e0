"""A log on disk: the file that has its name now, and those that had it before."""

import contextlib
import os
import re
import stat
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from anyk.client.sending.stamps import modified_ns, stamp_of
from anyk.common.tables.text import Growing

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_POLL_S = 0.2
# Enough of what was read to notice that a file was emptied, though it has grown again since.
_WITNESS_BYTES = 4096
_DATE = r"\d{4}-?\d\d-?\d\d(?:[-_T]?\d\d)*"
_LINE_ENDS = (b"\n", b"\r", b"\n\0", b"\r\0", b"\n\0\0\0", b"\x1a")


class TruncatedError(Exception):
    """The file no longer has what was read from it."""


class Version(NamedTuple):
    """A file as it was at one moment."""

    inode: int
    size_bytes: int
    modified_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Version":
        return cls(status.st_ino, status.st_size, modified_ns(status))


def version_at(path: Path) -> Version | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Version.of(status) if stat.S_ISREG(status.st_mode) else None


def is_rotated_from(name: str, log: Path) -> bool:
    """The names that logrotate, newsyslog and Python's logging give."""
    whole, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    mark = rf"(?:\.\d{{1,4}}|[-._]{_DATE})"
    return bool(re.fullmatch(rf"(?:{whole}{mark}|{stem}{mark}{suffix})(?:\.gz)?", name))


def rotated_files(log: Path) -> list[tuple[Path, Version]]:
    """Oldest first."""
    names: set[str] = set()
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        names = {path.name for path in log.parent.iterdir() if is_rotated_from(path.name, log)}
    # While both are there, the compressed file is not whole yet.
    paths = [log.with_name(name) for name in names - {f"{name}.gz" for name in names}]
    found = [(path, version) for path in sorted(paths)[::-1] if (version := version_at(path))]
    return sorted(found, key=lambda each: each[1].modified_ns)


class LogFile:
    """One open file of a log, which stays the same file whatever it is renamed to."""

    def __init__(self, path: Path, log: Path) -> None:
        self.name = str(path)
        self.is_compressed = path.suffix == ".gz"
        self._descriptor = os.open(path, os.O_RDONLY)
        self.stamp = stamp_of(self._descriptor, log)
        # As it was just before the last read.
        self.version_read = self.version
        self._witness_at, self._witness = 0, b""

    @property
    def version(self) -> Version:
        return Version.of(os.fstat(self._descriptor))

    @property
    def ends_in_mid_line(self) -> bool:
        return bool(self._witness) and not (
            self.is_compressed or self._witness.endswith(_LINE_ENDS)
        )

    def close(self) -> None:
        os.close(self._descriptor)

    def read(self, offset: int, size_bytes: int) -> bytes:
        self.version_read = self.version
        data = os.pread(self._descriptor, size_bytes, offset)
        # Checked afterwards, so that the data cannot be from after a truncation.
        if os.pread(self._descriptor, len(self._witness), self._witness_at) != self._witness:
            raise TruncatedError
        read_to, witnessed_to = offset + len(data), self._witness_at + len(self._witness)
        if read_to > witnessed_to:
            self._witness = (self._witness + data[witnessed_to - read_to :])[-_WITNESS_BYTES:]
            self._witness_at = read_to - len(self._witness)
        self.stamp = replace(self.stamp, modified_ns=self.version.modified_ns)
        return data


class Tail(Growing):
    """A log file from its start. At its end it waits for more, unless `is_over`.

    Both callbacks may raise, which abandons the reading, and with it a half-written line.
    `is_over` is given the seconds for which the file has not grown.
    """

    def __init__(
        self, file: LogFile, check: Callable[[], None], is_over: Callable[[float], bool]
    ) -> None:
        self._file, self._check, self._is_over = file, check, is_over
        self._offset = 0
        self._has_ended = False

    def readable(self) -> bool:
        return True

    def has_unread(self) -> bool:
        return self._file.version.size_bytes > self._offset

    def modified_us(self) -> int:
        return self._file.version.modified_ns // 1000

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view, began = memoryview(buffer), time.monotonic()
        while not self._has_ended:
            self._check()
            data = self._file.read(self._offset, len(view))
            self._offset += len(data)
            if not data and self._is_over(time.monotonic() - began):
                self._has_ended = True
                # The reader of lines names one with a NUL as spoilt, and does not pass it on.
                data = b"\0\n" if self._file.ends_in_mid_line else b""
            if data or self._has_ended:
                view[: len(data)] = data
                return len(data)
            time.sleep(_POLL_S)
        return 0
