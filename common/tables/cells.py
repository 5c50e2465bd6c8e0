"""From a file's lines to its rows."""

import re
from collections.abc import Iterator
from functools import cache

from anyk.common.errors import InputError
from anyk.common.tables.text import LINE_CHARACTERS, TextFile

# Titles, the header and unit rows are looked for this far into a file.
PREAMBLE_ROWS = 64
_LINES_PER_ROW = 1000


class Rows:
    """A file's rows with their line numbers. Blank ones are left out; quoted line breaks stay."""

    def __init__(self, file: TextFile) -> None:
        # Once known, it tells a quote that opens a field from one that is only a character.
        self.separator: str | None = None
        self._name = file.name
        self._lines = enumerate(file, 1)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        for number, text in self._lines:
            if '"' in text:
                text = self._completed(number, text)
            if text.strip(' \t,;|"\xa0\f'):
                yield number, text

    def _completed(self, number: int, text: str) -> str:
        for _ in range(_LINES_PER_ROW):
            if not _unclosed(self.separator).fullmatch(text):
                return text
            following = next(self._lines, None)
            if following is None or len(text) > LINE_CHARACTERS:
                break
            text += "\n" + following[1]
        raise InputError(f"{self._name}, line {number}: a quote opens and never closes; close it")


@cache
def _unclosed(separator: str | None) -> re.Pattern[str]:
    mark = re.escape(separator or "\t;|,")
    # Atomic groups, since Debian 12's Python 3.11.2 gets possessive repeats of a group wrong.
    inside = r'(?>(?:[^"]|"")*)'
    return re.compile(rf'(?>(?: *+(?:"{inside}"|(?!"))[^{mark}]*+[{mark}])*) *+"{inside}')


def note_skipped(file: TextFile, lines: list[int]) -> None:
    if lines:
        shown = ", ".join(map(str, lines[:8])) + (", ..." if len(lines) > 8 else "")
        noun = "line" if len(lines) == 1 else "lines"
        file.notes.append(f"{file.name}: took {noun} {shown} for headings, not data.")
