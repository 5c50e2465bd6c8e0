"""A node's account of its holdings, kept in step with its rows."""

from collections.abc import Callable, Iterable, Mapping
from itertools import islice

from anyk.common import limits
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.encoding import short_digest
from anyk.common.storage.holdings import HOLDINGS, RECOUNT, Holding, Recount, Series
from anyk.common.storage.records import PROGRESS, ROWS
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

_GENERATIONS_PER_TURN = 128
_NEXT_TURN_S = 0.01


class Account:
    """For each series of packets: which of them the rows name, and which were let go.

    Invariant: the account changes in the same commit as the rows, and never claims more than they
    hold. Nobody can tell what a damaged record held, so damage makes it claim nothing and read
    all the rows again, a few in each turn. A format-1 store gets its first account that way.
    """

    def __init__(self, host: Host, rows: RowStore, lists_packets: Callable[[], bool]) -> None:
        self.on_release: Listeners[[]] = Listeners()
        # The series that have changed since the neighbours were last told.
        self.changed: dict[Series, Holding] = {}
        self._host = host
        self._rows = rows
        self._should_list = lists_packets
        self._counting = CoalescingTimer(host.timers, self._count_some)
        self.by_series: dict[Series, Holding] = {}
        # While counting: the lowest generation that was entered as it was written.
        self._entered_from = float("inf")
        # While translating format 1: the series whose first kept packet has been seen.
        self._kept: set[Series] = set()
        stored = host.read(RECOUNT)
        is_format_1 = stored is None and HOLDINGS.last_key(host.store) is None
        evicted_through = rows.retention.evicted_through * is_format_1
        self._recount = stored or Recount(lists_packets(), 0, evicted_through)
        host.on_damage.append(self._on_damage)
        found = [each for _, each in HOLDINGS.items(host.store, host.discard_damaged)]
        self.by_series = {each.series: each for each in found}
        rows.retention.is_expired = self.is_expired
        rows.on_stored.append(self._on_stored)
        rows.on_offered.append(self._on_offered)
        rows.on_dropped.append(self._on_dropped)
        rows.retention.on_evicted.append(self._on_evicted)
        if stored is None or self._recount.next_generation == 0 or self._recount.evicted_through:
            self._start_over()
        self.review()
        self._count_some()

    @property
    def lists_packets(self) -> bool:
        return self._recount.lists_packets

    @property
    def is_counting(self) -> bool:
        return self._recount.next_generation is not None

    def review(self) -> None:
        """As a mesh grows or shrinks, `dec` may begin or cease to give each node every packet."""
        if self.lists_packets != self._should_list():
            self._start_over()
        self._rows.reports_drops = self.lists_packets

    def known(self, series: Series) -> int:
        return holding.known if (holding := self.by_series.get(series)) else 0

    def is_unwanted(self, name: PacketId) -> bool:
        """Whether it was let go, so that neither repair nor hinted handoff may bring it back."""
        holding = self.by_series.get((name.source, name.incarnation))
        if holding is None:
            return False
        evicts = self._host.profile.tuning.when_full == "evict"
        return name.sequence < (holding.released if evicts else holding.expired)

    def is_expired(self, name: PacketId) -> bool:
        holding = self.by_series.get((name.source, name.incarnation))
        return holding is not None and name.sequence < holding.expired

    def lacking(self) -> dict[Series, Ranges]:
        """The packets that it knows of, and has neither stored nor let go."""
        if self.is_counting or not (self.lists_packets and self._host.profile.is_storage):
            return {}
        return {
            series: gaps
            for series, each in self.by_series.items()
            if (gaps := Ranges.between(each.released, each.known) - each.held)
        }

    def learn(self, series: Series, known: int = 0, released: int = 0, expired: int = 0) -> None:
        """Raises these counts of a series. None of them ever falls."""
        is_sound = max(known, released, expired) <= limits.PACKETS_IN_SERIES
        if not is_sound or (holding := self._holding(series)) is None:
            return
        before = holding.known, holding.released, holding.expired
        holding.expired = max(holding.expired, expired)
        holding.released = max(holding.released, released, expired)
        holding.known = max(holding.known, known, holding.released)
        if (holding.known, holding.released, holding.expired) != before:
            self._save(holding)
            if (holding.released, holding.expired) != before[1:]:
                self.on_release.notify()

    def _holding(self, series: Series) -> Holding | None:
        if series not in self.by_series and len(self.by_series) < limits.SERIES:
            self.by_series[series] = Holding(*series)
        return self.by_series.get(series)

    def _save(self, holding: Holding) -> None:
        self.changed[holding.series] = holding
        # Forgetting the oldest ranges understates what it holds, which is safe.
        if len(holding.held.bounds) > 2 * limits.HELD_RANGES:
            holding.held = Ranges(holding.held.bounds[-2 * limits.HELD_RANGES :])
        HOLDINGS.put(self._host.store, (short_digest(holding.series),), holding)

    def _on_offered(self, names: list[PacketId]) -> None:
        for name in () if self._host.parameters.has_versions else names:
            holding = self.by_series.get((name.source, name.incarnation))
            if holding and name.sequence in holding.held and not holding.has_namesakes:
                holding.has_namesakes = True
                self._save(holding)

    def _on_stored(self, block: Block) -> None:
        self._entered_from = min(self._entered_from, block.generation)
        self._enter(block)

    def _enter(self, block: Block) -> None:
        needed = -(-len(block.packets) // max(1, len(block.payloads)))
        for name in block.packets:
            number, holding = name.sequence, self._holding((name.source, name.incarnation))
            if holding is None or number >= limits.PACKETS_IN_SERIES:
                continue
            if not self.lists_packets:
                self.learn(holding.series, known=number + 1)
            elif number not in holding.held or needed > holding.nodes_needed:
                holding.held |= Ranges.between(number, number + 1)
                holding.known = max(holding.known, number + 1)
                holding.nodes_needed = max(holding.nodes_needed, needed)
                self._save(holding)

    def _on_dropped(self, names: Iterable[PacketId]) -> None:
        for series, numbers in _by_series(names).items():
            if (holding := self.by_series.get(series)) and holding.held & numbers:
                holding.held -= numbers
                self._save(holding)

    def _on_evicted(self, names: list[PacketId], is_expired: bool) -> None:
        self._on_dropped(names)
        for series, numbers in _by_series(names).items():
            self.learn(series, released=numbers.stop, expired=numbers.stop * is_expired)

    def _on_damage(self, stored_key: bytes) -> None:
        counted = self._recount.next_generation
        is_entered = any(
            counted is None or generation < counted or generation >= self._entered_from
            for generation, _ in ROWS.keys_among([stored_key])
        )
        if (is_entered and self.lists_packets) or HOLDINGS.keys_among([stored_key]):
            self._start_over()

    def _start_over(self) -> None:
        self._recount = Recount(self._should_list(), 0, self._recount.evicted_through)
        self._entered_from = float("inf")
        for holding in self.by_series.values():
            if holding.held:
                holding.held, holding.nodes_needed = Ranges(), 0
                self._save(holding)
        RECOUNT.put(self._host.store, (), self._recount)
        self._counting.fire_within(0)

    def _count_some(self) -> None:
        host, recount = self._host, self._recount
        if recount.next_generation is None:
            return
        keys = list(
            islice(ROWS.keys(host.store, (recount.next_generation,)), _GENERATIONS_PER_TURN)
        )
        for generation in dict.fromkeys(key[0] for key in keys):
            blocks = self._rows.blocks(generation)
            if recount is not self._recount:
                return  # Damage has made it start over.
            for block in blocks.values():
                self._enter(block)
                self._translate_evictions(block)
            recount.next_generation = generation + 1
        if len(keys) == _GENERATIONS_PER_TURN:
            self._counting.fire_within(_NEXT_TURN_S)
        else:
            self._translate_evictions(None)
            recount.next_generation, recount.evicted_through = None, 0
        RECOUNT.put(host.store, (), recount)

    def _translate_evictions(self, block: Block | None) -> None:
        """Format 1 evicted in order of generation, so all before a series' first row is gone."""
        host, through = self._host, self._recount.evicted_through
        if not through:
            return
        firsts: dict[Series, int] = {}
        if block:
            was_evicted = block.generation <= through
            firsts = {(n.source, n.incarnation): n.sequence + was_evicted for n in block.packets}
        elif progress := host.read(PROGRESS):
            firsts = {(host.profile.id, progress.incarnation): progress.packets_sealed}
        for series, first in firsts.items():
            if series not in self._kept:
                tuning = host.profile.tuning
                was_for_age = bool(tuning.keep_for_s) and tuning.when_full != "evict"
                self.learn(series, released=first, expired=first * was_for_age)
            if block and block.generation > through:
                self._kept.add(series)


def _by_series(names: Iterable[PacketId]) -> Mapping[Series, Ranges]:
    numbers: dict[Series, list[int]] = {}
    for name in names:
        numbers.setdefault((name.source, name.incarnation), []).append(name.sequence)
    return {series: Ranges.of(each) for series, each in numbers.items()}
