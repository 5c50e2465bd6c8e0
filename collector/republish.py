"""Publishes a follower's readings to an MQTT broker, each at least once."""

import asyncio
import logging
from functools import partial
from typing import NoReturn

from anyk.collector.follow import Follower
from anyk.common.config import topic_level
from anyk.common.mqtt import Connection
from anyk.common.packets import Reading

log = logging.getLogger(__name__)

# No more than Mosquitto lets a client have unacknowledged.
_AT_ONCE = 20


def topic_of(reading: Reading, prefix: str) -> str:
    levels = [reading.source, *(reading.topic.split("/") if reading.topic else ())]
    return "/".join(
        [prefix, topic_level(levels[0]), *map(partial(topic_level, also=""), levels[1:])]
    )


async def republish(follower: Follower, connection: Connection, prefix: str) -> NoReturn:
    async def session() -> None:
        async with connection.client() as client:
            connection.trouble = None
            log.info("publishing to %s", connection.address, extra={"event": "publishing"})
            async for readings in follower.feed(f"mqtt {connection.address} {prefix}"):
                for start in range(0, len(readings), _AT_ONCE):
                    group = readings[start : start + _AT_ONCE]
                    sends = (client.publish(topic_of(r, prefix), r.data, qos=1) for r in group)
                    for failure in filter(
                        None, await asyncio.gather(*sends, return_exceptions=True)
                    ):
                        raise failure
                follower.counters["readings_published"] += len(readings)

    await connection.keep_up(session)
