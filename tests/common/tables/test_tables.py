from collections import Counter

import pytest

from anyk.common.errors import InputError
from anyk.common.tables.fields import number_in
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.readings import read_rows
from anyk.common.tables.text import TextFile
from anyk.deploy.layout.position_files import read_positions
from support import shared_data

IDS = [str(number) for number in range(1, 55)]


@pytest.fixture
def opened(tmp_path):
    def open_text(content):
        (tmp_path / "table").write_text(content)
        return TextFile(tmp_path / "table")

    return open_text


@pytest.mark.parametrize("by", ["2", "mote", "MOTE"])
@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("time,mote,temp", ["10:00,5,17.9", "10:01,7,18"]),
        ("time;Mote;temp\n;;", ["10:00;5;17,9", "10:01;7;18"]),
        ("time mote temp", ["1000 5 17,9", "1001   7 18,7"]),
        ("time mote temp", ["10:00\t5\t17,9", "10:01\t7\t18"]),
        ("Readings per mote\n\ntime,mote (id),temp\ns,,°C", ["4 May 10:00, 5 ,1", "4 May,7.0,2"]),
        ('sep=,\n"time","mote","note"', ['"a, b","5","one\ntwo"', 'c,7,5" pipe']),
        ("# time mote temp", ["1 5 2", "2 07 3"]),
    ],
)
def test_rows_are_kept_as_typed_and_headings_left_out(opened, heading, rows, by):
    with opened("\n".join([heading, rows[0], "", rows[1]])) as file:
        assert [record[1:3] for record in read_rows(file, by, IDS)] == [
            (rows[0], "5"),
            (rows[1], "7"),
        ]
    assert "headings" in file.notes[0]


@pytest.mark.parametrize(
    ("content", "by", "expected"),
    [
        ("t,mote\n1,99\n2,5\n3,\n4\n", "mote", [(2, "99"), (3, "5"), (4, ""), (5, "")]),
        ("1 99 2\n2 5 3\n", "2", [(1, "99"), (2, "5")]),
        ("1 98\n2 99\n", "2", [(1, "98"), (2, "99")]),
        ("a b 5\na  7\n", "3", [(1, "5"), (2, "7")]),
        ('{"Id": 5}\n{"id": "7", "x": "a,\\""}\n{}\n', "id", [(1, "5"), (2, "7"), (3, "")]),
        ("t,mote\n1,5\nt,mote\n2,7\n", "mote", [(2, "5"), (4, "7")]),
        ("t,mote\n", "mote", []),
    ],
)
def test_no_row_of_data_is_dropped(opened, content, by, expected):
    with opened(content) as file:
        assert [(line, source) for line, _, source, *_ in read_rows(file, by, IDS)] == expected


@pytest.mark.parametrize(
    ("content", "by", "message"),
    [
        ("time,node\n1,5", "mote", "has no column 'mote'"),
        ("mote,Mote\n1,5", "mote", "several columns"),
        ('1,5\n2,7,"open\n3,5', "2", "line 2: a quote opens"),
        ('[{"mote": 5}]', "mote", "is a JSON list"),
        ("1,5", "0", "numbered from 1"),
    ],
)
def test_what_is_ambiguous_is_explained(opened, content, by, message):
    with opened(content) as file, pytest.raises(InputError, match=message):
        list(read_rows(file, by, IDS))


@pytest.mark.parametrize(
    ("name", "by", "rows", "sources"),
    [
        ("intel-lab/data.txt.gz", "4", 476_518, 52),
        ("readings/ulb-library.txt", "2", 7114, 20),
        ("readings/telosb-mote3.txt", "mote-id", 4690, 1),
    ],
)
def test_real_readings(name, by, rows, sources):
    with TextFile(shared_data(name)) as file:
        found = Counter(source for _, _, source, *_ in read_rows(file, by, IDS))
    assert (found.total(), len(found)) == (rows, sources)
    assert set(found) <= set(IDS)


@pytest.mark.parametrize(
    "content",
    [
        "a 21.5 -3\nb 1200 4",
        "a 21,5 -3\n\nb\t1200  4\n",
        "a;21,5;-3\nb;1.200;4;;\n;;",
        'Site plan\nX (m),Label,Y (m),Room\nm,,m,\n21.5,a,-3,hall\n"1,200",b,4,',
        'id,x,y\n"a","21,5","\u22123"\nb,1200,4',
        "sensor east_pos north_pos\na 21.5 -3\nb 1.2e3 4",
        "```csv\nid,x,y\na,\uff12\uff11\uff0e5,-3\nb,1200,4\n```",
        '// the lab\n[["a", 21.5, -3], ["b", 1200, 4]]',
        ",mac,x,y\n0,a,21.5,-3\n1,b,1200,4",
    ],
)
def test_positions(opened, content):
    with opened(content) as file:
        assert read_positions(file) == {"a": (21.5, -3), "b": (1200, 4)}


def test_degrees_become_metres(opened):
    with opened("name,Lat,Lon\na,60,10\nb,60.001,10.002\nc,,") as file:
        assert read_positions(file) == {"a": (0, 0), "b": (111.195, 111.195), "c": None}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 1 2\na 3 4", "line 2: node 'a' is listed twice"),
        ("a 1 two\nb 3 4", "line 1: y is 'two'"),
        ("a 1 2\nb 3", "line 2: node 'b' has only one"),
        ("a 1 2\nb 3 inf", "not a number"),
        ('a,"1,200",2\nb,3,4', "could be a decimal or thousands"),
        ("id,x,y\na,1,5,2,5", "expected 3 cells and found 5"),
        ("a 1 2\nend", "line 2: expected 4 cells and found 1"),
        ("", "is empty"),
        ("id,x,y", "has no rows of id, x, y"),
    ],
)
def test_bad_positions(opened, content, message):
    with opened(content) as file, pytest.raises(InputError, match=message):
        read_positions(file)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,5", 1.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1 234.5", 1234.5),
        ("1_0", None),
        ("nan", None),
        ("1e999", None),
        ("1.2.3", None),
    ],
)
def test_numbers(text, value):
    assert parse_number(text) == value


def test_a_row_of_totals_is_no_node(opened):
    with (
        opened("id,x,y\na,1,2\nb,3,4\nTotal,4,6") as file,
        pytest.raises(InputError, match="a sum"),
    ):
        read_positions(file)


@pytest.mark.parametrize(
    ("name", "lines", "first_row", "field", "value"),
    [
        ("campbell-toa5.dat", 61, 4, "3", 13.04),
        ("hobo-logger.csv", 500, 2, "3", 18.771),
        ("uci-air-quality.csv", 9472, 1, "13", 13.6),
    ],
)
def test_real_files_of_one_logger(name, lines, first_row, field, value):
    path = shared_data(f"readings/{name}")
    with TextFile(path) as file:
        found = [text for _, text, *_ in read_rows(file, None, IDS)]
    assert found == path.read_text(encoding="utf-8-sig").splitlines()
    assert (len(found), number_in(found[first_row].encode(), field)) == (lines, value)


@pytest.mark.parametrize(
    "text", ["n,Capteur_e\u0301\n1,ga\u0302te", '{"capteur_e\u0301": "ga\u0302te"}']
)
def test_accents_match_however_they_are_encoded(opened, text):
    with opened(text) as file:
        assert [each[2] for each in read_rows(file, "capteur_é", ["gâte"])] == ["gâte"]
