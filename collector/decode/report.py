"""The account of a collection: what came back, and what is known or feared to be missing."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from anyk.collector.decode.ledger import Ledger
from anyk.collector.decode.parts import Parts
from anyk.collector.query.holders import Holder
from anyk.collector.query.survey import Excuses, Survey
from anyk.common.data.lineage import Lineage
from anyk.common.data.packets import PacketId, Reading
from anyk.common.data.ranges import Ranges
from anyk.common.data.selection import EVERYTHING, Numbers, Selection, merge_numbers
from anyk.common.net.mesh import Mesh
from anyk.common.storage.holdings import Loss, Series

# So many generations without rows in a run were skipped, and not lost.
_LEAP = 2**24


class Report:
    """Counts what a collection decoded, finds the gaps, and says whether it is complete.

    Invariant: it is complete only if every packet that any node in reach holds or knows of has
    come back, has been let go, is written off, or cannot match the selection.
    """

    def __init__(self, mesh: Mesh, selection: Selection = EVERYTHING) -> None:
        parameters = mesh.config.mesh
        self.selection = selection
        # Where a mesh does not compact, a generation without rows would pass for a lost one.
        is_sent = selection != EVERYTHING and parameters.compact_after_s
        self.selection_for_nodes = selection if is_sent else None
        self.bytes_fetched = 0
        self._skipped: Numbers = {}
        self.any_suffice = parameters.any_suffice
        self._storage_count = parameters.storage_count
        self.survey = Survey(mesh)
        self.nodes_read: dict[str, None] = {}
        self.problems: list[str] = []
        # Why damage to the disks that were read may have cost readings that leave no gap.
        self.doubts: list[str] = []
        self.readings = 0
        self.packets = 0
        self.newest_generation = 0
        self.unverified_in: Counter[int] = Counter()
        # For each node that gave false rows, in how many generations.
        self.liars: Counter[str] = Counter()
        # Enough nodes have evicted a generation this high that lower ones may be gone as well.
        self.evicted_through = 0
        # Sources in a part of the mesh that works by itself, and that no node read belongs to.
        self.out_of_reach: list[str] = []
        self._has_versions = parameters.has_versions
        self._compacts = bool(parameters.compact_after_s)
        sources = list(filter(selection.has_source, mesh.sources))
        self._members = sources if mesh.lists_all_members else None
        self._absent_generations = Ranges()
        # Up to here some node has let generations go, and its account says which packets.
        self._accounted_through = 0
        self._undecoded: dict[int, list[PacketId]] = defaultdict(list)
        # Without mesh.toml: whether the parameters are known, and how many sources there are.
        self.is_mesh_known, self.source_count = True, 0
        self._sources: dict[str, dict[int, Ledger]] = defaultdict(dict)
        self._sources.update({source: {} for source in sources})
        self._pending: dict[str, int] = {}
        self._vouched: set[Series] = set()
        # Sources whose own counts do not cover what they may have sent from an earlier disk.
        self._reborn: set[str] = set()
        self._last_generation: dict[str, int] = {}
        self._newest_decoded = 1
        self._known_until_us: dict[str, int] = {}
        self._earlier_excuses = Excuses()
        self._excuses: Excuses | None = None

    @property
    def nodes_needed(self) -> int:
        return self.survey.any_now if self.any_suffice else self._storage_count

    def note_holder(self, holder: Holder) -> None:
        """A node in reach, read or not. What it knows of is missing unless it comes."""
        self.survey.add(holder.node, holder.holdings)
        self._excuses = None
        if holder.holdings:
            self._accounted_through = max(self._accounted_through, holder.evicted_through)
        for each in holder.holdings.series if holder.holdings else ():
            if not self.selection.has_source(each.source):
                continue
            # What a source has sealed since it gave its word is not missing.
            if each.known and each.series not in self._vouched:
                self._expect(each.source, each.incarnation, each.known)
            if each.contested:
                self._reborn.add(each.source)

    def note_source(self, holder: Holder) -> None:
        """A source's own word on what it has sent."""
        if holder.sealed and self.selection.has_source(holder.node):
            self._expect(holder.node, *holder.sealed)
            self._vouched.add((holder.node, holder.sealed[0]))
            self._pending[holder.node] = holder.pending
            if holder.born_in_generation:
                self._reborn.add(holder.node)

    def note_skipped(self, numbers: Numbers) -> None:
        """Packets that cannot match the selection. Those before them are missing unless they come.

        A node's account may not say so: it lags behind its rows.
        """
        merge_numbers(self._skipped, numbers)
        for series, each in numbers.items():
            if self.selection.has_source(series[0]) and series not in self._vouched:
                self._expect(*series, each.stop)

    def is_selected(self, name: PacketId) -> bool:
        """If it is not, it is noted as skipped."""
        if not (may_match := self.selection.may_match(name)):
            self.note_skipped({name.series: name.numbers})
        return may_match

    def takes(self, generation: int, name: PacketId) -> bool:
        """`is_selected` for one that decoded. Another source's still shows how far the mesh is."""
        self._newest_decoded = max(self._newest_decoded, generation)
        return self.is_selected(name)

    def note_given(self, counts: Counter[str]) -> None:
        """Called last, with how many readings of each source passed a filter."""
        self.readings = counts.total()
        for source, incarnations in self._sources.items():
            for place, each in enumerate(incarnations.values()):
                each.reading_count = 0 if place else counts[source]

    def note_excuses(self, excuses: Excuses) -> None:
        """Those that an archive has from earlier visits."""
        self._earlier_excuses, self._excuses = excuses, None

    def note_evictions(self, each_nodes: Iterable[int]) -> None:
        self.evicted_through = max(sorted(each_nodes)[: self.nodes_needed], default=0)

    def note_packet(
        self, generation: int, name: PacketId, lineage: Lineage, first_reading: int, count: int
    ) -> None:
        self.packets += 1
        self.newest_generation = max(self.newest_generation, generation)
        last, number = self._last_generation, name.sequence
        last[name.source] = max(generation, last.get(name.source, 0))
        known = self._incarnation(name.source, name.incarnation)
        known.note_packet(name, lineage)
        start = number + 1 - name.numbers.size
        if generation > self.evicted_through:
            known.first_kept = min(known.first_kept, start)
        skipped = Ranges.between(known.unbroken[0], start)
        series = name.source, name.incarnation
        if number >= known.unbroken[0] and not (skipped and skipped - self._excused(series)):
            known.unbroken = number + 1, generation
        self.readings += known.note_readings(first_reading, count, start)

    def note_reading(self, reading: Reading) -> None:
        """One that came by itself: from a journal, or after it was set aside."""
        known = self._incarnation(reading.source, reading.incarnation)
        self.readings += known.note_readings(reading.sequence, 1, known.packets_known)

    def note_renamed(self, reading: Reading) -> None:
        """One that has another incarnation than its packet, since its name was used."""
        self.readings += 1
        next(iter(self._sources[reading.source].values())).reading_count += 1

    def note_parts(self, parts: Parts) -> None:
        """Called last. The parts of a large reading have been counted as readings until then."""
        # The other parts of an outdated reading were not asked for.
        abridged = {source for source, _ in self.selection.outdated}
        self.problems += (text for by, text in parts.problems().items() if by not in abridged)
        for source, surplus in parts.surplus().items():
            self.readings -= surplus
            next(iter(self._sources.get(source, {}).values()), Ledger()).reading_count -= surplus

    def note_last_reading(self, generation: int, source: str, time_us: int) -> None:
        if generation >= self._last_generation.get(source, 0):
            self._known_until_us[source] = time_us

    def note_undecoded(self, generation: int, name: PacketId) -> None:
        self._undecoded[generation].append(name)
        self.note_sighting(generation, name)

    def note_sighting(self, generation: int, name: PacketId) -> None:
        """The packet exists, so it is missing unless it comes."""
        self.newest_generation = max(self.newest_generation, generation)
        self._expect(name.source, name.incarnation, name.sequence + 1)
        if generation > self.evicted_through:
            known = self._incarnation(name.source, name.incarnation)
            known.first_kept = min(known.first_kept, name.sequence)

    def reopen(self, generation: int) -> None:
        """It is about to be decoded again, from more rows."""
        del self.unverified_in[generation]
        self._undecoded.pop(generation, None)
        self._absent_generations -= Ranges.between(generation, generation + 1)

    def note_absent_generations(self, first: int, last: int) -> None:
        """Generations are numbered without gaps, so one that nobody has rows of is missing."""
        self.newest_generation = max(self.newest_generation, last)
        self._absent_generations |= Ranges.between(max(first, self.evicted_through + 1), last + 1)

    def doubt(self, cause: str) -> None:
        """A source's last packets leave no gap, so only its own word can rule out their loss."""
        if not self._is_vouched_for:
            self.problems.append(f"The latest readings of a source may be missing unseen: {cause}.")

    def knows_source(self, source: str) -> bool:
        return source in self._sources

    def has(self, reading: Reading) -> bool:
        return reading.sequence in self._incarnation(reading.source, reading.incarnation).readings

    def has_any(self, readings: list[Reading]) -> bool:
        """Whether any of the names of these consecutive readings is used."""
        first, last = readings[0], readings[-1]
        numbers = Ranges.between(first.sequence, last.sequence + 1)
        return bool(numbers & self._incarnation(first.source, first.incarnation).readings)

    def packets_of(self, series: Series) -> Ranges:
        """The numbers of those that have come."""
        known = self._sources.get(series[0], {}).get(series[1])
        return known.packets if known else Ranges()

    def has_number(self, name: PacketId) -> bool:
        """Whether a packet with this number has come, whatever its digest and version."""
        known = self._sources.get(name.source, {}).get(name.incarnation)
        return known is not None and name.sequence in known.packets

    def has_packet(self, name: PacketId) -> bool:
        """Whether it has come, or all its readings have in another form."""
        if self._has_versions or not self.has_number(name):
            return self.has_number(name)
        known = self._sources[name.source][name.incarnation]
        return known.has_packet(name, self.survey.contested(name.series))

    def is_let_go(self, name: PacketId) -> bool:
        """Whether it was evicted, expired or written off, and so is not missing."""
        return name.sequence in self._let_go(name.series)

    def _is_missing(self, name: PacketId) -> bool:
        """For one that did not decode."""
        if self.is_let_go(name) or (self._compacts and self.has_packet(name)):
            return False
        if name.numbers & self.excuses.written_off(name.series)[0]:
            return False
        # A number that was skipped may be that of a namesake, unless the nodes have ruled that out.
        is_skipped = not name.numbers - self._skipped.get(name.series, Ranges())
        if is_skipped and self.survey.is_known_replaced(name):
            return False
        # Of a segment's packets, some may have come by themselves, and the others be let go.
        contested = self.survey.contested(name.series)
        excused = self._let_go(name.series) if is_skipped else self._excused(name.series)
        came = self._incarnation(*name.series).coverage
        return not (name.level and came.covers(name, contested, excused))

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
            elif source not in self._pending or not starts or self._losses(source):
                questions[source] = min(starts, default=0)
        return questions

    @property
    def excuses(self) -> Excuses:
        self._excuses = self._excuses or self._earlier_excuses.merged(self.survey.excuses())
        return self._excuses

    @property
    def missing_generations(self) -> list[tuple[int, int]]:
        if self._compacts or not self._absent_generations or self._is_accounted_for:
            return []
        accepted = max([self._accounted_through, *(w.generation for w in self.excuses.write_offs)])
        accepted = max(accepted, self.excuses.expired_through)
        absent = self._absent_generations & Ranges.between(accepted + 1, self.reached + 1)
        return [(first, last) for first, last in absent.inclusive() if last - first < _LEAP]

    @property
    def reached(self) -> int:
        """The newest generation, short of a leap that no second source has followed."""
        second = max(sorted(self._last_generation.values())[:-1], default=0)
        absent = self._absent_generations.inclusive()
        leaps = (first for first, last in absent if last - first >= _LEAP and first > second)
        return next(leaps, self.newest_generation + 1) - 1

    @property
    def _is_accounted_for(self) -> bool:
        """Every source says that all its packets have come, so absent generations had none."""
        has_all_words = self._members and self._is_vouched_for and not self._reborn
        return bool(has_all_words) and not self.sources_with_gaps

    @property
    def unverified_packets(self) -> int:
        return self.unverified_in.total()

    @property
    def undecoded_packets(self) -> int:
        names = (name for each in self._undecoded.values() for name in each)
        return sum(map(self._is_missing, names))

    @property
    def sources_named(self) -> int:
        return len(self._sources)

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
    def unreached(self) -> dict[str, int | None]:
        """The sources that were not heard, each with the time in µs of its last known reading.

        They may be dead, or cut off and still taking readings.
        """
        unheard = (
            source for source in self._members or self._sources if source not in self.survey.nodes
        )
        return {source: self._known_until_us.get(source) for source in unheard}

    @property
    def strangers(self) -> list[str]:
        """Nodes that may hold readings of which those in reach know nothing."""
        return [] if self.excuses.write_offs else self.survey.strangers()

    @property
    def losses(self) -> list[Loss]:
        """All that is missing, with undecoded packets that share a number with decoded ones."""
        found = {(e.source, e.incarnation): e for s in self._sources for e in self._losses(s)}
        for name in (name for each in self._undecoded.values() for name in each):
            series, one = name.series, name.numbers
            if name.level:
                known, contested = self._incarnation(*series), self.survey.contested(series)
                # If it is not known which of its packets are not the ones that came, all may be.
                one = (one - known.packets) | known.coverage.namesakes(name, contested) or one
            if self._is_missing(name):
                loss = found.get(series) or Loss(*series, one, Ranges())
                found[series] = Loss(*series, loss.packets | one, loss.readings)
        return list(found.values())

    @property
    def sources_with_gaps(self) -> list[str]:
        return [source for source in self._sources if self._losses(source)]

    @property
    def sources_written_off(self) -> list[str]:
        return [source for source in self._sources if self.written_off(source)]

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
        return not (self.has_known_gaps or self.out_of_reach or self.strangers or self.doubts) and (
            len(self.nodes_read) >= self.nodes_needed
            or self._is_vouched_for
            or (not self.any_suffice and self._is_up_to_date)
        )

    def as_json(self) -> dict[str, Any]:
        unreached = self.unreached
        return {
            "complete": self.is_complete,
            "readings": self.readings,
            "packets": self.packets,
            "bytes_fetched": self.bytes_fetched,
            "nodes_needed": self.nodes_needed if self.is_mesh_known else None,
            "nodes_read": list(self.nodes_read),
            "undecoded_packets": self.undecoded_packets,
            "unverified_packets": self.unverified_packets,
            "nodes_with_false_rows": dict(self.liars),
            "missing_generations": self.missing_generations,
            "evicted_through": self.evicted_through,
            "out_of_reach": self.out_of_reach,
            "unreached_sources": unreached,
            "nodes_never_met": self.strangers,
            "silent_sources": self.silent_sources,
            "sources": {
                source: {
                    "readings": sum(each.reading_count for each in incarnations.values()),
                    "pending_at_source": self._pending.get(source),
                    "missing": list(map(loss_as_json, self._losses(source))),
                    "written_off": list(map(loss_as_json, self.written_off(source))),
                }
                for source, incarnations in self._sources.items()
            },
            "problems": self.problems,
        }

    def written_off(self, source: str) -> list[Loss]:
        """What is written off, and has not come back all the same."""
        found = []
        for number, each in self._sources[source].items():
            packets, readings = self.excuses.written_off((source, number))
            loss = Loss(source, number, packets - each.packets, readings - each.readings)
            found += [loss] if loss.packets or loss.readings else []
        return found

    @property
    def _is_vouched_for(self) -> bool:
        return self._sources.keys() <= self._pending.keys()

    @property
    def _is_up_to_date(self) -> bool:
        """Each source that did not vouch for itself is in the last generation that any is."""
        last, unheard = self._last_generation, self._sources.keys() - self._pending.keys()
        newest = max([self._newest_decoded, *last.values()])
        return all(last.get(source) == newest for source in unheard)

    def _excused(self, series: Series) -> Ranges:
        return self._let_go(series) | self._skipped.get(series, Ranges())

    def _let_go(self, series: Series) -> Ranges:
        excuses, known = self.excuses, self._sources.get(series[0], {}).get(series[1])
        let_go = excuses.let_go.get(series, Ranges())
        # Format 1 keeps no account, and evicts in order of generation.
        if self.evicted_through and not (excuses.let_go or any(self.survey.nodes.values())):
            let_go = Ranges.between(0, int(min(known.first_kept if known else math.inf, 2**62)))
        return let_go | excuses.written_off(series)[0]

    def _losses(self, source: str) -> list[Loss]:
        found = []
        for number, each in self._sources[source].items():
            series = source, number
            contested = self.survey.contested(series) & self.excuses.let_go.get(series, Ranges())
            packets, readings = each.gaps(self._excused(series), contested)
            readings -= self.excuses.written_off(series)[1]
            found += [Loss(source, number, packets, readings)] if packets or readings else []
        return found

    def _expect(self, source: str, incarnation: int, packet_count: int) -> None:
        known = self._incarnation(source, incarnation)
        known.packets_known = max(known.packets_known, packet_count)

    def _incarnation(self, source: str, number: int) -> Ledger:
        incarnations = self._sources[source]
        if number not in incarnations:
            incarnations[number] = Ledger()
        return incarnations[number]


def loss_as_json(loss: Loss) -> dict[str, Any]:
    packets, readings = loss.packets.inclusive(), loss.readings.inclusive()
    return {"incarnation": loss.incarnation, "packets": packets, "readings": readings}
