"""What a packet's name tells of its readings, so that a node can tell whom it concerns.

Times are in the clear. Topics are hashed under the key that the source shares with the collector.
"""

from collections.abc import Callable
from functools import lru_cache

from msgspec import Struct
from msgspec.structs import replace

from anyk.common.data.parts import topic_of
from anyk.common.data.samples import Samples, Time
from anyk.common.encoding import Codec, Count, encode
from anyk.common.errors import DamagedError

KeyedHash = Callable[[bytes], bytes]
_DIGEST_BYTES = 4


class TopicMark(Struct, array_like=True, frozen=True):
    """One topic of a packet."""

    digest: bytes
    # A byte for each level, which is enough to rule out most topics for a filter with wildcards.
    levels: bytes
    # The time of its latest reading, counted from the packet's first.
    last_us: Count
    # Whether that is a part of a large reading, and so not enough by itself.
    is_part: bool


class Summary(Struct, array_like=True, frozen=True):
    """The default is that of a small packet, whose name has no room to spare.

    Invariant: each reading that the same boot sealed more than `reach` packets earlier has a later
    one with its topic.
    """

    reach: Count = 0
    # None if it says nothing of its own readings.
    first_us: Time | None = None
    span_us: Count = 0
    # Tells the key of the hashes, since a new node may take over a source's id.
    key_id: bytes = b""
    # Empty if there are too many.
    topics: tuple[TopicMark, ...] = ()


_SUMMARY: Codec[Summary] = Codec(Summary)


def brief(reach: int) -> bytes:
    return encode((reach,)) if reach else b""


def summarize(samples: Samples, reach: int, keyed: KeyedHash, most_bytes: int) -> bytes:
    first_us, last_us = min(samples.times_us), max(samples.times_us)
    bare, marks = Summary(reach, first_us, last_us - first_us), []
    latest = latest_times(samples)
    for topic, (time_us, is_part) in latest.items() if len(latest) < most_bytes // 8 else ():
        levels = bytes(hash_levels(topic, keyed)) if topic else b""
        digest = keyed(b"topic " + topic.encode())[:_DIGEST_BYTES]
        marks.append(TopicMark(digest, levels, time_us - first_us, is_part))
    whole = encode(replace(bare, key_id=key_id(keyed), topics=tuple(marks)))
    return whole if len(whole) <= most_bytes else encode(bare)


@lru_cache(maxsize=1024)
def summary_in(data: bytes) -> Summary:
    """One that is malformed rules nothing out."""
    try:
        return _SUMMARY.decode(data) if data else Summary()
    except DamagedError:
        return Summary(reach=2**62)


def latest_times(samples: Samples) -> dict[str, tuple[int, bool]]:
    """For each topic: the time of its latest reading, and whether that is a part."""
    if not samples.topics:
        return {"": (max(samples.times_us), False)}
    latest: dict[str, tuple[int, bool]] = {}
    for time_us, stored in sorted(set(zip(samples.times_us, samples.topics, strict=True))):
        topic, is_part = topic_of(stored)
        latest[topic] = max(latest.get(topic, (time_us, is_part)), (time_us, is_part))
    return latest


def key_id(keyed: KeyedHash) -> bytes:
    return keyed(b"key")[:_DIGEST_BYTES]


def hash_levels(topic: str, keyed: KeyedHash) -> list[int]:
    return [keyed(f"level {at} {level}".encode())[0] for at, level in enumerate(topic.split("/"))]
