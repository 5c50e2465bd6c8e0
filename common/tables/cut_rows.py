"""Tells a half-written row from a whole one that only lacks its line end, by the rows above."""

from collections.abc import Iterator
from itertools import takewhile

from anyk.common.tables.cells import SUMMARIES, has_open_quote
from anyk.common.tables.fields import json_value
from anyk.common.tables.headings import cells_of, is_value, is_wordy, names_in, separator_of
from anyk.common.tables.splitting import split
from anyk.common.tables.text import Block, Lacks, OnBad, TextFile

_COMPARED_ROWS = 32


def whole_blocks(file: TextFile, on_bad: OnBad) -> Iterator[Block]:
    """The file's lines, without those that are spoilt or evidently cut."""
    above: list[str] = []
    is_empty = True

    def report(reason: str) -> None:
        nonlocal is_empty
        is_empty = False
        on_bad(reason)

    for block in file.blocks(report):
        if block.lacks and (text := block.lines[0]).strip():
            place, rows = file.place(block.first), _last_rows(above)
            if flaw := _flaw(text, rows, block.lacks):
                gap = "has no line end" if block.lacks is Lacks.END else "follows NUL bytes"
                report(f"{place}: {text[:40]!r} is a cut row: it {gap}, and {flaw}")
                continue
            if block.lacks is Lacks.END and _is_short(text, rows, -1):
                file.notes.append(
                    f"{place} has no line end, and its last cell is shorter than those above. "
                    "Took it as it is, but it may be cut."
                )
        is_empty = is_empty and not any(map(str.strip, block.lines))
        above = [*above, *filter(str.strip, block.lines[-_COMPARED_ROWS:])][-_COMPARED_ROWS:]
        yield block
    if is_empty:
        file.notes.append(f"{file.name} is empty.")
    elif above[1:] and is_sum(above[-1], above[-2]):
        file.notes.append(f"{file.name}: its last row looks like a sum, not a reading.")


def is_sum(last_row: str, row_above: str) -> bool:
    return is_value(row_above) and cells_of(last_row)[0].casefold() in SUMMARIES


def _last_rows(lines: list[str]) -> list[str]:
    """Those since the last header, newest first. The header itself if there are none."""
    if not lines or names_in(lines[-1]):
        return lines[-1:]
    kind = is_wordy(lines[-1])
    return list(takewhile(lambda text: is_wordy(text) == kind, reversed(lines)))


def _flaw(text: str, rows: list[str], lacks: Lacks) -> str:
    if json_value(text) is not None:
        return ""
    is_among_json = json_value(rows[0]) is not None if rows else text.startswith('{"')
    if is_among_json:
        is_begun = text.lstrip().startswith(("{", "[")) or lacks is Lacks.START
        return "is not whole JSON" if is_begun else ""
    # Line breaks inside quotes make lines no measure of rows.
    if not rows or any(row.count('"') % 2 for row in rows) or text.startswith("#"):
        return ""
    separator = separator_of(rows[0])
    if separator != " " and has_open_quote(text, separator):
        return "a quote opens and never closes"
    table = [split(row, separator) for row in rows]
    width = min(map(len, table))
    cells = split(text, separator, max(map(len, table)))
    if not _is_table(table, separator, rows[0]):
        return ""
    if lacks is Lacks.START and _is_short(text, rows, 0):
        return "its first cell is shorter than those above"
    if len(cells) < width and (lacks is Lacks.START or _starts_alike(cells, table, rows[0])):
        return f"has {len(cells)} of {width} cells"
    is_dangling = is_value(cells[-1]) and cells[-1][-1] in ".:-"
    if is_dangling and all(is_value(row[-1]) and row[-1][-1].isdigit() for row in table):
        return "ends in the middle of a number"
    return ""


def _is_table(table: list[list[str]], separator: str, newest: str) -> bool:
    """Prose has commas and spaces too, but neither mostly numbers nor always as many."""
    cells = [cell for row in table for cell in row if cell.strip()]
    if 2 * sum(map(is_value, cells)) > len(cells):
        return True
    is_regular = len(table) > 2 and len(set(map(len, table))) == 1
    return separator != " " and (is_regular or bool(names_in(newest)))


def _starts_alike(cells: list[str], table: list[list[str]], newest: str) -> bool:
    """A footer, or the header of a file that was joined on, starts otherwise."""
    first = cells[0].strip()
    if names_in(newest):
        return any(map(is_value, cells))
    if is_value(table[0][0]):
        return is_value(first)
    return any(row[0].startswith(first) for row in table) or any(map(is_value, cells[1:]))


def _is_short(text: str, rows: list[str], index: int) -> bool:
    """Whether a cell is shorter than the values above it, which are all of one length."""
    if len(rows) < 3:
        return False
    separator = separator_of(rows[0])
    above = [split(row, separator)[index] for row in rows]
    is_uniform = len(set(map(len, above))) == 1 and all(map(is_value, above))
    return is_uniform and len(split(text, separator)[index]) < len(above[0])
