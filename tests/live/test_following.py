import json
import shutil
import subprocess

import pyarrow.parquet as pq
import pytest
from prometheus_client.parser import text_string_to_metric_families

from anyk.common.data.samples import Samples
from anyk.common.wire.requests import Append, Stored
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from support import require
from support.live import fetch, lines_for, running, wait_for


def check_with_promtool(metrics):
    require(shutil.which("promtool"), "promtool (Debian's prometheus)")
    done = subprocess.run(
        ["promtool", "check", "metrics"], input=metrics, text=True, capture_output=True
    )
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_two_islands_each_too_small_decode_together(make_mesh, rng, tmp_path):
    mesh = make_mesh(grid(6, 1), any=4, compact_after_s=0).up()
    lines = lines_for(mesh.members, 20, rng)
    mesh.send(lines, "--wait")
    local.down(mesh, mesh.members)
    local.destroy(mesh, "34")
    archive = ["--archive", tmp_path / "archive.sqlite"]
    mesh.up("1", "2")
    assert mesh.run("collect", "--via", "1", *archive, status=3).stdout == b""
    local.destroy(mesh, "12")
    mesh.up("5", "6")
    assert mesh.collect("6", status=3) == []
    assert sorted(mesh.run("collect", "--via", "6", *archive).stdout.splitlines()) == lines
    mesh.run("collect", *archive, "-o", tmp_path / "all.parquet")
    assert sorted(pq.read_table(tmp_path / "all.parquet")["data"].to_pylist()) == [
        x.decode() for x in lines
    ]


@pytest.mark.slow
def test_following_fails_over_resumes_and_republishes(make_mesh, start_broker, rng, tmp_path):
    mesh, broker = make_mesh(grid(2, 2), any=2).up(), start_broker()
    output, (metrics,) = tmp_path / "out.txt", free_addresses(1)
    command = ["collect", mesh.path, "--follow", "--via", 1, "--via", 4, "-o", output]
    command += ["--mqtt", broker.address, "--metrics", metrics]
    listen = ["mosquitto_sub", "-h", broker.host, "-p", str(broker.port), "-t", "recovered/#"]
    listen += ["-q", "1", "-c", "-i", "listener", "-v"]
    subprocess.run([*listen, "-E"], check=True)
    first, second, third = (lines_for("23", 5, rng) for _ in range(3))

    def has_written(lines):
        return output.exists() and sorted(output.read_bytes().splitlines()) == sorted(lines)

    with running(*command) as follower:
        mesh.send(first)
        wait_for(lambda: has_written(first))
        assert b"another collector" in mesh.run("collect", *command[2:5], status=1).stderr
        local.destroy(mesh, "1")
        mesh.send(second)
        wait_for(lambda: has_written(first + second))
        wait_for(lambda: "readings_published_total 20.0" in fetch(metrics, "/metrics")[1])
        check_with_promtool(fetch(metrics, "/metrics")[1])
        wait_for(lambda: fetch(metrics, "/health") == (200, "ok\n"))
        follower.terminate()
        assert follower.wait() == 0
    mesh.send(third)
    with running(*command):
        wait_for(lambda: has_written(first + second + third))
        published = subprocess.check_output([*listen, "-C", "30"]).splitlines()
        local.kill(mesh, "4")
        wait_for(lambda: fetch(metrics, "/health")[0] == 503)
    assert sorted(published) == sorted(
        b"recovered/%s %s" % (x[:1], x) for x in first + second + third
    )


def test_a_nodes_metrics_health_and_log(make_mesh, rng):
    settings = {"with_metrics": True, "log_format": "json"}
    mesh = make_mesh(grid(2, 1), settings=settings).up("1")
    address = mesh.config_of("1").metrics
    assert address.startswith("127.0.0.1:")
    assert fetch(address, "/health") == (503, "no neighbour is linked\n")
    mesh.up().send(lines_for("1", 3, rng), "--wait")
    assert fetch(address, "/health") == (200, "ok\n")
    metrics = fetch(address, "/metrics")[1]
    check_with_promtool(metrics)
    assert 'anyk_until_full_seconds{node="1"} +Inf' in metrics
    assert 'anyk_readings_acknowledged_total{node="1"} 3.0' in metrics
    log = list(map(json.loads, (mesh.folder_of("1") / "node.log").read_text().splitlines()))
    assert [(line["node"], line["event"]) for line in log] == [("1", "started"), ("1", "link_up")]
    assert make_mesh(grid(1, 1)).config_of("1").metrics is None


def test_what_a_broker_refuses_or_misses_is_published_later(make_mesh, start_broker, tmp_path):
    (tmp_path / "rights").write_text("topic read #\n")
    broker = start_broker("allow_anonymous true", f"acl_file {tmp_path}/rights")
    mesh, output, (metrics,) = make_mesh(grid(1, 1)).up(), tmp_path / "out", free_addresses(1)
    mesh.call("1", Append(1, 0, Samples([b"deep", b"next"], topics=["a" + "/" * 199, "b"])), Stored)
    command = ["collect", mesh.path, "--follow", "--via", 1, "-o", output]
    with running(*command, "--mqtt", broker.address, "--metrics", metrics):
        wait_for(lambda: "Not authorized" in fetch(metrics, "/health")[1])
        assert (
            mesh.run("collect", "--archive", mesh.path / "archive.sqlite").stdout == b"deep\nnext\n"
        )
        broker.close()
        (tmp_path / "rights").write_text("topic readwrite #\n")
        broker.start()
        wait_for(lambda: "readings_published_total 2.0" in fetch(metrics, "/metrics")[1])
        broker.close()
        wait_for(lambda: "MQTT broker" in fetch(metrics, "/health")[1])
    with output.open("ab") as torn:
        torn.write(b"1 thi")
    mesh.send([b"1 third"])
    with running(*command):
        wait_for(lambda: output.read_bytes() == b"deep\nnext\n1 third\n")


@pytest.mark.parametrize("flags", [["--metrics", "9100"], ["--mqtt", "127..0.1:1883"]])
def test_a_bad_address_is_bad_input(make_mesh, flags):
    said = make_mesh(grid(1, 1)).run("collect", "--follow", "--via", 1, *flags, status=2).stderr
    assert b"is not HOST:PORT" in said


def test_an_odd_id_stays_text_in_metrics_and_on_the_terminal(make_mesh):
    node = '../a: "b"} [red]\\'
    mesh = make_mesh(Topology.of({node: None}, []), settings={"with_metrics": True}).up()
    _, text = fetch(mesh.config_of(node).metrics, "/metrics")
    samples = (each for family in text_string_to_metric_families(text) for each in family.samples)
    assert {each.labels["node"] for each in samples if "node" in each.labels} == {node}
    assert node in mesh.run("status").stdout.decode()
