"""Retention: evicts rows by age or to make room, if the node is configured to.

Age is the node's running time since it last wrote a generation, and the oldest goes first, whatever
its number. Time spent switched off is unknown, so a node that was off follows its neighbours'
expiries. That takes two witnesses, of which the wall clock may be one, so neither a clock that
jumps nor a liar expires anything. A source's outbox is never evicted, so neither are readings that
are not yet spread. Its own copies of spread packets are the first to go when room is short,
whatever `when_full` says.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

from msgspec.structs import replace

from anyk.common.data.packets import PacketId
from anyk.common.storage.records import (
    AGES,
    EXPIRED,
    ORIGINALS,
    RETENTION,
    ROWS,
    WRITTEN,
    Expired,
    Retained,
    Written,
)
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer

# Rows outlast `keep_for_s` by about this share of it.
_SLACK = 0.05
_GENERATIONS_PER_TURN = 256
_NEXT_TURN_S = 0.01
# Nodes write generations in nearly the same order. After this many that a neighbour has not
# expired, no later one is.
_MISSES = 32
# Longer than sources wait between attempts, so a full node does not seem well in between.
_REFUSAL_COUNTS_S = 300.0
# Rebuilt rows can be older than the store, and keys cannot be negative.
_OLDEST_S = 2.0**32
# No generation takes less, and ages that differ by this much keep their order when rounded.
_GENERATION_S = 0.002
# Copies that were under way as a packet expired are turned away for this long. A source that still
# has it pending gets through afterwards.
_JUST_EXPIRED_S, _JUST_EXPIRED_GENERATIONS = 60.0, 256
STORE_FULL = "the store is full; free space or raise store_bytes"
# Healing leaves this share of `store_bytes` to new readings.
_HEADROOM = 0.1


class Retention:
    """Enforces `store_bytes` and `keep_for_s`.

    Invariants: a generation's rows are evicted together. A recorded age is never more than the
    true one. Rebuilding old rows never evicts newer ones.
    """

    def __init__(self, host: Host) -> None:
        # With the packets that the rows named, and whether they went for their age.
        self.on_evicted: Listeners[[list[PacketId], bool]] = Listeners()
        # Whether this node or any neighbour evicts.
        self.is_evicting_nearby = False
        # Whether any node, however far, has been heard to expire rows.
        self.knows_of_expiry = False
        self._host = host
        self._just_expired = dict(EXPIRED.items(host.store, host.discard_damaged))
        tuning = self._tuning = host.profile.tuning
        self._state = host.read(RETENTION) or Retained()
        newest = AGES.last_key(host.store)
        self._booted_s = max(
            self._state.uptime_s, newest[0] / 1000 - _OLDEST_S + _GENERATION_S if newest else 0
        )
        self._uptime_offset_s = self._booted_s - host.timers.now
        self._refused_at: float | None = None
        self._refused_bytes = 0
        self._rebuilt_age_s: float | None = None
        self._is_rewriting = False
        self.is_expired: Callable[[PacketId], bool] = lambda _: False
        # By one neighbour at least.
        self.is_said_expired: Callable[[PacketId], bool] = lambda _: False
        self.is_let_go_nearby: Callable[[PacketId], bool] = lambda _: False
        self.is_plausible: Callable[[int], bool] = lambda _: True
        self._expiry = CoalescingTimer(host.timers, self._expire)
        self._tracks_ages = bool(tuning.keep_for_s) or tuning.when_full == "evict"
        self._newest_at_boot = (WRITTEN.last_key(host.store) or (0,))[0]
        self._has_old_ages = self._newest_at_boot > 0
        if self._tracks_ages and not self._state.is_indexed:
            self._index(0)
        elif self._state.is_indexed and not self._tracks_ages:
            self._state.is_indexed = False
            self._save()
        if tuning.keep_for_s:
            self._expiry.fire_within(0)

    @property
    def evicted_through(self) -> int:
        """The highest generation that was let go. Lower ones may still be here."""
        return self._state.evicted_through

    @property
    def is_full(self) -> bool:
        """Whether a write was refused lately, and there is still no room for it."""
        host, refused_at = self._host, self._refused_at
        counts_s = _REFUSAL_COUNTS_S + host.parameters.epoch_s
        is_recent = refused_at is not None and host.timers.now - refused_at < counts_s
        return is_recent and not self.has_room(self._refused_bytes)

    def age_s(self, generation: int) -> float | None:
        written = self._host.read(WRITTEN, (generation,)) if self._tracks_ages else None
        return min(max(0.0, self.uptime_s - written.uptime_s), _OLDEST_S) if written else None

    def told_age_s(self, generation: int) -> float | None:
        written = self._host.read(WRITTEN, (generation,)) if self._tracks_ages else None
        return self.age_s(generation) if written and not written.is_guessed else None

    def just_expired(self, generation: int) -> set[PacketId]:
        last = self._just_expired.get((generation,))
        is_recent = last and self.uptime_s - last.uptime_s < _JUST_EXPIRED_S
        return set(last.packets) if last and is_recent else set()

    def readmit(self, generation: int, name: PacketId) -> None:
        """Takes a packet again that has just expired, since its source still has it pending."""
        self._just_expired[generation,].packets.remove(name)

    def presumed_age_s(
        self, generation: int, reported_s: float | None, *, predates_store: bool = False
    ) -> float:
        """The age to give rebuilt rows, from what the helpers report, if any of them keeps ages.

        Generation numbers are only a likely guide, so they may order evictions but expire nothing.
        """
        if self._tuning.keep_for_s:
            return reported_s or 0
        if reported_s is None:
            later = islice(WRITTEN.keys(self._host.store, (generation + 1,)), _MISSES)
            ages_s = ((self.age_s(at) or 0) + _GENERATION_S * (at - generation) for (at,) in later)
            return max([self._age_after_earlier_s(generation, predates_store), *ages_s])
        # Its own rows did not age while it was off, and must still go before what it missed.
        was_missed = 0 < self._newest_at_boot < generation
        return min(reported_s, self.uptime_s - self._booted_s) if was_missed else reported_s

    def brought_age_s(self, generation: int, *, is_archived: bool) -> float:
        """The age to give rows that the operator brings. They never make other rows seem younger.

        After a loss of every card, generations are numbered anew and say nothing of age. So
        archived rows count as older than all others, unless that would expire them.
        """
        if self._tuning.keep_for_s:
            return 0
        if (age_s := self.age_s(generation)) is not None:
            return age_s + _GENERATION_S
        return self._oldest_s(generation) if is_archived else self.presumed_age_s(generation, None)

    def _oldest_s(self, generation: int) -> float:
        """An age beyond that of any dated rows, which keeps generations in order."""
        return self.uptime_s + max(1.0, _OLDEST_S / 2 - _GENERATION_S * generation)

    def _age_after_earlier_s(self, generation: int, predates_store: bool) -> float:
        """Just younger than the generations before it, so that later ones can be dated between."""
        first = max(0, generation - _MISSES)
        for (at,) in reversed(list(islice(WRITTEN.keys(self._host.store, (first,)), _MISSES))):
            written = self._host.read(WRITTEN, (at,)) if at < generation else None
            # Sources with blank cards use old numbers again, which makes those no guide.
            if written and not (predates_store and written.is_exact):
                written_s = written.uptime_s + _GENERATION_S * (generation - at)
                return self.uptime_s - min(written_s, 0 if predates_store else self.uptime_s)
        is_first = (WRITTEN.first_key(self._host.store, (0,)) or (generation,))[0] >= generation
        return (
            self._oldest_s(generation) if (is_first or predates_store) and self._tracks_ages else 0
        )

    @contextmanager
    def rebuilding(self, age_s: float) -> Iterator[None]:
        """Rows that are written in this block are copies of data that is at least this old."""
        self._rebuilt_age_s = age_s
        try:
            yield
        finally:
            self._rebuilt_age_s = None

    @contextmanager
    def rewriting(self) -> Iterator[None]:
        """Rows that are written in this block are other forms of those that it has."""
        self._is_rewriting = True
        try:
            yield
        finally:
            self._is_rewriting = False

    def note_write(self, generation: int) -> None:
        if self._is_rewriting:
            return
        if self._tracks_ages:
            age_s, before = self._rebuilt_age_s, self._host.read(WRITTEN, (generation,))
            is_guessed = age_s is not None and not self._tuning.keep_for_s
            written = Written(self.uptime_s - (age_s or 0), age_s is None, is_guessed)
            if self._tuning.keep_for_s:
                written.wall_time = math.ceil(self._host.timers.wall_time - (age_s or 0))
            if before is None or before.uptime_s <= written.uptime_s:
                self._stamp(generation, written, before)
        elif self._has_old_ages:
            WRITTEN.delete(self._host.store, (generation,))

    def forget_if_empty(self, generation: int) -> None:
        store = self._host.store
        is_empty = not any(any(t.keys(store, within=(generation,))) for t in (ROWS, ORIGINALS))
        if is_empty and (written := self._host.read(WRITTEN, (generation,))):
            WRITTEN.delete(store, (generation,))
            AGES.delete(store, _age_key(generation, written))

    def note_refusal(self, size_bytes: int) -> None:
        self._refused_at, self._refused_bytes = self._host.timers.now, size_bytes

    def note_evicted(self, generation: int) -> None:
        # A liar's outlier would pass off all that is yet to come as let go.
        if self.is_plausible(generation):
            self._state.evicted_through = max(self._state.evicted_through, generation)
        self._save()

    def has_room(self, size_bytes: int) -> bool:
        store = self._host.store
        is_within_limit = store.used_bytes + size_bytes <= self._tuning.store_bytes
        return is_within_limit and store.has_room(size_bytes)

    def has_room_to_heal(self, size_bytes: int) -> bool:
        store, limit = self._host.store, (1 - _HEADROOM) * self._tuning.store_bytes
        return store.used_bytes + size_bytes <= limit and store.has_room(size_bytes)

    def make_room(self, size_bytes: int, spared: int | None = None, *, evicts: bool = True) -> bool:
        """Evicts the oldest generations if allowed, and returns whether `size_bytes` more fit.

        Only the `store_bytes` limit causes eviction. A disk that other programs have filled does
        not. Without `evicts`, only the source's own copies make way, and a refusal is no trouble.
        """
        host, tuning = self._host, self._tuning
        if self._is_rewriting:
            return self.has_room(size_bytes)
        victims = self._oldest_first() if evicts and tuning.when_full == "evict" else iter(())
        while host.store.used_bytes + size_bytes > tuning.store_bytes:
            if original := ORIGINALS.first_key(host.store):
                ORIGINALS.delete(host.store, original)
                self.forget_if_empty(original[0])
                continue
            if (victim := next(victims, None)) is None:
                break
            generation, written = victim
            if self.uptime_s - written.uptime_s < (self._rebuilt_age_s or 0):
                return False
            # It has yet to confirm what it has only just stored.
            if generation != spared and self.uptime_s - written.uptime_s >= _GENERATION_S:
                host.warn("generations_evicted", "the store is full; let the oldest rows go")
                self._evict(generation, written, is_expired=False)
        fits = self.has_room(size_bytes)
        if evicts and not fits:
            self.note_refusal(size_bytes)
        elif evicts and self._refused_at is not None and self.has_room(self._refused_bytes):
            self._refused_at = None
        return fits

    def expire_early(self) -> None:
        """Lets go of generations whose age it cannot know, if all their packets have expired."""
        self._expiry.fire_within(0)

    @property
    def uptime_s(self) -> float:
        """The clock by which ages are measured."""
        return self._host.timers.now + self._uptime_offset_s

    def _expire(self) -> None:
        host, keep_for_s, misses = self._host, self._tuning.keep_for_s, 0
        assert keep_for_s
        for count, (generation, written) in enumerate(self._oldest_first()):
            if count == _GENERATIONS_PER_TURN:
                self._expiry.fire_within(_NEXT_TURN_S)
                return
            if written.is_guessed:
                self._stamp(generation, Written(self._booted_s), written)
                continue
            is_due = self.uptime_s - written.uptime_s >= keep_for_s
            may_be_older = not written.is_exact or written.uptime_s < self._booted_s
            # Damaged rows name nothing, which is no sign of age.
            names = self._names(generation) if may_be_older and not is_due else []
            wall_age_s = host.timers.wall_time - (written.wall_time or math.inf)
            looks_old = wall_age_s >= keep_for_s
            gone = (self.is_expired(n) or (looks_old and self.is_said_expired(n)) for n in names)
            if is_due or (names and all(gone)):
                host.warn("generations_expired", "let go of rows older than keep_for_s")
                self._evict(generation, written, is_expired=True)
            elif (misses := misses + 1) == _MISSES:
                break
        if self.uptime_s - self._state.uptime_s >= _SLACK * keep_for_s / 2:
            self._save()
        self._expiry.fire_within(max(1.0, _SLACK * keep_for_s))

    def _oldest_first(self) -> Iterator[tuple[int, Written]]:
        store, start = self._host.store, (0, 0)
        # One key at a time, since most callers need only the first.
        while key := AGES.first_key(store, start):
            stamp, generation = key
            start = stamp, generation + 1
            written = self._host.read(WRITTEN, (generation,)) or Written(stamp / 1000 - _OLDEST_S)
            if abs(_age_key(generation, written)[0] - stamp) <= 1:
                yield generation, replace(written, uptime_s=stamp / 1000 - _OLDEST_S)
            else:
                AGES.delete(store, key)

    def _names(self, generation: int) -> list[PacketId]:
        blocks = ROWS.items(self._host.store, self._host.discard_damaged, within=(generation,))
        return [name for _, block in blocks for name in block.packets]

    def _evict(self, generation: int, written: Written, *, is_expired: bool) -> None:
        store, names = self._host.store, self._names(generation)
        for table in (ROWS, ORIGINALS):
            for key in table.keys(store, within=(generation,)):
                table.delete(store, key)
        WRITTEN.delete(store, (generation,))
        AGES.delete(store, _age_key(generation, written))
        self.note_evicted(generation)
        if is_expired:
            self._note_expired(generation, names)
        self.on_evicted.notify(names, is_expired)

    def _note_expired(self, generation: int, names: list[PacketId]) -> None:
        store, recent = self._host.store, self._just_expired
        expired = Expired(self.uptime_s, sorted(self.just_expired(generation).union(names)))
        recent.pop((generation,), None)
        recent[generation,] = expired
        EXPIRED.put(store, (generation,), expired)
        for key, each in list(recent.items()):
            is_stale = self.uptime_s - each.uptime_s >= _JUST_EXPIRED_S
            if is_stale or len(recent) > _JUST_EXPIRED_GENERATIONS:
                del recent[key]
                EXPIRED.delete(store, key)

    def _stamp(self, generation: int, written: Written, before: Written | None) -> None:
        store = self._host.store
        if before:
            AGES.delete(store, _age_key(generation, before))
        WRITTEN.put(store, (generation,), written)
        AGES.put(store, _age_key(generation, written), True)

    def _index(self, start: int) -> None:
        """Rows from before retention was switched on count as written at this start."""
        host = self._host
        keys = list(islice(ROWS.keys(host.store, (start,)), _GENERATIONS_PER_TURN))
        for generation in dict.fromkeys(key[0] for key in keys):
            written = host.read(WRITTEN, (generation,)) or Written(self._booted_s)
            self._stamp(generation, written, None)
        if len(keys) == _GENERATIONS_PER_TURN:
            host.timers.after(_NEXT_TURN_S, lambda: self._index(keys[-1][0] + 1))
        else:
            self._state.is_indexed = True
            self._save()

    def _save(self) -> None:
        self._state.uptime_s = self.uptime_s
        RETENTION.put(self._host.store, (), self._state)


def _age_key(generation: int, written: Written) -> tuple[int, int]:
    return round((written.uptime_s + _OLDEST_S) * 1000), generation
