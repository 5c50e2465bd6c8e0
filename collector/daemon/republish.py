"""Publishes a follower's readings to an MQTT broker, each at least once."""

import asyncio
import logging
from functools import partial
from typing import Any, NoReturn

import aiomqtt

from anyk.collector.daemon.follow import Follower
from anyk.common.config.schema import topic_level
from anyk.common.data.packets import Reading
from anyk.common.net.mqtt import Connection, paho_of, until_disconnected

log = logging.getLogger(__name__)

# No more than Mosquitto lets a client have unacknowledged.
_AT_ONCE = 20
# Mosquitto drops a client whose topic has over 200. Those beyond this are joined into one.
_MOST_LEVELS = 100


def topic_of(reading: Reading, prefix: str) -> str:
    levels = reading.topic.split("/", _MOST_LEVELS) if reading.topic else []
    return "/".join([prefix, topic_level(reading.source), *(topic_level(x, "/") for x in levels)])


async def republish(follower: Follower, connection: Connection, prefix: str) -> NoReturn:
    await connection.keep_up(_Session(follower, connection, prefix).run)


class _Session:
    def __init__(self, follower: Follower, connection: Connection, prefix: str) -> None:
        self._follower = follower
        self._connection = connection
        self._prefix = prefix
        self._destination = f"mqtt {connection.address} {prefix}"
        self._refusal: str | None = None

    async def run(self) -> None:
        client, self._refusal = self._connection.client(), None
        # aiomqtt takes any acknowledgement for success, also one that says "not authorized".
        paho_of(client).on_publish = partial(self._on_acknowledged, paho_of(client).on_publish)
        async with client:
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._publish(client))
                    await until_disconnected(client)
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    def _on_acknowledged(self, pass_on: Any, *arguments: Any) -> None:
        if (reason := arguments[3]).is_failure:
            self._refusal = f"it refuses to publish: {reason}"
        pass_on(*arguments)

    async def _publish(self, client: aiomqtt.Client) -> None:
        follower, archive = self._follower, self._follower.archive
        if archive.delivered_to(self._destination) == archive.last_reading:
            self._note_success()
        async for readings in follower.feed(self._destination):
            for start in range(0, len(readings), _AT_ONCE):
                group = readings[start : start + _AT_ONCE]
                sends = (client.publish(topic_of(r, self._prefix), r.data, qos=1) for r in group)
                for failure in filter(None, await asyncio.gather(*sends, return_exceptions=True)):
                    raise failure
                if self._refusal:
                    raise aiomqtt.MqttError(self._refusal)
            self._note_success()
            follower.counters["readings_published"] += len(readings)

    def _note_success(self) -> None:
        if self._connection.trouble:
            self._connection.trouble = None
            log.info("publishing to %s", self._connection.address, extra={"event": "publishing"})
