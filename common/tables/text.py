"""Text files and pipes, however they were saved. Every reader of users' text goes through here."""

import codecs
import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from anyk.common.errors import InputError
from anyk.common.limits import MIB

LINE_CHARACTERS = 4 * MIB
WHOLE_FILE_CHARACTERS = 256 * MIB

_CHUNK_BYTES = MIB
# The longer marks first: UTF-32's starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\3\4": "a zip archive or a spreadsheet; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
    b"BZh91AY": "compressed with bzip2; unpack it",
    b"SQLite format 3\0": "a database; export it as CSV",
}
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]")
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp850", "cp866", "mac_roman", "koi8_r", "cp932", "gb18030", "big5", "cp949"),
]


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
        self._encoding = encoding and _codec_name(encoding)
        self._has_seen_utf8 = False
        self._lines_read = 0
        self.size_bytes: int | None = None
        if stream is not None:
            self._file = stream
            return
        try:
            self._file = io.FileIO(os.dup(sys.stdin.fileno()) if path == "-" else path)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        status = os.fstat(self._file.fileno())
        self.size_bytes = status.st_size if stat.S_ISREG(status.st_mode) else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[str]:
        partial, follows_return = "", False
        for text in filter(None, self._texts()):
            fresh = text.removeprefix("\n") if follows_return else text
            follows_return = text.endswith("\r")
            lines = (partial + fresh.replace("\r\n", "\n").replace("\r", "\n")).split("\n")
            partial = lines.pop()
            self._lines_read += len(lines)
            yield from lines
            if len(partial) > LINE_CHARACTERS:
                raise self._error(f"it is over {LINE_CHARACTERS:,} characters long")
        # DOS programs end a file with Ctrl-Z.
        if partial := partial.removesuffix("\x1a"):
            yield partial

    def _texts(self) -> Iterator[str]:
        chunks = self._unzipped()
        head = _at_least_a_mark(chunks)
        for mark, marked in _BYTE_ORDER_MARKS:
            if head.startswith(mark):
                self._encoding, head = marked, head[len(mark) :]
                break
        self._encoding = self._encoding or _unmarked_utf16(head)
        if self._encoding is None:
            self._refuse_binary(head)
        self._decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")()
        yield self._decode(head)
        yield from map(self._decode, chunks)
        yield self._decode(b"", is_last=True)

    def _unzipped(self) -> Iterator[bytes]:
        reader: io.BufferedIOBase = (buffered := io.BufferedReader(self._file))
        if buffered.peek(2).startswith(b"\x1f\x8b"):
            reader = gzip.GzipFile(fileobj=buffered)
        try:
            # On a file, whole chunks give the guess of a code page more to go on.
            while chunk := (reader.read if self.size_bytes else reader.read1)(_CHUNK_BYTES):
                if self.size_bytes:
                    self.position_bytes = self._file.tell()
                yield chunk
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self.name} is a damaged or cut-off gzip file: {error}") from None

    def _refuse_binary(self, head: bytes) -> None:
        for signature, kind in _NOT_TEXT.items():
            if head.startswith(signature):
                raise InputError(f"{self.name} is {kind}")
        if b"\0" in head and len(_CONTROL_BYTES.findall(head)) > len(head) / 50:
            raise InputError(f"{self.name} is not text; name its encoding with --encoding if it is")

    def _decode(self, chunk: bytes, is_last: bool = False) -> str:
        try:
            text = self._decoder.decode(chunk, is_last)
        except UnicodeDecodeError as error:
            data = bytes(error.object)
            if self._encoding or self._has_seen_utf8 or _is_mostly_utf8(data):
                before = data[: error.start].decode(self._encoding or "utf-8", "replace")
                self._lines_read += len(re.findall(r"\r\n?|\n", before))
                raise self._error(
                    f"byte 0x{data[error.start]:02X} is not valid {self._encoding or 'utf-8'}; "
                    "correct it, or name the encoding with --encoding"
                ) from None
            return self._switch_to_code_page(data, is_last)
        self._has_seen_utf8 |= not text.isascii()
        return text

    def _switch_to_code_page(self, data: bytes, is_last: bool) -> str:
        """All so far was ASCII, which reads the same in any of them."""
        self._encoding = _guess_code_page(data)
        self._decoder = codecs.getincrementaldecoder(self._encoding)()
        text = self._decode(data, is_last)
        word = re.search(r"[\w°]{0,12}[^\0-\x7f][\w°]{0,12}", text)
        self.notes.append(
            f"{self.name} is not UTF-8. Read it as {self._encoding}, which gives "
            f"{word[0] if word else ''!r}; if that is wrong, name the encoding with --encoding."
        )
        return text

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.name}, line {self._lines_read + 1}: {cause}")


def read_text(path: Path, encoding: str | None = None) -> str:
    with TextFile(path, encoding) as file:
        return whole_text(file)


def whole_text(file: TextFile) -> str:
    lines, room = [], WHOLE_FILE_CHARACTERS
    for line in file:
        lines.append(line + "\n")
        if (room := room - len(line) - 1) < 0:
            raise InputError(f"{file.name} is over {WHOLE_FILE_CHARACTERS:,} characters long")
    return "".join(lines)


def _codec_name(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is no text encoding; try utf-8 or cp1252") from None
    name = codecs.lookup(encoding).name
    # These names demand a byte-order mark, and a file that has one is read by its mark anyway.
    return f"{name}-le" if name in ("utf-16", "utf-32") else name


def _at_least_a_mark(chunks: Iterator[bytes]) -> bytes:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or b"\n" in head:
            break
    return head


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd, pairs = head[0::2].count(0), head[1::2].count(0), len(head) / 2
    if max(even, odd) > pairs / 3 and min(even, odd) < pairs / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    """Code pages seldom make valid UTF-8 by chance, so this is UTF-8 with some damage."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= broken


def _guess_code_page(data: bytes) -> str:
    lines = [line for line in data.splitlines()[:20_000] if not line.isascii()] or [data]
    sample = b"\n".join(dict.fromkeys(lines))
    # Sensor files are mostly digits, and statistics say little about a lone ° or é. So the
    # commonest code page is taken wherever it gives letters and unit signs among plain letters.
    western = sample.decode("cp1252", "replace")
    if not re.search(r"[^\0-\x7fÀ-ÿŒœŠšŽž°µ±²³€£§º·–—‘’“”…\xa0]|[^\0-\x7f]{4}", western):  # noqa: RUF001
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1" if "\ufffd" in western else "cp1252"
