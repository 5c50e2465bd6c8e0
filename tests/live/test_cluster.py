import signal
import socket
import subprocess

import pytest
import zmq

from anyk.common.config.schema import split_address
from anyk.common.net.sockets import new_socket
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from support.live import ANYK, lines_for, processes_naming, wait_for


def test_up_status_and_down(make_mesh):
    mesh = make_mesh(grid(2, 2), sources=["1"])
    mesh.run("up", "1", "2")
    status = mesh.status()
    first, _, third, _ = status["nodes"]
    assert status["any"] == 1
    assert (first["id"], first["up"], first["source"]) == ("1", True, True)
    assert (first["neighbors"], first["linked"]) == (["2", "3"], ["2"])
    assert first["data_dir"] == str(mesh.path / "nodes" / "1" / "data")
    assert (third["up"], third["pid"]) == (False, None)
    assert b"Started 2 daemons; 4 of 4" in mesh.run("up").stderr
    assert mesh.pid("1") == first["pid"]
    assert b"4 of 4 nodes up" in mesh.run("status").stdout
    mesh.run("down")
    wait_for(lambda: not processes_naming(mesh.path))


def test_up_moves_a_node_whose_port_is_busy(make_mesh, rng):
    mesh = make_mesh(grid(3, 1)).up("1")
    taken = mesh.member("2").address
    with socket.create_server(split_address(taken)):
        mesh.up()
        assert mesh.member("2").address != taken
        mesh.send(lines_for("123", 2, rng), "--wait")


def test_a_failed_up_leaves_no_orphans(make_mesh):
    mesh = make_mesh(grid(3, 2))
    (mesh.folder_of("4") / "node.key").write_text("nonsense")
    said = mesh.run("up", status=1).stderr.decode()
    assert said.count("\n") == 1
    assert "node 4 did not start" in said
    assert "does not hold a key" in said
    wait_for(lambda: not processes_naming(mesh.path))


def test_a_foreground_daemon_stops_cleanly_with_its_neighbours_down(make_mesh):
    mesh = make_mesh(grid(3, 1))
    with subprocess.Popen([*ANYK, "node", mesh.config_file("2")]) as daemon:
        mesh.describe("2")
        mesh.send([b"2 unsent"])
        second = subprocess.run([*ANYK, "node", mesh.config_file("2")], capture_output=True)
        assert b"already running" in second.stderr
        daemon.send_signal(signal.SIGTERM)
    assert daemon.returncode == 0
    with zmq.Context() as context, new_socket(context, zmq.DEALER) as dealer:
        assert dealer.linger == 0


@pytest.mark.parametrize("damage", ["zeroed", "cut short"])
def test_a_damaged_store_is_set_aside(make_mesh, rng, damage):
    mesh = make_mesh(grid(3, 1), any=1).up()
    lines = lines_for("123", 2, rng)
    mesh.send(lines, "--wait")
    incarnation = mesh.describe("1").source.incarnation
    local.down(mesh, "1")
    file = mesh.data_dir("1") / "store.sqlite"
    data = file.read_bytes()
    file.write_bytes(bytes(len(data)) if damage == "zeroed" else data[: len(data) // 4])
    mesh.up()
    assert (file.parent / "damaged-1" / file.name).exists()
    assert mesh.describe("1").source.incarnation != incarnation
    assert mesh.collect("1") == lines
