"""A reading that is too large for a packet travels as several readings, its parts.

    a part's data = digest (16 bytes) | index (4) | count (4) | a piece of the topic and the data

Nodes treat parts like any other readings. The digest covers the whole and its time, so a collector
joins parts in any order, and never those of two readings.
"""

import struct
from collections.abc import Iterator
from hashlib import blake2b
from typing import NamedTuple

from anyk.common.data.samples import Samples
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError

# No MQTT topic has a NUL.
PART_TOPIC = "\0part"
_HEAD = struct.Struct(">16sII")
_WHOLE: Codec[tuple[str, bytes]] = Codec(tuple[str, bytes])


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


def split(data: bytes, topic: str, time_us: int, reading_bytes: int) -> Iterator[Samples]:
    """The parts, each of at most `reading_bytes`. The reading is stored once the last one is."""
    whole, room = encode((topic, data)), reading_bytes - _HEAD.size
    digest, starts = _digest(whole, time_us), range(0, len(whole), room)
    for place, start in enumerate(starts):
        part = _HEAD.pack(digest, place, len(starts)) + whole[start : start + room]
        yield Samples([part], [time_us], [PART_TOPIC])


def join(pieces: list[bytes], digest: bytes, time_us: int) -> tuple[str, bytes]:
    """The topic and the data."""
    if _digest(whole := b"".join(pieces), time_us) != digest:
        raise DamagedError("the parts of a large reading do not fit together")
    return _WHOLE.decode(whole)


def _digest(whole: bytes, time_us: int) -> bytes:
    return blake2b(whole, digest_size=16, salt=time_us.to_bytes(8, signed=True)).digest()
