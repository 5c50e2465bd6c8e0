"""The ordered key-value store that holds a node's state, and typed, checksummed tables over it.

SQLite provides the store in a daemon, a dictionary in the simulator. Everything above this
interface, checksums included, is the same code in both.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError

T = TypeVar("T")
Key = tuple[int, ...]
OnDamage = Callable[[bytes], None]

_PART_BYTES = 8
_PARTS = [struct.Struct(f">{count}Q") for count in range(5)]
_CHECKSUM_BYTES = 4
_KEYS_PER_SCAN = 256


def ignore_damage(_: bytes) -> None:
    """For readers that leave it to the node to find and repair damage."""


class ReadableStore(Protocol):
    """The read-only part of an ordered key-value store."""

    def get(self, key: bytes) -> bytes | None: ...

    def keys(self, start: bytes, stop: bytes, limit: int, *, reverse: bool = False) -> list[bytes]:
        """Up to `limit` keys with start <= key < stop, in order."""


class Store(ReadableStore, Protocol):
    """A writable store. Writes show at once, and become durable together at the driver's commit."""

    @property
    def used_bytes(self) -> int: ...

    @property
    def free_bytes(self) -> float:
        """About how much more the disk can take."""

    def put(self, key: bytes, value: bytes) -> None: ...

    def delete(self, key: bytes) -> None: ...

    def has_room(self, size_bytes: int) -> bool:
        """Whether the disk has room for this many more bytes."""

    def reclaim(self) -> None:
        """Asks for all unused space to go back to the file system, after the next commit."""


class Table(Generic[T]):
    """Records of one type, keyed by tuples of `key_length` whole numbers.

    Invariant: a record is returned only if its checksum, which also covers its key, matches. A
    key that damage has given another length, or a number near 2**64, is never listed.
    """

    def __init__(
        self,
        prefix: bytes,
        shape: type[T],
        key_length: int,
        check: Callable[[T, Key], None] | None = None,
    ) -> None:
        """`check` raises DamagedError for a record that has its type, and still makes no sense."""
        self._check = check
        self._prefix = prefix
        self._key_bytes = len(prefix) + key_length * _PART_BYTES
        self._end = bytes([prefix[0] + 1])
        self._codec: Codec[T] = Codec(shape)

    def put(self, store: Store, key: Key, record: T) -> None:
        stored_key, body = self._stored_key(key), encode(record)
        assert len(stored_key) == self._key_bytes
        store.put(stored_key, _checksum(stored_key, body) + body)

    def delete(self, store: Store, key: Key) -> None:
        store.delete(self._stored_key(key))

    def spoil(self, store: Store, key: Key) -> None:
        """Damages a record as a failing disk would, for experiments."""
        if value := store.get(self._stored_key(key)):
            middle = len(value) // 2
            store.put(self._stored_key(key), value[:middle] + b"spoilt" + value[middle + 6 :])

    def get(
        self, store: ReadableStore, key: Key = (), on_damage: OnDamage = ignore_damage
    ) -> T | None:
        """The record, or None if it is absent. A damaged one is reported, and counts as absent."""
        stored_key = self._stored_key(key)
        try:
            value = store.get(stored_key)
            if value is None:
                return None
            if is_intact(stored_key, value):
                record = self._codec.decode(memoryview(value)[_CHECKSUM_BYTES:])
                if self._check:
                    self._check(record, key)
                return record
        except DamagedError:
            pass
        on_damage(stored_key)
        return None

    def keys(self, store: ReadableStore, start: Key = (), within: Key = ()) -> Iterator[Key]:
        """Keys from `start` on, or those that begin with `within`. Writing meanwhile is safe."""
        position = self._stored_key(start or within)
        stop = self._stored_key(within).ljust(self._key_bytes + 1, b"\xff")
        while True:
            found = store.keys(position, stop, _KEYS_PER_SCAN)
            yield from self.keys_among(found)
            if len(found) < _KEYS_PER_SCAN:
                return
            position = found[-1] + b"\0"

    def items(
        self, store: ReadableStore, on_damage: OnDamage, start: Key = (), within: Key = ()
    ) -> Iterator[tuple[Key, T]]:
        for key in self.keys(store, start, within):
            record = self.get(store, key, on_damage)
            if record is not None:
                yield key, record

    def keys_among(self, stored_keys: list[bytes]) -> list[Key]:
        prefix, size = self._prefix, self._key_bytes
        sized = (key for key in stored_keys if len(key) == size and key.startswith(prefix))
        # No number in use starts with this byte, which leaves room to add to any.
        return [_parse_key(key) for key in sized if 255 not in key[1::_PART_BYTES]]

    def first_key(self, store: ReadableStore, start: Key = ()) -> Key | None:
        position = self._stored_key(start)
        while (found := store.keys(position, self._end, 1)) and not self.keys_among(found):
            position = found[0] + b"\0"
        return _parse_key(found[0]) if found else None

    def keys_before(
        self, store: ReadableStore, before: Key = (), per_scan: int = _KEYS_PER_SCAN
    ) -> Iterator[Key]:
        """The highest first."""
        found = [self._stored_key(before) if before else self._end]
        while found := store.keys(self._prefix, found[-1], per_scan, reverse=True):
            yield from self.keys_among(found)

    def last_key(self, store: ReadableStore, before: Key = ()) -> Key | None:
        return next(self.keys_before(store, before, 1), None)

    def _stored_key(self, key: Key) -> bytes:
        return self._prefix + _PARTS[len(key)].pack(*key)


def is_intact(stored_key: bytes, value: bytes) -> bool:
    return value[:_CHECKSUM_BYTES] == _checksum(stored_key, memoryview(value)[_CHECKSUM_BYTES:])


def _parse_key(stored_key: bytes) -> Key:
    return _PARTS[len(stored_key) // _PART_BYTES].unpack_from(stored_key, 1)


def _checksum(stored_key: bytes, body: bytes | memoryview) -> bytes:
    # The key is covered too, so a record that turns up under another key is damaged.
    return zlib.crc32(body, zlib.crc32(stored_key)).to_bytes(_CHECKSUM_BYTES)
