import json
from urllib.parse import unquote

import pytest

from anyk.collector.export.line_protocol import RecentFirsts, encode
from anyk.common.data.headers import packed
from anyk.common.data.packets import Reading
from anyk.common.tables.header import Header
from support.time_series import InfluxDB

AWKWARD = [
    *["a,b", "a b", "a=b", '"', 'say "x", y=1', "\\", "C:\\dir", "a\\,b", "a\\\\ b\\", '\\"'],
    *["a\nreading value=666", "a\r\nb", "tab\t", " lead", "# hash", "°C 温度 😀", "%", "%0A", "\0"],
]


def reading(data, sequence=0, time_us=1, topic=None, header=b"", incarnation=1):
    return Reading("s", incarnation, sequence, time_us, topic, data, header)


def lines(*readings):
    return encode(list(readings), RecentFirsts()).decode().splitlines()


@pytest.mark.parametrize(
    ("data", "fields"),
    [
        (b"21", "value=21"),
        (b"21.5", "value=21.5"),
        (b"ON", 'value_text="ON"'),
        (b"1,NAN,,-4e-9", "1=1,4=-4e-09"),
        (b'{"a": {"t": "21.5"}, "on": true, "x": null, "y": ""}', "a.t=21.5,on=1"),
        (b'{"id": 9007199254740993}', 'id=9007199254740992,id_text="9007199254740993"'),
        (b'{"time": 1, "time_": 2, "_field": 3}', "time_=1,time__2=2,field_field=3"),
        (b'{"a": "x", "a_text": 1, "source": 2}', 'a_text="x",a_text_=1,source_=2'),
        (b"\xff\x00", 'base64_text="/wA="'),
        (b"\xd7\x6d\xf8", 'base64_text="1234"'),
    ],
)
def test_a_key_decides_the_type(data, fields):
    assert lines(reading(data)) == [f"reading,source=s {fields} 1000"]


def test_what_has_no_value_or_no_possible_time_is_left_out():
    assert not lines(reading(b""), reading(b"NaN"), reading(b"{}"))
    assert not lines(reading(b"1", time_us=2**62), reading(b"1", time_us=-(2**62)))


def test_units_are_tags_and_a_heading_takes_no_time():
    header = Header(("t", "rh", "n"), ("°C", "%", ""), ",")
    heading = reading(b"t,rh,n", header=packed(header, is_heading=True))
    assert lines(heading, reading(b"21,40,7", 1, topic="a b", header=packed(header))) == [
        r"reading,source=s,topic=a\ b,unit=°C t=21 1000",
        r"reading,source=s,topic=a\ b,unit=% rh=40 1000",
        r"reading,source=s,topic=a\ b n=7 1000",
    ]


def test_ties_keep_their_order_and_their_times_however_they_are_batched():
    ties = [reading(b"%d" % n, 999_000 + n) for n in range(3000)]
    assert lines(*ties) == [f"reading,source=s value={n} {1000 + n}" for n in range(3000)]
    firsts = RecentFirsts()
    batches = [encode(ties[at : at + 500], firsts) for at in (*range(0, 3000, 500), 1000)]
    assert sorted(set(b"".join(batches).decode().splitlines())) == sorted(lines(*ties))
    reborn = [reading(b"1", n, incarnation=life) for life in (1, 2) for n in range(100)]
    assert len(set(lines(*reborn))) == 200


def test_awkward_text_comes_back_from_influxdb(start_server):
    server = start_server(InfluxDB)
    server.query("CREATE DATABASE anyk")
    sent = [
        Reading(text, 1, n, n, text, json.dumps({text: n, "note": f"<{text}"}).encode())
        for n, text in enumerate(AWKWARD)
    ]
    edge_us = 2**63 // 10**6 * 1000 - 1
    others = [reading(b"1", 0, -edge_us), reading(b"1.5", 1, edge_us), reading(b"x" * 10**5, 2, -1)]
    server.post("/write", encode(sent + others, RecentFirsts()), db="anyk")
    earliest, long, *rows, latest = server.query("SELECT * FROM reading")
    assert (earliest["time"], latest["time"]) == (-edge_us * 1000, edge_us * 1000)
    assert long["value_text"] == "x" * 64_000
    for n, (text, row) in enumerate(zip(AWKWARD, rows, strict=True)):
        assert row.pop("note_text") == f"<{text}".replace("\n", r"\n").replace("\r", r"\r")
        assert unquote(row.pop("source")) == unquote(row.pop("topic")) == text
        assert {unquote(key): value for key, value in row.items()} == {"time": n * 1000, text: n}
