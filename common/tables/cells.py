"""From a file's lines to its rows."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import chain

from anyk.common.tables.text import LINE_CHARACTERS, Block, OnBad, TextFile, refuse

# Titles, the header and unit rows are looked for this far into a file.
PREAMBLE_ROWS = 64
# How a spreadsheet's last row starts if it is no data.
SUMMARIES = {"total", "totals", "grand total", "sum", "average", "mean"}
_LINES_PER_ROW = 1000
_BLANK = ' \t,;|"\xa0\f'
# A quote that text follows opens a field of the next row, rather than closing one.
_REOPENS = re.compile(r'(?>(?:[^"]|"")*)"[^\s,;|]')


class Rows:
    """A file's rows with their line numbers. Blank ones are left out; quoted line breaks stay."""

    def __init__(
        self, file: TextFile, blocks: Iterable[Block] | None = None, on_bad: OnBad = refuse
    ) -> None:
        # Once known, it tells a quote that opens a field from one that is only a character.
        self.separator: str | None = None
        # A line that is a row by itself is no part of a quoted field, however open that is.
        self.is_row: Callable[[str], bool] = lambda _: False
        self._file = file
        self._on_bad = on_bad
        self._block = Block(1, [])
        self._lines = chain.from_iterable(map(self._numbered, blocks or file.blocks(on_bad)))
        # Lines that were read in search of a closing quote, and turned out to be rows.
        self._returned: deque[tuple[int, str]] = deque()

    def __iter__(self) -> Iterator[tuple[int, str]]:
        for row in self._lines:
            if '"' in row[1]:
                self._returned.append(row)
                while self._returned:
                    number, text = self._completed(*self._returned.popleft())
                    if text.strip(_BLANK):
                        yield number, text
            elif row[1].strip(_BLANK):
                yield row

    def at_hand(self, line: int) -> list[str]:
        """Some lines from that one on, as far as they can be had without waiting."""
        start = max(0, line - self._block.first)
        return self._block.lines[start : start + PREAMBLE_ROWS]

    def _numbered(self, block: Block) -> Iterator[tuple[int, str]]:
        self._block = block
        return enumerate(block.lines, block.first)

    def _completed(self, number: int, text: str) -> tuple[int, str]:
        """The row that starts with this line, or a blank one if its quote never closes."""
        if not has_open_quote(text, self.separator):
            return number, text
        taken, size = list[tuple[int, str]](), len(text)
        while len(taken) < _LINES_PER_ROW and size <= LINE_CHARACTERS:
            following = self._returned.popleft() if self._returned else next(self._lines, None)
            if following is None:
                break
            taken.append(following)
            size += len(line := following[1])
            if following[0] != number + len(taken):
                break
            if '"' not in line:
                if self.is_row(line):
                    break
            elif _REOPENS.match(line):
                break
            elif not has_open_quote('"' + line, self.separator):
                return number, "\n".join([text, *(each for _, each in taken)])
        self._returned.extendleft(reversed(taken))
        self._on_bad(f"{self._file.place(number)}: a quote opens and never closes")
        return number, ""


def has_open_quote(text: str, separator: str | None) -> bool:
    return bool(_unclosed(separator).fullmatch(text))


@cache
def _unclosed(separator: str | None) -> re.Pattern[str]:
    mark = re.escape(separator or "\t;|,")
    # Atomic groups, since Debian 12's Python 3.11.2 gets possessive repeats of a group wrong.
    inside = r'(?>(?:[^"]|"")*)'
    return re.compile(rf'(?>(?: *+(?:"{inside}"|(?!"))[^{mark}]*+[{mark}])*) *+"{inside}')


def is_blank(text: str) -> bool:
    """Empty, or only empty cells."""
    return not text.strip(_BLANK)


def is_remark(text: str) -> bool:
    """A comment, or the fence round what was pasted from a page."""
    return text.lstrip().startswith(("#", "// ", "```"))


def note_skipped(file: TextFile, lines: list[int]) -> None:
    if lines:
        file.notes.append(f"{file.name}: took {listed(lines)} for headings, not data.")


def listed(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:8])) + (", ..." if len(lines) > 8 else "")
    return f"line {shown}" if len(lines) == 1 else f"lines {shown}"
