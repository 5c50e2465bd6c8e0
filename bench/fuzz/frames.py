"""All that comes over a socket: from a neighbour, a client, a node that answers, or a broker."""

import asyncio
from contextlib import suppress
from functools import cache

from msgspec import Raw, msgpack

from anyk.common.encoding import encode
from anyk.common.errors import AnykError, DamagedError
from anyk.common.net.mqtt import framing
from anyk.common.net.mqtt.errors import BrokerError
from anyk.common.wire.requests import RESULT, Result
from anyk.lab.sim.world import Observer
from anyk.node.beacons import Claim, make_beacon, read_beacon
from anyk.node.protocol.runtime.stream import FRAME
from anyk.node.protocol.schemes import BUILT_IN
from bench.fuzz import Parser
from bench.fuzz.meshes import Mesh, at_work
from bench.fuzz.mutation import blindly


class _Tap(Observer):
    """Keeps a few of each kind of frame, message, call and reply."""

    def __init__(self) -> None:
        self.scheme = ""
        self.seeds = {kind: {} for kind in ("frame", "message", "call", "reply")}

    def note(self, kind: str, data: bytes, tag: int) -> None:
        self.seeds[kind].setdefault((tag, len(data).bit_length()), (self.scheme, data))

    def on_effects(self, machine, effects) -> None:
        for _, data in effects.frames:
            self.note("frame", data, (frame := FRAME.decode(data)).kind)
            # A body may be empty, or a piece of a long one.
            with suppress(ValueError, TypeError, LookupError):
                for message in msgpack.decode(frame.body):
                    self.note("message", encode(message), message[0])
        for _, data in effects.results:
            self.note("reply", answer := RESULT.decode(data).reply, answer[1])


@cache
def _traffic() -> dict[str, dict]:
    tap = _Tap()
    for tap.scheme in BUILT_IN:
        world = (mesh := Mesh(tap.scheme, tap)).world

        def tapped(node, client, data, send=world.call) -> None:
            tap.note("call", data, msgpack.decode(data)[3][0])
            send(node, client, data)

        world.call = tapped
        mesh.live()
    return tap.seeds


def frame(scheme: str, data: bytes) -> None:
    at_work(scheme, lambda _, node, now: node.on_frame("1", data, now))


def message(scheme: str, data: bytes) -> None:
    """In its place in a neighbour's session."""

    def tell(mesh: Mesh, node, now: float) -> None:
        sender = mesh.machines["1"].node
        if stream := sender and sender.host.links._links["2"].stream:
            stream.queue(Raw(data), False)
            for each in stream.frames():
                node.on_frame("1", each, now)

    at_work(scheme, tell)


def call(scheme: str, data: bytes) -> None:
    at_work(scheme, lambda _, node, now: node.on_call(b"client", data, now))


class _Liar(Observer):
    """Puts these bytes in the place of the first two replies with their tag."""

    def __init__(self, data: bytes) -> None:
        self._data, self._left = data, 2

    def on_effects(self, machine, effects) -> None:
        for at, (client, data) in enumerate(effects.results):
            result = RESULT.decode(data)
            if self._left and result.reply[1:2] == self._data[1:2]:
                self._left -= 1
                effects.results[at] = client, encode(Result(result.version, result.id, self._data))


def reply(scheme: str, data: bytes) -> None:
    """To `collect`, `status` or `get`."""

    def read(mesh: Mesh, *_: object) -> None:
        mesh.world.observers[:] = [_Liar(data)]
        with suppress(AnykError):
            mesh.read()
        mesh.world.observers.clear()

    at_work(scheme, read)


@cache
def _profile():
    return Mesh("slices").machines["1"].profile


def beacon(data: bytes) -> None:
    """As it comes, and then as a claim that a member has signed."""
    profile = _profile()
    own, beacons = Claim(profile.certificate, 1, (0, 0), 2), [data]
    with suppress(ValueError, RecursionError):
        beacons.append(make_beacon(profile, msgpack.decode(data, type=tuple[int, Claim, Raw])[1]))
    for each in beacons:
        with suppress(DamagedError):
            (claim := read_beacon(each, profile.mesh_key)).reaches(own)
            claim.as_peer("127.0.0.1")


def _beacons() -> list[tuple[bytes]]:
    return [(make_beacon(_profile(), Claim(_profile().certificate, 7000, (1.0, 2.0), 5.0)),)]


def mqtt(is_version_5: bool, data: bytes) -> None:
    """Each packet must be consumed to its last byte, and no further."""

    async def read() -> None:
        (stream := asyncio.StreamReader()).feed_data(data)
        stream.feed_eof()
        packets = framing.PacketReader(stream)
        while True:
            first, length = await packets.header()
            end = packets.bytes_read + length
            if first & 0xF0 == framing.PUBLISH:
                published = await packets.message(first, length, is_version_5)
                assert b"\0" not in published.topic.encode()
                await packets.read(published.payload_bytes)
            else:
                await packets.body(length)
            assert packets.bytes_read == end

    with suppress(BrokerError, EOFError):
        asyncio.run(read())


def _streams() -> list[tuple[bool, bytes]]:
    packets = (
        framing.packet(framing.CONNACK, b"\0\0\0"),
        framing.packet(framing.PUBLISH | 2, b"\0\3a/b\0\1\2\1\1" + b"21.5" * 40),
        framing.packet(framing.PUBLISH | 1, b"\0\1a\0"),
        framing.packet(framing.PINGRESP),
    )
    return [(is_version_5, b"".join(packets)) for is_version_5 in (False, True)]


PARSERS = [
    Parser(frame, lambda: _traffic()["frame"].values(), share=0.5),
    Parser(message, lambda: _traffic()["message"].values(), share=2),
    Parser(call, lambda: _traffic()["call"].values()),
    Parser(reply, lambda: _traffic()["reply"].values()),
    Parser(beacon, _beacons, share=0.1),
    Parser(mqtt, _streams, blindly, share=0.1),
]
