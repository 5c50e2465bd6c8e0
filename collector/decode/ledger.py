"""What has come back of one series of packets, in whatever form."""

import math
from array import array
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce
from operator import sub

from anyk.common.data.lineage import Lineage
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import NOTHING, Ranges

_DIGESTS_PER_CHUNK = 64
# Copies that restart side by side double the chains each time, until some checksum fits by chance.
_MOST_CHAINS = 1024


class Coverage:
    """The packet numbers that came, by the boot that sealed each.

    Invariant: it covers a packet or segment only with those very packets, never with namesakes
    from another copy of the source's card.
    """

    def __init__(self) -> None:
        self._by_boot: dict[int, Ranges] = {}

    def add(self, lineage: Lineage) -> None:
        for each in lineage.boots:
            numbers = Ranges.between(each.start, each.stop)
            self._by_boot[each.boot] = self._by_boot.get(each.boot, NOTHING) | numbers

    def covers(self, name: PacketId, contested: Ranges, excused: Ranges = NOTHING) -> bool:
        """Whether all its packets came, but for the excused ones."""
        due = name.numbers - excused
        # Packets from before a mesh compacted all have boot 0, so that tells no namesakes apart.
        unsure = due & contested & self._by_boot.get(0, NOTHING)
        others = due - (self._by_boot.get(name.boot, NOTHING) - (NOTHING if name.boot else unsure))
        if not (others and name.boots_checksum):
            return not others
        if unsure or name.sequence in others:
            return False
        if due != name.numbers:
            # The boots of excused packets are unknown, so the checksum is of no use.
            return not (others & contested) and not reduce(sub, self._by_boot.values(), others)
        return name.boots_checksum in self._checksums(name, others)

    def namesakes(self, segment: PacketId, contested: Ranges) -> Ranges:
        """Those of its numbers under which another copy's packets may have come, not its own."""
        others = segment.numbers - self._by_boot.get(segment.boot, NOTHING)
        if not segment.boot:
            return others | (segment.numbers & contested)
        if not segment.boots_checksum:
            return others
        # Nodes also contest a lost segment's own packets, in order to keep them.
        last = Ranges.between(segment.sequence, segment.sequence + 1)
        return others & (last if self._may_be_its_own(segment) else contested)

    def _may_be_its_own(self, segment: PacketId) -> bool:
        """Whether the boots that came give its checksum, if each gap has the boots beside it."""
        position, last = segment.numbers.bounds[0], segment.sequence
        runs = [*self._runs(Ranges.between(position, last)), (last, last + 1, segment.boot)]
        before, sums, add = runs[0][2], {0}, segment.checksum_with
        for start, stop, boot in runs:
            splits = range(1 if boot == before else start - position + 1)
            if start < position or not boot or len(sums) * len(splits) > _MOST_CHAINS:
                return False
            sums = {add(add(s, before, n), boot, stop - position - n) for s in sums for n in splits}
            position, before = stop, boot
        return segment.boots_checksum in sums

    def _runs(self, within: Ranges) -> list[tuple[int, int, int]]:
        """The start, stop and boot of each run of these numbers that came, in order."""
        return sorted(
            (start, stop, boot)
            for boot, numbers in self._by_boot.items()
            for start, stop in (numbers & within).pairs()
        )

    def _checksums(self, name: PacketId, earlier: Ranges) -> set[int]:
        """Those of all the chains of boots that came and span these numbers of a segment."""
        if len(earlier.bounds) > 2:
            return set()
        runs = self._runs(earlier)
        # A copy of a card goes on from the middle of a boot, so a chain can leave one at any start.
        starts = sorted({start for start, _, _ in runs} | {earlier.stop})
        sums: dict[int, set[int]] = defaultdict(set, {earlier.bounds[0]: {0}})
        for start, stop, boot in runs:
            for end in starts[bisect_right(starts, start) : bisect_right(starts, stop)]:
                sums[end] |= {name.checksum_with(s, boot, end - start) for s in sums[start]}
                if len(sums[end]) > _MOST_CHAINS:
                    return set()
        return sums[earlier.stop]


@dataclass
class Ledger:
    """The packets and readings that came back of one incarnation of one source."""

    packets: Ranges = field(default_factory=Ranges)
    readings: Ranges = field(default_factory=Ranges)
    reading_count: int = 0
    packets_known: int = 0
    # How many packets have come without a gap, and the generation of the last of those.
    unbroken: tuple[int, int] = (0, 0)
    # The first packet of a generation that no node has evicted. Only format 1 needs it.
    first_kept: float = math.inf
    coverage: Coverage = field(default_factory=Coverage)
    # For each reading that follows a gap: the number of its packet.
    _after_gaps: dict[int, int] = field(default_factory=dict)
    # A restored source may have sealed two packets under one number. Digests tell them apart.
    _digests: dict[int, "array[int]"] = field(default_factory=dict)
    # Those, and the segments.
    _others: set[PacketId] = field(default_factory=set)
    # The numbers that came in segments.
    _compacted: Ranges = field(default_factory=Ranges)

    def note_packet(self, name: PacketId, lineage: Lineage) -> None:
        self.coverage.add(lineage)
        if name.level:
            self._compacted |= name.numbers
        if name.level or name.sequence in self.packets:
            self._others.add(name)
        else:
            chunk, place = divmod(name.sequence, _DIGESTS_PER_CHUNK)
            blank = array("I", bytes(4 * _DIGESTS_PER_CHUNK))
            self._digests.setdefault(chunk, blank)[place] = name.short_digest
        self.packets |= name.numbers

    def note_readings(self, first: int, count: int, packet: int) -> int:
        """They came in that packet, or are due in it. Returns how many are new."""
        if count and first - 1 not in self.readings:
            # A restored source may seal a reading again. Its first packet says where a gap ends.
            self._after_gaps[first] = min(packet, self._after_gaps.get(first, packet))
        news = Ranges.between(first, first + count) - self.readings
        self.readings |= news
        self.reading_count += news.size
        return news.size

    def has_packet(self, name: PacketId, contested: Ranges) -> bool:
        """Whether it has come, or all its readings have in another form."""
        if name in self._others:
            return True
        if name.level:
            return self.coverage.covers(name, contested)
        chunk, place = divmod(name.sequence, _DIGESTS_PER_CHUNK)
        if chunk in self._digests and self._digests[chunk][place] == name.short_digest:
            return True
        return name.sequence in self._compacted and self.coverage.covers(name, contested)

    def gaps(self, excused: Ranges, contested: Ranges = NOTHING) -> tuple[Ranges, Ranges]:
        """The packets and the readings that are lacking, given the packets that need not come.

        `contested` has the numbers under which one packet may have come, and another been let go.
        """
        sealed = Ranges.between(0, max(self.packets_known, self.packets.stop))
        readings = Ranges.between(0, self.readings.stop) - self.readings
        for start, stop in readings.pairs():
            # A gap is explained by the packets before the reading that ends it.
            if self._first_packet_from(stop) - 1 in excused - (self.packets - contested):
                readings -= Ranges.between(start, stop)
        return sealed - self.packets - excused, readings

    def _first_packet_from(self, reading: int) -> int:
        """A restored source may seal earlier readings after later ones."""
        if reading not in self._after_gaps:
            return 0
        return min(packet for first, packet in self._after_gaps.items() if first >= reading)
