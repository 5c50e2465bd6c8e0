"""Writes readings out as lines, JSON Lines, CSV or Parquet."""

import csv
import io
import re
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import BinaryIO

from msgspec import json

from anyk.common.data.packets import OnReadings, Reading, as_text
from anyk.common.extras import require_extra

_COLUMNS = ("source", "incarnation", "sequence", "time", "topic", "encoding", "data")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


FORMATS = ("lines", "jsonl", "csv", "parquet")


def writing(
    form: str, output: BinaryIO, *, continues: bool = False
) -> AbstractContextManager[OnReadings]:
    """`continues` says that the output has its header already."""
    if form == "parquet":
        require_extra("pyarrow", "parquet", "Parquet")
        from anyk.collector.export.parquet import parquet_writer

        return parquet_writer(output)
    if form == "csv" and not continues:
        output.write(_csv([_COLUMNS]))
    encode = {"lines": _as_lines, "jsonl": _as_jsonl, "csv": _as_csv}[form]

    def write(readings: list[Reading]) -> None:
        output.write(encode(readings))

    return nullcontext(write)


def _as_lines(readings: list[Reading]) -> bytes:
    return b"\n".join([reading.data for reading in readings] + [b""])


def _as_jsonl(readings: list[Reading]) -> bytes:
    return json.Encoder().encode_lines(
        [dict(zip(_COLUMNS, _fields(r), strict=True)) for r in readings]
    )


def _as_csv(readings: list[Reading]) -> bytes:
    return _csv(map(inert, _fields(reading)) for reading in readings)


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def _fields(r: Reading) -> tuple[str | int | None, ...]:
    return r.source, r.incarnation, r.sequence, timestamp(r.time_us), r.topic, *as_text(r.data)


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
