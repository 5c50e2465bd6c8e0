import json
import re
import shutil

import pytest

from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from support.live import fetch, lines_for, running, wait_for


def test_all_hardware_is_replaced_one_node_at_a_time(make_mesh, rng):
    mesh = make_mesh(grid(2, 1), any=2, lost_after_s=1).up()
    lines = lines_for("12", 200, rng, size=1000)
    mesh.send(lines, "--wait")
    for old, beside in (("1", "1,2"), ("2", "2,new-1")):
        mesh.run("add", f"new-{old}", "--neighbors", beside)
        mesh.run("remove", old)
    mesh.reload()
    assert mesh.collect("new-1") == lines
    assert mesh.status()["can_lose"]["readings"] == 0


def test_a_loss_is_named_then_restored_or_written_off(make_mesh, rng, tmp_path):
    mesh, archive = make_mesh(grid(3, 1), any=3, lost_after_s=1).up(), tmp_path / "archive"
    # Two packets in each generation, of which the survivor has one row.
    archived, lost = lines_for("12", 5, rng), lines_for("12", 5, rng)
    mesh.send(archived, "--wait")
    mesh.run("collect", "--via", 1, "--archive", archive)
    mesh.send(lost, "--wait")
    local.destroy(mesh, "12")
    mesh.up()
    assert sorted(mesh.status()["least_margin"]["readings"]["names"]) == ["1", "2"]
    assert b"2 nodes short" in mesh.run("status").stdout

    assert b"Restored 2 packets" in mesh.run("restore", "--archive", archive).stderr
    assert mesh.collect("1", status=3) == archived
    assert b"Too few of these nodes hold" in mesh.run("collect", "--via", 1, status=3).stderr
    assert b"Source 2: 1 packet, numbered 1\n" in mesh.run("write-off", "--dry-run").stdout
    assert mesh.status()["can_lose"]["readings"] < 0

    loss, _ = json.loads(mesh.run("write-off", "--json").stdout)["losses"]
    status = mesh.status()
    assert status["written_off"][0].items() >= loss.items()
    assert status["can_lose"]["readings"] == 0
    assert [node["problems"] for node in status["nodes"]] == [[], [], []]
    assert mesh.collect("1") == archived
    assert b"nothing to write off" in mesh.run("write-off").stderr
    assert b"does not exist" in mesh.run("restore", "--archive", "nowhere", status=2).stderr


def test_a_collection_names_the_sources_that_it_did_not_reach(make_mesh, rng):
    mesh = make_mesh(grid(4, 1), any=2).up()
    mesh.send(lines_for("123", 1, rng), "--wait")
    local.down(mesh, ["3"])
    said = mesh.run("collect", "--via", 1).stderr.decode()
    assert "2 sources not reached, dead or cut off: 3, 4." in said
    assert "Their readings are known up to 20" in said
    assert "No reading was found from 4." in said


@pytest.mark.slow
def test_the_metrics_name_the_readings_with_the_least_margin(make_mesh, rng):
    mesh = make_mesh(grid(4, 1), any=2, sources=["1", "2"], lost_after_s=1).up()
    (metrics,) = free_addresses(1)
    local.down(mesh, ["4"])
    # Node 3 has one row of the two packets, so repair cannot overtake the collector.
    mesh.send(lines_for("12", 1, rng), "--wait")
    local.destroy(mesh, "12")
    mesh.up("4")
    with running("collect", mesh.path, "--follow", "--via", 3, "--quiet", "--metrics", metrics):
        wait_for(lambda: "anyk_collector_can_lose -1.0" in fetch(metrics, "/metrics")[1])
        assert re.search('sources="[12], ?[12]"', fetch(metrics, "/metrics")[1])
        mesh.run("write-off")
        wait_for(lambda: "anyk_collector_can_lose 0.0" in fetch(metrics, "/metrics")[1])


def test_a_card_from_a_backup_gives_each_reading_once(make_mesh, rng, tmp_path):
    mesh = make_mesh(grid(2, 1), any=1, epoch_s=3600).up()
    before, between, after = (lines_for("1", 5, rng) for _ in range(3))
    mesh.send(before)
    shutil.copytree(mesh.data_dir("1"), tmp_path / "backup")
    mesh.send(between, "--wait")
    local.destroy(mesh, "1")
    shutil.copytree(tmp_path / "backup", mesh.data_dir("1"), dirs_exist_ok=True)
    mesh.up().send(after, "--wait")
    found = mesh.run("collect", "--via", 2, "--format", "jsonl").stdout.splitlines()
    readings = list(map(json.loads, found))
    assert sorted(each["data"].encode() for each in readings) == sorted(before + between + after)
    assert len({(each["incarnation"], each["sequence"]) for each in readings}) == 15
