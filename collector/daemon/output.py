"""Where a follower writes readings: a file that may be rotated under it, or a pipe."""

import glob
import io
import os
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from anyk.collector.archive.database import Archive
from anyk.collector.export.compression import compressing
from anyk.collector.export.endings import compression_of
from anyk.collector.export.writers import writing
from anyk.common.atomic_write import cut_torn_line
from anyk.common.data.packets import Reading
from anyk.common.errors import InputError


class Output(ABC):
    """An output for readings. The archive tracks its delivery position under `name`."""

    # Why it takes no readings for now, if so.
    trouble: str | None = None

    def __init__(self, path: Path, form: str) -> None:
        self.name = f"{form} {path}"
        self._form, self._compression = form, compression_of(path)

    @abstractmethod
    def append(self, readings: list[Reading]) -> None: ...

    def _encoded(self, readings: list[Reading], *, continues: bool) -> bytes:
        """If it is compressed, then as a stream of its own, so that the output is always whole."""
        buffer = io.BytesIO()
        with (
            compressing(self._compression, buffer) as stream,
            writing(self._form, stream, continues=continues) as write,
        ):
            write(readings)
        return buffer.getvalue()


class PipeOutput(Output):
    """Standard output, a named pipe or a device."""

    def __init__(self, path: Path, form: str, pipe: BinaryIO) -> None:
        super().__init__(path, form)
        self._pipe = pipe
        pipe.write(self._encoded([], continues=False))

    def append(self, readings: list[Reading]) -> None:
        self._pipe.write(self._encoded(readings, continues=True))
        self._pipe.flush()


class FileOutput(Output):
    """Opens its file by name for each batch, and so follows any kind of rotation.

    Invariant: the file ends with a whole record. A batch that fails is taken back at once, and
    what a crash left of one at the next start, since the archive knows where that batch began.
    """

    def __init__(self, path: Path, form: str, archive: Archive) -> None:
        super().__init__(path.resolve(), form)
        self._compression = compression_of(path)
        self.path, self._archive = path, archive
        if path.exists() and path.stat().st_size:
            self._mend()
        elif not self._has_been_rotated():
            archive.note_delivery(self.name, 0)
        self.append([])

    def append(self, readings: list[Reading]) -> None:
        with self.path.open("ab", buffering=0) as file:
            status = os.fstat(file.fileno())
            if status.st_size and not readings:
                return
            data = memoryview(self._encoded(readings, continues=status.st_size > 0))
            self._archive.note_batch_start(self.name, status.st_ino, status.st_size)
            written = 0
            try:
                while written < len(data):
                    written += file.write(data[written:])
                os.fsync(file.fileno())
            except OSError:
                with suppress(OSError):
                    file.truncate(max(0, os.fstat(file.fileno()).st_size - written))
                raise

    def _has_been_rotated(self) -> bool:
        """Whether a file beside it is named as logrotate does: out.csv.1, out-20260131.csv."""
        path = self.path
        name, stem, ending = map(glob.escape, (path.name, path.stem, path.suffix))
        patterns = f"{name}[-._][0-9]*", f"{stem}[-.][0-9]*{ending}", f"{stem}[-.][0-9]*{ending}.*"
        return any(any(path.parent.glob(pattern)) for pattern in patterns)

    def _mend(self) -> None:
        inode, start = self._archive.batch_start(self.name) or (None, 0)
        status = self.path.stat()
        with self.path.open("r+b") as file:
            if inode == status.st_ino % 2**63 and start <= status.st_size:
                file.seek(start)
                file.truncate(start + self._whole_bytes(file.read()))
            elif self._compression:
                if not file.read(8).startswith(self._compression.magic):
                    raise InputError(f"{self.path} is not compressed as its name says; move it")
            elif self._archive.delivered_to(self.name):
                cut_torn_line(self.path)
            else:
                # It is somebody else's last line, so it is ended and not cut.
                file.seek(-1, os.SEEK_END)
                file.write(b"" if file.read() == b"\n" else b"\n")

    def _whole_bytes(self, batch: bytes) -> int:
        if self._compression:
            return self._compression.whole_bytes(batch)
        end = batch.rfind(b"\n") + 1
        # A line feed between quotes is part of a cell.
        quotes = batch.count(b'"', 0, end) if self._form == "csv" else 0
        while quotes % 2:
            line_end, end = end, batch.rfind(b"\n", 0, end - 1) + 1
            quotes -= batch.count(b'"', end, line_end)
        return end
