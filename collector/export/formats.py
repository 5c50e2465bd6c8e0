"""Writes rows of named, typed columns in a file format. It knows nothing of readings."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import BinaryIO, Literal

from msgspec import json

from anyk.common.extras import require_extra

# A time is whole microseconds since 1970.
Kind = Literal["text", "integer", "number", "boolean", "time"]
Columns = Mapping[str, Kind]
Row = Sequence[str | int | float | None]
OnRows = Callable[[Sequence[Row]], object]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


def require_writer(form: str) -> None:
    if form == "parquet":
        require_extra("pyarrow", "parquet", "Parquet")
    if form == "xlsx":
        require_extra("xlsxwriter", "xlsx", "an Excel workbook")


def writing_rows(
    form: str,
    output: BinaryIO,
    columns: Columns,
    *,
    units: Mapping[str, str] | None = None,
    continues: bool = False,
    tell: Callable[[str], None] = lambda _: None,
) -> AbstractContextManager[OnRows]:
    """`continues` says that the output has its header. `tell` hears of limits that were met."""
    require_writer(form)
    if form == "parquet":
        from anyk.collector.export.parquet import parquet_writer

        return parquet_writer(output, columns, units or {})
    if form == "xlsx":
        from anyk.collector.export.xlsx import xlsx_writer

        return xlsx_writer(output, columns, tell)
    if form == "csv" and not continues:
        output.write(_csv([list(columns)]))

    def write(rows: Sequence[Row]) -> None:
        spelt = with_times_as_text(rows, columns)
        if form == "csv":
            output.write(_csv(spelt))
        else:
            objects = [dict(zip(columns, row, strict=True)) for row in spelt]
            output.write(json.Encoder().encode_lines(objects))

    return nullcontext(write)


def with_times_as_text(rows: Iterable[Row], columns: Columns) -> Iterable[Row]:
    times = [place for place, kind in enumerate(columns.values()) if kind == "time"]
    for row in map(list, rows):
        for place in times:
            if isinstance(time_us := row[place], int):
                row[place] = timestamp(time_us)
        yield row


def _csv(rows: Iterable[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in rows)
    return text.getvalue().encode()


@lru_cache(maxsize=16)
def timestamp(time_us: int) -> str | None:
    try:
        moment = _EPOCH + timedelta(microseconds=time_us)
    except OverflowError:
        return None
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def inert(cell: object) -> object:
    """Keeps a spreadsheet from running text as a formula. One leading ' is to be taken off."""
    is_risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r", "'"))
    return f"'{cell}" if is_risky and not _PLAIN_NUMBER.fullmatch(str(cell)) else cell
