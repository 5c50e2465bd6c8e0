"""Passes a follower's readings to a time-series server, through outages of either side."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from typing import NoReturn

from anyk.collector.archive.database import HEADER, Archive
from anyk.collector.daemon.follow import Follower
from anyk.collector.daemon.influx import writing
from anyk.collector.daemon.influx.server import OutageError, Server
from anyk.collector.daemon.influx.victoria import Victoria, find_process
from anyk.collector.daemon.influx.writing import Refusal
from anyk.collector.daemon.jobs import until_first_ends
from anyk.collector.export.line_protocol import FirstAt, Point, is_in_range, points_of
from anyk.collector.query.filter import is_heading
from anyk.common.backoff import next_wait
from anyk.common.data.packets import Reading
from anyk.common.words import count

log = logging.getLogger(__name__)

_FIRST_WAIT_S, _LONGEST_WAIT_S, _LONGEST_RETRY_AFTER_S = 0.5, 30.0, 300.0
# VictoriaMetrics flushes within about ten seconds, and the kernel may take thirty more.
_FLUSHED_AFTER_S = 60
_WATCH_EVERY_S = 5.0
_SHOWN_BYTES = 200

Write = Callable[[list[Point]], Awaitable[list[Refusal]]]


def firsts_in(archive: Archive) -> FirstAt:
    """By arrival, so the answer is the same after a restart."""
    query = f"""SELECT *, {HEADER} FROM readings
        WHERE source = ? AND topic IS ? AND time_us = ? ORDER BY id"""

    def first_at(reading: Reading) -> Reading:
        with closing(archive.select(query, reading.source, reading.topic, reading.time_us)) as rows:
            ties = (Reading(*row[1:]) for row in rows)
            return next((each for each in ties if not is_heading(each)), reading)

    return first_at


class Feeder:
    """Skips a line only if the server refuses that line. Any other failure is tried again."""

    def __init__(self, follower: Follower, server: Server) -> None:
        self._follower, self._archive, self._server = follower, follower.archive, server
        self._destination = f"influx {server.name}"
        # How far VictoriaMetrics is sure to have the readings on its disk.
        self._flushed = f"flushed {server.name}"
        self._wait_s = _FIRST_WAIT_S
        self._is_mid_batch = False
        # Refused lines, by source and topic.
        self._refused = Counter[tuple[str, str | None]]()

    async def run(self) -> NoReturn:
        while True:
            try:
                await self._feed_until_outage()
            except OutageError as outage:
                self._note_trouble(str(outage))
                asked_s = min(outage.retry_after_s, _LONGEST_RETRY_AFTER_S)
                await asyncio.sleep(max(self._wait_s, asked_s))
                self._wait_s = next_wait(self._wait_s, _LONGEST_WAIT_S)

    async def _feed_until_outage(self) -> None:
        archive, server = self._archive, self._server
        if await writing.prepare(server):
            archive.note_delivery(self._destination, 0)
            log.info("created the database at %s", server.name, extra={"event": "influx_created"})
        if not (process := await find_process(server)):
            await self._feed(partial(writing.write, server))
        else:
            archive.note_delivery(self._destination, archive.delivered_to(self._flushed))
            victoria = Victoria(server, process)
            await victoria.wait_until_searchable()
            await until_first_ends(self._feed(victoria.write), self._watch(victoria))

    async def _feed(self, write: Write) -> None:
        if not self._is_mid_batch:
            self._note_success()
        first_at = firsts_in(self._archive)
        async for readings in self._follower.feed(self._destination):
            self._is_mid_batch = True
            points = [point for reading in readings for point in points_of(reading, first_at)]
            refusals = await write(list(filter(is_in_range, points)))
            if timeless := [point for point in points if not is_in_range(point)]:
                refusals.append(Refusal(timeless, "its time is not between 1677 and 2262"))
            for refusal in refusals:
                self._note_refusal(refusal)
            refused = sum(len(refusal.points) for refusal in refusals)
            self._follower.counters["influx_lines_written"] += max(0, len(points) - refused)
            self._is_mid_batch = False
            self._note_success()

    async def _watch(self, victoria: Victoria) -> None:
        """Readings count as flushed once the process that took them has outlived them enough."""
        # Each is an uptime, and a reading that was delivered by then.
        marks = deque[tuple[int, int]]()
        while True:
            await asyncio.sleep(_WATCH_EVERY_S)
            delivered = self._archive.delivered_to(self._destination)
            if await victoria.has_restarted():
                raise OutageError("it has restarted, and may have lost the last readings")
            marks.append((victoria.process.uptime, delivered))
            while victoria.process.uptime - marks[0][0] >= _FLUSHED_AFTER_S and len(marks) > 1:
                if (flushed := marks.popleft()[1]) != self._archive.delivered_to(self._flushed):
                    self._archive.note_delivery(self._flushed, flushed)

    def _note_refusal(self, refusal: Refusal) -> None:
        point, counters = refusal.points[0], self._follower.counters
        counters["influx_lines_refused"] += len(refusal.points)
        series = point.tags["source"], point.tags.get("topic")
        self._refused[series] += 1
        # The 1st, 2nd, 4th... time, as with any warning that repeats.
        if self._refused[series].bit_count() == 1:
            others = len(refusal.points) - 1
            log.warning(
                "skipped %r%s, kept in the archive: %s (influx_lines_refused = %d)",
                point.line()[:-1][:_SHOWN_BYTES].decode(errors="ignore"),
                f" and {count(others, 'more line')}" * bool(others),
                refusal.cause,
                counters["influx_lines_refused"],
                extra={"event": "influx_lines_refused"},
            )

    def _note_trouble(self, trouble: str) -> None:
        self._follower.counters["influx_retries"] += 1
        if trouble != self._server.trouble:
            event = {"event": "influx_failed"}
            log.warning("%s: %s; it keeps trying", self._server.name, trouble, extra=event)
        self._server.trouble = trouble

    def _note_success(self) -> None:
        self._wait_s = _FIRST_WAIT_S
        if self._server.trouble:
            self._server.trouble = None
            log.info("feeding %s", self._server.name, extra={"event": "influx_feeding"})
