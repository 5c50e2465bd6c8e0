import json
import subprocess
import time
from datetime import UTC, datetime, timedelta

import pytest

import anyk
import anyk.blocking
from anyk.collector.query.filter import filter_of
from anyk.deploy.layout.topology import grid
from support.live import running, wait_for


def data(readings):
    return sorted(each.data for each in readings)


def test_filters_work_live_from_cards_from_an_archive_and_in_the_api(make_mesh, tmp_path):
    mesh = make_mesh(grid(3, 1), any=2).up()
    api, archive, report = anyk.blocking.Mesh(mesh.path), tmp_path / "kept", tmp_path / "report"
    api.send_each({"1": "old 1", "2": "old 2"}, topic="house/celsius", wait=True)
    between = datetime.now(UTC)
    api.send_each({"1": ["new 1", "newer 1"], "2": "new 2"}, topic="shed/celsius", wait=True)
    mesh.run("collect", "--via", 2, "--archive", archive, "--quiet")
    disks = [mesh.data_dir(node) for node in "23"]
    questions = [
        ({"until": between.isoformat()}, [b"old 1", b"old 2"]),
        ({"since": "1h", "source": "2"}, [b"new 2", b"old 2"]),
        ({"topic": "shed/#", "latest": True}, [b"new 2", b"newer 1"]),
    ]
    for flags, answer in questions:
        words = [f"--{name}" + ("" if on is True else f"={on}") for name, on in flags.items()]
        query = {name + "s" * (name in ("source", "topic")): on for name, on in flags.items()}
        for origin, where in [
            ([], {}),
            (["--from-disk", *disks], {"disks": disks}),
            (["--archive", archive], {"archive": archive}),
        ]:
            done = mesh.run("collect", *words, "--report", report, *origin)
            assert sorted(done.stdout.splitlines()) == answer
            reported = json.loads(report.read_text())
            assert reported["readings"] == len(answer)
            assert (reported["bytes_fetched"] > 0) == ("archive" not in where)
            assert data(api.collect(**query, **where).readings) == answer
            assert data(api.stream(**query, **where)) == answer
    assert b"No source of this mesh is called 9" in mesh.run("collect", "--source", 9).stderr
    next(api.stream())


def test_a_follower_passes_on_only_what_is_asked_for_and_keeps_all_for_a_time(make_mesh, tmp_path):
    mesh = make_mesh(grid(2, 1), any=1).up()
    api, output = anyk.blocking.Mesh(mesh.path), tmp_path / "out.txt"
    api.send_each({"1": ["a", "b"], "2": "other"}, wait=True)
    flags = "--follow", "--latest", "--source", 1, "--keep-for", "1s", "-o", output
    with running("collect", mesh.path, *flags, stderr=subprocess.DEVNULL):
        wait_for(lambda: output.exists() and output.read_text() == "b\n")

        def has_expired():
            api.send("2", "more", wait=True)
            return b"a" not in data(api.collect(archive=mesh.path / "archive.sqlite").readings)

        wait_for(has_expired)
        api.send("1", "c", wait=True)
        wait_for(lambda: output.read_text() == "b\nc\n")


def test_a_stream_that_lacks_readings_ends_with_an_error():
    mesh = anyk.simulate(anyk.Design(grid=(4, 1), any=3))
    mesh.send_each({"1": "lost", "4": "kept"}, wait=True)
    mesh.destroy("1", "2")
    found = []
    with pytest.raises(anyk.IncompleteError) as raised:
        found.extend(mesh.stream())
    assert data(found) == [b"kept"]
    assert raised.value.report["sources"]["1"]["missing"]
    assert data(mesh.stream(sources="4")) == [b"kept"]


@pytest.mark.parametrize(
    ("given", "zone", "expected"),
    [
        ("2026-03-01", None, "2026-03-01T00:00Z"),
        ("2026-03-01 18:30", "Europe/Rome", "2026-03-01T17:30Z"),
        ("2026-03-01T18:30-02:00", "Europe/Rome", "2026-03-01T20:30Z"),
        ("2026-03-01t18:30z", "+05:30", "2026-03-01T18:30Z"),
        ("90min", None, "1970-01-01T22:30Z"),
        (timedelta(hours=2), None, "1970-01-01T22:00Z"),
        (datetime(2026, 7, 1), "Europe/Rome", "2026-06-30T22:00Z"),
    ],
)
def test_times_are_read_as_meant(given, zone, expected):
    since_us = filter_of(86_400, since=given, timezone=zone).since_us
    assert since_us == datetime.fromisoformat(expected).timestamp() * 1e6


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"since": "yesterday"}, "not a time"),
        ({"since": "2026"}, "not a time"),
        ({"until": 5}, "not a time"),
        ({"since": "1h", "until": "2h"}, "earlier"),
        ({"timezone": "Mars/Olympus"}, "not a time zone"),
        ({"topics": "a/#/b"}, "no topic filter"),
        ({"sources": [1]}, "text"),
    ],
)
def test_a_bad_query_names_its_cause(query, cause):
    with pytest.raises(anyk.InputError, match=cause):
        filter_of(time.time(), **query)
