"""Readings whose names were used before, as happens when a source's card is restored or cloned.

A repeat of the same reading is dropped. A different reading under a used name gets another
incarnation, so that every reading comes once and no two share a name.

A segment repeats the packets in it for as long as nodes hold both. Those are known by a hash.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import count

from msgspec.structs import replace

from anyk.common.data.packets import PacketId, Reading
from anyk.common.limits import MIB
from anyk.common.storage.holdings import Series

Name = tuple[str, int, int]
# Sources draw their incarnations from below this.
_INCARNATIONS = 2**32
_PACKETS_PER_LANDMARK = 64
_RECENT_BYTES, _READING_BYTES = 2 * MIB, 200


def name_of(reading: Reading) -> Name:
    return reading.source, reading.incarnation, reading.sequence


def under_a_free_name(
    reading: Reading, named: Callable[[Name], Iterable[Reading]], *, has_versions: bool = False
) -> Reading | None:
    """None if it is a repeat. `named` gives the readings that have a name already."""
    for incarnation in count(reading.incarnation, _INCARNATIONS):
        renamed = replace(reading, incarnation=incarnation)
        others = list(named(name_of(renamed)))
        if not others:
            return renamed
        # An update changes a reading's data, but not its time. An older anyk archives no header.
        if any(
            each.time_us == reading.time_us
            and (has_versions or (each.topic, each.data) == (reading.topic, reading.data))
            for each in others
        ):
            break
    return None


class Repeats:
    """Sets aside readings with used names, until those that had the names are read again.

    A collection keeps only the last few packets that it has written, since the nodes may let them
    go before a second read. Of the rest it notes every so many generations, to know where to look.
    """

    def __init__(self) -> None:
        self.packets: set[PacketId] = set()
        # The used names whose first readings are still to be found.
        self.sought: set[Name] = set()
        self._readings: list[Reading] = []
        self._set_aside: set[Name] = set()
        self._named: dict[Name, Reading] = {}
        self._landmarks: dict[Series, list[tuple[int, int]]] = {}
        self._recent: deque[tuple[list[Reading], int]] = deque()
        self._recent_bytes = 0
        self._updated: set[Series] = set()
        # By the name of a written packet's first reading: how many it has, and their hash.
        self._hashes: dict[Name, tuple[int, int]] = {}

    def note_replaceable(self, readings: list[Reading]) -> None:
        """All those of one packet, which a segment may bring again."""
        self._hashes[name_of(readings[0])] = len(readings), hash(tuple(readings))

    def without_copies(self, segment: list[Reading]) -> list[Reading]:
        """Its readings, without the packets that were written before just as it has them."""
        news, at = [], 0
        while at < len(segment):
            count, digest = self._hashes.get(name_of(segment[at]), (0, 0))
            if count and digest == hash(tuple(segment[at : at + count])):
                at += count
            else:
                news.append(segment[at])
                at += 1
        return news

    def note_written(self, generation: int, name: PacketId, readings: list[Reading]) -> None:
        if name.version and not name.level:
            self._updated.add((name.source, name.incarnation))
        # A segment is set aside whole, so some of its names may be used only now.
        if self._set_aside:
            self.recall((r for r in readings if name_of(r) in self._set_aside), keeps_all=True)
        size_bytes = sum([len(each.data) for each in readings]) + _READING_BYTES * len(readings)
        self._recent.append((readings, size_bytes))
        self._recent_bytes += size_bytes
        while self._recent_bytes > _RECENT_BYTES:
            self._recent_bytes -= self._recent.popleft()[1]
        if name.sequence % _PACKETS_PER_LANDMARK == 0:
            landmarks = self._landmarks.setdefault((name.source, name.incarnation), [])
            landmarks.append((readings[0].sequence, generation))

    def set_aside(self, readings: list[Reading]) -> None:
        self._readings += readings
        names = set(map(name_of, readings))
        self._set_aside |= names
        for written, _ in self._recent:
            if written[0].source == readings[0].source:
                self.recall((each for each in written if name_of(each) in names), keeps_all=True)

    def seek(self, is_used: Callable[[Reading], bool]) -> None:
        """Called when all else is written."""
        self.sought = set(map(name_of, filter(is_used, self._readings))) - self._named.keys()

    def first_generation(self) -> int:
        """Where the search for the readings that are sought can begin."""
        lowest: dict[Series, int] = {}
        for source, incarnation, sequence in sorted(self.sought, reverse=True):
            lowest[source, incarnation] = sequence
        return min(
            max((at for first, at in self._landmarks.get(series, ()) if first <= number), default=1)
            for series, number in lowest.items()
        )

    def recall(self, readings: Iterable[Reading], *, keeps_all: bool = False) -> None:
        """These were written before."""
        for reading in readings:
            if keeps_all or name_of(reading) in self.sought:
                self.sought.discard(name_of(reading))
                self._named[name_of(reading)] = reading

    def resolve(self, *, has_versions: bool) -> Iterator[tuple[Reading, bool]]:
        """Those that are no repeats, each with whether it is renamed. In doubt, one is given."""
        updated = self._updated | {(n.source, n.incarnation) for n in self.packets if n.version}
        for reading in self._readings:
            may_be_update = has_versions and (reading.source, reading.incarnation) in updated
            if name_of(reading) in self.sought:
                self._named.setdefault(name_of(reading), replace(reading, time_us=-1))
            if news := under_a_free_name(reading, self._by_name, has_versions=may_be_update):
                self._named[name_of(news)] = news
                yield news, news.incarnation != reading.incarnation

    def _by_name(self, name: Name) -> list[Reading]:
        return [self._named[name]] if name in self._named else []
