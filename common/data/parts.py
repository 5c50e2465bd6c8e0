"""A reading that is too large for a packet travels as several readings, its parts.

    a part's data = digest (16 bytes) | index (4) | count (4) | a piece of the data

Nodes treat parts like any other readings. The digest covers the data, topic and time, so a
collector joins parts in any order, and never those of two readings.
"""

import struct
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from typing import NamedTuple

from anyk.common.data.samples import Samples
from anyk.common.errors import DamagedError

# Parts have this before their topic. No MQTT topic has it.
PART_MARK = "\0"
_HEAD = struct.Struct(">16sII")


class Part(NamedTuple):
    """One of the `total` pieces of the reading that has this digest."""

    digest: bytes
    place: int
    total: int
    piece: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Part | None":
        if len(data) <= _HEAD.size:
            return None
        digest, place, total = _HEAD.unpack_from(data)
        return cls(digest, place, total, data[_HEAD.size :]) if place < total else None


def topic_of(stored: str) -> tuple[str, bool]:
    """The user's topic, and whether the stored one is that of a part."""
    return stored.removeprefix(PART_MARK), stored.startswith(PART_MARK)


def has_parts(topics: Iterable[str | None]) -> bool:
    return any(each and each.startswith(PART_MARK) for each in set(topics))


def split(data: bytes, topic: str, time_us: int, reading_bytes: int) -> Iterator[Samples]:
    """The parts, each of at most `reading_bytes`. The reading is stored once the last one is."""
    room = reading_bytes - _HEAD.size
    digest, starts = _digest(data, topic, time_us), range(0, len(data), room)
    for place, start in enumerate(starts):
        part = _HEAD.pack(digest, place, len(starts)) + data[start : start + room]
        yield Samples([part], [time_us], [PART_MARK + topic])


def join(pieces: list[bytes], digest: bytes, topic: str, time_us: int) -> bytes:
    if _digest(data := b"".join(pieces), topic, time_us) != digest:
        raise DamagedError("the parts of a large reading do not fit together")
    return data


def _digest(data: bytes, topic: str, time_us: int) -> bytes:
    digest = blake2b(f"{time_us} {topic}\0".encode(), digest_size=16)
    digest.update(data)
    return digest.digest()
