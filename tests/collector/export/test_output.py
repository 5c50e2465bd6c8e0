import bz2
import csv
import gzip
import io
import lzma
import os
import resource
import signal
from contextlib import closing
from pathlib import Path

import openpyxl
import pytest
import zstandard
from openpyxl.utils.escape import unescape

from anyk.collector.archive.database import Archive
from anyk.collector.daemon.output import FileOutput
from anyk.collector.export import xlsx
from anyk.collector.export.endings import format_of
from anyk.collector.export.writers import writing
from anyk.common.data.packets import Reading
from anyk.common.errors import InputError
from anyk.deploy.layout.topology import grid
from support.simulated import Sim

UNPACK = {
    ".csv": bytes,
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
    ".zst": lambda data: zstandard.ZstdDecompressor().stream_reader(data, 99, True).read(),
}


def readings(*texts):
    return [Reading("7", 2**60 + 1, n, 1, None, text.encode()) for n, text in enumerate(texts)]


def data_in(path, like=None):
    text = UNPACK[(like or path).suffix](path.read_bytes()).decode()
    return [row["data"] for row in csv.DictReader(io.StringIO(text, newline=""), strict=True)]


@pytest.fixture
def archive(tmp_path):
    with closing(Archive(tmp_path / "archive", Sim(grid(1, 1)))) as archive:
        yield archive


@pytest.fixture(params=["", ".gz", ".bz2", ".xz", ".zst"])
def path(request, tmp_path):
    return tmp_path / f"out.csv{request.param}"


def test_each_rotated_file_has_its_header_and_its_own_readings(archive, path):
    output, old = FileOutput(path, "csv", archive), Path(f"{path}.1")
    output.append(readings("a"))
    output.append(readings("b"))
    path.rename(old)
    output.append(readings("c"))
    assert (data_in(old, path), data_in(path)) == (["a", "b"], ["c"])
    os.truncate(path, 0)
    output.append(readings("d"))
    assert data_in(path) == ["d"]


def test_a_restart_begins_again_only_if_the_file_is_gone_and_not_rotated(archive, tmp_path):
    name = FileOutput(path := tmp_path / "out.csv", "csv", archive).name
    archive.note_delivery(name, 5)
    path.rename(old := tmp_path / "out.csv-20260131")
    assert archive.delivered_to(FileOutput(path, "csv", archive).name) == 5
    path.unlink()
    old.unlink()
    assert archive.delivered_to(FileOutput(path, "csv", archive).name) == 0


def test_a_batch_cut_short_anywhere_leaves_whole_records(archive, path):
    output, later = FileOutput(path, "csv", archive), ['x\r\n"y"\n', "z"]
    output.append(readings("a"))
    start = path.stat().st_size
    output.append(readings(*later))
    whole = path.read_bytes()
    for size in range(start, len(whole) + 1):
        path.write_bytes(whole[:size])
        FileOutput(path, "csv", archive)
        assert data_in(path) in (["a"], ["a", later[0]], ["a", *later])
    assert path.read_bytes() == whole


def test_a_batch_that_does_not_fit_is_taken_back(archive, tmp_path):
    output = FileOutput(path := tmp_path / "out.csv", "csv", archive)
    output.append(readings("a"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            output.append(readings(*["b" * 2**16] * 300))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    output.append(readings("c"))
    assert data_in(path) == ["a", "c"]


def test_a_file_that_was_there_before_loses_nothing(archive, tmp_path):
    for name in ("notes", "notes.gz"):
        (tmp_path / name).write_text("mine")
    FileOutput(tmp_path / "notes", "lines", archive).append(readings("a"))
    assert (tmp_path / "notes").read_text() == "mine\na\n"
    with pytest.raises(InputError, match="not compressed"):
        FileOutput(tmp_path / "notes.gz", "lines", archive)


@pytest.mark.parametrize(
    ("name", "given", "form"),
    [
        ("all.CSV.GZ", None, "csv"),
        ("all.ndjson.zst", None, "jsonl"),
        ("all.gz", None, "lines"),
        ("all.2026-01-31", None, "lines"),
        ("all.csv", "lines", "lines"),
        ("all.json", "jsonl", "jsonl"),
        ("all.json", None, "lines"),
        ("all.xls", "csv", None),
        ("all.csv.zip", None, None),
        ("all.tar.gz", None, None),
        ("all.xlsx", "csv", None),
        ("all.csv", "xlsx", None),
        ("all.parquet.gz", None, None),
    ],
)
def test_a_file_is_what_its_name_says_or_is_refused(name, given, form):
    if form:
        said = []
        assert format_of(Path(name), given, said.append) == form
        assert bool(said) == ((name, given) == ("all.json", None))
    else:
        with pytest.raises(InputError, match="format"):
            format_of(Path(name), given, print)


def workbook(*texts):
    output, said = io.BytesIO(), []
    with writing("xlsx", output, tell=said.append) as write:
        write(readings(*texts))
    return openpyxl.load_workbook(output), said


def test_text_in_a_workbook_stays_text():
    texts = [
        "=1+1",
        "{=A1}",
        "007",
        " a ",
        "\0\x1b\r\n",
        "_x0041_",
        "<r>&</r>",
        "mailto:a",
        "\uffff",
    ]
    book, said = workbook(*texts)
    _, *rows = book["readings"].rows
    assert [(row[6].data_type, unescape(row[6].value)) for row in rows] == [("s", t) for t in texts]
    assert [cell.value for cell in rows[1][:4]] == [
        *("7", str(2**60 + 1), 1, "1970-01-01T00:00:00.000001Z")
    ]
    assert not said


def test_what_exceeds_excels_limits_goes_on_elsewhere(monkeypatch):
    monkeypatch.setattr(xlsx, "_SHEET_ROWS", 5)
    texts = [*"abcde", "x" * 70_000, "\U0001f321" * 20_000]
    book, said = workbook(*texts)
    sheets = book["readings"], book["readings 2"]
    found = {(s.title, cell.coordinate): cell.value for s in sheets for cell in s["G"][1:]}
    assert all(len(text.encode("utf-16-le")) <= 2 * 32_767 for text in found.values())
    for sheet, cell, rest in list(book["continued"].values)[1:]:
        found[sheet, cell] += rest
    assert list(found.values()) == texts
    assert len(said) == 2
