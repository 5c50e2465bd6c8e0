"""Against a scripted broker, for what Mosquitto never sends."""

import asyncio
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from anyk.common.config.schema import Broker
from anyk.common.net.mqtt import Connection
from anyk.common.net.mqtt.client import Client
from anyk.common.net.mqtt.errors import BrokerError
from anyk.common.net.mqtt.framing import CONNACK, DISCONNECT, PUBLISH, Message, packet

WELCOME = packet(CONNACK, b"\0\0\0")


class Inbox(asyncio.Queue):
    window = 10

    async def wants(self, message):
        return True

    def receive(self, client, message, payload):
        self.put_nowait((message.topic, payload))


@asynccontextmanager
async def listening_to(*pieces, pause_s=0):
    async def serve(reader, writer):
        try:
            for piece in pieces:
                writer.write(piece)
                await asyncio.sleep(pause_s)
            await reader.read()
        finally:
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = Broker(broker=f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with Connection(broker, Path()).connected("id", inbox := Inbox()) as client:
            yield client, inbox


def message(topic, properties, payload):
    head = len(topic).to_bytes(2) + topic + b"\0\1" + bytes([len(properties)]) + properties
    return packet(PUBLISH | 2, head + payload)


async def test_forbidden_topics_and_unknown_properties_keep_their_payloads():
    stream = WELCOME + message(b"\0part", b"\xff" * 9, b"a" * 200) + message(b"caf\xe9", b"", b"")
    async with listening_to(*(bytes([byte]) for byte in stream)) as (client, inbox):
        assert await client.during(inbox.get()) == (r"\x00part", b"a" * 200)
        assert await client.during(inbox.get()) == (r"caf\xe9", b"")


async def test_a_message_may_take_longer_than_the_keepalive_but_silence_may_not(monkeypatch):
    monkeypatch.setattr("anyk.common.net.mqtt.client._KEEPALIVE_S", 1)
    monkeypatch.setattr("anyk.common.net.mqtt.client._TICK_S", 0.1)
    slow = (bytes([byte]) for byte in message(b"t", b"", b"a" * 50))
    async with listening_to(WELCOME, *slow, pause_s=0.05) as (client, inbox):
        assert await client.during(inbox.get()) == ("t", b"a" * 50)
        with pytest.raises(BrokerError, match="does not answer"):
            await client.until_disconnected()


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n", "does not greet as an MQTT broker"),
        (packet(CONNACK, b"\0\0\2\xff\xff"), "cannot be read"),
        (WELCOME + packet(DISCONNECT, b"\x8e"), "Session taken over"),
        (WELCOME + packet(DISCONNECT, b"\xfe"), "reason 0xfe"),
        (WELCOME + packet(PUBLISH, b"\0\1t\x09"), "not MQTT"),
        (WELCOME + b"\x30\xff\xff\xff\xff", "not MQTT"),
    ],
)
async def test_whatever_else_comes_ends_only_the_connection(stream, cause):
    with pytest.raises(BrokerError, match=cause):
        async with listening_to(stream) as (client, _):
            await client.until_disconnected()


async def test_a_silent_broker_gets_longer_to_read_the_last_acknowledgements(monkeypatch):
    monkeypatch.setattr("anyk.common.net.mqtt.client._GOODBYE_S", 0.01)
    was_read = asyncio.Event()

    async def busy_broker(reader, writer):
        await reader.read(1024)
        writer.write(packet(CONNACK, b"\0\0"))
        await reader.read(1024)
        await asyncio.sleep(0.3)
        was_read.set()
        writer.close()

    async with await asyncio.start_server(busy_broker, "127.0.0.1", 0) as server:
        leaving = Client("node", None, is_version_5=False)
        await leaving.connect(server.sockets[0].getsockname(), None, None, None)
        assert leaving.acknowledge(Message("t", 1, 1, False, False, 0))
        await leaving.aclose()
        assert was_read.is_set()


async def test_a_broker_that_withholds_its_releases_is_waited_for_once(monkeypatch):
    async def mute_broker(reader, writer):
        await reader.read(1024)
        writer.write(packet(CONNACK, b"\0\0"))
        while bytes([DISCONNECT]) not in await reader.read(1024):
            pass
        writer.close()

    async with await asyncio.start_server(mute_broker, "127.0.0.1", 0) as server:
        client = Client("node", None, is_version_5=False)
        await client.connect(server.sockets[0].getsockname(), None, None, None)
        client.acknowledge(Message("t", 1, 2, False, False, 0))
        monkeypatch.setattr("anyk.common.net.mqtt.client._KEEPALIVE_S", 0.05)
        await client.await_releases(0)
        # A coroutine that never suspends ends at its first step.
        with pytest.raises(StopIteration):
            client.await_releases(0).send(None)
        await client.aclose()
