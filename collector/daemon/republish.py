"""Publishes a follower's readings to an MQTT broker, each at least once."""

import logging
import secrets
from collections import deque
from itertools import islice
from typing import NoReturn

from anyk.collector.daemon.follow import Follower
from anyk.common import limits
from anyk.common.config.schema import topic_level
from anyk.common.data.packets import Reading
from anyk.common.net.mqtt import Connection, errors
from anyk.common.net.mqtt.client import Client
from anyk.common.net.mqtt.errors import BrokerError, reason_in_words
from anyk.common.net.mqtt.framing import publish_bytes

log = logging.getLogger(__name__)

_GROUP_BYTES = 1 * limits.MIB
# Mosquitto drops a client whose topic has over 200. Those beyond this are joined into one.
_MOST_LEVELS = 100
_LONGEST_TOPIC_BYTES = 65_535
_FOR_GOOD = errors.PACKET_TOO_LARGE, errors.TOPIC_INVALID, errors.PAYLOAD_INVALID
_UNEXPLAINED = errors.UNSPECIFIED, errors.IMPLEMENTATION_SPECIFIC
# A reading is put to the test after this many unexplained refusals, unless it is tiny.
_REFUSALS, _TINY_BYTES = 2, 256
_LOOK_AHEAD = 1000

# A reading, and its place after the last one that the archive has as delivered.
Placed = tuple[int, Reading]


def topic_of(reading: Reading, prefix: str) -> str:
    levels = reading.topic.split("/", _MOST_LEVELS) if reading.topic else []
    return "/".join([prefix, topic_level(reading.source), *(topic_level(x, "/") for x in levels)])


async def republish(follower: Follower, connection: Connection, prefix: str) -> NoReturn:
    await connection.keep_up(_Republisher(follower, connection, prefix).run)


class _Republisher:
    """Skips a reading only if the broker will never take it. Any other failure is tried again.

    MQTT 3.1.1 refuses by closing the connection, which an outage does too. So a reading counts as
    too large only if it is larger than all that the broker has taken, and is refused repeatedly,
    the last time right after a smaller one was taken.
    """

    def __init__(self, follower: Follower, connection: Connection, prefix: str) -> None:
        self._follower = follower
        self._connection = connection
        self._prefix = prefix
        self._destination = f"mqtt {connection.address} {prefix}"
        self._client_id = f"anyk-{secrets.token_hex(8)}"
        # The places of the readings that are published or skipped.
        self._settled: set[int] = set()
        # The places of those that were under way at a failure. They are sent one at a time.
        self._suspects: set[int] = set()
        # Unexplained refusals of the first reading that is not settled. Other failures reset it.
        self._refusals = 0
        self._largest_taken_bytes = _TINY_BYTES

    async def run(self) -> None:
        refusals, self._refusals = self._refusals, 0
        try:
            async with self._connection.connected(self._client_id) as client:
                await self._publish_all(client, refusals)
        finally:
            if not self._suspects:
                # No reading is to blame, so the broker may come back with other limits.
                self._largest_taken_bytes = _TINY_BYTES

    async def _publish_all(self, client: Client, refusals: int) -> NoReturn:
        archive, feed = self._follower.archive, self._follower.feed(self._destination)
        if archive.delivered_to(self._destination) == archive.last_reading:
            self._note_success()
        while True:
            readings = await client.during(anext(feed))
            waiting = deque(enumerate(readings))
            while group := self._take_group(client, waiting):
                await self._publish(client, group, refusals)
                refusals = 0
            self._note_success()
            done = len(readings)
            self._settled = {place - done for place in self._settled if place >= done}
            self._suspects.clear()

    def _take_group(self, client: Client, waiting: deque[Placed]) -> list[Placed]:
        """The next readings to send together. It skips those that are known not to fit."""
        group, size_bytes = list[Placed](), 0
        while waiting and len(group) < client.window and size_bytes < _GROUP_BYTES:
            place, reading = placed = waiting.popleft()
            if place in self._settled:
                continue
            if obstacle := self._obstacle(client, reading):
                self._skip(placed, obstacle)
                continue
            group.append(placed)
            size_bytes += len(reading.data)
            if place in self._suspects:
                break
        return group

    def _obstacle(self, client: Client, reading: Reading) -> str | None:
        if len(topic_of(reading, self._prefix).encode()) > _LONGEST_TOPIC_BYTES:
            return "its topic is too long for MQTT"
        if self._size_of(reading) > client.packet_limit_bytes:
            return f"it is too large for the broker's limit of {client.packet_limit_bytes:,}"
        return None

    async def _publish(self, client: Client, group: list[Placed], refusals: int) -> None:
        first, is_tested = group[0], False
        if refusals >= _REFUSALS and (smaller := self._smaller_than(first)):
            await self._send(client, [smaller])
            is_tested = True
        try:
            await self._send(client, group)
        except BrokerError as error:
            if len(group) > 1:
                self._suspects.update(place for place, _ in group)
            elif error.reason in _FOR_GOOD:
                self._skip(first, str(error))
            elif error.reason in _UNEXPLAINED and is_tested:
                self._skip(first, "it is too large, it seems: the broker takes only smaller ones")
            elif error.reason in _UNEXPLAINED:
                self._suspects.add(first[0])
                self._refusals = refusals + 1
            raise

    async def _send(self, client: Client, group: list[Placed]) -> None:
        """Settles all of them, or raises."""
        reasons = await client.publish([(topic_of(r, self._prefix), r.data) for _, r in group])
        refusal = None
        for (place, reading), reason in zip(group, reasons, strict=True):
            if reason in _FOR_GOOD:
                self._skip((place, reading), f"the broker answers {reason_in_words(reason)}")
            elif reason is not None and reason < errors.UNSPECIFIED:
                self._settled.add(place)
                self._largest_taken_bytes = max(self._largest_taken_bytes, self._size_of(reading))
                self._follower.counters["readings_published"] += 1
            else:
                refusal = refusal or reason
        if refusal:
            raise BrokerError(f"it refuses to publish: {reason_in_words(refusal)}", refusal)
        if None in reasons:
            await client.until_disconnected()

    def _smaller_than(self, suspect: Placed) -> Placed | None:
        """A later reading that tells whether the broker takes any, if size may be the cause."""
        archive, size_bytes = self._follower.archive, self._size_of(suspect[1])
        if size_bytes <= self._largest_taken_bytes:
            return None
        batches = archive.batches(archive.delivered_to(self._destination))
        readings = enumerate(reading for _, batch in batches for reading in batch)
        best = None
        for place, reading in islice(readings, suspect[0], suspect[0] + _LOOK_AHEAD):
            if place not in self._settled and self._size_of(reading) < size_bytes:
                best, size_bytes = (place, reading), self._size_of(reading)
                if size_bytes <= self._largest_taken_bytes:
                    break
        return best

    def _size_of(self, reading: Reading) -> int:
        return publish_bytes(topic_of(reading, self._prefix), reading.data)

    def _skip(self, placed: Placed, cause: str) -> None:
        place, reading = placed
        self._settled.add(place)
        self._note_success()
        counters = self._follower.counters
        counters["readings_unpublishable"] += 1
        log.warning(
            "skipped %s bytes on %r, which stay in the archive: %s (readings_unpublishable = %d)",
            f"{len(reading.data):,}",
            topic_of(reading, self._prefix)[:100],
            cause,
            counters["readings_unpublishable"],
            extra={"event": "readings_unpublishable"},
        )

    def _note_success(self) -> None:
        if self._connection.trouble:
            self._connection.trouble = None
            log.info("publishing to %s", self._connection.address, extra={"event": "publishing"})
