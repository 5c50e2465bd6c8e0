import base64
import contextlib
import json
import tracemalloc
from random import Random

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from anyk.common import limits
from anyk.common.codes.segments import codec, compress, decompress
from anyk.common.codes.segments.integers import read_integers, write_integers
from anyk.common.codes.segments.pieces import PIECE_BYTES, write_piece
from anyk.common.codes.segments.streams import Reader, Writer
from anyk.common.codes.segments.texts import write_texts
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.errors import DamagedError
from bench.segments import arriving, intel_motes, mqtt, timeless
from support import shared_data

EARLIEST_US, LATEST_US = -62_135_596_800_000_000, 253_402_300_799_999_999

numerals = st.from_regex(
    rb"[-+]?([019]{1,3}|[019]{17,21}|[0-9]{1,2}:[056]0:[056]9)([.,]([05]{0,3}|[09]{15,19}))?",
    fullmatch=True,
)
fields = numerals | st.sampled_from([b"", b"NAN", b"1e-5", b"%b%", b"2024-02-29", b"00ff00ff0a"])
tables = st.builds(
    lambda rows, separator: [separator.join(row) for row in rows],
    st.lists(st.lists(fields, max_size=4), max_size=25),
    st.sampled_from([b",", b";", b" ", b"\t", b"|", b'","', b"\n"]),
)
values = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
objects = st.dictionaries(
    st.sampled_from(["t", "pm25", '"']), values | st.lists(values, max_size=3)
)
payloads = st.one_of(
    tables,
    st.lists(numerals, max_size=40),
    st.lists(objects.map(lambda each: json.dumps(each).encode()), max_size=25),
    st.lists(st.binary(), max_size=25),
)


@st.composite
def batches(draw):
    data = draw(payloads) * draw(st.sampled_from([1, 3]))
    size = {"min_size": len(data), "max_size": len(data)}
    times_us = draw(st.lists(st.integers(EARLIEST_US, LATEST_US), **size))
    topics = st.lists(st.sampled_from(["", "a", draw(st.text())]), **size)
    return Samples(data, times_us, draw(st.just([]) | topics))


def bytes_each(samples):
    return len(compress(timeless(samples))) / len(samples)


@given(batches())
def test_any_readings_come_back_and_columns_need_no_fallback(samples):
    assert codec._in_columns(samples)
    assert decompress(data := compress(samples)) == samples
    assert len(data) <= 1 + len(samples.pack())


@given(st.lists(st.integers(-2 * 10**18, 2 * 10**18) | st.sampled_from([-2 * 10**18, 2 * 10**18])))
def test_any_integers_come_back(numbers):
    write_integers(out := Writer(), numbers)
    assert read_integers(Reader(out.finish()), len(numbers)) == numbers


@given(batches(), st.randoms(use_true_random=True))
def test_a_changed_encoding_decodes_or_is_refused(samples, rng):
    def changed(data):
        at = rng.randrange(len(data))
        return data[:at] + rng.randbytes(rng.randrange(3)) + data[at + rng.randrange(3) :]

    data = codec._in_columns(samples)
    body = zstandard.decompress(zstandard.FRAME_HEADER + data[1:])
    for _ in range(20):
        for each in (changed(data), b"\1" + zstandard.compress(changed(body))[4:]):
            with contextlib.suppress(DamagedError):
                decompress(each)
    for each in (data[: rng.randrange(len(data))], data + b"\0", b"\2" + data[1:]):
        with pytest.raises(DamagedError):
            decompress(each)


def test_columns_that_do_not_come_back_are_not_used(monkeypatch):
    monkeypatch.setattr(codec, "write_piece", lambda out, piece: write_piece(out, piece[1:]))
    assert compress(samples := mqtt(100)) == b"\0" + samples.pack()


@pytest.mark.parametrize(
    "samples",
    [
        arriving([b""] * (limits.UNPACKED_BYTES // 20)),
        arriving([b"1", bytes(PIECE_BYTES)]),
        arriving([b"-0" * 100_000, b"-abcdefab" * 20_000 + b"z"]),
        arriving([b"%d.5" % at for at in range(12_000)], [str(at) for at in range(12_000)]),
        mqtt(6000),
    ],
    ids=["most readings", "long reading", "many tokens", "many topics", "several pieces"],
)
def test_large_segments_come_back(samples):
    assert decompress(compress(samples)) == samples


@pytest.mark.parametrize(
    "samples",
    [Samples([b"1"]), Samples([b"1"], [LATEST_US + 1]), arriving([bytes(limits.UNPACKED_BYTES)])],
)
def test_what_could_not_be_read_back_is_not_compressed(samples):
    with pytest.raises(ValueError, match="segment"):
        compress(samples)


def claim(pieces=1, count=1, template=b"0", token=b"x", time_us=0):
    out = Writer()
    out.counts(pieces, 0)
    for _ in range(pieces):
        out.counts(count, 1, 1)
        write_texts(out, [template])
        write_integers(out, [0] * template.count(b"0"))
        write_integers(out, [0] * min(count, 2))
        out.counts(0)
        write_integers(out, [time_us] * min(count, 2))
        out.counts(1, len(token))
        out.head += token
    return b"\1" + out.finish()


def plain(*columns):
    return b"\0" + zstandard.compress(encode(columns))


@pytest.mark.parametrize(
    "make",
    [
        lambda: claim(count=2**40),
        lambda: claim(count=10_000, token=bytes(10_000)),
        lambda: claim(count=10_000, template=b"0" * 10_000, token=b""),
        lambda: claim(count=10_000, template=b"0" + bytes(10_000)),
        lambda: claim(pieces=17, count=250, token=bytes(1000)),
        lambda: claim(pieces=1000),
        lambda: plain([0], [], [bytes(5 * limits.MIB)]),
        lambda: plain([0] * 10**6, [], [b""] * 10**6),
        lambda: plain([0] * 1000, [], [bytes(4180)] * 1000),
    ],
)
def test_a_small_segment_cannot_decompress_to_a_huge_one(make):
    data = make()
    tracemalloc.start()
    try:
        with pytest.raises(DamagedError, match=r"too large|length <="):
            decompress(data)
        assert tracemalloc.get_traced_memory()[1] < 2.5 * limits.UNPACKED_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("edge", "step"), [(EARLIEST_US, -1), (LATEST_US, 1)])
def test_times_out_of_range_are_refused(edge, step):
    for make in (lambda at: claim(time_us=at), lambda at: plain([at], [], [b"x"])):
        assert decompress(make(edge)) == Samples([b"x"], [edge])
        with pytest.raises(DamagedError, match="time"):
            decompress(make(edge + step))


def example():
    """Segments that use both methods, and all forms of column and series."""
    data, topics, times_us = [], [], []
    for at in range(40):
        level = b"%d" % (at * at) if at % 9 else b"null"
        data += [
            b"2024-02-29 9:%02d:07.5;%+d,25;%03d" % (at, 9 - at, 7 ** (at * at % 7 * 3)),
            b'{"level":%b,"t":%a,"door":"%c"}' % (level, at / 8 - 2, 97 + at % 2),
            bytes([128 + at, 255, 200 + at * at % 7, 254]),
        ]
        topics += ["table", "json", "étable"]
        times_us += [(at + at // 5) * 10**7 + at**3 % 97, at * 10**9, -at]
    samples = Samples(data, times_us, topics)
    return [samples, Samples(data[2::3], times_us[::3]), samples[:1]]


# Never regenerate these: meshes hold segments like them.
FROZEN = [
    "AWC5Bc0TAEaoizjg3nRkoMA7Iybzgm221ycyw0TuEgGjCsBybCTtvj7aYeHLY/wQYyDGWQOCkph6mj4BY8LfdRs7yX8A"
    "ewBvAJkIr3kIt1kIszkIsxkIt/kHr9kHJ3MPXjMPbvMOZrMOZnPO2Tt7J8OJ24yD13zEyXyD12yD21yD2UyD2TyD22zE"
    "ay7iZH7iyTNZgkETU+LkmagpcfJM4E/4A5oyZ++UOHsnw3m7c/cH9JWgVl0qwRaUH9BXgt5ug5uLeOkOiAq34XaXt3Hd"
    "N9cVu4srx3AGV1D3AtyLC1Do/jI4NkDfUnfvANbD11jjult3LXYTu3OCYnfuCLoDBrzIkLe7O+HmuryN2VyF2UyF2zyF"
    "1yyFkzkKrxkKt/kJs9kJs7kJt5kJr3kJJ7MSXnMSbjMSZvMRZrMRbnMRXjMSJwNF/kh/Iv8hfyH/IH8g/x9/H/8efx7/"
    "HX8d/xx/HP+j/42/jX+NP43/jL/Rv+ivOpo6SnR06KiMozGOwjj64qiLo0JH/1/9GWTNp09Myy5vmz7TLDHvFbi3vP22"
    "0NS3G0B3u8sLBLrKvbnb3VH27RsqlBMakhFyKOinh+toQ2P8dLgkRFlWVIAoMCY+EpEQEI/ip8RX06JqLKpp8VPj/6/9"
    "f8GrqsdD6N7lVZPi/3/KVtpQ4f9fw6hWhnDw/9+Q1cZ1MqUTO/vg0BphK/K2Hoy4EeRlVxhMFw4Zv3TJbCdEKBiGdBwK"
    "3Zj8l/yV/JP8kfyP/I38Ax8g4HBMcvoRKgaaSK00ntWfq2IJRUAn3Ifl03TgH1EPplN77h9kj6ZcLCrPzU/pWcYiuDCu"
    "i8lojwcyemRuIJeKOIYCKMk6AQ==",
    "AWAOAFUEAJQHHwEAKAEBAgAwAAIAiK3iBAIBAQ8BAQAAAAgAAYCAgICBh5OlVHqeZ5dkqIlwXalJqU25YYCdX4hOi8ZF"
    "jHBqw2BkZt8zsHGAgYKDhIWGh4iJiouMjY6PkJGSk5SVlpeYmZqbnJ2en6ChoqOkpaan/8jJzMrKzMn+/gUA3QerjPZw"
    "SxMKiRV0AQ==",
    "ACi1L/0gK1kBAJORAJGldGFibGWRxB4yMDI0LTAyLTI5IDk6MDA6MDcuNTsrOSwyNTswMDE=",
]


def test_what_was_once_stored_still_decodes():
    assert [decompress(base64.b64decode(each)) for each in FROZEN] == example()


def test_random_bytes_grow_by_a_few_bytes():
    rng = Random(1)
    samples = timeless(arriving([rng.randbytes(50) for _ in range(1000)]))
    assert len(compress(samples)) <= 50_000 + 40


def test_times_cost_little_more_than_their_jitter():
    samples = arriving([b""] * 2000)
    assert len(compress(samples)) / 2000 < 1.8
    assert len(compress(Samples(samples.data, [at * 10**6 for at in range(2000)]))) < 50


def test_interleaved_json_topics():
    assert bytes_each(mqtt(100)) < 5.5
    assert bytes_each(mqtt(2000)) < 1.3


def test_an_intel_mote_s_hour_and_day():
    motes = list(intel_motes(shared_data("intel-lab")).values())[:8]
    assert sum(bytes_each(arriving(each[:100])) for each in motes) / 8 < 8
    assert sum(bytes_each(arriving(each[:2000])) for each in motes) / 8 < 5.2


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("campbell-toa5.dat", 40),
        ("hobo-logger.csv", 4),
        ("telosb-mote3.txt", 0.9),
        ("uci-air-quality.csv", 13.5),
        ("ulb-library.txt", 5.4),
    ],
)
def test_real_loggers(name, most):
    lines = shared_data(f"readings/{name}").read_bytes().splitlines()
    assert bytes_each(arriving(lines)) < most
