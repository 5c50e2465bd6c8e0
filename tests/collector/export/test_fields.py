import subprocess
import sys

import pytest

from anyk.collector.export.fields import fields_of, units_of
from anyk.common.data.headers import packed
from anyk.common.data.packets import Reading
from anyk.common.tables.header import Header

AB, SPACED = Header(("a", "b"), (), ","), Header(separator=" ")
GERMAN = Header(("a", "b"), (), ";", True)


def reading(data, header=None, is_heading=False):
    data = data.encode() if isinstance(data, str) else data
    return Reading("1", 0, 0, 0, None, data, packed(header or Header(), is_heading))


def numbered(*values):
    return {str(number): value for number, value in enumerate(values, 1)}


@pytest.mark.parametrize(
    ("data", "header", "fields"),
    [
        ("21.5", None, {"value": 21.5}),
        ("21,5\n", None, {"value": 21.5}),
        ("21.125", None, {"value": 21.125}),
        ("1,234", None, {"value": "1,234"}),
        ("ON", None, {"value": "ON"}),
        ("true", None, {"value": True}),
        ("", None, {"value": None}),
        ("the door, again", None, {"value": "the door, again"}),
        ("7,21.5,x", None, numbered(7, 21.5, "x")),
        ("7;21,5;1,234", None, numbered(7, 21.5, 1.234)),
        (b"\xff\x00", None, {"base64": "/wA="}),
        (b"\x01\x02", None, {"base64": "AQI="}),
        ("007,9007199254740993", AB, {"a": "007", "b": 2**53 + 1}),
        ("+4915112345678,+021.5", AB, {"a": "+4915112345678", "b": 21.5}),
        ('"NAN",', AB, {"a": None, "b": None}),
        ('"x, ""y""","1,234.5"', AB, {"a": 'x, "y"', "b": 1234.5}),
        ("1", AB, {"a": 1, "b": None}),
        ("1,2,3,,", AB, {"a": 1, "b": 2, "3": 3}),
        ("battery low", AB, {"remark": "battery low"}),
        ("# moved 2 m, to the wall", AB, {"remark": "# moved 2 m, to the wall"}),
        ("1,234;1.234,5;;,,", GERMAN, {"a": 1.234, "b": 1234.5}),
        ("192.168.100.200;18.00.00", GERMAN, {"a": "192.168.100.200", "b": "18.00.00"}),
        ("1,2,3,4", Header(("t", "t", "", "t_2"), (), ","), {"t": 1, "t_3": 2, "3": 3, "t_2": 4}),
        ("21,5", Header(("t",), (), "", True), {"t": 21.5}),
        ("3 28 23.35 35.4  2.72", SPACED, numbered(3, 28, 23.35, 35.4, None, 2.72)),
        ("2004-02-28 00:59  7.5  40", SPACED, numbered("2004-02-28", "00:59", 7.5, 40)),
        ('{"a": {"t": [1, 2.5]}, "id": "7"}', None, {"a.t.1": 1, "a.t.2": 2.5, "id": "7"}),
        ('{"t": NaN, "on": false, "x": {}}', None, {"t": None, "on": False, "x": None}),
        ('{"a.b": 1, "a": {"b": "\\ud800"}}', None, {"a.b": 1, "a.b_2": "\\ud800"}),
        ("[4, 5]", None, numbered(4, 5)),
    ],
)
def test_a_readings_fields(data, header, fields):
    # As text, since 1 == 1.0 == True.
    assert repr(fields_of(reading(data, header))) == repr(fields)


def test_a_heading_has_no_fields():
    assert fields_of(reading("a,b", AB, is_heading=True)) == {}


def test_units_come_from_their_row_or_from_the_names():
    stated = {
        "Temp, °C (LGR S/N: 2, SEN S/N: 2)": "°C",
        "RH, % (LGR S/N: 2)": "%",
        "celsius (°C)": "°C",
        "wind(m/s)": "m/s",
        "p (hPa)": "hPa",
        "depth [fathom]": "fathom",
    }
    others = "CO(GT)", "Date Time, GMT+02:00", "Stopped (LGR S/N: 2)", "t (outside)", "x[1]"
    assert units_of(reading("", Header((*stated, *others), (), ";"))) == stated
    assert units_of(reading("", Header(("t", "t", "n"), ("K", "F", ""), ","))) == {
        "t": "K",
        "t_2": "F",
    }


def test_it_loads_neither_numpy_nor_pyarrow():
    code = "import sys, anyk.collector.export.fields; print({'numpy', 'pyarrow'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"set()\n"
