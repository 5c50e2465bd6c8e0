"""Writes rows as an Excel workbook, within Excel's limits. XlsxWriter is an extra."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import xl_rowcol_to_cell

from anyk.collector.export.formats import Columns, OnRows, Row, with_times_as_text
from anyk.common.errors import InputError
from anyk.common.words import count

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
# Excel counts a character beyond the first 65,536 as two.
_CELL_UNITS = 32_767
# It rounds a number to 15 digits.
_EXACT_BELOW = 10**15


class _Sheets:
    """One table, which goes on in a further sheet whenever one is full."""

    def __init__(self, book: Any, name: str, header: Sequence[str]) -> None:
        self.sheets: list[Any] = []
        self._book, self._name, self._header = book, name, header
        self._row = _SHEET_ROWS

    def add_sheet(self) -> None:
        number = f" {len(self.sheets) + 1}" if self.sheets else ""
        self.sheets.append(self._book.add_worksheet(self._name + number))
        self.sheets[-1].freeze_panes(1, 0)
        self._row = 0
        self.add(self._header)

    def add(self, row: Row) -> list[tuple[str, str, str]]:
        """Returns the further pieces of texts that are too long, each with its sheet and cell."""
        if self._row == _SHEET_ROWS:
            self.add_sheet()
        sheet, rest = self.sheets[-1], []
        for column, value in enumerate(row):
            if isinstance(value, bool):
                sheet.write_boolean(self._row, column, value)
            elif _is_exact_number(value):
                sheet.write_number(self._row, column, value)
            elif value is not None:
                first, *others = _pieces(str(value))
                sheet.write_string(self._row, column, first)
                for piece in others:
                    rest.append((sheet.name, xl_rowcol_to_cell(self._row, column), piece))
        self._row += 1
        return rest


@contextmanager
def xlsx_writer(
    output: BinaryIO, columns: Columns, tell: Callable[[str], None]
) -> Iterator[OnRows]:
    if len(columns) > _SHEET_COLUMNS:
        raise InputError(f"Excel has {_SHEET_COLUMNS:,} columns at most; write CSV or Parquet")
    long_cells = 0

    def write(rows: Sequence[Row]) -> None:
        nonlocal long_cells
        for row in with_times_as_text(rows, columns):
            rest = table.add(row)
            long_cells += len({cell for _, cell, _ in rest})
            for piece in rest:
                continued.add(piece)

    with tempfile.TemporaryDirectory(prefix="anyk-") as folder:
        book = Workbook(output, {"constant_memory": True, "tmpdir": folder, "use_zip64": True})
        table = _Sheets(book, "readings", list(columns))
        continued = _Sheets(book, "continued", ["sheet", "cell", "text"])
        table.add_sheet()
        try:
            yield write
        except BaseException:
            for sheet in book.worksheets():
                with suppress(OSError):
                    sheet.fh.close()
            raise
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None
    if len(table.sheets) > 1:
        tell(f"A sheet has {_SHEET_ROWS:,} rows, so the readings fill {len(table.sheets)} sheets.")
    if long_cells:
        tell(
            f"A cell holds {_CELL_UNITS:,} characters, so the sheet 'continued' has the rest of "
            f"{count(long_cells, 'text')}."
        )


def _is_exact_number(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and abs(value) < _EXACT_BELOW


def _pieces(text: str) -> list[str]:
    if len(text) <= _CELL_UNITS // 2:
        return [text]
    units = len(text.encode("utf-16-le")) // 2
    size = _CELL_UNITS if units == len(text) or units <= _CELL_UNITS else _CELL_UNITS // 2
    return [text[start : start + size] for start in range(0, len(text), size)]
