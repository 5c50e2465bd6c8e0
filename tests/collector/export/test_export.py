import csv
import io
import json
from pathlib import Path

import pyarrow.parquet as pq

from anyk.collector.export.endings import format_of
from anyk.collector.export.writers import writing
from anyk.common.data.packets import Reading


def written(layout, *payloads):
    output = io.BytesIO()
    with writing(layout, output) as write:
        write([Reading("7", 1, n, 1_500_000, "t", data) for n, data in enumerate(payloads)])
        write([])
    return output.getvalue()


def test_lines_are_the_bytes_that_were_sent():
    assert written("lines", b" a\t", b"\xff") == b" a\t\n\xff\n"


def test_jsonl_keeps_text_and_encodes_the_rest():
    text, binary = map(json.loads, written("jsonl", "21 °C".encode(), b"\xff").splitlines())
    assert text == {
        "source": "7",
        "incarnation": 1,
        "sequence": 0,
        "time": "1970-01-01T00:00:01.500000Z",
        "topic": "t",
        "encoding": "utf-8",
        "data": "21 °C",
    }
    assert (binary["encoding"], binary["data"]) == ("base64", "/w==")


def test_two_endings_mean_line_protocol():
    (form,) = {format_of(Path(name), None, print) for name in ("a.lp", "a.influx.gz")}
    assert written(form, b"21.5") == b"reading,source=7,topic=t value=21.5 1500000000\n"


def test_csv_holds_no_formula():
    table = written("csv", b"=1+1", b"-3.5", b'a,"b"\nc', b"'x").decode()
    data = [row["data"] for row in csv.DictReader(io.StringIO(table))]
    assert data == ["'=1+1", "-3.5", 'a,"b"\nc', "''x"]


def test_parquet_has_the_same_columns_with_types():
    first, second = pq.read_table(io.BytesIO(written("parquet", b"=1", b"\xff"))).to_pylist()
    assert list(first) == list(json.loads(written("jsonl", b"")))
    assert (first["data"], first["time"].timestamp(), second["encoding"]) == ("=1", 1.5, "base64")
    assert pq.read_table(io.BytesIO(written("parquet"))).num_rows == 0
