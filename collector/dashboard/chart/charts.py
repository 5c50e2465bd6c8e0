"""Answers the chart's requests on a thread, since the follower needs the event loop."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import ConfigDict, Field, model_validator

from anyk.collector.archive.database import Archive
from anyk.collector.dashboard.chart.latest import latest_values
from anyk.collector.dashboard.chart.reader import Reader
from anyk.collector.dashboard.chart.window import Subject, Window
from anyk.common import limits
from anyk.common.config.settings import Model
from anyk.common.errors import AnykError
from anyk.common.storage.database import is_damage

Json = dict[str, Any]
T = TypeVar("T")

_WORK_S = 0.5
_WINDOWS, _CACHED_POINTS = 16, 3_000_000
_ANSWER_POINTS = 60_000
# A thinned window serves a narrower range while that has at least so many of its bins.
_LEAST_BINS = 500
_END = 2**62
_Bound = Annotated[int, Field(ge=-_END, le=_END)]


class Request(Model):
    """The query of /api/chart."""

    model_config = ConfigDict(strict=False)

    field: str = Field(min_length=1, max_length=limits.TOPIC_BYTES)
    axis: Literal["time", "number"] = "time"
    source: str | None = None
    topic: str | None = None
    since: _Bound = -_END
    until: _Bound = _END
    bins: int = Field(500, ge=1, le=2000)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.since >= self.until:
            raise ValueError("since must be less than until")
        return self


class Charts:
    """A cache of windows. Only its thread touches them, and only while a request waits."""

    def __init__(self, archive: Archive, *, has_versions: bool) -> None:
        self._archive = archive
        self._has_versions = has_versions
        self._thread = ThreadPoolExecutor(1, "chart")
        self._reader: Reader | None = None
        # The most recently used is last.
        self._windows: list[Window] = []
        self._latest: tuple[object, Json] = None, {}
        # The archive's last id, and how many readings it had then.
        self._counted = 0, 0

    async def chart(self, request: Request) -> Json:
        return await self._on_thread(partial(self._chart, request))

    async def latest(self) -> Json:
        return {**await self._on_thread(self._latest_values), "now_us": time.time_ns() // 1000}

    async def close(self) -> None:
        if self._reader:
            await self._on_thread(Reader.close)
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _on_thread(self, work: Callable[[Reader], T]) -> T:
        def run() -> T:
            try:
                self._reader = self._reader or Reader(self._archive)
                return work(self._reader)
            except sqlite3.Error as error:
                self._windows.clear()
                if is_damage(error):
                    self._archive.damage = error
                raise AnykError(f"cannot read {self._archive.path}: {error}") from None

        return await asyncio.get_running_loop().run_in_executor(self._thread, run)

    def _latest_values(self, reader: Reader) -> Json:
        if (state := (reader.last_reading, self._archive.keeps_from_us)) != self._latest[0]:
            self._latest = state, latest_values(reader)
        return self._latest[1]

    def _chart(self, request: Request, reader: Reader) -> Json:
        deadline = time.monotonic() + _WORK_S
        self._forget_replaced(reader)
        window = self._window_for(request, reader)
        while window.step() and time.monotonic() < deadline:
            pass
        windows = self._windows
        while len(windows) > _WINDOWS or sum(each.size for each in windows) > _CACHED_POINTS:
            del windows[0]
        # The window may have readings that the archive has deleted since.
        oldest = self._archive.keeps_from_us if request.axis == "time" else -_END
        return _answer(window, max(request.since, oldest), request.until, request.bins)

    def _forget_replaced(self, reader: Reader) -> None:
        """An update gives an old reading a new id, so that the ids outrun the count."""
        if self._has_versions and reader.last_reading != self._counted[0]:
            query = "SELECT (SELECT max(id) FROM readings), (SELECT count(*) FROM readings)"
            last, count = reader.select(query).fetchone()
            if last - count != self._counted[0] - self._counted[1]:
                self._windows.clear()
            self._counted = last, count

    def _window_for(self, request: Request, reader: Reader) -> Window:
        subject = Subject(request.field, request.axis, request.source, request.topic)
        found = (w for w in self._windows if w.subject == subject and _serves(w, request))
        window = next(found, None) or Window(reader, subject, request.since, request.until)
        self._windows = [*(each for each in self._windows if each is not window), window]
        return window


def _serves(window: Window, request: Request) -> bool:
    if (window.since, window.until) == (request.since, request.until):
        return True
    if request.since < window.since or request.until > window.until:
        return False
    last = max((int(points.x[-1]) for points in window.lines.values()), default=_END)
    span = max(0, min(request.until, last) - request.since)
    # Reading a narrow range afresh is quicker than waiting for a wide one. A preset only creeps.
    is_alike = request.until == window.until and request.since - window.since <= span // 4
    return (is_alike or window.share_read == 1) and window.bin * _LEAST_BINS <= span


def _answer(window: Window, since: int, until: int, bins: int) -> Json:
    ranges = ((line, points.between(since, until)) for line, points in window.lines.items())
    lines = {line: points for line, points in ranges if len(points.x)}
    first = min((int(points.x[0]) for points in lines.values()), default=0)
    last = max((int(points.x[-1]) for points in lines.values()), default=0)
    # Each line has two points a bin, one bin more where they are not aligned, and its ends.
    bins = min(bins, _ANSWER_POINTS // (2 * len(lines) or 1) - 2)
    width = min(_END, max(window.bin, (last - first) // bins + 1))
    shown = {
        line: points.peaks(width) if len(points.x) > 2 * bins else points
        for line, points in lines.items()
    }
    is_thinned = window.bin or any(shown[line] is not lines[line] for line in lines)
    return {
        "field": window.subject.field,
        "axis": window.subject.axis,
        "share_read": window.share_read,
        "bin": width if is_thinned else None,
        "has_more_lines": window.has_more_lines,
        "lines": [
            {**line._asdict(), "x": points.x.tolist(), "y": points.y.tolist()}
            for line, points in shown.items()
        ],
    }
