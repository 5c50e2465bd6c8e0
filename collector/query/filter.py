"""Which readings a user asks for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import filterfalse, islice, product

from anyk.common import limits
from anyk.common.config.schema import check_topic_filter
from anyk.common.data.headers import unpacked
from anyk.common.data.packets import Reading
from anyk.common.data.parts import topic_of
from anyk.common.data.selection import EVERYTHING, Pattern, Selection
from anyk.common.data.summary import KeyedHash, hash_levels, key_id
from anyk.common.data.topics import topic_matches
from anyk.common.errors import InputError
from anyk.common.net.mesh import Mesh
from anyk.common.tables.moments import Moment, moment_us, zone_named

_topic_matches = lru_cache(maxsize=4096)(topic_matches)


@dataclass(frozen=True)
class Filter:
    """Readings from `since_us` to before `until_us`, of any of these sources and topic filters.

    With `latest`, only the last of those by time, for each source and topic.
    """

    since_us: int | None = None
    until_us: int | None = None
    sources: Sequence[str] = ()
    topics: Sequence[str] = ()
    latest: bool = False

    def __post_init__(self) -> None:
        if not (self.since_us is None or self.until_us is None or self.since_us < self.until_us):
            raise InputError("--since must be earlier than --until")
        if len(self.topics) > limits.TOPIC_FILTERS:
            raise InputError(f"give at most {limits.TOPIC_FILTERS} topic filters")
        if any(len(each.encode()) > limits.NODE_ID_BYTES for each in self.sources):
            raise InputError(f"a source's id has at most {limits.NODE_ID_BYTES} bytes")
        try:
            for each in self.topics:
                check_topic_filter(each)
        except ValueError as error:
            raise InputError(str(error)) from None

    def __bool__(self) -> bool:
        has_times = (self.since_us, self.until_us) != (None, None)
        return bool(has_times or self.sources or self.topics or self.latest)

    def has_series(self, source: str, topic: str | None) -> bool:
        return (not self.sources or source in self.sources) and (
            not self.topics or any(_topic_matches(each, topic) for each in self.topics)
        )

    def matching(self, readings: list[Reading]) -> list[Reading]:
        """Whether or not they are the latest. A part matches if its large reading does."""
        if not self:
            return readings
        return [
            each
            for each in readings
            if self.since_us is None or each.time_us >= self.since_us
            if self.until_us is None or each.time_us < self.until_us
            if self.has_series(*_series(each))
        ]

    def selection(self, mesh: Mesh) -> Selection:
        """The packets that it takes. Under DISCUS, any may be needed to decode another."""
        if not self or mesh.config.references:
            return EVERYTHING
        patterns: dict[bytes, tuple[Pattern, ...]] = {}
        if self.topics and mesh.lists_all_members:
            sources = [each for each in mesh.sources if not self.sources or each in self.sources]
            # Packets whose key is past the limit are fetched whatever their topics are.
            for collector, source in islice(product(mesh.collector.line, sources), limits.SOURCES):
                source_key = bytes.fromhex(mesh.members[source].key)
                keyed = partial(collector.keyed_hash, other_key=source_key)
                patterns[key_id(keyed)] = tuple(_pattern(each, keyed) for each in self.topics)
        return Selection(self.since_us, self.until_us, tuple(self.sources) or None, patterns)


ALL_READINGS = Filter()


def filter_of(
    now_s: float,
    since: Moment | None = None,
    until: Moment | None = None,
    timezone: str | None = None,
    sources: str | Iterable[str] = (),
    topics: str | Iterable[str] = (),
    latest: bool = False,
) -> Filter:
    """From what a user gives."""
    now_us, zone = round(now_s * 1e6), zone_named(timezone or "UTC")
    bounds = [None if each is None else moment_us(each, now_us, zone) for each in (since, until)]
    return Filter(bounds[0], bounds[1], _texts(sources), _texts(topics), latest)


def is_heading(reading: Reading) -> bool:
    return bool(reading.header) and unpacked(reading.header)[1]


class Latest:
    """The latest reading so far of each source and topic. A file's heading is no value."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], Reading] = {}
        self._last_stored: dict[tuple[str, str], Reading] = {}

    def note(self, readings: Iterable[Reading]) -> None:
        _keep_latest(self._found, filterfalse(is_heading, readings))

    def note_stored(self, readings: Iterable[Reading]) -> None:
        """As packets have them, with headings and parts."""
        _keep_latest(self._last_stored, readings)

    def hidden_sources(self) -> set[str]:
        """Those in which a topic ends with no value: a heading, or a large reading that is cut."""
        return {
            last.source
            for key, last in self._last_stored.items()
            if is_heading(last) or key not in self._found or self._found[key].time_us < last.time_us
        }

    def readings(self) -> list[Reading]:
        return [self._found[key] for key in sorted(self._found)]


def _texts(given: str | Iterable[str]) -> list[str]:
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for each in texts:
        if not isinstance(each, str) or not each.isprintable() or not each:
            raise InputError(f"sources and topics are text, and {each!r:.40} is not")
    return list(dict.fromkeys(texts))


def _series(reading: Reading) -> tuple[str, str]:
    return reading.source, topic_of(reading.topic or "")[0]


def _keep_latest(latest: dict[tuple[str, str], Reading], readings: Iterable[Reading]) -> None:
    for reading in readings:
        key = _series(reading)
        latest[key] = max(latest.get(key, reading), reading, key=_recency)


def _recency(reading: Reading) -> tuple[int, int, int]:
    return reading.time_us, reading.incarnation, reading.sequence


def _pattern(topic_filter: str, keyed: KeyedHash) -> Pattern:
    levels = zip(topic_filter.split("/"), hash_levels(topic_filter, keyed), strict=True)
    return tuple("+" if text == "+" else "#" if text == "#" else hashed for text, hashed in levels)
