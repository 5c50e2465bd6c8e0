"""Retention: evicts rows by age or to make room, if the node is configured to.

Age is the node's running time since it last wrote a generation. Wall time plays no part, so a clock
that jumps expires nothing; time spent switched off only makes rows last longer. Readings that are
not yet spread are never evicted.
"""

from itertools import islice

from anyk.common.storage.records import RETENTION, ROWS, WRITTEN, Retained, Written
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners

# Rows outlast `keep_for_s` by about this share of it.
_SLACK = 0.05
_GENERATIONS_PER_TURN = 256
STORE_FULL = "the store is full; free space or raise store_bytes"


class Retention:
    """Enforces `store_bytes` and `keep_for_s`.

    Invariant: a generation's rows are evicted together, and `evicted_through` never decreases.
    """

    def __init__(self, host: Host) -> None:
        self.on_evicted: Listeners[[]] = Listeners()
        self._host = host
        self._tuning = host.profile.tuning
        self._state = host.read(RETENTION) or Retained()
        self._uptime_offset_s = self._state.uptime_s - host.timers.now
        self._refused_at: float | None = None
        self._has_old_ages = WRITTEN.last_key(host.store) is not None
        if self._tuning.keep_for_s:
            host.timers.after(0, self._expire)

    @property
    def evicted_through(self) -> int:
        return self._state.evicted_through

    def has_refused_within(self, seconds: float) -> bool:
        return self._refused_at is not None and self._host.timers.now - self._refused_at < seconds

    def note_write(self, generation: int) -> None:
        if self._tuning.keep_for_s:
            WRITTEN.put(self._host.store, (generation,), Written(self._uptime_s))
        elif self._has_old_ages:
            WRITTEN.delete(self._host.store, (generation,))

    def note_evicted(self, generation: int) -> None:
        self._state.evicted_through = max(self._state.evicted_through, generation)
        self._save()

    def has_room(self, size_bytes: int) -> bool:
        store = self._host.store
        is_within_limit = store.used_bytes + size_bytes <= self._tuning.store_bytes
        return is_within_limit and store.has_room(size_bytes)

    def make_room(self, size_bytes: int, spared: int | None = None) -> bool:
        """Evicts the oldest generations if allowed, and returns whether `size_bytes` more fit.

        Only the `store_bytes` limit causes eviction. A disk that other programs have filled does
        not.
        """
        host, store = self._host, self._host.store
        while store.used_bytes + size_bytes > self._tuning.store_bytes:
            oldest = next((key[0] for key in ROWS.keys(store) if key[0] != spared), None)
            if oldest is None or self._tuning.when_full == "refuse":
                break
            host.warn("generations_evicted", "the store is full; let the oldest rows go")
            self._evict(oldest)
        fits = self.has_room(size_bytes)
        self._refused_at = None if fits else host.timers.now
        return fits

    @property
    def _uptime_s(self) -> float:
        return self._host.timers.now + self._uptime_offset_s

    def _expire(self, start: int = 0) -> None:
        host, keep_for_s = self._host, self._tuning.keep_for_s
        assert keep_for_s
        keys = list(islice(ROWS.keys(host.store, (start,)), _GENERATIONS_PER_TURN))
        for generation in dict.fromkeys(key[0] for key in keys):
            written = host.read(WRITTEN, (generation,))
            if written is None:
                self.note_write(generation)
            elif self._uptime_s - written.uptime_s >= keep_for_s:
                host.warn("generations_expired", "let go of rows older than keep_for_s")
                self._evict(generation)
        if len(keys) == _GENERATIONS_PER_TURN:
            host.timers.after(0.01, lambda: self._expire(keys[-1][0] + 1))
        else:
            self._save()
            host.timers.after(max(1.0, _SLACK * keep_for_s), self._expire)

    def _evict(self, generation: int) -> None:
        store = self._host.store
        for key in ROWS.keys(store, within=(generation,)):
            ROWS.delete(store, key)
        WRITTEN.delete(store, (generation,))
        self.note_evicted(generation)
        self.on_evicted.notify()

    def _save(self) -> None:
        self._state.uptime_s = self._uptime_s
        RETENTION.put(self._host.store, (), self._state)
