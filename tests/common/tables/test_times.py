"""The times that rows and payloads give, against the instants that they were written from."""

import os
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from anyk.common.errors import InputError
from anyk.common.tables.moments import microseconds
from anyk.common.tables.readings import read_rows
from anyk.common.tables.text import TextFile, refuse
from anyk.common.tables.times import timeline
from anyk.common.tables.times.columns import TimeSetting
from anyk.common.tables.times.payloads import PayloadTimes

ROME = ZoneInfo("Europe/Rome")


def us(text):
    return microseconds(datetime.fromisoformat(text))


def moments(start, count, **step):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [first + n * timedelta(**step) for n in range(count)]


def written(times, form="%Y-%m-%d %H:%M:%S", zone=UTC):
    return [f"{each.astimezone(zone):{form}},21.5" for each in times]


def instants(times):
    return list(map(microseconds, times))


def times_in(file, setting, by=None, on_bad=refuse):
    rows = read_rows(file, by, ["1", "2"], on_bad, stores_headings=False)
    return (time_us for _, time_us in timeline.Timeline(file, setting, on_bad).rows(rows))


@pytest.fixture
def read(tmp_path):
    def times(lines, *setting, **options):
        (tmp_path / "log").write_text("".join(f"{line}\n" for line in lines))
        with TextFile(tmp_path / "log") as file:
            return list(times_in(file, TimeSetting(*setting or ["1"]), **options))

    return times


@pytest.fixture
def pipe(monkeypatch):
    """Writes lines to a pipe that stays open, and gives the times of its rows as they come."""
    monkeypatch.setattr(timeline, "HELD_S", 0.02)
    outlet, inlet = os.pipe()
    with TextFile(f"/dev/fd/{outlet}") as file:
        yield file, lambda lines: os.write(inlet, "".join(f"{x}\n" for x in lines).encode())
    os.close(outlet)
    os.close(inlet)


SPELLINGS = {
    "2024-03-25 18:30": [
        *("2024-03-25T18:30", "2024-03-25t18:30:00z", "2024-03-25T20:30:00+02:00"),
        *("2024-03-25 13:30:00 -0500", "2024-03-25T19:30+01", "2024-03-25 18:30:00 UTC"),
        *("2024-03-25 19:30:00 CET", "2024-03-25 20:30:00 GMT+2", "2024/3/25 18:30"),
        *("25.03.2024 18.30.00", "25/03/2024, 18:30", "3/25/24 6:30 PM", "3/25/2024 06:30:00p.m."),
        *("25 March 2024 18:30", "25-Mar-24 18:30", "Mar 25th, 2024 at 6:30 pm", "18:30 25.3.2024"),
        *("Mon, 25 Mar 2024 19:30:00 +0100", "Mon, 25 Mar 2024 14:30:00 EDT", "2024:03:25 18:30"),
        *("Mon Mar 25 18:30:00 UTC 2024", "[25/Mar/2024:11:30:00 -0700]", "2024-03-25_18-30-00"),
        *("20240325T183000Z", "20240325183000", "202403251830", "20240325 1830", "1711391400"),
        *("1711391400000", "1711391400000000", "1711391400000000000", "1.7113914e+09"),
        *("2024-03-25T19:30:00+01:00[Europe/Rome]", "2024-03-25 19:30:00 +0100 CET"),
    ],
    "2024-03-25 18:30:00.123456": [
        *("2024-03-25 18:30:00.123456789123", "25.03.2024 18:30:00,123456", "1711391400.123456"),
        *("1711391400123.456", "1711391400123456999", "1711391400,1234567"),
    ],
    "2024-03-25 00:00": ["2024-03-25", "20240325", "2024-03-24 24:00:00", "3/25/2024 12:00 AM"],
    "2024-03-25 12:00": ["3/25/2024 12:00 PM", "25 Mar 2024 12pm"],
    "1999-12-31 00:00": ["31/12/99"],
}


@pytest.mark.parametrize("expected", SPELLINGS)
def test_the_usual_spellings(read, expected):
    found = {}
    for text in SPELLINGS[expected]:
        found[text] = read(["time;celsius", f"{text};21", f"{text};22"], "time")
    assert found == {text: [us(expected)] * 2 for text in found}


@pytest.mark.parametrize(
    "text",
    [
        *("", "21.5", "123456789", "18:30:00", "2024-02-30 10:00:00", "2024-03-25 24:00:01"),
        *("2024-03-25 18:61:00", "2024-03-25 18:30:00 IST", "2024-03-25 18:30:00x", "nan"),
        *("1.71139E+12", "0000-00-00 00:00:00", "2024-03-25 13:00 AM", "9" * 5000, "1e99"),
    ],
    ids=lambda text: text[:30],
)
def test_a_row_without_a_time_is_a_bad_row(read, text):
    good, faults = "2024-03-25 18:30:00,1", []
    times = read([good, good, f"{text},2", good], on_bad=faults.append)
    assert times == [us("2024-03-25 18:30")] * 3
    (fault,) = faults
    assert "line 3" in fault
    assert text[:20] in fault


@pytest.mark.parametrize(
    ("row", "columns", "time_format"),
    [
        ("03/04/2024 12:00,1", "1", "dmy"),
        ("04/03/2024 12:00,1", "1", "mdy"),
        ("24/04/03 12:00,1", "1", "ymd"),
        ("2024,94,12,1", "1,2,3", "%Y %j %H"),
        ("45385.5,1", "1", "excel"),
        ("1712145600000,1", "1", "unix_ms"),
        ('{"a": {"at": 1712145600000000001}}', "a.at", None),
        ('{"Day": "2024-04-03", "clock": "12:00"}', "day,clock", None),
    ],
)
def test_formats_and_keys(read, row, columns, time_format):
    assert read([row], columns, UTC, time_format) == [us("2024-04-03 12:00")]


@pytest.mark.parametrize(
    "setting", [("0",), ("1,",), ("",), ("1", UTC, "%H:%M"), ("1", UTC, "%Q"), ("1", UTC, "iso")]
)
def test_a_setting_that_cannot_work_is_refused(setting):
    with pytest.raises(InputError):
        TimeSetting(*setting)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%y.%m.%d", "%d.%m.%y", "%m-%d-%y"])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("start", ["2011-04-08 20:00", "2004-04-04 20:00"])
def test_rows_that_pass_midnight_show_the_order_of_their_dates(read, form, direction, start):
    times = moments(start, 9, hours=1)[::direction]
    assert read(written(times, f"{form} %H:%M")) == instants(times)


def test_daily_rows_need_a_date_that_only_one_order_has_or_to_be_sorted(read):
    days = moments("2024-03-01", 13, days=1)
    assert read(written(days, "%d/%m/%Y")) == instants(days)
    sparse = [*days[2:10:3], *moments("2024-04-02", 3, days=3)]
    assert read(written(sparse, "%m/%d/%Y")) == instants(sparse)
    assert read(["Date (dd/mm/yyyy),t", *written(days[:2], "%d/%m/%Y")]) == instants(days[:2])
    choices = "line 1: '01/03/2024' .* --time-format dmy for 1 March 2024 or mdy for 3 January 2024"
    with pytest.raises(InputError, match=choices):
        read(written(days[:12], "%d/%m/%Y"))
    with pytest.raises(InputError, match="line 2: '03/25/2024' is no date in this file's order"):
        read(["25/03/2024,1", "03/25/2024,1"])


@pytest.mark.parametrize("minutes", [0.5, 10, 30, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_an_hour_that_comes_twice_is_settled_by_the_rows(read, minutes, direction):
    times = moments("2024-10-25 22:00", int(72 * 60 / minutes), minutes=minutes)[::direction]
    assert read(written(times, zone=ROME), "1", ROME) == instants(times)


def test_each_source_has_its_own_repeated_hour(read):
    times = moments("2024-10-26 23:00", 12, minutes=20)
    rows = [f"{row},{mote}" for row in written(times, zone=ROME) for mote in (1, 2)]
    assert read(rows, "1", ROME, by="3") == sorted(instants(times) * 2)
    assert read(rows[::2] + rows[1::2], "1", ROME, by="3") == instants(times) * 2


def test_a_file_may_end_or_begin_in_the_repeated_hour(read):
    times = moments("2024-10-26 23:00", 24, minutes=10)
    for part in times[:9], times[:15], times[9:], times[15:]:
        assert read(written(part, zone=ROME), "1", ROME) == instants(part)


@pytest.mark.parametrize(
    ("day", "cause"), [("2024-10-27", "comes twice"), ("2024-03-31", "does not exist")]
)
def test_a_logger_that_ignores_the_clock_change_gets_a_message(read, day, cause):
    rows = written(moments(f"{day} 01:00", 9, minutes=20))
    with pytest.raises(InputError, match=f"line 4: '{day} 02:00:00' {cause} .* --timezone"):
        read(rows, "1", ROME)


@pytest.mark.parametrize("name", ["2", "Date Time", "date time, gmt+02:00"])
def test_a_header_names_the_column_and_its_zone(read, name):
    lines = ['"Plot Title: 17"', '"#","Date Time, GMT+02:00","Temp, °C"']
    lines += ["0,21.04.08 23:30:00,18.6", "1,21.04.08 23:45:00,18.7", "2,21.04.09 00:00:00,18.9"]
    assert read(lines, name, ZoneInfo("Asia/Tokyo")) == instants(
        moments("2021-04-08 21:30", 3, minutes=15)
    )


def test_joined_files_have_their_own_columns_and_zones(read):
    lines = ["time,note", '2024-03-25 10:00:00,"two', 'lines"', "2024-03-25 11:00:00,a", ",,"]
    lines += ["# moved", "celsius;time (UTC+1)", "21;2024-03-25 13:00:00", "22;2024-03-25 14:00:00"]
    assert read(lines, "time") == instants(moments("2024-03-25 10:00", 4, hours=1))


def test_no_part_of_a_time_is_silently_left_out(read):
    for suffix, hour in ("PM", 18), ("+0100", 5):
        rows = [f"2024-03-25 06:30:00 {suffix} 21.5"] * 3
        assert read(rows, "1,2") == [us(f"2024-03-25 {hour:02}:30")] * 3
    with pytest.raises(InputError, match=r"only a date.* --time 1,2"):
        read(["2024-03-25 06:30:00 21.5"])
    with pytest.raises(InputError, match="no column 'when': its header has 'time', 'celsius'"):
        read(["time,celsius", "2024-03-25,21.5"], "when", on_bad=print)


def test_a_pipe_does_not_wait_out_the_repeated_hour(pipe):
    file, write = pipe
    found = times_in(file, TimeSetting("1", ROME))
    for each in moments("2024-10-26 23:00", 12, minutes=20):
        write(written([each], zone=ROME))
        assert next(found) == microseconds(each)


def test_a_silent_pipe_with_a_doubtful_date_gets_a_message(pipe):
    file, write = pipe
    write(["03/04/2004 10:00,21.5", ""])
    with pytest.raises(InputError, match="--time-format dmy"):
        next(times_in(file, TimeSetting("1")))


def test_a_pipe_may_show_the_order_by_having_todays_date(pipe):
    file, write = pipe
    now = datetime.now(UTC).replace(microsecond=0)
    write(written([now], "%y/%m/%d %H:%M:%S"))
    assert next(times_in(file, TimeSetting("1"))) == microseconds(now)


def test_a_payload_has_its_time_or_a_cause():
    arrival_us = us("2024-10-27 01:31")
    by_key, by_number = (PayloadTimes(TimeSetting(each, ROME)) for each in ("at", "2"))
    assert by_key.time_us(b'{"at": "2024-10-27T02:30:00"}', arrival_us) == us("2024-10-27 01:30")
    assert by_number.time_us(b"21.5;25/03/2024 10:00\n", arrival_us) == us("2024-03-25 09:00")
    for payload, cause in {
        b"\xff\x00": "not JSON",
        b'{"at": true}': "no time under the key",
        b'{"at": "03/04/2024"}': "time_format",
        b'{"at": "2023-10-29 02:30"}': "skip or repeat",
        b'{"at":' * 20_000: "not a whole JSON",
        b" " * 300_000: "over 262,144 bytes",
    }.items():
        with pytest.raises(ValueError, match=re.escape(cause)):
            by_key.time_us(payload, arrival_us)
