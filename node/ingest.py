"""Takes readings from an MQTT broker, and acknowledges each only once it is on disk."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NoReturn

from anyk.common import limits
from anyk.common.config.schema import NodeConfig, Subscription
from anyk.common.data import parts
from anyk.common.data.samples import Samples
from anyk.common.net import rpc
from anyk.common.net.mqtt import Connection
from anyk.common.net.mqtt.client import Client
from anyk.common.net.mqtt.errors import BrokerError, TakenOverError
from anyk.common.net.mqtt.framing import Message
from anyk.common.net.mqtt.rivals import RivalDetector
from anyk.common.wire.requests import Append, Stored

log = logging.getLogger(__name__)

# How many unacknowledged messages the broker is asked to keep to. Mosquitto 2.0.11 does not.
_WINDOW = 500
_BATCH_BYTES = limits.BATCH_BYTES // 2
# Of a large payload, so that other work gets its turn between the syncs.
_PARTS_BYTES = 256 * limits.KIB
# What does not fit in this is left unread, with the broker. Any message fits once the
# inbox is below a batch, so none waits for a commit that is itself waiting for more.
_INBOX_BYTES = limits.PAYLOAD_BYTES + 2 * _BATCH_BYTES
_MESSAGE_OVERHEAD_BYTES = 256
# Half the window, so that the broker sends on during a sync.
_FULL_BATCH = 250
# Some brokers allow far fewer. A batch that is replaced in this time shows that one was waiting.
_SMALLEST_WINDOW, _REFILL_S = 10, 0.1
_RETRY_S = 1.0
# With the goodbye to the broker, this is the 10 s that Docker gives a stop.
_LAST_BATCH_S = 2.0


@dataclass(slots=True)
class _Arrival:
    """A message in the inbox. One without a payload to store still waits for its turn, since
    acknowledgements must keep their order."""

    client: Client
    message: Message
    payload: bytes | None
    time_us: int
    size_bytes: int


class Ingest:
    """An MQTT subscriber that appends messages to the node's journal in batches."""

    def __init__(
        self,
        config: NodeConfig,
        settings: Subscription,
        folder: Path,
        node: rpc.Client,
        warn: Callable[[str, str], None],
        count: Callable[[str], None],
    ) -> None:
        self.connection = Connection(settings, folder)
        self._rivals = RivalDetector()
        self._settings = settings
        self._client_id = settings.client_id or f"anyk-{config.certificate[:16]}"
        self._reading_bytes = config.mesh.reading_bytes
        self._times = None
        if setting := settings.time_setting():
            from anyk.common.tables.times.payloads import PayloadTimes

            self._times = PayloadTimes(setting)
        self._node = node
        self._warn = warn
        self._count = count
        self._inbox: deque[_Arrival] = deque()
        self._inbox_bytes = 0
        self._has_mail = asyncio.Event()
        self.full_batch = _FULL_BATCH
        self._has_room = asyncio.Event()
        self._is_refused = False
        self._storing = asyncio.Lock()
        self.window = _WINDOW
        # By message id, a hash of each message that the broker has had no acknowledgement for.
        self._unacknowledged: dict[int, int] = {}
        self._client: Client | None = None
        self._upload, self._offset = secrets.randbits(60), 0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._store_forever())
            tasks.create_task(self.connection.keep_up(self._listen))

    async def stop(self, running: asyncio.Task[None]) -> None:
        """Ends `run` between two batches, so that the broker sends nothing again that is stored."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0 if self._is_refused else _LAST_BATCH_S):
                await self._storing.acquire()
        running.cancel()
        await asyncio.wait([running])

    def problems(self) -> list[str]:
        causes = self.connection.trouble, self._rivals.has_rival and self._rivalry
        return [f"MQTT broker {self.connection.address}: {cause}" for cause in causes if cause]

    @property
    def _rivalry(self) -> str:
        remedy = ", or give each node its own client_id" if self._settings.client_id else ""
        return (
            f"another client keeps taking the session of client id {self._client_id}; "
            f"a copy of this node is probably running, so stop one of them{remedy}"
        )

    async def _listen(self) -> None:
        address = self.connection.address
        try:
            async with self.connection.connected(self._client_id, self) as client:
                self._adopt(client)
                for topic in self._settings.topics:
                    await client.subscribe(topic)
                self.connection.trouble, self.full_batch = None, _FULL_BATCH
                self._rivals.note_connected()
                if not self._rivals.has_rival:
                    version = "5" if client.is_version_5 else "3.1.1"
                    event = {"event": "subscribed"}
                    log.info("subscribed at %s, in MQTT %s", address, version, extra=event)
                await client.until_disconnected()
        except BrokerError as error:
            is_news = not self._rivals.has_rival
            if not self._rivals.note_end(error):
                raise
            self._count("mqtt_sessions_taken")
            if is_news:
                event = {"event": "mqtt_sessions_taken"}
                log.error("MQTT broker %s: %s", address, self._rivalry, extra=event)
            raise TakenOverError(self._rivalry) from error

    def _adopt(self, client: Client) -> None:
        """A new session numbers its messages afresh."""
        if self._client is not client and not client.resumes_session:
            self._unacknowledged.clear()
        self._client = client

    async def wants(self, message: Message) -> bool:
        is_too_large = _is_too_large(message)
        size_bytes = _MESSAGE_OVERHEAD_BYTES if is_too_large else _size_in_inbox(message)
        while self._inbox_bytes + size_bytes > _INBOX_BYTES:
            # The node may be full for long, and a broker drops QoS 0 without anybody counting it.
            if self._is_refused and not message.qos:
                return False
            self._has_room.clear()
            await self._has_room.wait()
        return not is_too_large

    def receive(self, client: Client, message: Message, payload: bytes | None) -> None:
        self._adopt(client)
        if self._is_repeat(client, message, payload):
            payload = None
        elif payload is None:
            self._note_dropped(message)
        if payload is None:
            if not message.qos:
                return
            message.topic, message.payload_bytes = "", 0
        size_bytes = _size_in_inbox(message)
        self._inbox.append(_Arrival(client, message, payload, time.time_ns() // 1000, size_bytes))
        self._inbox_bytes += size_bytes
        self._has_mail.set()

    def _is_repeat(self, client: Client, message: Message, payload: bytes | None) -> bool:
        """Whether the node has had this message. It notes the message for the next time."""
        if message.qos:
            earlier = self._unacknowledged.get(message.mid)
            self._unacknowledged[message.mid] = mark = hash((message.topic, payload))
            if message.is_redelivery:
                return mark == earlier
        # MQTT 3.1.1 sends what is retained at each subscription. Not subscribing again would be
        # unsafe: a connection that broke early leaves a session that has no subscriptions.
        return message.is_retained and client.resumes_session and not client.is_version_5

    def _note_dropped(self, message: Message) -> None:
        cause = "it is QoS 0, and the node and its inbox are full"
        if _is_too_large(message):
            self._count("mqtt_messages_too_large")
            cause = (
                f"the limits are {limits.PAYLOAD_BYTES:,} for a payload "
                f"and {limits.TOPIC_BYTES:,} for a topic"
            )
        text = f"dropped {message.payload_bytes:,} bytes on {message.topic[:100]!r}: {cause}"
        self._warn("mqtt_messages_dropped", text)

    async def _store_forever(self) -> NoReturn:
        while True:
            await self._await_mail(1, None)
            # Waiting for more messages lets them share one sync. Syncs wear out an SD card.
            await self._await_mail(self.full_batch, self._settings.commit_every_s)
            await self._inbox[0].client.await_releases(self.window)
            async with self._storing:
                count = await self._store_batch()
            is_small = _SMALLEST_WINDOW <= count < self.full_batch
            if is_small and self._settings.commit_every_s > _REFILL_S:
                await self._await_mail(count, _REFILL_S)
                if len(self._inbox) == count:
                    self.full_batch = count

    async def _await_mail(self, count: int, patience_s: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while len(self._inbox) < count and self._inbox_bytes < _BATCH_BYTES:
                    self._has_mail.clear()
                    await self._has_mail.wait()

    async def _store_batch(self) -> int:
        """Stores and acknowledges the oldest messages. Returns how many."""
        batch, small = self._take_batch(), list[tuple[bytes, int, str]]()
        for each in batch:
            if each.payload is None:
                continue
            time_us = self._taken_us(each.payload, each.time_us, each.message.topic)
            if len(each.payload) <= self._reading_bytes:
                small.append((each.payload, time_us, each.message.topic))
            else:
                await self._append_whole(small)
                small.clear()
                await self._append_parts(each.payload, time_us, each.message.topic)
        await self._append_whole(small)
        for each in batch:
            # A message's id means nothing on a later connection, until it is redelivered there.
            if each.client.acknowledge(each.message):
                self._unacknowledged.pop(each.message.mid, None)
            self._inbox_bytes -= each.size_bytes
        self._has_room.set()
        return len(batch)

    def _taken_us(self, payload: bytes, arrival_us: int, topic: str) -> int:
        try:
            return self._times.time_us(payload, arrival_us) if self._times else arrival_us
        except ValueError as error:
            text = f"a message on {topic[:100]!r} got its time of arrival: {error}"
            self._warn("mqtt_messages_untimed", text)
            return arrival_us

    def _take_batch(self) -> list[_Arrival]:
        batch = [self._inbox.popleft()]
        size_bytes = batch[0].size_bytes
        while self._inbox and size_bytes + self._inbox[0].size_bytes <= _BATCH_BYTES:
            batch.append(self._inbox.popleft())
            size_bytes += batch[-1].size_bytes
        return batch

    async def _append_whole(self, readings: list[tuple[bytes, int, str]]) -> None:
        if readings:
            data, times_us, topics = zip(*readings, strict=True)
            await self._append(Samples(list(data), list(times_us), list(topics)))

    async def _append_parts(self, payload: bytes, time_us: int, topic: str) -> None:
        rest = parts.split(payload, topic, time_us, self._reading_bytes)
        while some := list(islice(rest, max(1, _PARTS_BYTES // self._reading_bytes))):
            await self._append(Samples.join(some))

    async def _append(self, samples: Samples) -> None:
        """While the node cannot store, nothing is acknowledged, and the broker keeps the rest."""
        request = Append(self._upload, self._offset, samples)
        while True:
            try:
                await self._node.call(request, Stored)
                break
            except rpc.RefusedError as error:
                if not error.refusal.temporary:
                    raise
            except rpc.NoAnswerError:
                pass
            self._is_refused = True
            self._has_room.set()
            await asyncio.sleep(_RETRY_S)
        self._is_refused = False
        self._offset += len(samples)


def _is_too_large(message: Message) -> bool:
    topic_bytes = len(message.topic.encode())
    return message.payload_bytes > limits.PAYLOAD_BYTES or topic_bytes > limits.TOPIC_BYTES


def _size_in_inbox(message: Message) -> int:
    return message.payload_bytes + 4 * len(message.topic) + _MESSAGE_OVERHEAD_BYTES
