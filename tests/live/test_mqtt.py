import asyncio
import base64
import json
import shutil
import subprocess
import time
from collections import Counter
from contextlib import closing

import pytest

from anyk.collector.collect import Origin, collect_once
from anyk.common.config.schema import Subscription, validate
from anyk.common.config.settings import Tuning
from anyk.common.errors import InputError
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.folder import SENSOR_TOPIC, editing, move_nodes
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from anyk.node.ingest import Ingest
from support.live import LiveMesh, anyk, fetch, wait_for

PAIR = grid(2, 1)


@pytest.fixture
def listening(make_mesh):
    def start(broker, topology=PAIR, tuning=None, **settings):
        fields = {"broker": broker.address, "topics": [SENSOR_TOPIC], "commit_every_s": 0.05}
        mesh = make_mesh(topology, tuning, settings={"mqtt": Subscription(**fields | settings)})
        return mesh.up()

    return start


def subscribed(mesh):
    wait_for(lambda: not any(mesh.describe(node).problems for node in mesh.members))
    return mesh


def acknowledged(mesh, node="1"):
    return mesh.describe(node).source.readings_acknowledged


def commit_at_once(mesh):
    """Kills node 1, and starts it without its long wait to batch commits."""
    local.kill(mesh, "1")
    file = mesh.config_file("1")
    file.write_text(file.read_text().replace("commit_every_s = 3600.0", "commit_every_s = 0.0"))
    mesh.up()


def collected(mesh, source="1"):
    wait_for(lambda: not mesh.describe(source).source.readings_pending)
    lines = mesh.run(
        "collect", "--via", list(mesh.members)[-1], "--format", "jsonl"
    ).stdout.splitlines()
    decode = {"utf-8": str.encode, "base64": base64.b64decode}
    return [(r["topic"], decode[r["encoding"]](r["data"])) for r in map(json.loads, lines)]


def test_none_of_10000_is_missing_after_kill_9_and_a_broker_restart(start_broker, listening):
    broker = start_broker()
    # Only full batches are committed, so there are messages in hand however fast the node is.
    mesh = subscribed(listening(broker, commit_every_s=3600))
    sent = [b"%d" % number for number in range(10_000)]
    local.down(mesh, "1")
    broker.publish("sensors/1/n", b"\n".join(sent[:5123]), as_lines=True)
    local.launch(mesh, ["1"])
    wait_for(lambda: acknowledged(mesh), every_s=0)
    local.kill(mesh, "1")
    broker.publish("sensors/1/n", b"\n".join(sent[5123:9877]), as_lines=True)
    local.launch(mesh, ["1"])
    wait_for(lambda: acknowledged(mesh) > 6000, every_s=0)
    broker.close()
    broker.start()
    broker.publish("sensors/1/n", b"\n".join(sent[9877:]), as_lines=True)
    wait_for(lambda: acknowledged(mesh) > 9000)
    commit_at_once(mesh)
    wait_for(lambda: ("sensors/1/n", sent[-1]) in collected(mesh))
    found = Counter(data for _, data in collected(mesh))
    assert found.keys() == set(sent)
    assert max(found.values()) <= 4, "each of the three faults may repeat a message once"


def test_nothing_is_acknowledged_before_the_commit(start_broker, listening):
    """With aiomqtt's own acknowledgement, all of these would be gone."""
    broker = start_broker()
    mesh = subscribed(listening(broker, commit_every_s=3600))
    broker.publish("sensors/1/n", b"a\nb\nc", as_lines=True)
    broker.publish("sensors/1/too-large", bytes(70_000))
    wait_for(lambda: mesh.describe("1").counters.get("mqtt_messages_dropped"))
    assert acknowledged(mesh) == 0
    commit_at_once(mesh)
    wait_for(lambda: acknowledged(mesh) == 3)
    assert [data for _, data in collected(mesh)] == [b"a", b"b", b"c"]


def test_payloads_stay_as_they_were_and_retained_ones_come_once(start_broker, listening):
    broker = start_broker()
    broker.publish("sensors/1/state", b"retained", "--retain")
    mesh = subscribed(listening(broker))
    sent = [("sensors/1/raw", bytes(range(256))), ("sensors/1", b""), ("sensors/1/é", b" a\r\nb\n")]
    for topic, payload in [("sensors/10/x", b"another node's"), *sent]:
        broker.publish(topic, payload)
    wait_for(lambda: acknowledged(mesh) == 4)
    local.down(mesh, "1")
    subscribed(mesh.up())
    broker.publish("sensors/1/last", b"end", "-q", "0")
    wait_for(lambda: acknowledged(mesh) >= 5)
    assert collected(mesh) == [("sensors/1/state", b"retained"), *sent, ("sensors/1/last", b"end")]


def test_an_id_is_never_a_wildcard(start_broker, listening):
    broker = start_broker()
    mesh = subscribed(listening(broker, Topology.of({"+": None}, [])))
    broker.publish("sensors/7/t", b"not its own")
    broker.publish("sensors/%2B/t", b"its own")
    wait_for(lambda: acknowledged(mesh, "+"))
    assert collected(mesh, "+") == [("sensors/%2B/t", b"its own")]
    with pytest.raises(InputError, match="no topic filter"):
        validate(Subscription, {"broker": broker.address, "topics": ["a/#/b"]})


def test_a_full_node_leaves_messages_with_the_broker(start_broker, listening, rng):
    broker = start_broker()
    mesh = subscribed(listening(broker, tuning=Tuning(store_bytes=128 * 1024)))
    sent = [rng.randbytes(5000).hex().encode() for _ in range(40)]
    broker.publish("sensors/1/n", b"\n".join(sent), as_lines=True)
    wait_for(lambda: "the store is full, and refuses data" in mesh.describe("1").problems)
    local.down(mesh, "12")
    for file in map(mesh.config_file, "12"):
        file.write_text(file.read_text().replace("131072", "100000000"))
    mesh.up()
    wait_for(lambda: acknowledged(mesh) == 40)
    assert [data for _, data in collected(mesh)] == sent


@pytest.fixture
def twins(start_broker, make_mesh, tmp_path):
    """A broker, and a mesh of one node with a copy of it. Neither node is started."""
    broker = start_broker()
    settings = Subscription(broker=broker.address, topics=[SENSOR_TOPIC], commit_every_s=0.05)
    mesh = make_mesh(grid(1, 1), settings={"mqtt": settings})
    copy = LiveMesh(shutil.copytree(mesh.path, tmp_path / "copy"))
    address, *ports = free_addresses(3)
    move_nodes(copy, {"1": address})
    for each, port in zip((mesh, copy), ports, strict=True):
        with editing(each.config_file("1")) as config:
            config["metrics"] = port
    yield broker, mesh, copy
    local.kill(copy, "1")


def takeovers(mesh):
    return mesh.describe("1").counters.get("mqtt_sessions_taken", 0)


def log_of(mesh):
    return (mesh.folder_of("1") / "node.log").read_text()


def test_two_copies_of_a_node_name_their_client_id_and_lose_nothing(twins):
    broker, mesh, copy = twins
    both, sent = (subscribed(mesh.up()), copy.up()), []

    def publish():
        sent.extend(batch := [b"%d" % (len(sent) + at) for at in range(30)])
        broker.publish("sensors/1/n", b"\n".join(batch), as_lines=True)

    wait_for(lambda: publish() or all(map(takeovers, both)), patience_s=30, every_s=0.1)
    (problem,) = mesh.describe("1").problems
    assert f"client id anyk-{mesh.config_of('1').certificate[:16]}" in problem
    assert "a copy of this node is probably running" in problem
    logs, began, before = list(map(log_of, both)), time.monotonic(), takeovers(mesh)

    def has_fought_on():
        publish()
        for each in both:
            assert each.describe("1").problems == [problem]
            status, text = fetch(each.config_of("1").metrics, "/health")
            assert status == 503
            assert problem in text
        return takeovers(mesh) >= before + 2

    wait_for(has_fought_on, every_s=0.1)
    assert time.monotonic() - began > 5, "they reconnect in a hot loop"
    assert problem in copy.run("status").stdout.decode()
    assert list(map(log_of, both)) == logs
    assert [log.count(problem) for log in logs] == [1, 1]

    local.down(copy, "1")
    on_the_copy = set(copy.collect(disks="1"))
    subscribed(mesh)
    assert fetch(mesh.config_of("1").metrics, "/health")[0] == 200
    wait_for(lambda: on_the_copy | {data for _, data in collected(mesh)} == set(sent))


def test_restarts_of_the_node_or_the_broker_are_not_taken_for_a_copy(twins):
    broker, mesh, _ = twins
    for stop in (local.down, local.kill, local.kill):
        stop(subscribed(mesh.up()), "1")
    subscribed(mesh.up())
    for is_slow in (False, False, False, True, False, False):
        connections, losses = (log_of(mesh).count(text) for text in ("subscribed at", "retrying"))
        broker.close()
        if is_slow:
            wait_for(lambda losses=losses: log_of(mesh).count("retrying") > losses + 1)
        broker.start()
        wait_for(lambda before=connections: log_of(mesh).count("subscribed at") > before)
    assert not takeovers(mesh)
    assert "a copy" not in log_of(mesh)


def test_a_password_and_tls(start_broker, make_mesh, tmp_path):
    key, certificate, passwords = (tmp_path / name for name in ("key", "certificate", "passwords"))
    request = ["openssl", "req", "-x509", "-nodes", "-newkey", "ed25519", "-subj", "/CN=test"]
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request, *names], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "node", "sésame"], check=True)
    broker = start_broker(f"password_file {passwords}", f"certfile {certificate}", f"keyfile {key}")
    (tmp_path / "password").write_text("wrong\n")
    flags = ["--mqtt-username", "node", "--mqtt-password-file", tmp_path / "password"]
    anyk(
        "init",
        tmp_path / "m",
        "--grid",
        "1x1",
        "--mqtt",
        broker.address,
        *flags,
        "--mqtt-ca-file",
        certificate,
    )
    mesh = LiveMesh(tmp_path / "m")
    try:
        mesh.up()
        wait_for(lambda: "Not authorized" in mesh.describe("1").problems[0])
        local.down(mesh, "1")
        (tmp_path / "password").write_text("sésame\r\n")
        subscribed(mesh.up())
        broker.publish(
            "sensors/1/t", b"21", "-u", "node", "-P", "sésame", "--cafile", str(certificate)
        )
        wait_for(lambda: acknowledged(mesh) == 1)
        local.down(mesh, "1")
        config = mesh.config_file("1").read_text().replace("tls = false", "tls = true")
        mesh.config_file("1").write_text(config.replace("ca_file", "# ca_file"))
        mesh.up()
        wait_for(lambda: "certificate verify failed" in mesh.describe("1").problems[0])
    finally:
        local.kill(mesh, "1")
    assert "sésame" not in (mesh.folder_of("1") / "node.log").read_text()


async def test_it_learns_not_to_wait_for_more_than_a_stingy_broker_sends(
    start_broker, make_mesh, monkeypatch
):
    monkeypatch.setattr("anyk.node.ingest._WINDOW", 20)
    broker, mesh = start_broker(), make_mesh(grid(1, 1))
    await local.up(mesh, "1")
    settings = Subscription(broker=broker.address, topics=["t"])
    with closing(mesh.client("1")) as node:
        ingest = Ingest(mesh.config_of("1"), settings, mesh.path, node, print, print)
        listening = asyncio.create_task(ingest.run())
        await asyncio.to_thread(wait_for, lambda: not ingest.connection.trouble)
        broker.publish("t", b"1\n" * 600, as_lines=True)
        await asyncio.to_thread(wait_for, lambda: ingest.full_batch == 20)
        listening.cancel()
        await asyncio.wait([listening])


async def test_what_overflows_the_inbox_is_left_with_the_broker(
    start_broker, make_mesh, monkeypatch
):
    monkeypatch.setattr("anyk.node.ingest._INBOX_BYTES", 30_000)
    broker, mesh = start_broker(), make_mesh(grid(1, 1))
    await local.up(mesh, "1")
    sent = [b"%d" % number for number in range(400)]
    settings = Subscription(broker=broker.address, topics=["t"], commit_every_s=0.3)
    with closing(mesh.client("1")) as node:
        ingest = Ingest(mesh.config_of("1"), settings, mesh.path, node, print, print)
        listening = asyncio.create_task(ingest.run())
        await asyncio.to_thread(wait_for, lambda: not ingest.connection.trouble)
        broker.publish("t", b"\n".join(sent), as_lines=True)
        found = set()
        while found != set(sent):
            assert len(ingest._inbox) < 120
            await collect_once(
                mesh, Origin(["1"]), lambda batch: found.update(r.data for r in batch)
            )
        listening.cancel()
        await asyncio.wait([listening])
    assert ingest._overflowed
