"""Readings keep their own times and their motes' names, through real daemons."""

import json
import subprocess
from datetime import UTC, datetime

from anyk.common.config.schema import Subscription
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from support.live import running, wait_for


def acknowledged(mesh):
    return mesh.describe("1").source.readings_acknowledged


def readings(mesh):
    wait_for(lambda: not mesh.describe("1").source.readings_pending)
    lines = mesh.run("collect", "--via", 1, "--format", "jsonl").stdout.splitlines()
    return sorted(
        (datetime.fromisoformat(each["time"]), each["topic"] or "", each["data"])
        for each in map(json.loads, lines)
    )


def test_a_log_is_sent_sent_again_and_followed_with_its_times(make_mesh, tmp_path):
    mesh, log, doubtful = make_mesh(grid(1, 1)).up(), tmp_path / "log", tmp_path / "doubtful"
    rows = ["10/03/2004;23.00.00;a/b", "10/03/2004;23.30.00;7", "11/03/2004;00.00.00;7"]
    log.write_text("\n".join(["Date;Time;mote", *rows, ""]))
    doubtful.write_text(f"Date;Time;mote\n{rows[0]}\n")
    flags = "--by", "mote", "--node", 1, "--topic", "lab", "--time", "date,time"
    flags += "--timezone", "Europe/Rome"
    refused = mesh.run("send", log, doubtful, *flags, "--skip-bad-rows", status=2)
    assert b"doubtful, line 2" in refused.stderr
    assert acknowledged(mesh) == 0

    mesh.run("send", "-", *flags, stdin=log.read_bytes())
    assert b"Left out 3 rows" in mesh.run("send", log, *flags, "--new-only").stderr
    with running("send", mesh.path, log, *flags, "--follow", stderr=subprocess.DEVNULL):
        for row in "11/03/2004;00.30.00;7", "11/03/2004;00.45.00;8":
            rows.append(row)
            with log.open("a") as file:
                file.write(f"{row}\n")
            wait_for(lambda: acknowledged(mesh) >= len(rows))
    clocks = (22, 0), (22, 30), (23, 0), (23, 30), (23, 45)
    times = [datetime(2004, 3, 10, *clock, tzinfo=UTC) for clock in clocks]
    topics = "lab/a%2Fb", "lab/7", "lab/7", "lab/7", "lab/8"
    assert readings(mesh) == list(zip(times, topics, rows, strict=True))


def test_a_fallback_takes_the_rows_of_dead_and_unknown_motes(make_mesh):
    mesh = make_mesh(grid(2, 1), any=1).up("1")
    rows = [b"1 1700000001", b"2 1700000002", b"9 1700000003"]
    assert b"down itself" in mesh.send(rows, "--fallback", 2, status=1).stderr
    mesh.send(rows, "--fallback", 1, "--time", 2)
    mesh.up()
    found = [(time.timestamp() - 1.7e9, topic) for time, topic, _ in readings(mesh)]
    assert found == [(1, ""), (2, "2"), (3, "9")]


def test_a_pipe_of_strangers_rows_is_stored_as_it_comes(make_mesh):
    mesh = make_mesh(grid(1, 1)).up()
    with running(
        "send", mesh.path, "-", "--by", "mote", "--node", 1, stdin=subprocess.PIPE
    ) as pipe:
        pipe.stdin.write(b"mote,celsius\nshed,21.5\n")
        pipe.stdin.flush()
        wait_for(lambda: acknowledged(mesh))
    assert [each[1:] for each in readings(mesh)] == [("shed", "shed,21.5")]


def test_a_brokers_backlog_keeps_its_times(start_broker, make_mesh):
    broker, began = start_broker(), datetime.now(UTC)
    settings = Subscription(
        broker=broker.address, topics=["t"], commit_every_s=0, time="a.at", timezone="+02:00"
    )
    mesh = make_mesh(grid(1, 1), settings={"mqtt": settings}).up()
    wait_for(lambda: not mesh.describe("1").problems)
    local.down(mesh, "1")
    payloads = ['{"a": {"at": "2024-03-25 12:00"}}', '{"a": {"at": "03/04/2024"}}', "21.5"]
    for each in payloads:
        broker.publish("t", each.encode())
    mesh.up()
    wait_for(lambda: acknowledged(mesh) == 3)
    first, *others = readings(mesh)
    assert first == (datetime(2024, 3, 25, 10, tzinfo=UTC), "t", payloads[0])
    assert [(time >= began, data) for time, _, data in others] == [(True, x) for x in payloads[1:]]
    assert mesh.describe("1").counters["mqtt_messages_untimed"] == 2
