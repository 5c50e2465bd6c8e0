"""The account of a collection: what came back, and what is known or feared to be missing."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from anyk.collector.query.holders import Holder
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import PacketId, Reading

Span = tuple[int, int]  # first and last


class Spans:
    """A set of whole numbers that is small while they are mostly consecutive."""

    def __init__(self) -> None:
        self._spans: list[Span] = []

    def add(self, first: int, last: int) -> None:
        spans = self._spans
        start = stop = bisect_right(spans, (first, last))
        if start and spans[start - 1][1] >= first - 1:
            start -= 1
            first, last = spans[start][0], max(last, spans[start][1])
        while stop < len(spans) and spans[stop][0] <= last + 1:
            last = max(last, spans[stop][1])
            stop += 1
        spans[start:stop] = [(first, last)]

    def __contains__(self, number: int) -> bool:
        index = bisect_right(self._spans, number, key=lambda span: span[0])
        return index > 0 and number <= self._spans[index - 1][1]

    def gaps(self, stop: int = 0) -> list[Span]:
        """What is absent from 0 up to the largest member, or up to `stop` if that is further."""
        found, expected = [], 0
        for first, last in [*self._spans, (stop, stop)]:
            if first > expected:
                found.append((expected, first - 1))
            expected = max(expected, last + 1)
        return found


@dataclass
class _Incarnation:
    packets: Spans = field(default_factory=Spans)
    readings: Spans = field(default_factory=Spans)
    reading_count: int = 0
    packets_known: int = 0
    # How many packets have come without a gap, and the generation of the last of those.
    unbroken: tuple[int, int] = (0, 0)
    # The first packet, and reading, of a generation that no node has evicted.
    first_kept: tuple[float, float] = (math.inf, math.inf)


class Report:
    """Counts what a collection decoded, finds the gaps, and says whether it is complete."""

    def __init__(self, sources: Iterable[str], parameters: Parameters) -> None:
        self.any_suffice = parameters.any_suffice
        self.nodes_needed = parameters.any if self.any_suffice else parameters.storage_count
        self.nodes_read: dict[str, None] = {}
        self.problems: list[str] = []
        self.readings = 0
        self.packets = 0
        self.unverified_in: Counter[int] = Counter()
        # For each node that gave false rows, in how many generations.
        self.liars: Counter[str] = Counter()
        self.missing_generations: list[Span] = []
        # Too few nodes still keep the generations up to this one, so what they lack is not missing.
        self.evicted_through = 0
        # How many packets of each generation are named, but not decoded.
        self.undecoded_in: Counter[int] = Counter()
        # Sources in a part of the mesh that works by itself, and that no node read belongs to.
        self.out_of_reach: list[str] = []
        # Without mesh.toml: whether the parameters are known, and how many sources there are.
        self.is_mesh_known, self.source_count = True, 0
        self._sources: dict[str, dict[int, _Incarnation]] = defaultdict(dict)
        self._sources.update({source: {} for source in sources})
        self._pending: dict[str, int] = {}
        # Sources whose own counts do not cover what they may have sent from an earlier disk.
        self._reborn: set[str] = set()
        self._last_generation: dict[str, int] = {}

    def note_evictions(self, each_nodes: Iterable[int]) -> None:
        self.evicted_through = max(sorted(each_nodes)[: self.nodes_needed], default=0)

    def note_packet(self, generation: int, name: PacketId, first_reading: int, count: int) -> None:
        self.packets += 1
        last = self._last_generation
        last[name.source] = max(generation, last.get(name.source, 0))
        known = self._incarnation(name.source, name.incarnation)
        known.packets.add(name.sequence, name.sequence)
        if name.sequence == known.unbroken[0] or generation <= self.evicted_through:
            known.unbroken = name.sequence + 1, generation
        if generation > self.evicted_through:
            known.first_kept = min(known.first_kept, (name.sequence, first_reading))
        self.note_readings(name.source, name.incarnation, first_reading, count)

    def note_readings(self, source: str, incarnation: int, first: int, count: int) -> None:
        if count:
            known = self._incarnation(source, incarnation)
            known.readings.add(first, first + count - 1)
            known.reading_count += count
            self.readings += count

    def note_undecoded(self, generation: int, name: PacketId) -> None:
        self.undecoded_in[generation] += 1
        self.note_sighting(generation, name)

    def note_sighting(self, generation: int, name: PacketId) -> None:
        """The packet exists, so it is missing unless it comes."""
        self._expect(name.source, name.incarnation, name.sequence + 1)
        if generation > self.evicted_through:
            known = self._incarnation(name.source, name.incarnation)
            known.first_kept = min(known.first_kept, (name.sequence, 0))

    def reopen(self, generation: int) -> None:
        """Forgets a generation's failures, before it is decoded again from more rows."""
        del self.undecoded_in[generation], self.unverified_in[generation]
        self.missing_generations = [
            (first, last)
            for low, high in self.missing_generations
            for first, last in ((low, min(high, generation - 1)), (max(low, generation + 1), high))
            if first <= last
        ]

    def note_absent_generations(self, first: int, last: int) -> None:
        """Generations are numbered without gaps, so one that nobody has rows of is missing."""
        if last >= (first := max(first, self.evicted_through + 1)):
            self.missing_generations.append((first, last))

    @property
    def unverified_packets(self) -> int:
        return self.unverified_in.total()

    @property
    def undecoded_packets(self) -> int:
        return sum(n for at, n in self.undecoded_in.items() if at > self.evicted_through)

    def note_source(self, holder: Holder) -> None:
        """Notes what a source itself reports as sealed and pending."""
        if holder.sealed:
            self._expect(holder.node, *holder.sealed)
            self._pending[holder.node] = holder.pending
            if holder.born_in_generation:
                self._reborn.add(holder.node)

    def has_packet(self, name: PacketId) -> bool:
        known = self._sources.get(name.source, {}).get(name.incarnation)
        return known is not None and name.sequence in known.packets

    def open_questions(self) -> dict[str, int]:
        """The sources that may have more, each with the first generation where that could be."""
        questions = {}
        for source, incarnations in self._sources.items():
            starts = [
                each.unbroken[1]
                for each in incarnations.values()
                if each.packets_known or each.reading_count
            ]
            if source in self._reborn or len(incarnations) > 1:
                questions[source] = 0
            elif source not in self._pending or not starts or self._gaps(source):
                questions[source] = min(starts, default=0)
        return questions

    def doubt(self, cause: str) -> None:
        """Warns of unseen loss, unless every source has reported what it sealed.

        The loss of a source's last packets leaves no gap, so only the source can rule it out.
        """
        if not self._is_vouched_for:
            self.problems.append(f"The latest readings of a source may be missing unseen: {cause}.")

    @property
    def _is_vouched_for(self) -> bool:
        return self._sources.keys() <= self._pending.keys()

    @property
    def sources_named(self) -> int:
        return len(self._sources)

    def has(self, reading: Reading) -> bool:
        return reading.sequence in self._incarnation(reading.source, reading.incarnation).readings

    @property
    def pending_readings(self) -> int:
        return sum(self._pending.values())

    @property
    def silent_sources(self) -> list[str]:
        return [
            source
            for source, incarnations in self._sources.items()
            if not self._pending.get(source)
            and not any(each.reading_count or each.packets_known for each in incarnations.values())
        ]

    @property
    def sources_with_gaps(self) -> list[str]:
        return [source for source in self._sources if self._gaps(source)]

    @property
    def has_known_gaps(self) -> bool:
        return bool(self.undecoded_packets or self.missing_generations or self.sources_with_gaps)

    @property
    def is_complete(self) -> bool:
        """Fewer than M nodes rule out a missing packet only if every source vouched for itself."""
        has_all_names = self.sources_named >= self.source_count
        if not self.is_mesh_known or not (
            has_all_names or len(self.nodes_read) >= self.nodes_needed
        ):
            return False
        return not (self.has_known_gaps or self.out_of_reach) and (
            len(self.nodes_read) >= self.nodes_needed
            or self._is_vouched_for
            or (not self.any_suffice and self._is_up_to_date)
        )

    @property
    def _is_up_to_date(self) -> bool:
        """Each source that did not vouch for itself is in the last generation that any is."""
        last, unheard = self._last_generation, self._sources.keys() - self._pending.keys()
        newest = max(last.values(), default=1)
        return all(last.get(source) == newest for source in unheard)

    def as_json(self) -> dict[str, Any]:
        return {
            "complete": self.is_complete,
            "readings": self.readings,
            "packets": self.packets,
            "nodes_needed": self.nodes_needed if self.is_mesh_known else None,
            "nodes_read": list(self.nodes_read),
            "undecoded_packets": self.undecoded_packets,
            "unverified_packets": self.unverified_packets,
            "nodes_with_false_rows": dict(self.liars),
            "missing_generations": self.missing_generations,
            "evicted_through": self.evicted_through,
            "out_of_reach": self.out_of_reach,
            "silent_sources": self.silent_sources,
            "sources": {
                source: {
                    "readings": sum(each.reading_count for each in incarnations.values()),
                    "pending_at_source": self._pending.get(source),
                    "missing": self._gaps(source),
                }
                for source, incarnations in self._sources.items()
            },
            "problems": self.problems,
        }

    def _gaps(self, source: str) -> list[dict[str, Any]]:
        found = []
        for number, each in self._sources[source].items():
            first_packet, first_reading = each.first_kept if self.evicted_through else (0, 0)
            packets = [
                gap for gap in each.packets.gaps(each.packets_known) if gap[1] >= first_packet
            ]
            readings = [gap for gap in each.readings.gaps() if gap[1] >= first_reading]
            if packets or readings:
                found.append({"incarnation": number, "packets": packets, "readings": readings})
        return found

    def _expect(self, source: str, incarnation: int, packet_count: int) -> None:
        known = self._incarnation(source, incarnation)
        known.packets_known = max(known.packets_known, packet_count)

    def _incarnation(self, source: str, number: int) -> _Incarnation:
        incarnations = self._sources[source]
        if number not in incarnations:
            incarnations[number] = _Incarnation()
        return incarnations[number]
