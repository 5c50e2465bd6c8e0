"""A source keeps its spread packets, and now and then merges them into segments."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.lineage import Lineage
from anyk.common.data.packets import (
    SEGMENT_LEVELS,
    Body,
    Contents,
    Packet,
    seal,
    segment_version,
)
from anyk.common.data.ranges import Ranges
from anyk.common.data.samples import Samples
from anyk.common.data.summary import summarize, summary_in
from anyk.common.errors import DamagedError
from anyk.common.limits import KIB, MIB
from anyk.common.storage.holdings import Series
from anyk.common.storage.records import COMPACTED, ORIGINALS, PROGRESS, Compacted, Original
from anyk.node.protocol.compaction.boots import Boots
from anyk.node.protocol.compaction.segment_outbox import SegmentOutbox, remaining_s
from anyk.node.protocol.intake.summaries import is_small_tail
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.store.row_store import RowStore

# How many periods a segment of each level spans: hours merge into days.
PERIODS = {1: 1, 2: 24}
# A segment expires with its newest reading. So it spans at most this share of `keep_for_s`.
_SHARE_OF_LIFETIME = 0.25
# What one turn merges at most, packed and unpacked, so that the node stays responsive.
_PACKED_BYTES, _UNPACKED_BYTES = 512 * KIB, 1 * MIB
_MOST_PACKETS = 4096
# A query reads whole segments. So one of this size takes in no more of a backlog than about a day,
# and leaves out the source's newest packet if that is small, since that has its latest readings.
_LARGE_BYTES, _LONGEST_SPAN_US = 32 * KIB, 25 * 3600 * 10**6
# What a node spends on storing a slice, besides the slice.
_ROW_OVERHEAD_BYTES = 24
# A segment that saves less than this share is not worth its traffic.
_LEAST_GAIN = 0.1
_NEXT_TURN_S, _NO_ROOM_S = 0.01, 60.0
# Once a neighbour has been heard, its settlements get this long to arrive.
_SETTLEMENTS_S = 1.0


@dataclass(frozen=True, slots=True)
class _Part:
    """An original, opened to be merged."""

    packet: Packet
    wall_time: float
    first_reading: int
    samples: Samples
    lineage: Lineage

    def follows(self, other: "_Part") -> bool:
        name, before = self.packet.id, other.packet.id
        return (
            name.series == before.series
            and name.numbers.bounds[0] == before.sequence + 1
            and self.first_reading == other.first_reading + len(other.samples)
        )


class Compactor:
    """Makes the segments of one source.

    Invariant: a segment holds every reading of the consecutive packets that it names, and takes
    the place of their originals in one commit. Clocks decide only when that happens.
    """

    def __init__(
        self,
        host: Host,
        rows: RowStore,
        account: Account,
        packets: Outbox,
        segments: SegmentOutbox,
        boots: Boots,
    ) -> None:
        self._host = host
        self._rows = rows
        self._account = account
        self._packets = packets
        self._segments = segments
        self._boots = boots
        stored = host.read(COMPACTED) or self._begin_record()
        self._through = dict(zip(SEGMENT_LEVELS, stored.through, strict=True))
        self._unkept, self._unkept_series = stored.unkept, (host.profile.id, stored.incarnation)
        # For the levels that are being made: the last generation to take.
        self._goals: dict[int, int] = {}
        self._working = CoalescingTimer(host.timers, self._work)
        self._timers = {
            at: CoalescingTimer(host.timers, partial(self._begin, at)) for at in self._through
        }
        self._planned: set[int] = set()
        packets.on_added.append(boots.note_sealed)
        packets.on_spread.append(lambda packet, _: self._keep(packet))
        segments.on_progress.append(self._resume)
        # A card restored from a backup must first hear what it has compacted since.
        self._has_started = False
        self._starting = CoalescingTimer(host.timers, self._start)
        is_alone = not (host.neighbors or host.profile.discovers)
        self._starting.fire_within(0 if is_alone else host.parameters.repair_after_s)

    @property
    def is_busy(self) -> bool:
        return bool(self._goals)

    def compact_now(self) -> None:
        self._begin(SEGMENT_LEVELS[0])

    def note_neighbor_heard(self) -> None:
        if not self._has_started:
            self._starting.fire_within(_SETTLEMENTS_S)

    def to_recover(self) -> tuple[Series, Ranges] | None:
        """Its packets from before the mesh compacted, of which it kept no originals."""
        if not (self._unkept and (holding := self._account.by_series.get(self._unkept_series))):
            return None
        return holding.series, (self._unkept & holding.levels[0]) - holding.held_from(1)

    def recover(self, packets: list[Packet]) -> None:
        """Keeps those that `to_recover` names, so that they are compacted like any others."""
        for packet in packets:
            name, before = packet.id, packet.generation - 1
            if (
                name.series == self._unkept_series
                and name.sequence in self._unkept
                and not name.level
            ):
                self._unkept -= name.numbers
                self._through = {level: min(at, before) for level, at in self._through.items()}
                self._save()
                self._keep(packet)

    def _begin_record(self) -> Compacted:
        host = self._host
        progress = host.read(PROGRESS) if host.parameters.amendment else None
        if progress is None or ORIGINALS.first_key(host.store):
            return Compacted()
        record = Compacted((0, 0), Ranges.between(0, progress.packets_sealed), progress.incarnation)
        COMPACTED.put(host.store, (), record)
        return record

    def _save(self) -> None:
        through = self._through[1], self._through[2]
        COMPACTED.put(
            self._host.store, (), Compacted(through, self._unkept, self._unkept_series[1])
        )

    def _start(self) -> None:
        self._has_started = True
        self._segments.resume()
        self._resume()

    def _keep(self, packet: Packet) -> None:
        """Only where there is room to spare: an original makes no other data go."""
        host, retention = self._host, self._rows.retention
        if retention.make_room(len(packet.raw), evicts=False):
            original = Original(packet.id, packet.raw, host.timers.wall_time)
            ORIGINALS.put(host.store, (packet.generation, 0), original)
            retention.note_write(packet.generation)
        self._plan(SEGMENT_LEVELS[0])

    def _resume(self) -> None:
        for level in SEGMENT_LEVELS:
            self._plan(level)
        if self._goals:
            self._working.fire_within(_NEXT_TURN_S)

    def _plan(self, level: int) -> None:
        if level in self._planned or level in self._goals or not self._has_started:
            return
        host = self._host
        span_s = PERIODS[level] * (host.parameters.compact_after_s or 0)
        longest_s = _SHARE_OF_LIFETIME * (host.profile.tuning.keep_for_s or 1e18)
        if span_s > longest_s and level > 1:
            return
        if first := next(self._originals(level, self._last_ready(level)), None):
            self._planned.add(level)
            wait_s = remaining_s(host, first[1].wall_time, min(span_s, longest_s))
            self._timers[level].fire_within(wait_s)

    def _begin(self, level: int) -> None:
        self._planned.discard(level)
        self._goals[level] = self._last_ready(level)
        self._working.fire_within(0)

    def _last_ready(self, level: int) -> int:
        """The last generation up to which every lower level is spread, and settled."""
        if level > 1:
            return min(self._through[level - 1], self._segments.first_unsettled(level - 1) - 1)
        newest = (ORIGINALS.last_key(self._host.store) or (0,))[0]
        return min([newest, *(generation - 1 for generation in self._packets.pending)])

    def _originals(self, level: int, last: int) -> Iterator[tuple[int, Original]]:
        host = self._host
        for key in ORIGINALS.keys(host.store, (self._through[level] + 1,)):
            if key[0] > last:
                return
            if key[1] < level and (original := host.read(ORIGINALS, key)):
                yield key[0], original

    def _work(self) -> None:
        if not self._goals or self._segments.is_congested:
            return
        level = min(self._goals)
        parts, through = self._next_run(level, self._goals[level])
        segment = self._merged(level, parts) if parts else None
        if segment and not self._replace(parts, segment):
            self._working.fire_within(_NO_ROOM_S)
            return
        if through > self._through[level]:
            self._through[level] = through
            self._save()
        if through >= self._goals[level]:
            del self._goals[level]
        self._resume()

    def _next_run(self, level: int, last: int) -> tuple[list[_Part], int]:
        """Consecutive originals that fit one segment, and the generation that they take it to."""
        parts: list[_Part] = []
        packed = unpacked = 0
        for generation, original in self._originals(level, last):
            part = self._opened(level, generation, original)
            if part is None:
                return parts, generation
            packed, unpacked = packed + len(original.raw), unpacked + part.samples.size_bytes
            fits = packed <= _PACKED_BYTES and unpacked <= _UNPACKED_BYTES
            if unpacked - part.samples.size_bytes > _LARGE_BYTES:
                fits = fits and not self._is_better_apart(parts[0], part, unpacked)
            if parts and not (fits and len(parts) < _MOST_PACKETS and part.follows(parts[-1])):
                return parts, parts[-1].packet.generation
            parts.append(part)
        return parts, last

    def _is_better_apart(self, first: _Part, part: _Part, together_bytes: int) -> bool:
        host = self._host
        if abs(part.samples.times_us[-1] - first.samples.times_us[0]) > _LONGEST_SPAN_US:
            return True
        is_newest = part.packet.generation == (ORIGINALS.last_key(host.store) or (0,))[0]
        return is_newest and is_small_tail(host, part.samples.size_bytes, together_bytes)

    def _opened(self, level: int, generation: int, original: Original) -> _Part | None:
        """None for a packet that is to stay as it is."""
        # Imported late, since a daemon that is no source never needs it.
        from anyk.common.codes.segments import samples_in

        profile, packet = self._host.profile, Packet(original.id, generation, original.raw)
        holding = self._account.by_series.get(packet.id.series)
        # On a disk restored from a backup, it may have been compacted since.
        if holding and packet.id.numbers & (
            holding.held_from(level) | holding.superseded(level - 1) | holding.contested
        ):
            return None
        if (now := self._host.read(PROGRESS)) and packet.id.incarnation != now.incarnation:
            return None
        try:
            contents = packet.contents(profile.identity, *self._host.keys.collector)
            # A DISCUS packet does not hold all of its readings.
            if contents.note:
                return None
            samples = samples_in(packet.id, contents)
        except DamagedError:
            return None
        lineage = packet.id.lineage(contents.earlier_boots)
        return _Part(packet, original.wall_time, packet.body.first_reading, samples, lineage)

    def _merged(self, level: int, parts: list[_Part]) -> Packet | None:
        """None if a segment would save too little."""
        from anyk.common.codes.segments import compress

        profile, first, last = self._host.profile, parts[0], parts[-1].packet
        boots: Counter[int] = Counter()
        checksum = 0
        for each in (each for part in parts for each in part.lineage.boots):
            boots[each.boot] += each.stop - each.start
            checksum = last.id.checksum_with(checksum, each.boot, each.stop - each.start)
        samples = Samples.join([part.samples for part in parts])
        collector_key = self._host.keys.collector[0]
        keyed = partial(profile.identity.keyed_hash, other_key=collector_key)
        contents = replace(Contents.of(samples, compress), earlier_boots=tuple(boots.items())[:-1])
        count = last.id.sequence + 1 - first.packet.id.numbers.bounds[0]
        body = Body(
            profile.certificate,
            last.id.incarnation,
            last.id.sequence,
            last.generation,
            first.first_reading,
            contents.encrypted(profile.identity, collector_key),
            segment_version(level, count, checksum),
            last.id.boot,
            summarize(samples, summary_in(last.id.summary).reach, keyed, limits.SUMMARY_BYTES),
        )
        segment = seal(body, profile.identity)
        before = sum(self._cost(part.packet) for part in parts)
        gains = self._cost(segment) <= (1 - _LEAST_GAIN) * before
        return segment if gains and len(segment.raw) <= limits.LARGEST_PACKET_BYTES else None

    def _cost(self, packet: Packet) -> float:
        """The bytes that it takes on each node."""
        name_bytes = _ROW_OVERHEAD_BYTES + len(packet.id.summary)
        return len(packet.raw) / self._host.parameters.any + name_bytes

    def _replace(self, parts: list[_Part], segment: Packet) -> bool:
        """Returns whether there was room."""
        store, retention = self._host.store, self._rows.retention
        if not store.has_room(2 * len(segment.raw)):
            return False
        original = Original(segment.id, segment.raw, parts[0].wall_time)
        ORIGINALS.put(store, (segment.generation, segment.id.level), original)
        for part in parts:
            ORIGINALS.delete(store, (part.packet.generation, part.packet.id.level))
            retention.forget_if_empty(part.packet.generation)
        self._boots.note_compacted(part.packet.id for part in parts)
        self._rows.changes.note(segment.generation)
        self._segments.add(segment, parts[0].packet.generation)
        self._host.counters["segments_made"] += 1
        return True
