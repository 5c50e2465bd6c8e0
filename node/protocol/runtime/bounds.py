"""Size limits for a node's in-memory tables."""

from typing import Any, Generic, TypeVar

K = TypeVar("K")


def forget_oldest(table: dict[K, Any], limit: int) -> list[K]:
    """Drops the entries that were put in first, until `limit` are left. Returns their keys."""
    forgotten = []
    while len(table) > limit:
        forgotten.append(oldest := next(iter(table)))
        del table[oldest]
    return forgotten


class Recent(Generic[K]):
    """A bounded set of recently added keys, for detecting duplicates.

    Invariant: a key stays at least until `count` more have come or `seconds` have passed, and the
    set never holds more than 2 · `count`. It keeps two tables and drops the older one whole, since
    copying or pruning a single table would fragment the heap.
    """

    def __init__(self, count: int, seconds: float) -> None:
        self._count = count
        self._seconds = seconds
        # Dictionaries take half the memory of sets.
        self._newer: dict[K, None] = {}
        self._older: dict[K, None] = {}
        self._turned_at = 0.0

    def __contains__(self, key: K) -> bool:
        return key in self._newer or key in self._older

    def add(self, key: K, now: float) -> None:
        if len(self._newer) >= self._count or now - self._turned_at >= self._seconds:
            self._older, self._newer, self._turned_at = self._newer, {}, now
        self._newer[key] = None
