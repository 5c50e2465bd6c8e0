"""Writes readings as Parquet. pyarrow is an extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from anyk.common.data.packets import OnReadings, Reading, as_text
from anyk.common.limits import MIB

_ROW_GROUP_BYTES = 32 * MIB
_READING_OVERHEAD_BYTES = 200
_SCHEMA = pa.schema(
    [
        ("source", pa.string()),
        ("incarnation", pa.int64()),
        ("sequence", pa.int64()),
        ("time", pa.timestamp("us", tz="UTC")),
        ("topic", pa.string()),
        ("encoding", pa.string()),
        ("data", pa.string()),
    ]
)


@contextmanager
def parquet_writer(output: BinaryIO) -> Iterator[OnReadings]:
    waiting: list[Reading] = []
    waiting_bytes = 0

    def flush() -> None:
        rows = [
            (r.source, r.incarnation, r.sequence, r.time_us, r.topic, *as_text(r.data))
            for r in waiting
        ]
        if rows:
            file.write_table(pa.table(list(map(list, zip(*rows, strict=True))), schema=_SCHEMA))
        waiting.clear()

    def write(readings: list[Reading]) -> None:
        nonlocal waiting_bytes
        waiting.extend(readings)
        waiting_bytes += sum(len(each.data) + _READING_OVERHEAD_BYTES for each in readings)
        if waiting_bytes >= _ROW_GROUP_BYTES:
            waiting_bytes = 0
            flush()

    with pq.ParquetWriter(output, _SCHEMA, compression="zstd") as file:
        yield write
        flush()
