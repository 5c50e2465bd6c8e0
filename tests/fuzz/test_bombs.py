"""Each decompression refuses what would be huge, and takes little memory to do so."""

import gzip
import tracemalloc
from contextlib import contextmanager
from functools import cache

import pytest
import zstandard

from anyk.collector.export.compression import COMPRESSIONS
from anyk.common import limits
from anyk.common.codes import segments
from anyk.common.data.packets import Contents
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.errors import DamagedError, InputError
from anyk.common.limits import KIB, MIB
from anyk.common.storage.pages import PackedPage
from anyk.common.tables.text import LINE_CHARACTERS, TextFile, whole_text
from anyk.deploy.layout.graph_files import read_links

ONE_READING = Samples([b"x"], [0]).pack()
UNPACKERS = {
    "samples": Samples.unpack,
    "plain segment": lambda frame: segments.decompress(b"\0" + frame),
    "segment in columns": lambda frame: segments.decompress(b"\1" + frame[4:]),
    "headers": lambda frame: Contents(ONE_READING, headers=frame).unpacked(),
    "page": lambda frame: PackedPage(frame).unpacked(),
}


@contextmanager
def taking_at_most(most_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] <= most_bytes
    finally:
        tracemalloc.stop()


def zstd_of_a_gibibyte(claim):
    """A frame of 8,192 runs. It claims that size, or none if that is None."""
    size = b"\0\x58" if claim is None else b"\xc0\x58" + claim.to_bytes(8, "little")
    run, last = ((128 * KIB << 3 | 2 | is_last).to_bytes(3, "little") + b"x" for is_last in (0, 1))
    return zstandard.FRAME_HEADER + size + run * 8191 + last


@pytest.mark.parametrize("claim", [2**30, None])
def test_the_bomb_is_real(claim):
    reader = zstandard.ZstdDecompressor().stream_reader(zstd_of_a_gibibyte(claim))
    assert sum(map(len, iter(lambda: reader.read(MIB), b""))) == 2**30


@pytest.mark.parametrize("claim", [2**30, 2**64 - 3, None, 0, 100, limits.UNPACKED_BYTES])
@pytest.mark.parametrize("kind", UNPACKERS)
def test_zstd_gives_no_more_than_a_frame_may_claim(kind, claim):
    frame, allowed = zstd_of_a_gibibyte(claim), claim if claim and claim < 2**30 else 0
    with taking_at_most(allowed + 128 * KIB), pytest.raises(DamagedError):
        UNPACKERS[kind](frame)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("samples", lambda: ([0] * MIB, [], [b""] * MIB)),
        ("samples", lambda: ([0], [], [b""], [(0, b"")] * 10**6)),
        ("headers", lambda: [(0, b"")] * 10**6),
    ],
)
def test_a_frame_within_the_limit_cannot_make_millions_of_objects(kind, value):
    frame = zstandard.compress(encode(value()))
    with taking_at_most(limits.UNPACKED_BYTES + MIB), pytest.raises(DamagedError, match="length"):
        UNPACKERS[kind](frame)


@cache
def gzipped(byte, mebibytes):
    return gzip.compress(byte * MIB) * mebibytes


def test_a_gzipped_line_without_end_is_never_held(tmp_path):
    (tmp_path / "log").write_bytes(gzipped(b"1", 100) + gzip.compress(b"\n21.5\n"))
    complaints = []
    with taking_at_most(5 * LINE_CHARACTERS), TextFile(tmp_path / "log") as file:
        assert [line for block in file.blocks(complaints.append) for line in block.lines] == [
            "21.5"
        ]
    assert len(complaints) == 1


@pytest.mark.parametrize("read", [whole_text, lambda file: read_links(file, {}, None)])
def test_a_gzipped_file_that_is_read_whole_is_refused_at_its_limit(tmp_path, read):
    (tmp_path / "config").write_bytes(gzipped(b"\n", 1024))
    with TextFile(tmp_path / "config") as file:
        with pytest.raises(InputError, match="over 4,194,304 lines"):
            read(file)
        assert file.position_bytes < file.size_bytes / 4


@pytest.mark.parametrize(
    ("ending", "make"),
    [
        ("gz", lambda: gzip.compress(bytes(100 * MIB), 1)),
        ("zst", lambda: zstandard.compress(bytes(100 * MIB))),
    ],
)
def test_a_follower_measures_its_last_batch_without_holding_it(ending, make):
    torn = (whole := make()) + whole[:20]
    with taking_at_most(2 * MIB):
        assert COMPRESSIONS[ending].whole_bytes(torn) == len(whole)
