"""What VictoriaMetrics needs beyond the line protocol.

It stores a string as 0, keeps a sample as often as it is sent, drops one outside its retention
without a word, and acknowledges before it has flushed.
"""

import asyncio
import json
import math
import re
from collections import Counter, OrderedDict
from http import HTTPStatus
from itertools import groupby
from typing import NamedTuple

from anyk.collector.daemon.influx.server import OutageError, Server
from anyk.collector.daemon.influx.writing import Refusal, write
from anyk.collector.export.line_protocol import MEASUREMENT, Point

_DAY_S = 86_400
_UNIT_S = {"s": 1, "m": 60, "h": 3600, "d": _DAY_S, "w": 7 * _DAY_S, "y": 365 * _DAY_S}
_MONTH_S = 31 * _DAY_S
_FUTURE_S = 2 * _DAY_S
# Unless it is told to flush, a new series can take this long to show in queries.
_SEARCHABLE_S = 15.0
_REMEMBERED_SLOTS = 10_000
_TAGS = "source", "topic", "unit"
_TRANSIENT = 429, 502, 503, 504

# A metric's name, its tags, and a time in milliseconds.
Slot = tuple[str, tuple[str, ...], int]


class Process(NamedTuple):
    """One run of the server. Times are in seconds, by its own clock."""

    started: int
    uptime: int
    retention: float


async def find_process(server: Server) -> Process | None:
    """None if the server is no single VictoriaMetrics, or does not show its metrics."""
    answer = await server.get("/metrics")
    if answer.status in _TRANSIENT:
        raise answer.as_outage()
    text = answer.body.decode(errors="replace")
    started = re.search(r"(?m)^vm_app_start_timestamp (\d+)", text)
    uptime = re.search(r"(?m)^vm_app_uptime_seconds (\d+)", text)
    retention = re.search(r'(?m)^flag\{name="retentionPeriod", ?value="([^"]*)"', text)
    if not (started and uptime and retention):
        return None
    terms = re.findall(r"(\d+\.?\d*)([a-zM]?)", retention[1])
    seconds = sum(float(number) * _UNIT_S.get(unit, _MONTH_S) for number, unit in terms)
    return Process(int(started[1]), int(uptime[1]), seconds or math.inf)


class Victoria:
    """Writes to one run of the server. It asks what is there, and sends only the rest.

    After an OutageError, a new one takes over.
    """

    def __init__(self, server: Server, process: Process) -> None:
        self._server, self.process = server, process
        # How often each value has come in the latest slots, since it may rightly be there twice.
        self._seen: OrderedDict[Slot, Counter[str]] = OrderedDict()

    async def wait_until_searchable(self) -> None:
        if (await self._server.get("/internal/force_flush")).status != HTTPStatus.OK:
            await asyncio.sleep(_SEARCHABLE_S)

    async def has_restarted(self) -> bool:
        before, now = self.process, await find_process(self._server)
        self.process = now or before
        return not now or now.started != before.started or now.uptime < before.uptime

    async def write(self, points: list[Point]) -> list[Refusal]:
        now = self.process.started + self.process.uptime
        # It takes a time of 0 for the present.
        first_ms, last_ms = max(1, (now - self.process.retention) * 1000), (now + _FUTURE_S) * 1000
        kept, dropped = list[Point](), list[Point]()
        for point in points:
            (kept if first_ms <= _time_ms(point) <= last_ms else dropped).append(point)
        samples = [
            Point(point.tags, {key: value}, point.time_ns)
            for point in kept
            for key, value in point.fields.items()
            if isinstance(value, float)
        ]
        stored = await self._stored(samples)
        refusals = await write(self._server, [x for x in samples if self._is_lacking(x, stored)])
        cause = "its time is beyond -retentionPeriod, or over two days ahead"
        return refusals + [Refusal(dropped, cause)] * bool(dropped)

    def _is_lacking(self, sample: Point, stored: Counter[tuple[Slot, str]]) -> bool:
        slot, (value,) = _slot(sample), sample.fields.values()
        seen, digits = self._seen.setdefault(slot, Counter()), _rounded(float(value))
        seen[digits] += 1
        self._seen.move_to_end(slot)
        if len(self._seen) > _REMEMBERED_SLOTS:
            self._seen.popitem(last=False)
        return seen[digits] > stored[slot, digits]

    async def _stored(self, samples: list[Point]) -> Counter[tuple[Slot, str]]:
        """How often it has each value, in the slots of these samples."""
        slots, stored = set(map(_slot, samples)), Counter[tuple[Slot, str]]()
        by_time = sorted(slots, key=lambda slot: slot[2])
        # By the hour, so that one stray time does not fetch all that lies between.
        for _, group in groupby(by_time, key=lambda slot: slot[2] // 3_600_000):
            near = list(group)
            form = [("match[]", self._selector(tags)) for tags in {tags for _, tags, _ in near}]
            form += [("start", str(near[0][2] // 1000)), ("end", str(near[-1][2] // 1000 + 1))]
            answer = await self._server.post("/api/v1/export", form)
            if answer.status != HTTPStatus.OK:
                raise answer.as_outage()
            try:
                for series in map(json.loads, answer.body.splitlines()):
                    labels = series["metric"]
                    tags = tuple(labels.get(key, "") for key in _TAGS)
                    for time_ms, value in zip(series["timestamps"], series["values"], strict=True):
                        if (slot := (labels["__name__"], tags, time_ms)) in slots:
                            stored[slot, _rounded(float(value))] += 1
            except (ValueError, LookupError, TypeError):
                raise OutageError("its answer to /api/v1/export is garbled or too long") from None
        return stored

    def _selector(self, tags: tuple[str, ...]) -> str:
        labels = [*zip(_TAGS, tags, strict=True), ("db", self._server.database or "")]
        equals = ",".join(f"{key}={json.dumps(x, ensure_ascii=False)}" for key, x in labels)
        return f'{{__name__=~"{MEASUREMENT}_.+",{equals}}}'


def _time_ms(point: Point) -> int:
    return point.time_ns // 10**6


def _slot(sample: Point) -> Slot:
    (key,) = sample.fields
    tags = tuple(sample.tags.get(each, "") for each in _TAGS)
    return f"{MEASUREMENT}_{key}", tags, _time_ms(sample)


def _rounded(value: float) -> str:
    """The server keeps about twelve digits, and no sign of zero."""
    return f"{value + 0.0:.9g}"
