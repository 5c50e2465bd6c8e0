"""The readings of a file that has one source: every line, with its headings marked."""

from collections.abc import Iterable, Iterator

from anyk.common.tables.cells import PREAMBLE_ROWS, listed
from anyk.common.tables.header import Header
from anyk.common.tables.headings import (
    HeaderInForce,
    belongs_to_header,
    cells_of,
    find_header,
    is_title,
    is_value,
    is_wordy,
    names_in,
    separator_of,
    unheaded,
)
from anyk.common.tables.splitting import split
from anyk.common.tables.text import Block, TextFile

# Line number, text, the source that it names (known or not), its header, and if it is a heading.
Reading = tuple[int, str, str, Header, bool]

_DIGITS = frozenset("0123456789")


class Lines:
    """Holds a line back only while more are at hand, so a pipe never waits."""

    def __init__(self, file: TextFile, *, notes_headings: bool = True) -> None:
        self._file = file
        self._in_force = HeaderInForce()
        # Of the rows so far; 0 before the first.
        self._width = 0
        # The lines since the last row, and how many of them have been given out.
        self._above: list[tuple[int, str]] = []
        self._given = 0
        self._has_noted = not notes_headings

    def readings(self, blocks: Iterable[Block]) -> Iterator[Reading]:
        in_force, header, telltale, starts = self._in_force, Header(), "\0", frozenset[str]()
        for block in blocks:
            for line, text in enumerate(block.lines, block.first):
                if text and text[0] in starts and telltale not in text:
                    yield line, text, "", header, False
                elif text.strip():
                    yield from self._unusual(line, text, block)
                    header, telltale = in_force.header, in_force.telltale
                    starts = _DIGITS if self._width and not self._above else frozenset()
            yield from self._without_waiting()

    def _unusual(self, line: int, text: str, block: Block) -> Iterator[Reading]:
        """Anything but a row that starts with a digit and follows another."""
        in_force = self._in_force
        if text.startswith("{"):
            yield from self._as_rows()
            if in_force.header != Header():
                in_force.adopt(Header(), ())
            yield line, text, "", in_force.header, False
            return
        cells = cells_of(text)
        has_values = any(map(is_value, cells)) and not text.startswith("#")
        is_row = has_values and (is_value(cells[0]) or len(cells) == self._width)
        if has_values and (self._above or not self._width):
            ahead = block.lines[line - block.first : line - block.first + PREAMBLE_ROWS]
            if headings := self._headings_of(text, ahead):
                yield from headings[self._given :]
                self._above, self._given, self._width, is_row = [], 0, len(cells), True
            elif is_row and not self._width:
                self._start_unheaded(text, ahead)
        if not is_row:
            self._above.append((line, text))
            if len(self._above) >= 2 * PREAMBLE_ROWS:
                yield from self._as_rows(keep=PREAMBLE_ROWS // 8)
            return
        if self._above:
            yield from self._as_rows()
        if in_force.telltale in text:
            in_force.learn([text])
        yield line, text, "", in_force.header, False

    def _headings_of(self, row: str, ahead: list[str]) -> list[Reading]:
        """The lines above, if one of them is this row's header. That is then in force."""
        texts, before = [text for _, text in self._above], self._in_force.header
        # Only words, from the names down to the row.
        start = len(texts)
        while start and (is_wordy(texts[start - 1]) or texts[start - 1].startswith("#")):
            start -= 1
        start = max(start, len(texts) - PREAMBLE_ROWS // 8)
        is_as_before = self._width and (
            len(cells_of(row)) == self._width or separator_of(row) == " "
        )
        found = find_header(texts[start:], row, before.names if is_as_before else None)
        if not found:
            return []
        self._in_force.adopt(found.header, ahead)
        at = start + found.at
        marked = [is_title(text, row) for text in texts[:at]]
        marked += [True, *(belongs_to_header(text, row) for text in texts[at + 1 :])]
        self._note([line for (line, _), mark in zip(self._above, marked, strict=True) if mark])
        return [
            (line, text, "", self._in_force.header if mark or index > at else before, mark)
            for index, ((line, text), mark) in enumerate(zip(self._above, marked, strict=True))
        ]

    def _start_unheaded(self, row: str, ahead: list[str]) -> None:
        self._width = len(cells_of(row))
        self._in_force.adopt(unheaded(row), ahead)

    def _as_rows(self, keep: int = 0) -> Iterator[Reading]:
        """Gives up on finding a header among the lines above, but for the last `keep`."""
        count = len(self._above) - keep
        yield from self._given_out(count)
        self._above, self._given = self._above[count:], self._given - count

    def _without_waiting(self) -> Iterator[Reading]:
        """No row is at hand to judge by, so only a familiar name makes a line a header."""
        for index in range(self._given, len(self._above)):
            line, text = self._above[index]
            names, known = names_in(text), self._in_force.header.names
            is_first = not self._width and not any(names_in(t) for _, t in self._above[:index])
            if names and (is_first or sorted(names) == sorted(known)):
                yield from self._given_out(index)
                self._given += 1
                self._note([line])
                yield line, text, "", Header(tuple(names), (), separator_of(text)), True
        yield from self._given_out(len(self._above))

    def _given_out(self, stop: int) -> Iterator[Reading]:
        rows, self._given = self._above[self._given : stop], max(stop, self._given)
        if not self._width and (valued := [text for _, text in rows if not is_wordy(text)]):
            # One such line may be a title, as a Campbell logger's is.
            separator = separator_of(valued[-1])
            if len(valued) > 1 and len({len(split(text, separator)) for text in valued[-2:]}) == 1:
                self._start_unheaded(valued[-1], valued)
        return ((line, text, "", self._in_force.header, False) for line, text in rows)

    def _note(self, lines: list[int]) -> None:
        if not self._has_noted:
            self._has_noted = True
            self._file.notes.append(
                f"{self._file.name}: took {listed(lines)} for a header. Without --by, "
                "it counts as a reading like any other line."
            )
