"""Reads a node's holdings off its rows, a few in each turn."""

from collections.abc import Callable
from itertools import islice

from anyk.common.data.rows import Block
from anyk.common.storage.holdings import HOLDINGS, RECOUNT, Recount, Series
from anyk.common.storage.records import PROGRESS, ROWS
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

_GENERATIONS_PER_TURN = 128
_NEXT_TURN_S = 0.01


class Recounter:
    """Goes through the rows after damage, and for the first account of a format-1 store.

    Invariant: its position is saved in the commit that enters the rows before it.
    """

    def __init__(
        self,
        host: Host,
        rows: RowStore,
        lists_packets: bool,
        enter: Callable[[Block], None],
        release: Callable[[Series, int, bool], None],
    ) -> None:
        """`release` gets the number below which format 1 let packets go, and whether for age."""
        self._host = host
        self._rows = rows
        self._enter = enter
        self._release = release
        self._counting = CoalescingTimer(host.timers, self.count_some)
        # While counting: the lowest generation that was entered as it was written.
        self._entered_from = float("inf")
        # While translating format 1: the series whose first kept packet has been seen.
        self._kept: set[Series] = set()
        stored = host.read(RECOUNT)
        is_format_1 = stored is None and HOLDINGS.last_key(host.store) is None
        evicted_through = rows.retention.evicted_through * is_format_1
        self.state = stored or Recount(lists_packets, 0, evicted_through)

    @property
    def must_start_over(self) -> bool:
        return self.state.next_generation == 0 or bool(self.state.evicted_through)

    def note_entered(self, generation: int) -> None:
        self._entered_from = min(self._entered_from, generation)

    def has_entered(self, generation: int) -> bool:
        counted = self.state.next_generation
        return counted is None or generation < counted or generation >= self._entered_from

    def start_over(self, lists_packets: bool) -> None:
        self.state = Recount(lists_packets, 0, self.state.evicted_through)
        self._entered_from = float("inf")
        RECOUNT.put(self._host.store, (), self.state)
        self._counting.fire_within(0)

    def count_some(self) -> None:
        host, recount = self._host, self.state
        if recount.next_generation is None:
            return
        keys = list(
            islice(ROWS.keys(host.store, (recount.next_generation,)), _GENERATIONS_PER_TURN)
        )
        for generation in dict.fromkeys(key[0] for key in keys):
            blocks = self._rows.blocks(generation)
            if recount is not self.state:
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
        host, through = self._host, self.state.evicted_through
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
                self._release(series, first, was_for_age)
            if block and block.generation > through:
                self._kept.add(series)
