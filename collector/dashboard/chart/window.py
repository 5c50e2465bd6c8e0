"""One field's values over one range, parsed once and then kept up with the archive."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

from anyk.collector.archive.queries import series_in
from anyk.collector.dashboard.chart.field_reader import FieldReader
from anyk.collector.dashboard.chart.peaks import NO_POINTS, Points
from anyk.collector.dashboard.chart.reader import Reader
from anyk.collector.export.fields import units_of
from anyk.collector.query.filter import ALL_READINGS
from anyk.common.data.packets import Reading

LINES = 200
POINTS = 1_000_000
_READINGS_PER_STEP = 4000


class Subject(NamedTuple):
    """What a chart is of. None stands for every source or topic."""

    field: str
    axis: Literal["time", "number"] = "time"
    source: str | None = None
    topic: str | None = None

    def has(self, source: str, topic: str | None) -> bool:
        return self.source in (None, source) and self.topic in (None, topic)


class Line(NamedTuple):
    """Values that may be joined. Numbers start again with each incarnation, while times go on."""

    source: str
    topic: str | None
    unit: str
    incarnation: int | None


class Window:
    """The points of a subject from `since` to before `until`.

    Invariant: between steps it has at most LINES lines and POINTS points. These are all that it
    has read, or if `bin` is set, at least the peaks of each bin of that width.
    """

    def __init__(self, reader: Reader, subject: Subject, since: int, until: int) -> None:
        self.subject, self.since, self.until = subject, since, until
        self.lines: dict[Line, Points] = {}
        self.has_more_lines = False
        self.bin = 0
        self.share_read = 0.0
        self._reader = reader
        self._field = FieldReader(subject.field)
        self._through = reader.last_reading
        self._history = self._read_history()

    @property
    def size(self) -> int:
        return sum(len(points.x) for points in self.lines.values())

    def step(self) -> bool:
        """Reads a few thousand readings. Returns whether there may be more."""
        if (share := next(self._history, None)) is not None:
            self.share_read = share
            return True
        clauses = f"WHERE id > ? ORDER BY id LIMIT {_READINGS_PER_STEP}"
        count, last = self._add(self._reader.readings(clauses, self._through))
        if last:
            self._through = last[0]
        has_more = count == _READINGS_PER_STEP
        self.share_read = 0.99 if has_more else 1.0
        return has_more

    def _read_history(self) -> Iterator[float]:
        """Through the index on time, which finds a short range in a long archive."""
        pairs = [each for each in series_in(self._reader, ALL_READINGS) if self.subject.has(*each)]
        is_timed = self.subject.axis == "time"
        since, until = (self.since, self.until) if is_timed else (-(2**63), 2**63 - 1)
        clauses = f"""INDEXED BY readings_by_time WHERE source = ?1 AND topic IS ?2
            AND time_us >= ?3 AND time_us < ?5 AND (time_us > ?3 OR id > ?4) AND id <= ?6
            ORDER BY time_us, id LIMIT {_READINGS_PER_STEP}"""
        for done, pair in enumerate(pairs):
            after, count = (since, 0), _READINGS_PER_STEP
            while count == _READINGS_PER_STEP and not self.has_more_lines:
                found = self._reader.readings(clauses, *pair, *after, until, self._through)
                count, last = self._add(found)
                if last:
                    after = last[1].time_us, last[0]
                yield done / len(pairs)

    def _add(self, found: Iterable[tuple[int, Reading]]) -> tuple[int, tuple[int, Reading] | None]:
        """Returns how many there were, and the last."""
        subject, is_timed = self.subject, self.subject.axis == "time"
        news: dict[tuple[Any, ...], tuple[list[int], list[float]]] = defaultdict(lambda: ([], []))
        count, last = 0, None
        for last in found:
            count, reading = count + 1, last[1]
            x = reading.time_us if is_timed else reading.sequence
            if not (self.since <= x < self.until and subject.has(reading.source, reading.topic)):
                continue
            if (y := self._field.number_in(reading)) is not None:
                unit = units_of(reading).get(subject.field, "")
                incarnation = None if is_timed else reading.incarnation
                xs, ys = news[reading.source, reading.topic, unit, incarnation]
                xs.append(x)
                ys.append(y)
        for key, (xs, ys) in news.items():
            if (line := Line(*key)) in self.lines or len(self.lines) < LINES:
                self.lines[line] = self.lines.get(line, NO_POINTS).joined(xs, ys)
            else:
                self.has_more_lines = True
        self._thin()
        return count, last

    def _thin(self) -> None:
        if self.size <= POINTS:
            return
        # Powers of two, so that a wider bin's peaks are among those of the narrower ones.
        self.bin = self.bin or 1
        while True:
            self.lines = {line: each.peaks(self.bin) for line, each in self.lines.items()}
            if self.size <= POINTS * 3 // 4:
                return
            self.bin *= 2
