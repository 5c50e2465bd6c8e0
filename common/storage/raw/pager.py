"""The pages of an SQLite file, as its write-ahead log leaves them."""

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from anyk.common.errors import DamagedError
from anyk.common.storage.raw.cells import is_full_leaf

_MAGIC = b"SQLite format 3\0"
_PAGE_SIZES = [1 << power for power in range(9, 17)]
_PAGES_TO_GUESS_FROM = 4096
_LOG_HEADER = struct.Struct(">3I4x8s2I")
_FRAME_HEADER = struct.Struct(">2I8s2I")
_LOG_MAGIC = 0x377F0682
# What a drive or a file system says of a place that it cannot read.
_MEDIA_ERRORS = errno.EIO, errno.EBADMSG, errno.EUCLEAN, errno.ENODATA, errno.EILSEQ

_Checksum = tuple[int, ...]


class Header(NamedTuple):
    """What the first page says of the file."""

    page_bytes: int
    first_free_page: int
    user_version: int
    application_id: int

    @classmethod
    def parse(cls, page: bytes) -> "Header | None":
        if len(page) < 100 or not page.startswith(_MAGIC):
            return None
        size, *rest = struct.unpack_from(">H14xI24xI4xI", page, 16)
        size = 65536 if size == 1 else size
        return cls(size, *rest) if size in _PAGE_SIZES else None


class _Frame(NamedTuple):
    page: int
    # The file's length in pages if the frame ends a transaction, else 0.
    commits: int
    salt: bytes
    offset: int
    is_sound: bool
    is_readable: bool


def log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


class Pager:
    """Reads pages in place. It opens nothing for writing, and takes no lock."""

    def __init__(self, path: Path) -> None:
        # Whether the log has committed pages that cannot be read, so that older ones show.
        self.has_lost_frames = False
        self._logged: dict[int, int] = {}
        self._log: int | None = None
        with ExitStack() as self._files:
            self._file = self._open(path)
            with suppress(FileNotFoundError):
                self._log = self._open(log_of(path))
            self.page_bytes = self._find_page_bytes()
            self._pages_in_file = os.fstat(self._file).st_size // self.page_bytes
            self.page_count = self._pages_in_file
            self._replay_log()
            self.header = Header.parse(self.page(1) or b"")
            self._files = self._files.pop_all()

    def close(self) -> None:
        self._files.close()

    def numbers(self) -> Iterator[int]:
        """Of the pages that the file or its log has. A garbled log may claim billions more."""
        yield from range(1, min(self._pages_in_file, self.page_count) + 1)
        yield from sorted(n for n in self._logged if self._pages_in_file < n <= self.page_count)

    def page(self, number: int) -> bytes | None:
        """None if it cannot be read, or lies beyond the end."""
        if not 0 < number <= self.page_count:
            return None
        if number in self._logged:
            return _read(self._log, self._logged[number], self.page_bytes)
        return _read(self._file, (number - 1) * self.page_bytes, self.page_bytes)

    def _open(self, path: Path) -> int:
        try:
            # Otherwise reading would write the time of access to the card.
            descriptor = os.open(path, os.O_RDONLY | os.O_NOATIME)
        except PermissionError:
            descriptor = os.open(path, os.O_RDONLY)
        self._files.callback(os.close, descriptor)
        return descriptor

    def _find_page_bytes(self) -> int:
        if header := Header.parse(_read(self._file, 0, 100) or b""):
            return header.page_bytes
        if log_header := self._log_header():
            return log_header[0]

        def leaves(size: int) -> int:
            count = min(_PAGES_TO_GUESS_FROM, os.fstat(self._file).st_size // size)
            pages = (_read(self._file, index * size, size) for index in range(count))
            return sum(is_full_leaf(page) for page in pages if page)

        if not leaves(size := max(_PAGE_SIZES, key=leaves)):
            raise DamagedError("it is no database, or nothing is left of it")
        return size

    def _log_header(self) -> tuple[int, str, bytes, _Checksum] | None:
        """The page size, the byte order of checksums, the salt, and the first checksum."""
        if not (data := _read(self._log, 0, _LOG_HEADER.size)):
            return None
        magic, _, size, salt, *checksum = _LOG_HEADER.unpack(data)
        order = ">" if magic & 1 else "<"
        is_sound = magic & ~1 == _LOG_MAGIC and _summed(data[:24], order, (0, 0)) == (*checksum,)
        return (size, order, salt, (*checksum,)) if is_sound and size in _PAGE_SIZES else None

    def _replay_log(self) -> None:
        """As SQLite does, except that it goes on past a bad frame if a commit follows."""
        _, order, salt, checksum = self._log_header() or (0, "<", None, None)
        if salt is None:
            # The frames of earlier logs all lie behind those of the current one.
            salt = next((f.salt for f in self._frames(order, None, None) if f.is_sound), None)
        pending: dict[int, int] = {}
        has_gap = False
        for frame in self._frames(order, salt, checksum) if salt else ():
            if not frame.is_sound:
                # A power cut tears a log's end, but does not make the drive fail to read it.
                self.has_lost_frames |= not (has_gap or frame.is_readable)
                has_gap = True
                continue
            pending[frame.page] = frame.offset
            if frame.commits:
                self._logged |= pending
                self.page_count, self.has_lost_frames, pending = frame.commits, has_gap, {}

    def _frames(
        self, order: str, salt: bytes | None, checksum: _Checksum | None
    ) -> Iterator[_Frame]:
        """Each frame's checksum continues from the last. After a lost one, the salt must do."""
        size = _FRAME_HEADER.size + self.page_bytes
        end = 0 if self._log is None else os.fstat(self._log).st_size
        for offset in range(_LOG_HEADER.size, end - size + 1, size):
            found = _read(self._log, offset, size)
            data = found or bytes(size)
            page, commits, its_salt, *stored = _FRAME_HEADER.unpack_from(data)
            is_ours = is_sound = page > 0 and salt in (None, its_salt)
            if is_ours and checksum:
                is_sound = _summed(data[:8] + data[24:], order, checksum) == (*stored,)
            is_sound &= bool(salt or checksum)
            yield _Frame(page, commits, its_salt, offset + 24, is_sound, found is not None)
            checksum = (*stored,) if is_ours else None


def _read(descriptor: int | None, offset: int, size: int) -> bytes | None:
    try:
        data = b"" if descriptor is None else os.pread(descriptor, size, offset)
    except OSError as error:
        if error.errno not in _MEDIA_ERRORS:
            raise
        return None
    return data if len(data) == size else None


def _summed(data: bytes, order: str, start: _Checksum) -> _Checksum:
    first, second = start
    for even, odd in struct.iter_unpack(f"{order}2I", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return first, second
