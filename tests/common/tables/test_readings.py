import gzip
import io
import random
from itertools import groupby

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anyk.common.tables.header import Header
from anyk.common.tables.readings import read_rows
from anyk.common.tables.text import TextFile
from support import shared_data

IDS = [str(number) for number in range(1, 55)]
HEADER = b"mote,time,celsius\n"
ROWS = [f"5,10:{minute:02},20.{minute:02}" for minute in range(8)]
FIRST, SECOND = ("".join(row + "\n" for row in part).encode() for part in (ROWS[:4], ROWS[4:]))


class Pipe(io.RawIOBase):
    """Hands over one piece at each read."""

    def __init__(self, pieces):
        self.pieces = list(pieces)

    def readable(self):
        return True

    def readinto(self, buffer):
        piece = self.pieces.pop(0) if self.pieces else b""
        buffer[: len(piece)] = piece
        return len(piece)


class Read:
    def __init__(self, file, by):
        self.bad = []
        with file:
            self.all = list(read_rows(file, by, IDS, self.bad.append))
        self.notes = file.notes
        self.rows = [text for _, text, _, _, is_heading in self.all if not is_heading]
        self.headings = [line for line, *_, is_heading in self.all if is_heading]
        self.sources = [row[2] for row in self.all]
        self.headers = [header for header, _ in groupby(row[3] for row in self.all if not row[4])]


@pytest.fixture(params=["file", "pipe"])
def read(request, tmp_path):
    def read_bytes(data, by=None):
        if request.param == "pipe":
            return Read(TextFile("log", stream=Pipe(data.splitlines(keepends=True))), by)
        (tmp_path / "log").write_bytes(data)
        return Read(TextFile(tmp_path / "log"), by)

    return read_bytes


@pytest.mark.parametrize("by", [None, "mote", "1"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (b"\xff\n", "byte 0xFF"),
        (b"5,10:03,2\xe90.5\n", "byte 0xE9"),
        (bytes(512), "NUL bytes"),
        (bytes(512) + b"\n", "NUL bytes"),
        (b"5,10:0" + bytes(512), "NUL bytes cut off '5,10:0'"),
        (b"5,10:03,2\x000.5\n", "a NUL byte"),
    ],
    ids=range(6),
)
def test_damage_spoils_only_its_own_line(read, by, damage, cause):
    found = read(HEADER + FIRST + damage + SECOND, by)
    assert found.rows == ROWS
    (reason,) = found.bad
    assert f"log, line 6: {cause}" in reason


@pytest.mark.parametrize("rest", [b"3,20.5\n", b'":5}\n'])
def test_the_rest_of_a_zeroed_row_is_no_reading(read, rest):
    rows = FIRST if b"," in rest else b'{"t":1}\n'
    found = read(rows + bytes(512) + rest + rows)
    assert found.rows == rows.decode().split() * 2
    assert "is a cut row" in found.bad[-1]


@pytest.mark.parametrize(
    "noise", [b"\xff", b"\xff\xfe", b"\0", b"\0\x01\x02\xf8", b"met\xe9r", b"\xce\xc2\xb6\xc8"]
)
@pytest.mark.parametrize("before", [b"", b"meter starting\n", "1 °C\n".encode()])
def test_noise_never_turns_utf8_into_a_code_page(read, before, noise):
    good = [f"{n} °C Küche" for n in range(3)] + ["4 °C", "温度"]
    found = read(before + noise + b"\n" + "\n".join(good).encode() + b"\n\xfe\n")
    assert found.rows[-5:] == good
    assert "0xFE" in found.bad[-1]


@pytest.mark.parametrize(
    ("content", "by", "cause"),
    [
        (HEADER + FIRST + b"5,10:0", "mote", "2 of 3 cells"),
        (HEADER + FIRST + b"5", None, "1 of 3 cells"),
        (HEADER + b"5,10", "mote", "2 of 3 cells"),
        (FIRST + b"5,10:04,20.", None, "the middle of a number"),
        (b"1 5 2.5\n2 5 2.5\n3 5", "2", "2 of 3 cells"),
        (b"hall,21,50\nroof,22,50\nro", None, "1 of 3 cells"),
        (b'"10:00",5,"a"\n"10:01",5,"b', None, "a quote opens"),
        (b'{"id": 5}\n{"id": 5, "t": 2', "id", "not whole JSON"),
        (b'{"id": 5}\n{"id', None, "not whole JSON"),
    ],
    ids=range(9),
)
def test_a_half_written_last_row_is_named(read, content, by, cause):
    found, (*whole, cut) = read(content, by), content.decode().split("\n")
    assert found.rows == [row for row in whole if not row.startswith("mote")]
    (reason,) = found.bad
    assert f"line {len(whole) + 1}: {cut!r} is a cut row" in reason
    assert cause in reason


@pytest.mark.parametrize(
    "content",
    [
        FIRST + b"5,10:04,20.04",
        FIRST + b"5,10:04,",
        FIRST + b"End of log",
        b"1,2,3\n1,2\n1,2,3\n1,2",
        b"1 5 2.5 3\n2 5  3",
        b"the door is open\nthe door is shut\nthe door is open\nall quiet",
        b"12:00 door is open\n12:05 shut",
        b'1,"one\ntwo",3\n2,"three\nfour"',
        b'{"t": 1, "u": 2}\n{"t": 1}',
        b"21.5",
    ],
    ids=range(10),
)
def test_a_whole_last_row_needs_no_line_end(read, content):
    found = read(content)
    assert (found.rows, found.bad) == (content.decode().split("\n"), [])


def test_a_last_cell_that_may_be_cut_is_kept_with_a_note(read):
    found = read(FIRST + b"5,10:04,2")
    assert found.rows[-1] == "5,10:04,2"
    assert "line 5 has no line end" in found.notes[0]


def test_a_row_of_totals_is_pointed_out_and_given_to_no_source(read, request):
    found = read(b"10:00,2,20\n10:01,3,21\nTotal,5,41\n", "2")
    assert "looks like a sum" in found.notes[0]
    # A pipe cannot hold a row back to see whether it is the last.
    if request.node.callspec.params["read"] != "pipe":
        assert found.rows == ["10:00,2,20", "10:01,3,21"]
        assert found.notes[1].endswith("line 3.")
    assert len(read(b"min,2,20\nmean,2,21\n", "2").rows) == 2


@pytest.mark.parametrize("quote", ["", '"'])
def test_an_open_quote_does_not_swallow_the_next_rows(read, quote):
    rows = [f"{quote}10:0{n}{quote},5,{quote}ok{quote}" for n in range(4)]
    found = read("\n".join([*rows[:2], '"10:0', *rows[2:], ""]).encode(), "2")
    assert found.rows == rows
    (reason,) = found.bad
    assert reason.endswith("line 3: a quote opens and never closes")


def test_a_cut_gzip_file_costs_only_its_tail(tmp_path):
    numbers = random.Random(1)
    rows = [f"5,{numbers.random()}" for _ in range(2000)]
    packed = gzip.compress("\n".join(rows).encode())
    (tmp_path / "log.gz").write_bytes(packed[: len(packed) // 2])
    found = Read(TextFile(tmp_path / "log.gz"), "1")
    assert len(found.rows) > 950
    assert found.rows == rows[: len(found.rows)]
    (reason,) = found.bad
    assert f"line {len(found.rows) + 1}: this cut-off gzip" in reason


def test_an_endless_line_is_skipped(tmp_path):
    (tmp_path / "log").write_bytes(FIRST + b"x" * 7_000_000 + b"\n" + SECOND)
    found = Read(TextFile(tmp_path / "log"), None)
    assert (found.rows, found.all[-1][0], len(found.bad)) == (ROWS, 9, 1)


JOINED = (
    HEADER + FIRST + "\ufeffLogger 2\ncelsius;time;mote\n°C;;\n3,5;11:00;7\n4;11:01;7\n".encode()
)


@pytest.mark.parametrize("by", [None, "mote"])
def test_joined_files_are_read_by_their_own_headers(read, by):
    found = read(JOINED, by)
    assert [row for row in found.rows if row[0].isdigit()][4:] == ["3,5;11:00;7", "4;11:01;7"]
    assert found.headers[0] == Header(("mote", "time", "celsius"), (), ",")
    assert found.headers[-1] == Header(("celsius", "time", "mote"), ("°C", "", ""), ";", True)
    assert found.sources == ([*"555577"] if by else [""] * 10)
    assert not found.bad


def test_without_by_headings_are_kept_marked_and_announced(tmp_path):
    (tmp_path / "log").write_bytes(JOINED)
    found = Read(TextFile(tmp_path / "log"), None)
    assert found.headings == [1, 6, 7, 8]
    assert "took line 1 for a header" in found.notes[0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("mote,time,celsius", "7,9,20"),
        ("celsius,time,mote", "20,9,7"),
        ("\ufeffrh,t,mote", "20,9,7"),
    ],
)
def test_a_header_right_behind_a_row_is_parted_from_it(read, header, row):
    found = read(HEADER + FIRST.rstrip() + f"{header}\n{row}\n".encode(), "mote")
    assert (found.rows, found.sources, found.bad) == ([*ROWS[:4], row], [*"55557"], [])


@pytest.mark.parametrize("by", [None, "mote"])
@pytest.mark.parametrize("above", [b"time,celsius,mote\n", b"Name,Roof\nSerial,12345\n"])
def test_the_nearest_header_counts(read, by, above):
    found = read(above + HEADER + FIRST, by)
    assert found.headers[-1] == Header(("mote", "time", "celsius"), (), ",")


def test_a_first_row_without_values_is_no_row_of_units(read):
    found = read(b"room,celsius\nhall,NaN\nroof,21\n")
    assert (found.rows, found.headers[-1].units) == (["hall,NaN", "roof,21"], ())


@pytest.mark.parametrize(
    ("by", "header", "cause"),
    [("mote", b"celsius,time,rh\n", "no column 'mote'"), ("1", b"celsius,time,mote\n", "moves")],
)
def test_rows_whose_ids_went_elsewhere_are_not_given_to_another_source(read, by, header, cause):
    found = read(HEADER + FIRST + header + b"20,11:00,7\n" + HEADER + SECOND, by)
    assert found.rows == ROWS
    (reason,) = found.bad
    assert "line 7: the header in line 6" in reason
    assert cause in reason


@pytest.mark.parametrize("by", [None, "mote"])
@pytest.mark.parametrize("remark", ["mote 7 restarted", "NaN,NaN,NaN", "sensor,not,found"])
def test_a_loggers_complaint_is_no_header(read, by, remark):
    found = read(HEADER + FIRST + f"{remark}\n".encode() + SECOND, by)
    assert found.rows == [*ROWS[:4], remark, *ROWS[4:]]
    assert len(found.headers) == 1


@pytest.mark.parametrize("by", [None, "mote"])
@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n \n"])
def test_an_empty_file_is_called_so(read, by, content):
    found = read(content, by)
    assert found.all == []
    assert found.notes[0].endswith("log is empty.")


@pytest.mark.parametrize("by", [None, "mote"])
def test_no_row_of_a_pipe_waits_for_the_next(by):
    pipe = Pipe([HEADER, b'5,"open\n', *FIRST.splitlines(keepends=True)])
    rows = read_rows(TextFile("log", stream=pipe), by, IDS, [].append)
    assert len(pipe.pieces) == 6
    assert [len(pipe.pieces) for row in rows if row[1] in ROWS] == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("name", "by", "headings", "width", "third", "separator", "has_commas"),
    [
        ("readings/campbell-toa5.dat", "record", 4, 24, ("Batt_Min", "Volts"), ",", False),
        ("readings/hobo-logger.csv", "1", 2, 9, ("Temp, °C ",), ",", False),
        ("readings/telosb-mote3.txt", "mote-id", 1, 5, ("Humidity",), "\t", False),
        ("readings/uci-air-quality.csv", "CO(GT)", 1, 15, ("CO(GT)",), ";", True),
        ("readings/ulb-library.txt", "2", 0, 0, (), " ", True),
        ("intel-lab/data.txt.gz", "4", 0, 0, (), " ", False),
    ],
)
def test_headers_of_real_files(name, by, headings, width, third, separator, has_commas):
    lines, table = (Read(TextFile(shared_data(name)), each) for each in (None, by))
    (header,) = lines.headers
    assert table.headers == [header]
    assert len({id(row[3]) for row in lines.all}) == 1
    assert lines.headings == list(range(1, headings + 1))
    assert len(header.names) == width
    assert tuple(cell[:9] for cell in header.names[2:3] + header.units[2:3]) == third
    assert (header.separator, header.has_decimal_commas) == (separator, has_commas)


PIECES = [HEADER, FIRST, *b'5 7 , ; " { } # . mote time x \xff \xb0 \0 \xef\xbb\xbf'.split()]
PIECES += [b"\n", b"\n", b"\n", b" ", b"\t", b"\x0b", b"\r", bytes(9)]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=30), st.sampled_from([None, "mote", "1"]))
def test_whatever_follows_a_pipe_goes_on(pieces, by):
    found = Read(TextFile("log", stream=Pipe([HEADER, FIRST, *pieces])), by)
    assert found.rows[:4] == ROWS[:4]
    assert [row[0] for row in found.all] == sorted(row[0] for row in found.all)
    assert all(b"\0" not in text.encode() for text in found.rows)
