"""Beacons are sent only inside network namespaces."""

import json
import subprocess

import pytest
from msgspec.structs import replace

from anyk.common.config.schema import ClientKeys
from anyk.common.errors import DamagedError
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import editing
from anyk.node.beacons import Claim, make_beacon, read_beacon
from support.containers import run
from support.live import ANYK, LiveMesh, anyk, lines_for, wait_for
from support.namespaces import Link
from support.simulated import Sim

OWN = (
    "id",
    "position",
    "certificate",
    "mesh_key",
    "pid_file",
    "discovery",
    *ClientKeys.model_fields,
)


@pytest.fixture
def link():
    with Link() as made:
        yield made


def start(link, mesh, node):
    address, on_host = link.add_host()
    with editing(mesh.config_file(node)) as config:
        for name in config.keys() - OWN:
            del config[name]
    with editing(mesh.path / "mesh.toml") as config:
        next(each for each in config["nodes"] if each["id"] == node)["address"] = f"{address}:7000"
    with (mesh.folder_of(node) / "node.log").open("w") as log:
        link.start(*on_host, *ANYK, "node", mesh.config_file(node), stderr=log)


@pytest.mark.slow
def test_twelve_nodes_discover_each_other_and_refuse_one_of_another_mesh(link, tmp_path, rng):
    for name in ("ours", "theirs"):
        anyk("init", tmp_path / name, "--grid", "4x3", "--discover")
    mesh, foreign = LiveMesh(tmp_path / "ours"), LiveMesh(tmp_path / "theirs")
    _, on_laptop = link.add_host()

    def operate(command, *words, **options):
        return run(*on_laptop, *ANYK, command, mesh.path, *words, **options)

    def nodes():
        return json.loads(operate("status", "--json"))["nodes"]

    def has_settled():
        return all(
            sorted(node["linked"]) == sorted(node["neighbors"])
            and node["estimates"]["storage_count"] == len(mesh.members)
            for node in nodes()
        )

    for node in mesh.members:
        start(link, mesh, node)
    start(link, foreign, "6")
    wait_for(has_settled)
    assert {(n["estimates"]["source_count"], n["estimates"]["any"]) for n in nodes()} == {(12, 4)}
    wait_for(lambda: all(node["counters"].get("strangers_refused") for node in nodes()))
    assert "'6' is not certified by this mesh" in (mesh.folder_of("2") / "node.log").read_text()
    assert "linked to" not in (foreign.folder_of("6") / "node.log").read_text()

    operate("add", "13", "--position", "4,2", "--no-start", "--no-source")
    mesh.reload()
    start(link, mesh, "13")
    wait_for(has_settled)
    operate("remove", "13")
    mesh.reload()
    wait_for(has_settled)

    lines = [line.decode() for line in lines_for(mesh.members, 5, rng)]
    operate("send", "-", "--by", 1, "--wait", input="\n".join(lines))
    mesh.keep_only("7", "8", "11", "12")
    assert sorted(operate("collect", "--via", 12).splitlines()) == lines


@pytest.mark.slow
def test_a_discovering_mesh_on_one_machine(link, tmp_path):
    _, on_host = link.add_host()
    anyk("init", tmp_path, "--ring", 5, "--discover")
    try:
        run(*on_host, *ANYK, "up", tmp_path, stdin=subprocess.DEVNULL)
        status = json.loads(run(*on_host, *ANYK, "status", tmp_path, "--json"))
        assert [len(node["linked"]) for node in status["nodes"]] == [2] * 5
    finally:
        anyk("down", tmp_path)


def test_a_beacon_proves_its_mesh_its_sender_and_its_position():
    sim = Sim(grid(2, 1))
    one, two = (machine.profile for machine in sim.machines.values())
    claim = Claim(one.certificate, 7000, (0.0, 0.0), 5.0)
    beacon = make_beacon(one, claim)
    assert read_beacon(beacon, one.mesh_key) == claim
    with pytest.raises(DamagedError, match="lacks the signature"):
        read_beacon(make_beacon(two, claim), one.mesh_key)
    for index in range(len(beacon)):
        altered = beacon[:index] + bytes([beacon[index] ^ 1]) + beacon[index + 1 :]
        with pytest.raises(DamagedError):
            read_beacon(altered, one.mesh_key)
    assert claim.reaches(replace(claim, position=(3.0, 4.0), range=None))
    assert not claim.reaches(replace(claim, position=(3.0, 4.0), range=4.9))
    assert not claim.reaches(replace(claim, position=None))
