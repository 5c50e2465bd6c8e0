"""From bytes to text. A byte that cannot be read is marked, so that it spoils only its line."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING

from anyk.common.errors import InputError

if TYPE_CHECKING:
    from anyk.common.tables.encoding.code_pages import Language

# Byte b is marked as the lone surrogate U+DC00 + b, which no text holds.
BAD_BYTE = re.compile("[\udc00-\udcff]")
_MARK = "anyk.mark"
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
# Fewer bytes than this may be the noise of a serial line that starts up.
_TELLING_BYTES = 256
_SAMPLED_WORDS = 200
# Lines that are not UTF-8 count as damage, up to this many for each line that evidently is.
_DAMAGE_PER_LINE = 8


def _mark(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error(_MARK, _mark)


class Decoder:
    """Reads one file. A code page that is only guessed never garbles a line of UTF-8."""

    def __init__(self, name: str, encoding: str | None, notes: list[str]) -> None:
        self._name = name
        self._encoding = encoding and _codec_name(encoding)
        self._notes = notes
        self._language: Language | None = None
        self._announced: set[str] = set()
        self._question = ""
        self._rivals: list[str] = []
        self._words: dict[bytes, None] = {}
        self._utf8_lines = 0
        self._other_lines = 0

    def texts(self, chunks: Iterator[bytes]) -> Iterator[str]:
        """Text in an unknown encoding comes as UTF-8, for `in_code_page` to look at by lines."""
        head = _first_line(chunks)
        for mark, marked in _BYTE_ORDER_MARKS:
            if head.startswith(mark) and (marked == "utf-8" or not _is_narrow(head[len(mark) :])):
                self._encoding, head = marked, head[len(mark) :]
                break
        self._encoding = self._encoding or _unmarked_utf16(head)
        if self._encoding is None:
            self._refuse_binary(head)
        errors = _MARK if self._encoding else "surrogateescape"
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")(errors)
        yield from map(decoder.decode, chain([head], chunks))
        yield decoder.decode(b"", True)

    def in_code_page(self, lines: list[str]) -> list[str]:
        """The lines read again in the code page that they appear to be in, if there is one."""
        if self._encoding:
            return lines
        foreign = [line for line in lines if not line.isascii()]
        invalid = [line for line in foreign if BAD_BYTE.search(line)]
        if not invalid and not self._language:
            self._utf8_lines += len(foreign)
            return lines
        # Loaded late: daemons read their configs through here, and those are UTF-8.
        from anyk.common.tables.encoding import code_pages

        self._other_lines += len(invalid)
        self._guess(invalid)
        language, read = self._language, {}
        for line in foreign:
            data = _bytes(line)
            if not BAD_BYTE.search(line) and (
                not language or code_pages.reads_better_as_utf8(data, language)
            ):
                self._utf8_lines += 1
            elif language and not any(
                code_pages.is_stray(word, language) for word in code_pages.words_in(data)
            ):
                read[line] = data.decode(language.page, _MARK)
        if not language or self._other_lines <= _DAMAGE_PER_LINE * self._utf8_lines:
            return lines
        if read and language.page not in self._announced:
            self._announced.add(language.page)
            self._announce(_bytes(next(iter(read))), language.page)
        return [read.get(line, line) for line in lines]

    def cause(self, bad_byte: str) -> str:
        if self._question and not self._language and not self._utf8_lines:
            return self._question
        return (
            f"byte 0x{ord(bad_byte) - 0xDC00:02X} is not valid {self._encoding or 'utf-8'} "
            "(if it is no damage, name the encoding with --encoding)"
        )

    def _announce(self, line: bytes, page: str) -> None:
        others = "".join(f", where {each} gives {_example(line, each)!r}" for each in self._rivals)
        self._notes.append(
            f"{self._name} is not UTF-8. Read it as {page}, which gives {_example(line, page)!r}"
            f"{others}; if that is wrong, name the encoding with --encoding."
        )

    def _guess(self, invalid: list[str]) -> None:
        from anyk.common.tables.encoding.code_pages import likely_languages, words_in

        self._question = ""
        if len(self._words) >= _SAMPLED_WORDS:
            return
        # A byte alone on its line is some word in some language, and still nothing but noise.
        telling = (data for data in map(_bytes, invalid[:20_000]) if len(data.strip()) > 2)
        words = self._words | dict.fromkeys(chain.from_iterable(map(words_in, telling)))
        if len(words) == len(self._words):
            return
        words = dict.fromkeys(islice(words, _SAMPLED_WORDS))
        likely = likely_languages(words)
        # Western Europe's code page is so much the commonest that it gets the benefit of a doubt.
        if len(likely) == 1 or (likely and likely[0].page == "cp1252"):
            self._language, self._words = likely[0], words
            self._rivals = [each.page for each in likely[1:3]]
        elif likely:
            sample = b" ".join(words)
            choices = (
                f"{each.page} ({sample.decode(each.page, 'replace')[:24]!r})" for each in likely
            )
            self._question = f"this may be {' or '.join(choices)}; say which with --encoding"

    def _refuse_binary(self, head: bytes) -> None:
        for signature, kind in _NOT_TEXT.items():
            if head.startswith(signature):
                raise InputError(f"{self._name} is {kind}")
        is_telling = len(head) >= _TELLING_BYTES and b"\0" in head
        if is_telling and len(_CONTROL_BYTES.findall(head)) > len(head) / 50:
            raise InputError(
                f"{self._name} is not text; name its encoding with --encoding if it is"
            )


def _bytes(line: str) -> bytes:
    return line.encode(errors="surrogateescape")


def _example(line: bytes, page: str) -> str:
    word = re.search(r"[\w°]{0,12}[^\0-\x7f][\w°]{0,12}", line.decode(page, "replace"))
    return word[0] if word else ""


def _codec_name(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is no text encoding; try utf-8 or cp1252") from None
    name = codecs.lookup(encoding).name
    # These names demand a byte-order mark, and a file that has one is read by its mark anyway.
    return f"{name}-le" if name in ("utf-16", "utf-32") else name


def _first_line(chunks: Iterator[bytes]) -> bytes:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= _TELLING_BYTES or b"\n" in head or b"\r" in head:
            break
    return head


def _is_narrow(data: bytes) -> bool:
    """Noise can look like UTF-16's mark, but what follows it then is plain lines."""
    has_lines = data.endswith((b"\n", b"\r")) or data.count(b"\n") > 1
    is_utf8 = not BAD_BYTE.search(data.decode(errors="surrogateescape"))
    return b"\0" not in data and has_lines and (is_utf8 or data.endswith(b"\n"))


def _unmarked_utf16(head: bytes) -> str | None:
    head = head.replace(b"\0\0\0\0", b"")
    even, odd, pairs = head[0::2].count(0), head[1::2].count(0), len(head) / 2
    if max(even, odd) > max(1, pairs / 3) and min(even, odd) < pairs / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
