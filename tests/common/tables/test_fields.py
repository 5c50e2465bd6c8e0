import pytest

from anyk.common.tables.fields import number_in


@pytest.mark.parametrize(
    ("reading", "field", "number"),
    [
        ("21.5", "1", 21.5),
        ("21,5", "1", 21.5),
        ("7,21.5,40", "2", 21.5),
        ("7, 21.5, 40", "2", 21.5),
        ('7,"21,5",40', "2", 21.5),
        ("7;21,5;40,25", "2", 21.5),
        ("7 21,5 40,25", "3", 40.25),
        ("7\t\t-1e3", "3", -1000),
        ("2004-02-28 00:59:16.02,7,19.9", "3", 19.9),
        ("   7   21.5   40", "3", 40),
        ("\ufeff7 21.5\r\n", "1", 7),
        ('{"t": 21.5}', "t", 21.5),
        ('{"T": "21,5"}', "t", 21.5),
        ('{"t": 0}', "t", 0),
        ('{"air": {"t": [1, 2.5]}}', "air.t.2", 2.5),
        ('{"pm2.5": 12}', "pm2.5", 12),
        ('{"2": 5}', "2", 5),
        ("[4, 5]", "2", 5),
        ("7,21.5", "3", None),
        ("7,,40", "2", None),
        ("7,NaN", "2", None),
        ("7,inf", "2", None),
        ("7,1e999", "2", None),
        ("7,21.5", "celsius", None),
        ('{"t": NaN}', "t", None),
        ('{"t": 1e999}', "t", None),
        ('{"t": true}', "t", None),
        ('{"t": null}', "t", None),
        ('{"t": {"c": 1}}', "t", None),
        pytest.param('{"t": ' + "9" * 400 + "}", "t", None, id="huge"),
        pytest.param("[" * 100_000, "1", None, id="deep"),
    ],
)
def test_the_number_in_a_reading(reading, field, number):
    assert number_in(reading.encode(), field) == number


def test_a_wide_gap_among_single_spaces_is_not_guessed_at():
    row = b"28 23.35 35.4  2.72"
    assert [number_in(row, column) for column in "345"] == [35.4, None, None]
    assert [number_in(row, column, "space") for column in "345"] == [35.4, None, 2.72]
    assert [number_in(row, column, "blanks") for column in "345"] == [35.4, 2.72, None]


def test_bytes_that_are_no_text_do_not_hide_a_number():
    assert number_in(b"\xb0C;21,5", "2") == 21.5
