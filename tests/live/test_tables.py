"""Files go in with one command, and come out as tables."""

import io
import json

import pandas as pd
import pytest

from anyk import blocking
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from support import shared_data
from support.live import running, wait_for


def utc(texts, pattern, zone):
    return pd.to_datetime(texts, format=pattern).dt.tz_localize(zone).dt.tz_convert("UTC")


def campbell(path):
    frame = pd.read_csv(path, skiprows=[0, 2, 3], na_values="NAN")
    return frame, utc(frame["TIMESTAMP"], "%Y-%m-%d %H:%M:%S", "America/Denver")


def hobo(path):
    frame = pd.read_csv(path, skiprows=1)
    return frame, utc(frame.iloc[:, 1], "%y.%m.%d %H:%M:%S", "+02:00")


def telosb(path):
    return pd.read_csv(path, sep=r"\s+"), None


def uci(path):
    frame = pd.read_csv(path, sep=";", decimal=",", usecols=range(15)).dropna(how="all")
    return frame, utc(frame["Date"] + frame["Time"], "%d/%m/%Y%H.%M.%S", "+01:00")


def ulb(path):
    frame = pd.read_csv(path, sep=" ", decimal=",", header=None).rename(
        columns=lambda n: f"{n + 1}"
    )
    return frame, pd.to_datetime(frame["1"], unit="ms", utc=True)


# How pandas reads each, its flags, and some of its units.
FILES = {
    "campbell-toa5.dat": (campbell, "--time TIMESTAMP --timezone America/Denver", {"Volts", "mm"}),
    "hobo-logger.csv": (hobo, "--time 2 --time-format ymd --timezone +02:00", {"°C", "%"}),
    "telosb-mote3.txt": (telosb, "", set()),
    "uci-air-quality.csv": (uci, "--time Date,Time --timezone +01:00", set()),
    "ulb-library.txt": (ulb, "--time 1", set()),
}


def test_real_files_come_out_as_pandas_reads_them(make_mesh):
    paths = {name: shared_data(f"readings/{name}") for name in FILES}
    mesh = make_mesh(grid(2, 1), any=1).up()
    for name, (_, flags, _) in FILES.items():
        mesh.run("send", paths[name], "--node", 1, "--topic", name, "--wait", *flags.split())
    mesh.keep_only("2")
    for name, (read, _, units) in FILES.items():
        found = blocking.Mesh(mesh.path).collect("2", topics=[name]).to_pandas()
        expected, times = read(paths[name])
        assert list(found) == ["source", "time", *expected, "topic"]
        if name.startswith("uci"):
            # Its filler rows made floats of whole numbers.
            whole = [n for n in expected.columns[2:] if (expected[n] % 1 == 0).all()]
            expected = expected.astype(dict.fromkeys(whole, "int64"))
        pd.testing.assert_frame_equal(found[list(expected)], expected, obj=name)
        assert str(found["time"].dt.tz) == "UTC"
        assert times is None or list(found["time"]) == list(times), name
        stated = set(found.attrs["units"].values())
        assert stated >= units if units else not stated


def test_a_table_is_the_same_live_followed_archived_and_from_cards(make_mesh, tmp_path):
    mesh, followed = make_mesh(grid(2, 1), any=1).up(), tmp_path / "out.jsonl"
    mesh.run("send", "-", "--node", 1, "--wait", stdin=b"id,celsius,rh\n007,20.5,50\n")
    mesh.run("send", "-", "--node", 2, "--wait", stdin=b"rh;id;celsius\n60;008;21,5\n")
    expected = [["1", "007", 20.5, 50], ["2", "008", 21.5, 60]]

    def cells(lines):
        names = "source", "id", "celsius", "rh"
        return sorted([json.loads(line)[name] for name in names] for line in lines.splitlines())

    def table(*flags):
        return cells(mesh.run("collect", "--table", "--format", "jsonl", *flags).stdout)

    with running("collect", mesh.path, "--follow", "--table", "-o", followed):
        wait_for(lambda: followed.exists() and followed.read_text().count("\n") == 2)
        assert cells(followed.read_text()) == expected
        assert table("--archive", mesh.path / "archive.sqlite") == expected
    latest = pd.read_csv(
        io.BytesIO(mesh.run("collect", "--table", "--source", 2, "--latest").stdout)
    )
    assert (list(latest), list(latest["celsius"])) == (
        ["source", "time", "rh", "id", "celsius"],
        [21.5],
    )
    local.down(mesh, mesh.members)
    assert table("--from-disk", mesh.data_dir("2")) == expected


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--table --follow --format csv", "writes only jsonl"),
        ("--table --format lines", "has no columns"),
        ("--influx http://127.0.0.1:1", "goes with --follow"),
    ],
)
def test_flags_that_cannot_work_are_refused(make_mesh, flags, cause):
    assert cause in make_mesh(grid(1, 1)).run("collect", *flags.split(), status=2).stderr.decode()
