"""Takes readings from an MQTT broker, and acknowledges each only once it is on disk."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from anyk.common import limits
from anyk.common.config.schema import NodeConfig, Subscription
from anyk.common.data.samples import Samples
from anyk.common.net.mqtt import (
    Connection,
    RivalDetector,
    TakenOverError,
    paho_of,
    until_disconnected,
)
from anyk.common.net.rpc import Client, NoAnswerError, RefusedError
from anyk.common.wire.requests import Append, Stored

log = logging.getLogger(__name__)

# How many unacknowledged messages the broker is asked to keep to. Mosquitto 2.0.11 does not.
_WINDOW = 500
_BATCH_BYTES = limits.BATCH_BYTES // 2
# Beyond this, QoS 0 is dropped, and QoS 1 is left for the broker to send again.
_INBOX_BYTES = 16 * limits.MIB
_MESSAGE_OVERHEAD_BYTES = 256
# Half the window, so that the broker sends on during a sync.
_FULL_BATCH = 250
# Some brokers allow far fewer. A batch that is replaced in this time shows that one was waiting.
_SMALLEST_WINDOW, _REFILL_S = 10, 0.1
_RETRY_S = 1.0
_SESSION_NEVER_EXPIRES = 0xFFFFFFFF


class _Arrival:
    __slots__ = ("acknowledge", "data", "size_bytes", "time_us", "topic")

    def __init__(self, message: aiomqtt.Message, acknowledge: Callable[[], object]) -> None:
        self.data = message.payload
        self.topic = message.topic.value
        self.time_us = time.time_ns() // 1000
        self.size_bytes = len(self.data) + 4 * len(self.topic) + _MESSAGE_OVERHEAD_BYTES
        self.acknowledge = acknowledge


class Ingest:
    """An MQTT subscriber that appends messages to the node's journal in batches."""

    def __init__(
        self,
        config: NodeConfig,
        settings: Subscription,
        folder: Path,
        node: Client,
        warn: Callable[[str, str], None],
        count: Callable[[str], None],
    ) -> None:
        self.connection = Connection(settings, folder)
        self._rivals = RivalDetector()
        self._settings = settings
        self._client_id = settings.client_id or f"anyk-{config.certificate[:16]}"
        self._reading_bytes = config.mesh.reading_bytes
        self._node = node
        self._warn = warn
        self._count = count
        self._inbox: deque[_Arrival] = deque()
        self._inbox_bytes = 0
        self._has_mail = asyncio.Event()
        self.full_batch = _FULL_BATCH
        self._client: aiomqtt.Client | None = None
        self._overflowed: aiomqtt.Client | None = None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._store_forever())
            tasks.create_task(self.connection.keep_up(self._listen))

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
        receive, address = self._receive, self.connection.address

        class Diverted(asyncio.Queue[aiomqtt.Message]):
            """Reading aiomqtt's own queue costs a task for each message."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                receive(client, item)

        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_NEVER_EXPIRES
        properties.ReceiveMaximum = _WINDOW
        client = self._client = self.connection.client(
            identifier=self._client_id,
            clean_start=False,
            properties=properties,
            queue_type=Diverted,
        )
        paho_of(client).manual_ack_set(True)
        try:
            async with client:
                await self._subscribe(client)
                self.connection.trouble, self.full_batch = None, _FULL_BATCH
                self._rivals.note_connected()
                if not self._rivals.has_rival:
                    log.info("subscribed at %s", address, extra={"event": "subscribed"})
                await until_disconnected(client)
        except aiomqtt.MqttError as error:
            is_news = not self._rivals.has_rival
            if not self._rivals.note_end(error):
                raise
            self._count("mqtt_sessions_taken")
            if is_news:
                event = {"event": "mqtt_sessions_taken"}
                log.error("MQTT broker %s: %s", address, self._rivalry, extra=event)
            raise TakenOverError from error
        finally:
            self._client = None

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        once = SubscribeOptions(qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        for topic in self._settings.topics:
            (granted,) = await client.subscribe(topic, options=once)
            if granted != 1:
                raise aiomqtt.MqttError(f"it answers {granted} to a QoS 1 subscription to {topic}")

    def _receive(self, client: aiomqtt.Client, message: aiomqtt.Message) -> None:
        mid, qos = message.mid, message.qos
        if self._inbox_bytes > _INBOX_BYTES or (qos and self._overflowed is client):
            if qos:
                self._overflowed = client
            else:
                self._warn("mqtt_messages_dropped", "dropped a QoS 0 message: the inbox is full")
            return
        # A message's number means nothing on a later connection.
        arrival = _Arrival(
            message, lambda: self._client is client and paho_of(client).ack(mid, qos)
        )
        if (
            len(arrival.data) > self._reading_bytes
            or len(arrival.topic.encode()) > limits.TOPIC_BYTES
        ):
            self._warn(
                "mqtt_messages_dropped",
                f"dropped {len(arrival.data):,} bytes on {arrival.topic[:100]!r}: the limits are "
                f"{self._reading_bytes:,} for a reading and {limits.TOPIC_BYTES:,} for a topic",
            )
            # It still takes its turn, since acknowledgements must keep their order.
            arrival.data, arrival.topic, arrival.size_bytes = b"", "", _MESSAGE_OVERHEAD_BYTES
        self._inbox.append(arrival)
        self._inbox_bytes += arrival.size_bytes
        self._has_mail.set()

    async def _store_forever(self) -> NoReturn:
        token, offset = secrets.randbits(60), 0
        while True:
            await self._await_mail(1, None)
            # Waiting for more messages lets them share one sync. Syncs wear out an SD card.
            await self._await_mail(self.full_batch, self._settings.commit_every_s)
            batch = self._take_batch()
            kept = [each for each in batch if each.topic]
            samples = Samples(
                [each.data for each in kept],
                [each.time_us for each in kept],
                [each.topic for each in kept],
            )
            await self._store(Append(token, offset, samples))
            offset += len(samples)
            for arrival in batch:
                arrival.acknowledge()
            if self._client and self._overflowed is self._client and not self._inbox:
                # A broker repeats what was not acknowledged only on a new connection.
                paho_of(self._client).disconnect()
            is_small = _SMALLEST_WINDOW <= len(batch) < self.full_batch
            if is_small and self._settings.commit_every_s > _REFILL_S:
                await self._await_mail(len(batch), _REFILL_S)
                if len(self._inbox) == len(batch):
                    self.full_batch = len(batch)

    async def _await_mail(self, count: int, patience_s: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while len(self._inbox) < count and self._inbox_bytes < _BATCH_BYTES:
                    self._has_mail.clear()
                    await self._has_mail.wait()

    def _take_batch(self) -> list[_Arrival]:
        batch = [self._inbox.popleft()]
        size_bytes = batch[0].size_bytes
        while self._inbox and size_bytes + self._inbox[0].size_bytes <= _BATCH_BYTES:
            batch.append(self._inbox.popleft())
            size_bytes += batch[-1].size_bytes
        self._inbox_bytes -= size_bytes
        return batch

    async def _store(self, request: Append) -> None:
        """While the node cannot store, nothing is acknowledged, and the broker keeps the rest."""
        while True:
            try:
                await self._node.call(request, Stored)
                return
            except RefusedError as error:
                if not error.refusal.temporary:
                    raise
            except NoAnswerError:
                pass
            await asyncio.sleep(_RETRY_S)
