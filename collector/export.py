"""Writes readings out as lines, JSON Lines or CSV."""

import base64
import csv
import io
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import BinaryIO

from msgspec import json

from anyk.common.packets import Reading

Write = Callable[[list[Reading]], None]

_COLUMNS = ("source", "incarnation", "sequence", "time", "topic", "encoding", "data")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def lines_writer(output: BinaryIO) -> Write:
    def write(readings: list[Reading]) -> None:
        if readings:
            output.write(b"\n".join([reading.data for reading in readings]) + b"\n")

    return write


def jsonl_writer(output: BinaryIO) -> Write:
    encoder = json.Encoder()

    def write(readings: list[Reading]) -> None:
        records = [dict(zip(_COLUMNS, _fields(reading), strict=True)) for reading in readings]
        output.write(encoder.encode_lines(records))

    return write


def csv_writer(output: BinaryIO) -> Write:
    def write_rows(rows: list[list[object]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        output.write(text.getvalue().encode())

    write_rows([list(_COLUMNS)])
    return lambda readings: write_rows([list(map(inert, _fields(each))) for each in readings])


WRITERS: dict[str, Callable[[BinaryIO], Write]] = {
    "lines": lines_writer,
    "jsonl": jsonl_writer,
    "csv": csv_writer,
}


def _fields(reading: Reading) -> tuple[str | int | None, ...]:
    try:
        encoding, data = "utf-8", reading.data.decode()
    except UnicodeDecodeError:
        encoding, data = "base64", base64.b64encode(reading.data).decode()
    time = _timestamp(reading.time_us)
    return (
        reading.source,
        reading.incarnation,
        reading.sequence,
        time,
        reading.topic,
        encoding,
        data,
    )


@lru_cache(maxsize=16)
def _timestamp(time_us: int) -> str | None:
    try:
        moment = _EPOCH + timedelta(microseconds=time_us)
    except OverflowError:
        return None
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def inert(cell: object) -> object:
    """Keeps a spreadsheet from running text as a formula. One leading ' is to be taken off."""
    is_risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r", "'"))
    return f"'{cell}" if is_risky and not _PLAIN_NUMBER.fullmatch(str(cell)) else cell
