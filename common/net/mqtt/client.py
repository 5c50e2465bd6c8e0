"""One connection to a broker: paho, behind a filter of what the broker sends.

    broker <--- TCP or TLS ---> Client <--- a pair of sockets ---> paho

paho holds a whole packet in memory, raises on some properties and reason codes, and gives up on a
broker whose pings wait behind a long message. A persistent session would bring that message again
for ever. So messages and reason codes are read here, and acknowledgements written. paho does the
rest of the protocol.
"""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, NoReturn, Protocol, TypeVar

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from anyk.common.net.mqtt import framing
from anyk.common.net.mqtt.errors import (
    UNSPECIFIED,
    UNSUPPORTED_VERSION,
    BrokerError,
    reason_in_words,
)
from anyk.common.net.mqtt.framing import Message, PacketReader

T = TypeVar("T")

_KEEPALIVE_S, _TICK_S = 20, 1.0
# How long a broker gets to close, and how long if it may have acknowledgements left to read.
_GOODBYE_S, _LONG_GOODBYE_S = 2.0, 8.0
_RELEASE_POLL_S = 0.01
# A broker cannot answer while a long message is on its way to it. This is the slowest link awaited.
_SLOWEST_BYTES_PER_S = 2000
_SESSION_NEVER_EXPIRES = 0xFFFFFFFF
_LARGEST_PACKET_BYTES = 2**28 - 1
# What Mosquitto lets a client have unacknowledged.
_USUAL_WINDOW = 20


class Receiver(Protocol):
    """Takes a persistent session's messages, in order."""

    # How many unacknowledged messages the broker is asked to keep to.
    window: int

    async def wants(self, message: Message) -> bool:
        """Whether to keep the payload. Nothing more is read until this returns."""

    def receive(self, client: "Client", message: Message, payload: bytes | None) -> None: ...


class Client:
    """It connects once. Once closed, it receives nothing, and acknowledgements go nowhere."""

    def __init__(self, client_id: str, receiver: Receiver | None, is_version_5: bool) -> None:
        self.is_version_5 = is_version_5
        self.resumes_session = False
        # What the broker takes from this client.
        self.packet_limit_bytes, self.window = _LARGEST_PACKET_BYTES, _USUAL_WINDOW
        self._receiver = receiver
        self._paho = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if is_version_5 else receiver is None,
            protocol=paho.MQTTv5 if is_version_5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        self._loop = asyncio.get_running_loop()
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._ended: asyncio.Future[Exception] = self._loop.create_future()
        self._answers: dict[int, asyncio.Future[int]] = {}
        self._is_paused = self._is_leaving = self._has_acknowledged = False
        # The ids of QoS 2 messages whose acknowledgement the broker has not answered.
        self._unreleased: set[int] = set()
        self._awaits_releases = True
        self._sending_until = 0.0
        self._cleanup = contextlib.AsyncExitStack()

    async def connect(
        self,
        address: tuple[str, int],
        tls: ssl.SSLContext | None,
        username: str | None,
        password: str | None,
    ) -> None:
        if username is not None:
            self._paho.username_pw_set(username, password)
        try:
            async with asyncio.timeout(_KEEPALIVE_S):
                stream, self._to_broker = await asyncio.open_connection(*address, ssl=tls)
            self._cleanup.callback(self._to_broker.transport.abort)
            from_paho, self._to_paho = await asyncio.open_connection(sock=self._start_paho())
            self._cleanup.callback(self._to_paho.transport.abort)
        except OSError as error:
            raise BrokerError(_in_words(error)) from None
        self._packets = PacketReader(stream)
        self._start(self._read())
        self._start(self._keep_alive())
        self._start(_copy(PacketReader(from_paho), self._to_broker))
        self._cleanup.push_async_callback(self._say_goodbye)
        await self._unless_ended(self._accepted)

    async def aclose(self) -> None:
        await self._cleanup.aclose()

    async def until_disconnected(self) -> NoReturn:
        raise await asyncio.shield(self._ended)

    async def during(self, job: Awaitable[T]) -> T:
        """Its result. If the connection ends first, it is cancelled."""
        task = asyncio.ensure_future(job)
        try:
            return await self._unless_ended(task)
        finally:
            task.cancel()

    async def subscribe(self, topic: str) -> None:
        """At QoS 1. Only MQTT 5 can ask for retained messages just if the subscription is new."""
        once = SubscribeOptions(qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        _, mid = self._paho.subscribe((topic, once) if self.is_version_5 else (topic, 1))
        granted = await self._unless_ended(self._answer_to(mid or 0))
        if granted != 1:
            answer = reason_in_words(granted) if granted >= UNSPECIFIED else f"QoS {granted}"
            raise BrokerError(f"it answers {answer} to a QoS 1 subscription to {topic}")

    def acknowledge(self, message: Message) -> bool:
        """False if the connection has ended."""
        # QoS 2 comes from a subscription that another program left in the session.
        if message.qos == 2:
            self._unreleased.add(message.mid)
        self._has_acknowledged |= bool(message.qos)
        kind = framing.PUBREC if message.qos == 2 else framing.PUBACK
        return not message.qos or self._reply(kind, message.mid)

    async def await_releases(self, backlog: int) -> None:
        """Until the broker has answered all but `backlog` of the QoS 2 acknowledgements.

        Mosquitto's time for them grows with the square of their number, so one that is left
        behind cannot read them all during a goodbye. Answers cannot arrive while reading is paused.
        """
        try:
            async with asyncio.timeout(_KEEPALIVE_S):
                while len(self._unreleased) > backlog and self._awaits_releases:
                    if self._is_paused or self._ended.done():
                        return
                    await asyncio.sleep(_RELEASE_POLL_S)
        except TimeoutError:
            # A broker that withholds them is not to delay every batch.
            self._awaits_releases = False

    async def publish(self, messages: list[tuple[str, bytes]]) -> list[int | None]:
        """At QoS 1. Gives the reason code for each, or None if the connection ended first."""
        size_bytes = sum(len(payload) for _, payload in messages)
        self._sending_until = self._loop.time() + size_bytes / _SLOWEST_BYTES_PER_S
        answers = [self._answer_to(self._paho.publish(*each, qos=1).mid) for each in messages]
        with contextlib.suppress(BrokerError):
            for answer in answers:
                await self._unless_ended(answer)
        self._sending_until = 0.0
        return [answer.result() if answer.done() else None for answer in answers]

    def _start_paho(self) -> socket.socket:
        """Returns the other end of its socket. paho takes no ready one, so it dials loopback."""
        client, loop, options = self._paho, self._loop, dict[str, Any]()
        if self.is_version_5 and self._receiver:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_NEVER_EXPIRES
            properties.ReceiveMaximum = self._receiver.window
            options = {"clean_start": False, "properties": properties}
        client.on_connect = self._on_connect
        client.on_subscribe = lambda _, __, mid, codes, ___: self._answer(mid, codes[0].value)
        client.on_socket_register_write = lambda _, __, s: loop.add_writer(s, client.loop_write)
        client.on_socket_unregister_write = partial(_unwatch, loop.remove_writer)
        client.on_socket_close = partial(_unwatch, loop.remove_reader)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(_TICK_S)
            host, port = listener.getsockname()
            client.connect(host, port, _KEEPALIVE_S, **options)
            theirs = client.socket()
            assert isinstance(theirs, socket.socket)
            self._cleanup.callback(self._stop_paho, theirs)
            ours, peer = listener.accept()
        if peer != theirs.getsockname():
            ours.close()
            raise BrokerError("another program dialled a port that is for this one's own use")
        for end in (ours, theirs):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        loop.add_reader(theirs, self._let_paho_read)
        return ours

    def _stop_paho(self, its_socket: socket.socket) -> None:
        self._end(BrokerError("the connection is closed"))
        self._paho.on_socket_close = self._paho.on_socket_unregister_write = None
        if its_socket.fileno() >= 0:
            self._loop.remove_reader(its_socket)
            self._loop.remove_writer(its_socket)
            its_socket.close()

    def _let_paho_read(self) -> None:
        try:
            if self._paho.loop_read() == paho.MQTT_ERR_PROTOCOL:
                raise ValueError("a malformed packet")
        except Exception as error:  # paho has no one class for what it cannot parse.
            self._end(BrokerError(f"its answer cannot be read: {error}"))

    def _on_connect(
        self,
        _client: paho.Client,
        _userdata: None,
        flags: paho.ConnectFlags,
        reason: ReasonCode,
        properties: Properties | None,
    ) -> None:
        if reason.is_failure:
            self._end(BrokerError(str(reason), reason.value))
        elif not self._accepted.done():
            self.resumes_session = flags.session_present
            self.packet_limit_bytes = getattr(
                properties, "MaximumPacketSize", self.packet_limit_bytes
            )
            self.window = min(self.window, getattr(properties, "ReceiveMaximum", self.window))
            self._accepted.set_result(None)

    async def _read(self) -> None:
        try:
            await self._read_greeting()
            while True:
                first, length = await self._packets.header()
                if first & 0xF0 == framing.PUBLISH:
                    await self._read_message(first, length)
                else:
                    self._pass_on(first, await self._packets.body(length))
        except (EOFError, ConnectionError):
            raise BrokerError("it closed the connection", UNSPECIFIED) from None
        except OSError as error:
            raise BrokerError(_in_words(error)) from None

    async def _read_greeting(self) -> None:
        first, length = await self._packets.header()
        if first != framing.CONNACK or length < 2:
            raise BrokerError("it does not greet as an MQTT broker does", UNSPECIFIED)
        body = await self._packets.body(length)
        if self.is_version_5 and length == 2 and body[1] < UNSPECIFIED:
            raise BrokerError("it answers in MQTT 3", UNSUPPORTED_VERSION)
        self._to_paho.write(framing.packet(first, body))
        await self._unless_ended(self._accepted)

    async def _read_message(self, first: int, length: int) -> None:
        message = await self._packets.message(first, length, self.is_version_5)
        payload, self._is_paused = None, True
        is_wanted = self._receiver and await self._receiver.wants(message)
        self._is_paused = False
        if is_wanted:
            payload = await self._packets.read(message.payload_bytes)
        else:
            await self._packets.skip(message.payload_bytes)
        if self._receiver:
            self._receiver.receive(self, message, payload)

    def _pass_on(self, first: int, body: bytes) -> None:
        kind, mid = first & 0xF0, int.from_bytes(body[:2])
        if kind == framing.DISCONNECT:
            reason = int.from_bytes(body[:1])
            raise BrokerError(f"it disconnected: {reason_in_words(reason)}", reason)
        if kind == framing.PUBREL:
            self._unreleased.discard(mid)
            self._reply(framing.PUBCOMP, mid)
            return
        if kind == framing.PUBACK:
            self._answer(mid, int.from_bytes(body[2:3]))
            body = body[:2]
        if not self._is_leaving:
            self._to_paho.write(framing.packet(first, body))

    def _reply(self, kind: int, mid: int) -> bool:
        if self._is_leaving or self._ended.done() or self._to_broker.is_closing():
            return False
        self._to_broker.write(framing.packet(kind, mid.to_bytes(2)))
        return True

    async def _keep_alive(self) -> None:
        """paho pings, and ends a silent connection. It is told of the life that it cannot see."""
        while True:
            before = self._packets.bytes_read
            await asyncio.sleep(_TICK_S)
            if self._is_leaving:
                return
            is_busy = self._is_paused or self._loop.time() < self._sending_until
            if self._accepted.done() and (is_busy or self._packets.bytes_read > before):
                self._to_paho.write(framing.packet(framing.PINGRESP))
            if self._paho.loop_misc() or not self._paho.socket():
                raise BrokerError("it does not answer")

    async def _say_goodbye(self) -> None:
        """The broker closes first. A reset would make it discard acknowledgements, unread."""
        self._is_leaving, self._receiver = True, None
        if self._accepted.done() and not self._ended.done():
            self._paho.disconnect()
            patience_s = _LONG_GOODBYE_S if self._has_acknowledged else _GOODBYE_S
            await asyncio.wait([self._ended], timeout=patience_s)

    def _start(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def on_done(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._end(error)

        task = asyncio.create_task(job)
        task.add_done_callback(on_done)
        self._cleanup.callback(task.cancel)
        return task

    def _end(self, error: Exception) -> None:
        if not self._ended.done():
            self._ended.set_result(error)

    def _answer_to(self, mid: int) -> asyncio.Future[int]:
        answer = self._answers[mid] = self._loop.create_future()
        return answer

    def _answer(self, mid: int, reason: int) -> None:
        if answer := self._answers.pop(mid, None):
            answer.set_result(reason)

    async def _unless_ended(self, result: asyncio.Future[T]) -> T:
        either: list[asyncio.Future[Any]] = [result, self._ended]
        if not result.done():
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not result.done():
            raise self._ended.result()
        return result.result()


def _unwatch(remove: Callable[[Any], bool], _client: object, _userdata: None, sock: object) -> None:
    remove(sock)


async def _copy(source: PacketReader, sink: asyncio.StreamWriter) -> None:
    """Whole packets only, so that an acknowledgement never lands inside one."""
    # Whoever reads from the broker learns of a failure too, and perhaps of its reason.
    with contextlib.suppress(OSError, EOFError):
        while True:
            first, length = await source.header()
            sink.write(framing.packet(first, await source.read(length)))
            await sink.drain()


def _in_words(error: OSError) -> str:
    if error.errno and not isinstance(error, ssl.SSLError | socket.gaierror):
        return os.strerror(error.errno)
    if isinstance(error, ConnectionError):
        return "it closed the connection"
    return error.strerror or str(error) or "it does not answer"
