import asyncio
import re
import signal
import socket
import subprocess
from contextlib import ExitStack, closing, contextmanager

import psutil
import pytest
import zmq

from anyk.common import limits
from anyk.common.config.schema import read_identity, split_address
from anyk.common.encoding import encode
from anyk.common.errors import AnykError
from anyk.common.keys import Identity
from anyk.common.net.curve_client import CurveClient
from anyk.common.net.sockets import new_context, new_dealer, new_socket
from anyk.common.storage.pages import Page
from anyk.common.wire.requests import WIRE_VERSION, Call, Fetch
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import editing
from anyk.deploy.targets import local
from support import ROOT
from support.live import ANYK, lines_for, wait_for

FETCH = encode(Call(WIRE_VERSION, 1, [], Fetch((0, 0))))


@contextmanager
def dialled(mesh, node, identity):
    server_key = bytes.fromhex(mesh.member(node).key)
    with zmq.Context() as context, new_dealer(context, identity, server_key) as dealer:
        dealer.connect(f"tcp://{mesh.member(node).address}")
        yield dealer


def counter(mesh, node, name):
    return mesh.describe(node).counters.get(name, 0)


def key_of(mesh, node):
    return read_identity(mesh.folder_of(node) / "node.key")


@pytest.mark.parametrize("who", ["a stranger", "a node that is no neighbour"])
def test_an_unknown_key_gets_nothing(make_mesh, who):
    mesh = make_mesh(grid(3, 1)).up()
    identity = Identity(bytes(32)) if who == "a stranger" else key_of(mesh, "3")
    with dialled(mesh, "1", identity) as dealer:
        dealer.send(FETCH)
        wait_for(lambda: counter(mesh, "1", "strangers_refused"))
        assert not dealer.poll(0)

    async def fetch():
        with closing(CurveClient(mesh.member("1"), lambda: [identity])) as client:
            await client.call(Fetch((0, 0)), Page)

    with pytest.raises(AnykError, match="does not know this"):
        asyncio.run(fetch())


def test_a_neighbours_key_is_not_the_operators(make_mesh):
    mesh = make_mesh(grid(2, 1)).up("1")
    with dialled(mesh, "1", key_of(mesh, "2")) as dealer:
        dealer.send(FETCH)
        wait_for(lambda: counter(mesh, "1", "malformed_messages"))
        assert not dealer.poll(0)


def test_malformed_messages_are_dropped_and_counted(make_mesh, rng):
    mesh = make_mesh(grid(2, 1)).up()
    with dialled(mesh, "1", key_of(mesh, "2")) as dealer:
        for frame in (b"", b"\xc1", rng.randbytes(1000), b"\x91" * 100_000, encode({"a": 1})):
            dealer.send(frame)
        dealer.send_multipart([b"two", b"frames"])
        wait_for(lambda: counter(mesh, "1", "malformed_messages") == 6)
        with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            dealer.send(bytes(limits.FRAME_BYTES + 1))
            assert monitor.poll(60_000)
    mesh.send(lines_for("12", 3, rng), "--wait")


def test_a_stalled_neighbour_holds_up_nobody_else(make_mesh, rng):
    mesh = make_mesh(grid(3, 1), sources=["2"]).up()
    local.send_signal(mesh, "1", signal.SIGSTOP)
    lines = lines_for("2", 40, rng, size=20_000)
    mesh.send(lines)
    wait_for(lambda: counter(mesh, "3", "packets_folded") >= 13)
    local.send_signal(mesh, "1", signal.SIGCONT)
    wait_for(lambda: not mesh.describe("2").source.readings_pending)
    assert mesh.collect(disks="1") == lines


def test_a_restart_while_the_old_connection_is_open(make_mesh, rng):
    mesh = make_mesh(grid(2, 1)).up()
    with dialled(mesh, "1", key_of(mesh, "2")):
        local.kill(mesh, "2")
        mesh.up("2")
        mesh.send(lines_for("12", 3, rng), "--wait")


def test_strangers_of_any_kind_leave_the_gate_working(make_mesh, rng):
    mesh = make_mesh(grid(1, 1)).up()
    with socket.create_connection(split_address(mesh.member("1").address)) as raw:
        raw.sendall(rng.randbytes(1000))
    with zmq.Context() as context:
        for name in (None, b"\xff"):
            with new_socket(context, zmq.DEALER) as dealer:
                if name:
                    dealer.plain_username = dealer.plain_password = name
                with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
                    dealer.connect(f"tcp://{mesh.member('1').address}")
                    assert monitor.poll(60_000)
    with dialled(mesh, "1", Identity(bytes(32))):
        wait_for(lambda: counter(mesh, "1", "strangers_refused"))
    mesh.send(lines_for("1", 3, rng), "--wait")


def test_dead_connections_do_not_pile_up(make_mesh):
    mesh = make_mesh(grid(2, 1)).up()
    daemon = psutil.Process(mesh.pid("1"))
    before = daemon.num_fds()
    for _ in range(6):
        local.kill(mesh, "2")
        mesh.up("2")
    wait_for(lambda: daemon.num_fds() <= before)


def test_the_most_neighbours_fit_the_services_limit_on_open_files(make_mesh, rng):
    """The daemon starts with the usual soft limit, as it does under `anyk up` or in a container."""
    mesh = make_mesh(grid(1, 1))
    hard = re.search(r"LimitNOFILE=(\d+)", (ROOT / "deploy/pi/anyk.service").read_text())[1]
    neighbors = [Identity(rng.randbytes(32)) for _ in range(limits.NEIGHBORS)]
    with ExitStack() as stack:
        context = stack.enter_context(new_context(4096, 8192))
        peers, routers = [], []
        for identity in neighbors:
            router = stack.enter_context(new_socket(context, zmq.ROUTER))
            router.curve_secretkey, router.curve_server = identity.curve_secret_key, True
            router.ipv6 = False
            router.bind("tcp://127.0.0.1:*")
            address = router.last_endpoint.decode().removeprefix("tcp://")
            peers.append({"id": address, "address": address, "key": identity.public_key.hex()})
            routers.append(router)
        with editing(mesh.config_file("1")) as config:
            config["neighbors"] = peers
        command = ["prlimit", f"--nofile=1024:{hard}", *ANYK, "node", mesh.config_file("1")]
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        for router in routers:
            assert router.poll(60_000)
        for identity in neighbors:
            dealer = new_dealer(context, identity, bytes.fromhex(mesh.member("1").key))
            stack.enter_context(dealer).connect(f"tcp://{mesh.member('1').address}")
            dealer.send_multipart([b"two", b"frames"])
        wait_for(lambda: counter(mesh, "1", "malformed_messages") == limits.NEIGHBORS, every_s=0.5)
        assert 3 * limits.NEIGHBORS < psutil.Process(mesh.pid("1")).num_fds() < int(hard) / 2


def test_too_low_a_limit_on_open_files_is_named(make_mesh):
    command = ["prlimit", "--nofile=64", *ANYK, "node", make_mesh(grid(2, 1)).config_file("1")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        said = daemon.stderr.readline()
        daemon.kill()
    assert "64 open files is too low" in said
