import csv
import io
import json
import tempfile
import tracemalloc
from datetime import UTC, datetime

import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

from anyk.collector.export import table
from anyk.collector.export.collection import Collection
from anyk.collector.export.writers import FOLLOWED_TABLE, writing, writing_table
from anyk.common.data.headers import packed
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError, InputError
from anyk.common.tables.header import Header

TIME = "1970-01-01T00:00:01.500000Z"


def rows(header, *texts, topic=None, is_heading=False):
    known = packed(header or Header(), is_heading)
    return [Reading("07", 1, 0, 1_500_000, topic, text.encode(), known) for text in texts]


def written(form, readings, said=None):
    output = io.BytesIO()
    with writing_table(form, output, [].append if said is None else said.append) as write:
        write(readings)
    return io.BytesIO(output.getvalue())


def arrow(readings):
    return Collection(readings, True, {}).to_arrow()


def own_columns(readings):
    return arrow(readings).drop_columns(["source", "time"]).to_pydict()


ONE = Header(("n", "celsius", "ok", "=note"), ("", "°C", "", ""), ",")
OTHER = Header(("=note", "celsius", "n"), (), ";", True)
MIXED = [
    *rows(ONE, "n,celsius,ok,=note", is_heading=True),
    *rows(ONE, '9007199254740993,20,true,"a,b"'),
    *rows(OTHER, "=1+1;-20,5;", topic="shed"),
    *rows(ONE, "3,NAN,FALSE,007"),
]
NAMES = ["source", "time", "n", "celsius", "ok", "=note", "topic"]
ROWS = [
    ["07", TIME, 2**53 + 1, 20.0, True, "a,b", None],
    ["07", TIME, None, -20.5, None, "=1+1", "shed"],
    ["07", TIME, 3, None, False, "007", None],
]


def test_jsonl_has_every_column_in_every_row():
    found = [json.loads(line) for line in written("jsonl", MIXED)]
    assert repr(found) == repr([dict(zip(NAMES, row, strict=True)) for row in ROWS])


def test_csv_has_decimal_points_and_no_formula():
    assert list(csv.reader(io.TextIOWrapper(written("csv", MIXED)))) == [
        ["source", "time", "n", "celsius", "ok", "'=note", "topic"],
        ["07", TIME, "9007199254740993", "20.0", "True", "a,b", ""],
        ["07", TIME, "", "-20.5", "", "'=1+1", "shed"],
        ["07", TIME, "3", "", "False", "007", ""],
    ]


def test_a_workbook_rounds_nothing_and_has_no_formula():
    sheet = openpyxl.load_workbook(written("xlsx", MIXED)).active
    first = ["07", TIME, "9007199254740993", *ROWS[0][3:]]
    assert list(map(list, sheet.values)) == [NAMES, first, *ROWS[1:]]
    assert [cell.data_type for cell in sheet[2]][:6] == list("sssnbs")
    assert sheet["F1"].data_type == sheet["F3"].data_type == "s"


def test_parquet_is_the_arrow_table_with_its_units():
    found = pq.read_table(written("parquet", MIXED))
    assert found.equals(arrow(MIXED))
    moment = datetime(1970, 1, 1, 0, 0, 1, 500_000, UTC)
    assert [list(row.values()) for row in found.to_pylist()] == [
        [source, moment, *rest] for source, _, *rest in ROWS
    ]
    units = {each.name: each.metadata for each in found.schema if each.metadata}
    assert units == {"celsius": {b"unit": "°C".encode()}}


def test_a_gap_in_a_frame_changes_no_type():
    frame = Collection(MIXED, True, {}).to_pandas()
    types = list(map(str, frame.dtypes[["n", "celsius", "ok"]]))
    assert (list(frame), types) == (NAMES, ["Int64", "float64", "boolean"])
    assert (frame["n"][0], frame.attrs["units"]) == (2**53 + 1, {"celsius": "°C"})
    assert frame["time"][0] == pd.Timestamp(TIME)


def test_no_readings_are_a_table_without_rows():
    assert written("csv", []).read() == b"source,time\r\n"
    assert pq.read_table(written("parquet", [])).column_names == ["source", "time"]
    assert Collection([], True, {}).to_pandas().shape == (0, 2)


@pytest.mark.parametrize(
    ("cells", "column"),
    [
        (["1", "", "-2"], [1, None, -2]),
        (["1", "2.5", "NAN"], [1.0, 2.5, None]),
        (["12", "007"], ["12", "007"]),
        (["1.50", "ERR", "", "1e3"], ["1.50", "ERR", None, "1e3"]),
        (["NA", "DE"], ["NA", "DE"]),
        (["TRUE", "1"], ["TRUE", "1"]),
        (["9007199254740993", "0.5"], ["9007199254740993", "0.5"]),
        ([str(2**63 - 1), str(-(2**63))], [2**63 - 1, -(2**63)]),
        ([str(2**63), "1"], [str(2**63), "1"]),
        (['{"value": true}', '{"value": 1.5}', '{"value": ""}'], ["true", "1.5", ""]),
        (['{"value": %s}' % ("9" * 400)], ["9" * 400]),
    ],
)
def test_a_column_has_the_narrowest_type_that_loses_nothing(cells, column, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_READINGS", 1)
    assert repr(own_columns(rows(None, *cells))) == repr({"value": column})


def test_it_names_the_word_that_makes_text_of_numbers():
    written("csv", rows(None, "1", "2", "ERR"), said := [])
    assert said == ["Column 'value' is text, since it has 'ERR'."]


def test_a_field_never_takes_the_name_of_another_column():
    readings = rows(None, '{"time": 1, "source": 2, "topic": 3}', '{"time_2": 4}')
    assert own_columns(readings) == {
        "time_3": [1, None],
        "source_2": [2, None],
        "topic_2": [3, None],
        "time_2": [None, 4],
    }


def test_one_name_in_two_units_is_two_columns():
    celsius, fahrenheit = (Header(("t", "n"), (unit, ""), ",") for unit in ("°C", "°F"))
    found = own_columns(rows(celsius, "20,1") + rows(fahrenheit, "68,2"))
    assert found == {"t (°C)": [20, None], "t (°F)": [None, 68], "n": [1, 2]}


def test_a_followed_table_has_each_rows_own_fields():
    with writing(FOLLOWED_TABLE, output := io.BytesIO()) as write:
        write([MIXED[0], MIXED[2], *rows(None, '{"time": 5}')])
    assert list(map(json.loads, output.getvalue().splitlines())) == [
        {"source": "07", "time": TIME, "=note": "=1+1", "celsius": -20.5, "n": None}
        | {"topic": "shed"},
        {"source": "07", "time": TIME, "time_2": 5},
    ]


def test_too_many_fields_are_refused():
    widest = rows(None, json.dumps([0] * table.TABLE_COLUMNS))
    assert written("csv", widest).readline().endswith(b",10000\r\n")
    with pytest.raises(InputError, match="10,000 columns at most"):
        written("csv", widest + rows(None, "1"))


def test_rows_wait_on_disk(rng, tmp_path):
    tracemalloc.start()
    try:
        with (tmp_path / "out").open("wb") as output, writing_table("jsonl", output) as write:
            for _ in range(400):
                write(rows(None, json.dumps({"x": rng.randbytes(50_000).hex()})))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 15e6 < 40e6 < (tmp_path / "out").stat().st_size


def test_it_says_where_rows_find_no_room(monkeypatch, tmp_path):
    monkeypatch.setattr(table, "_SPOOL_MEMORY_BYTES", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(AnykError, match=r"gone: No such file.*TMPDIR"):
        written("csv", MIXED)


def test_no_reading_stops_an_export(rng):
    pieces = [
        *'",;| \t\n\r#{}[]:.-+e019\ufeff\xa0\u2212\u0663',
        "NAN",
        "true",
        '{"a":',
        '"\\ud800"',
    ]
    headers = None, ONE, OTHER, Header(separator=" "), Header(("", "1", "1")), Header(("t",))
    readings = rows(None, "[" * 500 + "]" * 500, "[" * 10**5, "9" * 5000, "[%s]" % ("9" * 5000))
    for _ in range(3000):
        readings += rows(rng.choice(headers), "".join(rng.choices(pieces, k=rng.randrange(9))))
    assert pq.read_table(written("parquet", readings)).num_rows == len(readings)
    assert len(written("jsonl", readings).readlines()) == len(readings)
