"""A simulated disk, with power cuts, a capacity and bit rot."""

import math
from bisect import bisect_left, insort
from random import Random


class DiskFullError(Exception):
    """A sync would grow the disk beyond its capacity."""


class Disk:
    """An in-memory ordered key-value store. Only synced writes survive a power cut."""

    def __init__(self) -> None:
        self.capacity_bytes = math.inf
        self.used_bytes = 0
        self._values: dict[bytes, bytes] = {}
        self._keys: list[bytes] = []
        # What each record held at the last sync, for those written since.
        self.unsynced: dict[bytes, bytes | None] = {}

    def get(self, key: bytes) -> bytes | None:
        return self._values.get(key)

    def keys(self, start: bytes, stop: bytes, limit: int, *, reverse: bool = False) -> list[bytes]:
        low, high = bisect_left(self._keys, start), bisect_left(self._keys, stop)
        if reverse:
            return self._keys[max(low, high - limit) : high][::-1]
        return self._keys[low : min(high, low + limit)]

    def put(self, key: bytes, value: bytes) -> None:
        self.unsynced.setdefault(key, self._values.get(key))
        self._set(key, value)

    def delete(self, key: bytes) -> None:
        if key in self._values:
            self.unsynced.setdefault(key, self._values[key])
            self._set(key, None)

    def has_room(self, size_bytes: int) -> bool:
        return self.used_bytes + size_bytes <= self.capacity_bytes

    @property
    def free_bytes(self) -> float:
        return self.capacity_bytes - self.used_bytes

    def reclaim(self) -> None:
        """A deleted record takes no space here."""

    @property
    def stored_bytes(self) -> int:
        """Its records with their keys."""
        return self.used_bytes + sum(map(len, self._keys))

    def sync(self) -> None:
        """A transaction that grows a full disk fails, as SQLite's would."""
        before = sum(len(value) for value in self.unsynced.values() if value)
        after = sum(len(self._values.get(key, b"")) for key in self.unsynced)
        if after > before and self.used_bytes > self.capacity_bytes:
            raise DiskFullError
        self.unsynced = {}

    def lose_unsynced(self) -> None:
        for key, value in self.unsynced.items():
            self._set(key, value)
        self.unsynced = {}

    def synced(self) -> "Disk":
        """What a power cut would leave. It may be this very disk, so it is only for reading."""
        return self.backup() if self.unsynced else self

    def backup(self) -> "Disk":
        """Another disk, with what is synced on this one."""
        copy = Disk()
        copy.used_bytes = self.used_bytes
        copy._values, copy._keys = dict(self._values), list(self._keys)
        copy.unsynced = self.unsynced
        copy.lose_unsynced()
        return copy

    def rot(self, rng: Random) -> None:
        """Flips one bit of one record."""
        if keys := [key for key in self._keys if key not in self.unsynced]:
            key = rng.choice(keys)
            value = bytearray(self._values[key])
            value[rng.randrange(len(value))] ^= 1 << rng.randrange(8)
            self._values[key] = bytes(value)

    def _set(self, key: bytes, value: bytes | None) -> None:
        old = self._values.get(key)
        self.used_bytes += len(value or b"") - len(old or b"")
        if value is not None:
            self._values[key] = value
            if old is None:
                insort(self._keys, key)
        elif old is not None:
            del self._values[key]
            del self._keys[bisect_left(self._keys, key)]
