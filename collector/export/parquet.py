"""Arrow's types for columns, and rows written as Parquet. pyarrow is an extra."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from anyk.collector.export.formats import Columns, OnRows, Row
from anyk.common.limits import MIB

_ROW_GROUP_BYTES = 32 * MIB
_CELL_OVERHEAD_BYTES = 30
_TYPES = {
    "text": pa.string(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "time": pa.timestamp("us", tz="UTC"),
}


def arrow_schema(columns: Columns, units: Mapping[str, str]) -> pa.Schema:
    return pa.schema(
        pa.field(name, _TYPES[kind], metadata={"unit": units[name]} if name in units else None)
        for name, kind in columns.items()
    )


@contextmanager
def parquet_writer(
    output: BinaryIO, columns: Columns, units: Mapping[str, str]
) -> Iterator[OnRows]:
    schema = arrow_schema(columns, units)
    waiting: list[Row] = []
    waiting_bytes = 0

    def flush() -> None:
        if waiting:
            file.write_table(pa.table(list(map(list, zip(*waiting, strict=True))), schema=schema))
        waiting.clear()

    def write(rows: Sequence[Row]) -> None:
        nonlocal waiting_bytes
        waiting.extend(rows)
        waiting_bytes += len(rows) * len(columns) * _CELL_OVERHEAD_BYTES
        waiting_bytes += sum(len(cell) for row in rows for cell in row if isinstance(cell, str))
        if waiting_bytes >= _ROW_GROUP_BYTES:
            waiting_bytes = 0
            flush()

    with pq.ParquetWriter(output, schema, compression="zstd") as file:
        yield write
        flush()
