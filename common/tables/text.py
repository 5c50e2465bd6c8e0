"""Text files and pipes, however they were saved. Every reader of users' text goes through here."""

import gzip
import io
import os
import re
import select
import stat
import sys
import time
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterator
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple, Self

from anyk.common.errors import InputError
from anyk.common.limits import MIB
from anyk.common.tables.encoding.decoder import BAD_BYTE, Decoder

LINE_CHARACTERS = 4 * MIB
# For a file that is held whole: a layout, a config or a key. A small gzip file can unpack to more.
WHOLE_FILE_CHARACTERS, WHOLE_FILE_LINES = 256 * MIB, 4 * MIB

# Told of each line that cannot be read, as "FILE, line N: cause".
OnBad = Callable[[str], None]

_CHUNK_BYTES = MIB
# From this many on, NULs are a hole that a power cut left, after which a new line may start.
_HOLE = "\0" * 8


class Lacks(Enum):
    """The line end that would show a line to be whole."""

    START = auto()
    END = auto()


class Block(NamedTuple):
    """Consecutive lines that were at hand together. One that lacks a line end comes alone."""

    first: int
    lines: list[str]
    lacks: Lacks | None = None


def refuse(reason: str) -> None:
    raise InputError(reason)


class Growing(io.RawIOBase):
    """A file that is read on as it is written."""

    @abstractmethod
    def has_unread(self) -> bool: ...

    @abstractmethod
    def modified_us(self) -> int: ...


class TextFile:
    """The lines of a file, or of standard input for "-", without their ends.

    A line is yielded as soon as it is complete, so a sensor's pipe is never held back.
    """

    def __init__(
        self, path: Path | str, encoding: str | None = None, stream: io.RawIOBase | None = None
    ) -> None:
        """A `stream` is read like a pipe, and closed with this. Then `path` only names it."""
        self.name = "standard input" if path == "-" else str(path)
        # What the user should know about how it was read.
        self.notes: list[str] = []
        self.position_bytes = 0
        self.size_bytes: int | None = None
        self._decoder = Decoder(self.name, encoding, self.notes)
        self._gzip_damage = ""
        # The number of the last line at hand that is not empty.
        self._last_line = 0
        self._is_pipe = False
        if stream is not None:
            self._file = stream
            return
        try:
            self._file = io.FileIO(os.dup(sys.stdin.fileno()) if path == "-" else path)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        self._is_pipe = not self._file.seekable()
        status = os.fstat(self._file.fileno())
        self.size_bytes = status.st_size if stat.S_ISREG(status.st_mode) else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[str]:
        """Raises InputError at a line that cannot be read."""
        for block in self.blocks(refuse):
            yield from block.lines

    def place(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def goes_on(self, line: int, deadline_s: float) -> bool:
        """Whether what follows this line, if only the end, comes by then on the monotonic clock."""
        if self.size_bytes is not None or line < self._last_line:
            return True
        if isinstance(self._file, Growing):
            return self._file.has_unread()
        if not self._is_pipe or self._file.closed:
            return True
        wait_s = deadline_s - time.monotonic()
        return wait_s > 0 and bool(select.select([self._file], [], [], wait_s)[0])

    def written_us(self) -> int | None:
        """When the last line at hand may have been written, if this is a pipe or a growing log."""
        if isinstance(self._file, Growing):
            return self._file.modified_us()
        return time.time_ns() // 1000 if self._is_pipe else None

    def blocks(self, on_bad: OnBad) -> Iterator[Block]:
        """All lines but the spoilt ones, of which `on_bad` is told in their turn."""
        number, partial, follows_return, is_too_long = 1, "", False, False
        for text in filter(None, self._decoder.texts(self._chunks())):
            fresh = text.removeprefix("\n") if follows_return else text
            follows_return = text.endswith("\r")
            if "\r" in fresh:
                fresh = fresh.replace("\r\n", "\n").replace("\r", "\n")
            fresh = partial + fresh
            if has_nuls := "\0" in fresh:
                fresh = re.sub(f"{_HOLE}+", _HOLE, fresh)
            *lines, partial = fresh.split("\n")
            if lines and is_too_long:
                number, lines, is_too_long = number + 1, lines[1:], False
            empty = next((at for at, line in enumerate(reversed(lines)) if line.strip()), 0)
            self._last_line = number + len(lines) - 1 - empty
            if has_nuls or not fresh.isascii():
                yield from self._sound_parts(Block(number, lines), on_bad)
            elif lines:
                yield Block(number, lines)
            number += len(lines)
            if len(partial) > LINE_CHARACTERS and not is_too_long:
                is_too_long = True
                on_bad(f"{self.place(number)}: it is over {LINE_CHARACTERS:,} characters long")
            if is_too_long:
                partial = ""
        if self._gzip_damage:
            on_bad(f"{self.place(number)}: {self._gzip_damage}")
        # DOS programs end a file with Ctrl-Z.
        elif partial := partial.rstrip("\x1a"):
            yield from self._sound_parts(Block(number, [partial], Lacks.END), on_bad)

    def _sound_parts(self, block: Block, on_bad: OnBad) -> Iterator[Block]:
        # Each of several files that were joined may bring its byte-order mark.
        lines = self._decoder.in_code_page([line.lstrip("\ufeff") for line in block.lines])
        start = 0
        for index, line in enumerate(lines):
            if "\0" not in line and (line.isascii() or not BAD_BYTE.search(line)):
                continue
            if start < index:
                yield Block(block.first + start, lines[start:index])
            start = index + 1
            yield from self._salvaged(block.first + index, line, block.lacks, on_bad)
        if start < len(lines):
            yield Block(block.first + start, lines[start:], block.lacks)

    def _salvaged(
        self, number: int, line: str, lacks: Lacks | None, on_bad: OnBad
    ) -> Iterator[Block]:
        before, nul, after = line.rpartition("\0")
        if bad_byte := BAD_BYTE.search(after):
            on_bad(f"{self.place(number)}: {self._decoder.cause(bad_byte[0])}")
        elif not (lost := before.rstrip("\0")):
            on_bad(f"{self.place(number)}: NUL bytes stand where readings may have been")
        elif (before + nul).endswith(_HOLE) or not after:
            on_bad(f"{self.place(number)}: NUL bytes cut off {lost[:40]!r}")
        else:
            on_bad(f"{self.place(number)}: a NUL byte stands in the middle of it")
            return
        if after and not bad_byte:
            yield Block(number, [after.lstrip("\ufeff")], lacks or Lacks.START)

    def _chunks(self) -> Iterator[bytes]:
        reader: io.BufferedIOBase = (buffered := io.BufferedReader(self._file))
        if buffered.peek(2).startswith(b"\x1f\x8b"):
            reader = gzip.GzipFile(fileobj=buffered)
        # Piece by piece, since `read` drops what it has unpacked when it meets damage.
        chunk = bytearray()
        try:
            while piece := reader.read1(_CHUNK_BYTES):
                chunk += piece
                if self.size_bytes:
                    self.position_bytes = self._file.tell()
                # On a file, whole chunks give the guess of a code page more to go on.
                if not self.size_bytes or len(chunk) >= _CHUNK_BYTES:
                    yield bytes(chunk)
                    chunk.clear()
        except EOFError:
            self._gzip_damage = "this cut-off gzip file ends here"
        except (zlib.error, gzip.BadGzipFile) as error:
            self._gzip_damage = (
                f"this damaged gzip file ends here, and earlier lines may be wrong ({error})"
            )
        yield bytes(chunk)


def read_text(path: Path, encoding: str | None = None) -> str:
    with TextFile(path, encoding) as file:
        return whole_text(file)


def whole_text(file: TextFile) -> str:
    return "".join("\n".join([*block.lines, ""]) for block in blocks_to_hold(file))


def blocks_to_hold(file: TextFile) -> Iterator[Block]:
    """For a reader that keeps all of a file. Raises InputError at damage, or at the limits."""
    room = WHOLE_FILE_CHARACTERS
    for block in file.blocks(refuse):
        if (room := room - sum(map(len, block.lines)) - len(block.lines)) < 0:
            raise InputError(f"{file.name} is over {WHOLE_FILE_CHARACTERS:,} characters long")
        if block.first + len(block.lines) - 1 > WHOLE_FILE_LINES:
            raise InputError(f"{file.name} is over {WHOLE_FILE_LINES:,} lines long")
        yield block
