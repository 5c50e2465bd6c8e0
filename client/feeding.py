"""Reads readings from a file or pipe, and uploads them to their sources."""

import asyncio
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat

from msgspec import Struct

from anyk.client.upload import Upload, wait_at_most
from anyk.common import limits
from anyk.common.config.schema import topic_level
from anyk.common.data.headers import packed
from anyk.common.data.samples import Samples, runs_of
from anyk.common.net.mesh import Mesh
from anyk.common.storage.tracks import Place
from anyk.common.tables.header import Header
from anyk.common.tables.lines import Reading
from anyk.common.tables.readings import read_rows
from anyk.common.tables.text import TextFile
from anyk.common.tables.times.columns import TimeSetting
from anyk.common.tables.times.timeline import Timeline

_HANDOVER_S = 0.05
_WAITING_ROWS = 50_000
_WAITING_BYTES = 4_000_000
_ROUTES = 4096


class Row(Struct, gc=False):
    """A line on its way to its source."""

    source: str
    data: bytes
    header: Header
    is_heading: bool
    topic: str
    # When it was taken, if it says. Either all the rows of a file do, or none.
    time_us: int | None


# Takes the next rows for one source, and gives those that are to be stored, with their places.
Placer = Callable[[str, list[Row]], Iterable[tuple[list[Row], Place]]]


@dataclass(frozen=True)
class Sorter:
    """Says which source each row of a file goes to: the one in column `by`, or else `node`.

    A row that names one source and goes to `node` has that name at the end of its topic.
    """

    mesh: Mesh
    node: str | None
    by: str | None
    # Told, in words, of each row that cannot be stored.
    on_reject: Callable[[str], None]
    topic: str = ""
    time: TimeSetting | None = None
    # With both `node` and `by`, the sources that still take their own rows.
    present: frozenset[str] = frozenset()

    def rows(self, file: TextFile) -> Iterator[Row]:
        limit = self.mesh.config.mesh.reading_bytes
        rows = read_rows(
            file,
            self.by,
            self.mesh.members.keys(),
            self.on_reject,
            stores_headings=not self.time,
            expects_strangers=self.node is not None,
        )
        timed: Iterable[tuple[Reading, int | None]] = zip(rows, repeat(None))
        if self.time:
            timed = Timeline(file, self.time, self.on_reject).rows(rows)
        route = lru_cache(_ROUTES)(self._route)
        for (line, text, named, header, is_heading), time_us in timed:
            source, topic, fault = route(named)
            if len(data := text.encode()) > limit and not fault:
                fault = f"{len(data):,} bytes is over this mesh's limit of {limit:,} for a reading"
            if fault:
                self.on_reject(f"{file.place(line)}: {fault}")
            else:
                yield Row(source, data, header, is_heading, topic, time_us)

    def _route(self, named: str) -> tuple[str, str, str]:
        """The source and topic of the rows that have this name, or else why they have none."""
        source, topic = self.node or named, self.topic
        if self.by is not None and named in self.present:
            source = named
        elif self.by is not None and self.node is not None:
            topic = f"{topic}/{topic_level(named)}" if topic else topic_level(named)
            if not named:
                return "", "", f"it has nothing in column {self.by}"
            if len(topic.encode()) > limits.TOPIC_BYTES:
                return "", "", f"{named[:40]!r}... makes a topic over {limits.TOPIC_BYTES:,} bytes"
        if source not in self.mesh.sources:
            return "", "", f"{source!r} is not a source of this mesh"
        return source, topic, ""


async def feed(
    upload: Upload, rows: Iterator[Row], placer: Placer, on_progress: Callable[[], None]
) -> None:
    """Uploads rows as they come. If reading them fails, those read so far are still stored."""
    reader = _BackgroundReader(rows)
    while True:
        is_last = reader.has_ended
        for source, taken in reader.take().items():
            for part, place in placer(source, taken):
                await upload.add(source, _samples_of(part), place)
        on_progress()
        if is_last:
            break
        await reader.wait()
    await upload.flush()
    if reader.error:
        raise reader.error


def _samples_of(rows: list[Row]) -> Samples:
    first = rows[0].header
    if all(row.header is first and not row.is_heading for row in rows):
        headers = runs_of([packed(first)])
    else:
        headers = runs_of(packed(row.header, row.is_heading) for row in rows)
    times_us = [row.time_us for row in rows if row.time_us is not None]
    topics = [row.topic for row in rows]
    return Samples([row.data for row in rows], times_us, topics if any(topics) else [], headers)


class _BackgroundReader(threading.Thread):
    """Reads on a thread, so that a silent pipe does not delay the rows already read."""

    def __init__(self, rows: Iterator[Row]) -> None:
        super().__init__(daemon=True)
        self.error: Exception | None = None
        self.has_ended = False
        self._rows = rows
        self._waiting: deque[Row] = deque()
        self._emptied = threading.Event()
        self._loop, self._has_stopped = asyncio.get_running_loop(), asyncio.Event()
        self.start()

    def run(self) -> None:
        size_bytes = 0
        try:
            for row in self._rows:
                self._waiting.append(row)
                size_bytes += len(row.data)
                if size_bytes > _WAITING_BYTES or len(self._waiting) > _WAITING_ROWS:
                    size_bytes = 0
                    self._emptied.clear()
                    self._wake()
                    self._emptied.wait()
        except Exception as error:
            self.error = error
        self.has_ended = True
        self._wake()

    def _wake(self) -> None:
        # The upload may have been given up, and its loop closed.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._has_stopped.set)

    async def wait(self) -> None:
        """For more rows to gather, or until no more can."""
        await wait_at_most(self._has_stopped, _HANDOVER_S)
        self._has_stopped.clear()

    def take(self) -> dict[str, list[Row]]:
        by_source = defaultdict(list)
        for _ in range(len(self._waiting)):
            row = self._waiting.popleft()
            by_source[row.source].append(row)
        self._emptied.set()
        return by_source
