"""Writes readings out: as their own bytes, or as rows in one of the file formats."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import BinaryIO

from anyk.collector.export import line_protocol
from anyk.collector.export.formats import Columns, Row, require_writer, writing_rows
from anyk.collector.export.table import Table, json_rows
from anyk.common.data.packets import OnReadings, Reading, as_text


def _lines(readings: list[Reading]) -> bytes:
    return b"\n".join([reading.data for reading in readings] + [b""])


# What a follower writes for a table, since it cannot wait to learn the columns.
FOLLOWED_TABLE = "jsonl-table"
# The formats that have no fixed columns.
_ENCODERS: dict[str, Callable[[list[Reading]], bytes]] = {
    "lines": _lines,
    "influx": line_protocol.encode,
    FOLLOWED_TABLE: json_rows,
}
# Those to which more can be appended, and those that are one sealed whole.
TEXT_FORMATS, SEALED_FORMATS = ("lines", "jsonl", "csv", "influx"), ("parquet", "xlsx")
FORMATS = TEXT_FORMATS + SEALED_FORMATS

_COLUMNS: Columns = {
    "source": "text",
    "incarnation": "integer",
    "sequence": "integer",
    "time": "time",
    "topic": "text",
    "encoding": "text",
    "data": "text",
}


@contextmanager
def writing(
    form: str,
    output: BinaryIO,
    *,
    continues: bool = False,
    tell: Callable[[str], None] = lambda _: None,
) -> Iterator[OnReadings]:
    """`continues` says that the output has its header. `tell` hears of limits that were met."""

    def write_encoded(readings: list[Reading]) -> None:
        output.write(_ENCODERS[form](readings))

    def write_rows(readings: list[Reading]) -> None:
        write(list(map(_row, readings)))

    if form in _ENCODERS:
        yield write_encoded
        return
    with writing_rows(form, output, _COLUMNS, continues=continues, tell=tell) as write:
        yield write_rows


@contextmanager
def writing_table(
    form: str, output: BinaryIO, tell: Callable[[str], None] = lambda _: None
) -> Iterator[OnReadings]:
    """Writes the readings' own fields as columns, and so nothing before the end."""
    require_writer(form)
    with closing(Table()) as table:
        yield table.add
        columns, units = table.finish(tell)
        with writing_rows(form, output, columns, units=units, tell=tell) as write:
            for chunk in table.chunks():
                write(list(zip(*chunk, strict=True)))


def _row(r: Reading) -> Row:
    return r.source, r.incarnation, r.sequence, r.time_us, r.topic, *as_text(r.data)
