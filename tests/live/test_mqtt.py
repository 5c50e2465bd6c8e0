import asyncio
import base64
import json
import shutil
import subprocess
import time
from collections import Counter
from contextlib import asynccontextmanager, closing, suppress
from itertools import cycle, islice
from pathlib import Path
from types import SimpleNamespace

import pytest

from anyk.common import limits
from anyk.common.config.schema import Subscription, validate
from anyk.common.config.settings import Tuning
from anyk.common.errors import InputError
from anyk.common.net.mqtt.framing import (
    CONNACK,
    DISCONNECT,
    PUBACK,
    PUBLISH,
    PUBREC,
    PUBREL,
    PacketReader,
    packet,
)
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.folder import SENSOR_TOPIC, editing, move_nodes
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from anyk.node.ingest import Ingest
from support.broker import OldBroker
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
    """With a client library's own acknowledgement, all of these would be gone."""
    broker = start_broker()
    mesh = subscribed(listening(broker, commit_every_s=3600))
    broker.publish("sensors/1/n", b"a\nb\nc", as_lines=True)
    broker.publish("sensors/1/" + "long" * 300, b"d")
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


@pytest.mark.slow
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


def test_an_authority_made_as_mosquittos_manual_shows_is_trusted(start_broker, listening, tmp_path):
    """It has no key usage, which Python 3.13 asks for by default."""
    key = "-nodes -newkey ed25519"
    for step in (
        f"req -new -x509 {key} -extensions v3_ca -keyout ca.key -out ca.crt -subj /CN=ca",
        f"req -new {key} -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run(["openssl", *step.split()], cwd=tmp_path, check=True, capture_output=True)
    files = f"certfile {tmp_path}/server.crt", f"keyfile {tmp_path}/server.key"
    broker = start_broker("allow_anonymous true", *files)
    mesh = listening(broker, grid(1, 1), ca_file=tmp_path / "ca.crt")
    wait_for(lambda: "IP address mismatch" in mesh.describe("1").problems[0])
    local.down(mesh, "1")
    with editing(mesh.config_file("1")) as config:
        config["mqtt"]["broker"] = f"localhost:{broker.port}"
    subscribed(mesh.up())


def test_no_property_keeps_a_payload_from_being_stored(start_broker, listening):
    broker = start_broker()
    mesh = subscribed(listening(broker, grid(1, 1)))
    properties = [
        ["user-property", "unit", "\ufeffcelsius"],
        ["user-property", "k" * 60_000, "v" * 60_000],
        ["content-type", "\ufefftext/plain"],
        ["response-topic", "\ufeff"],
        ["payload-format-indicator", "2"],
        ["message-expiry-interval", "4000000000"],
    ]
    sent = [("sensors/1/\ufeff", words[0].encode()) for words in properties]
    for message, words in zip(sent, properties, strict=True):
        broker.publish(*message, "-V", "5", "-D", "publish", *words)
    wait_for(lambda: acknowledged(mesh) == len(sent))
    assert collected(mesh) == sent


def test_the_largest_payload_is_stored_whole_despite_a_kill_in_the_middle(
    start_broker, listening, rng
):
    broker = start_broker()
    # With node 2 down, this backlog stops node 1 in the middle of the payload.
    mesh = subscribed(listening(broker, tuning=Tuning(backlog_bytes=4 * limits.MIB)))
    local.down(mesh, "2")
    reading_bytes = mesh.config.mesh.reading_bytes
    sizes = reading_bytes, reading_bytes + 1, limits.PAYLOAD_BYTES, 1
    sent = [(f"sensors/1/{size}", rng.randbytes(size)) for size in sizes]
    for message in sent:
        broker.publish(*message)
    wait_for(lambda: acknowledged(mesh) > 10)
    local.kill(mesh, "1")
    mesh.up()
    wait_for(lambda: acknowledged(mesh) > limits.PAYLOAD_BYTES // reading_bytes)
    found = wait_for(lambda: sent[-1] in (found := collected(mesh)) and found)
    assert [topic for topic, _ in found] == [topic for topic, _ in sent]
    assert all(map(tuple.__eq__, found, sent))


def test_what_is_too_large_is_never_held_and_shows_in_status(start_broker, listening):
    broker = start_broker()
    mesh = subscribed(listening(broker, grid(1, 1)))

    def peak_bytes():
        status = Path(f"/proc/{mesh.pid('1')}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    before = peak_bytes()
    broker.publish("sensors/1/firmware", bytes(limits.PAYLOAD_BYTES + 1))
    broker.publish("sensors/1/firmware", bytes(3 * limits.PAYLOAD_BYTES), "-q", "0")
    broker.publish("sensors/1/" + "t" * 65_000, b"a")
    broker.publish("sensors/1/n", b"next")
    wait_for(
        lambda: acknowledged(mesh) and mesh.describe("1").counters["mqtt_messages_dropped"] > 2
    )
    assert peak_bytes() - before < limits.PAYLOAD_BYTES / 2
    assert mesh.status()["nodes"][0]["mqtt_dropped"] == {"too_large": 3, "inbox_full": 0}
    assert b"dropped 3 MQTT messages: payload or topic too large" in mesh.run("status").stdout
    local.down(mesh, "1")
    subscribed(mesh.up())
    broker.publish("sensors/1/n", b"last")
    wait_for(lambda: acknowledged(mesh) == 2)
    assert "mqtt_messages_dropped" not in mesh.describe("1").counters, "they were not acknowledged"


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["connack", "close"])
def test_mqtt_311_keeps_its_session_and_stores_retained_messages_once(
    start_broker, listening, refusal
):
    broker = start_broker()
    broker.publish("sensors/1/state", b"retained", "--retain")
    with closing(OldBroker(broker, refusal)) as old:
        mesh = subscribed(listening(old, grid(1, 1)))
        wait_for(lambda: acknowledged(mesh) == 1)
        assert "in MQTT 3.1.1" in log_of(mesh)
        local.down(mesh, "1")
        broker.publish("sensors/1/state", b"meanwhile", "--retain")
        subscribed(mesh.up())
        broker.publish("sensors/1/state", b"last", "--retain")
        wait_for(lambda: acknowledged(mesh) >= 3)
        assert [data for _, data in collected(mesh)] == [b"retained", b"meanwhile", b"last"]


def test_a_qos_2_subscription_that_is_left_in_the_session_works(start_broker, listening):
    broker = start_broker()
    words = ["mosquitto_sub", "-h", broker.host, "-p", str(broker.port), "-i", "old", "-c", "-E"]
    subprocess.run([*words, "-q", "2", "-t", "left"], check=True)
    mesh = subscribed(listening(broker, grid(1, 1), client_id="old"))
    # More than the window, so the later ones come only if the handshakes end.
    sent = [b"%d" % number for number in range(1200)]
    broker.publish("left", b"\n".join(sent), "-q", "2", as_lines=True)
    wait_for(lambda: acknowledged(mesh) >= len(sent))
    local.down(mesh, "1")
    subscribed(mesh.up())
    assert [data for _, data in collected(mesh)] == sent


@pytest.mark.parametrize("qos", ["1", "2"])
def test_a_stop_in_the_middle_of_a_backlog_repeats_nothing(start_broker, listening, qos):
    broker = start_broker()
    words = ["mosquitto_sub", "-h", broker.host, "-p", str(broker.port), "-i", "old", "-c", "-E"]
    subprocess.run([*words, "-q", qos, "-t", "left"], check=True)
    mesh = subscribed(listening(broker, grid(1, 1), client_id="old"))
    local.down(mesh, "1")
    sent = [b"%d" % number for number in range(20_000)]
    broker.publish("left", b"\n".join(sent), "-q", qos, as_lines=True)
    for count in (1, 5000, 10_000):
        local.launch(mesh, ["1"])
        wait_for(lambda count=count: acknowledged(mesh) >= count, every_s=0)
        local.down(mesh, "1")
    subscribed(mesh.up())
    wait_for(lambda: ("left", sent[-1]) in collected(mesh))
    assert Counter(data for _, data in collected(mesh)) == Counter(sent)


@pytest.fixture
def ingesting(make_mesh):
    """Runs the intake in this process, where a test can change its constants."""

    @asynccontextmanager
    async def run(broker, tuning=None, **settings):
        mesh, counters = make_mesh(grid(1, 1), tuning), Counter()
        await local.up(mesh, "1")
        subscription = Subscription(broker=broker.address, topics=["t"], **settings)

        def count(name, *_):
            counters[name] += 1

        with closing(mesh.client("1")) as node:
            ingest = Ingest(mesh.config_of("1"), subscription, mesh.path, node, count, count)
            listening = asyncio.create_task(ingest.run())
            try:
                await until(lambda: not ingest.connection.trouble)
                yield mesh, ingest, counters
            finally:
                listening.cancel()
                await asyncio.wait([listening])

    return run


def until(condition):
    return asyncio.to_thread(wait_for, condition)


async def test_it_learns_not_to_wait_for_more_than_a_stingy_broker_sends(ingesting):
    """The broker is scripted, since Mosquitto 2.0.11 does not keep to a window."""

    async def serve(reader, writer):
        packets, mids = PacketReader(reader), cycle(range(1, 21))
        with closing(writer), suppress(EOFError, ConnectionError):
            while True:
                first, length = await packets.header()
                body, room = await packets.body(length), int(first == PUBACK)
                if first == 0x10:  # CONNECT
                    writer.write(packet(CONNACK, bytes(3)))
                elif first == 0x82:  # SUBSCRIBE, answered by a SUBACK
                    writer.write(packet(0x90, body[:2] + b"\0\1"))
                    room = 20
                for mid in islice(mids, room):
                    writer.write(packet(PUBLISH | 2, b"\0\1t" + mid.to_bytes(2) + b"\0x"))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = SimpleNamespace(address=f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with ingesting(broker) as (_, ingest, _):
            await until(lambda: ingest.full_batch == 20)


async def test_qos_2_is_stored_no_faster_than_the_broker_reads_acknowledgements(
    ingesting, monkeypatch
):
    """What the broker has not read when the node stops is stored again."""
    monkeypatch.setattr("anyk.node.ingest._BATCH_BYTES", 100_000)
    count, unread, backlogs = 3000, [], []

    async def read_slowly(writer):
        while True:
            await asyncio.sleep(0.1)
            writer.writelines(packet(PUBREL | 2, mid) for mid in unread[:200])
            del unread[:200]

    async def serve(reader, writer):
        packets, reading = PacketReader(reader), asyncio.create_task(read_slowly(writer))
        with closing(writer), suppress(EOFError, ConnectionError):
            while (header := await packets.header())[0] != DISCONNECT:
                first, body = header[0], await packets.body(header[1])
                if first == 0x10:  # CONNECT
                    writer.write(packet(CONNACK, bytes(3)))
                elif first == 0x82:  # SUBSCRIBE, answered by a SUBACK
                    writer.write(packet(0x90, body[:2] + b"\0\1"))
                    for mid in range(1, count + 1):
                        writer.write(packet(PUBLISH | 4, b"\0\1t" + mid.to_bytes(2) + b"\0x"))
                elif first == PUBREC:
                    unread.append(body)
                    backlogs.append(len(unread))
        reading.cancel()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = SimpleNamespace(address=f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with ingesting(broker, commit_every_s=0) as (_, ingest, _):
            await until(lambda: len(backlogs) == count)
    assert max(backlogs) <= ingest.window + 400, "a batch has fewer than 400"


async def test_what_overflows_the_inbox_is_left_with_the_broker(
    start_broker, ingesting, monkeypatch
):
    monkeypatch.setattr("anyk.node.ingest._INBOX_BYTES", 30_000)
    broker, sent = start_broker(), [b"%d" % number for number in range(400)]
    async with ingesting(broker, commit_every_s=0.3) as (mesh, ingest, _):

        def has_all():
            assert len(ingest._inbox) < 120
            return acknowledged(mesh) >= len(sent)

        broker.publish("t", b"\n".join(sent), as_lines=True)
        await until(has_all)
        assert [data for _, data in await asyncio.to_thread(collected, mesh)] == sent


async def test_qos_0_is_counted_when_a_full_node_drops_it(
    start_broker, ingesting, monkeypatch, rng
):
    monkeypatch.setattr("anyk.node.ingest._INBOX_BYTES", 250_000)
    broker = start_broker()
    async with ingesting(broker, Tuning(store_bytes=128 * 1024)) as (_, _, counters):
        for _ in range(5):
            broker.publish("t", rng.randbytes(200_000), "-q", "0")
        await until(lambda: counters["mqtt_messages_dropped"] >= 4)
    assert counters.keys() == {"mqtt_messages_dropped"}


async def test_a_broker_that_stalls_has_nothing_stored_twice(start_broker, ingesting, monkeypatch):
    """Some messages wait for their commit while a connection and several attempts time out."""
    monkeypatch.setattr("anyk.common.net.mqtt.client._KEEPALIVE_S", 1)
    monkeypatch.setattr("anyk.common.net.mqtt.client._TICK_S", 0.1)
    broker, attempts = start_broker(), []
    async with ingesting(broker, commit_every_s=3600) as (mesh, ingest, _):
        connected = ingest.connection.connected
        monkeypatch.setattr(
            ingest.connection, "connected", lambda *given: attempts.append(1) or connected(*given)
        )
        broker.publish("t", b"same\nsame\nother", as_lines=True)
        await until(lambda: len(ingest._inbox) >= 3)
        with broker.frozen():
            await until(lambda: len(attempts) >= 3)
            assert ingest.connection.trouble == "it does not answer"
        await until(lambda: not ingest.connection.trouble and len(ingest._inbox) >= 6)
        # A batch's worth, so that all are committed.
        await asyncio.to_thread(broker.publish, "t", last := bytes(limits.BATCH_BYTES // 2))
        found = await until(lambda: ("t", last) in (found := collected(mesh)) and found)
    assert [data for _, data in found[:-1]] == [b"same", b"same", b"other"]
