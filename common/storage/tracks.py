"""What a source remembers of the files that were sent to it: a digest of each row, in order."""

from collections.abc import Iterable
from hashlib import blake2b

from msgspec import Struct

from anyk.common.encoding import Count
from anyk.common.storage.store import Table

DIGEST_BYTES = 8
# The most rows and tracks that a source remembers.
REMEMBERED_ROWS, REMEMBERED_TRACKS = 2**22, 4096
# Rows that have no place in a file share one track, so that pipes do not crowd files out.
LOOSE_TRACK = 0


class FileStamp(Struct, array_like=True, frozen=True):
    """Which file rows came from. The numbers mean something only to the sender."""

    # Stays the same when the file is renamed.
    inode: Count = 0
    # A hash of its path, which for a rotated file is the path that it had before.
    path: Count = 0
    modified_ns: Count = 0


class Place(Struct, array_like=True, frozen=True):
    """Where on a track some readings belong."""

    track: Count = LOOSE_TRACK
    # How many of the file's rows for this source come before them.
    position: Count = 0
    file: FileStamp = FileStamp()
    # Refuse them unless the track ends just there, since another send has then got in first.
    is_exclusive: bool = False


class Track(Struct, array_like=True):
    """Consecutive rows of one file, from position `start` to before `stop`, that are stored."""

    id: Count
    file: FileStamp
    start: Count
    stop: Count
    # The digests before `kept_from` are forgotten. Those from `merged_to` are in small pages.
    kept_from: Count
    merged_to: Count
    # The CRC-32 of all its digests, the forgotten ones too, and the last digest.
    checksum: Count = 0
    last: bytes = b""
    # The highest is that of the track that grew last.
    serial: Count = 0


TRACKS = Table(b"I", Track, 1)  # by id
DIGESTS = Table(b"J", bytes, 2)  # by track, and the position of the first


def digest(data: bytes, topic: str) -> bytes:
    """Equal rows under different topics are different readings, so the topic counts."""
    return blake2b(topic.encode() + b"\0" + data, digest_size=DIGEST_BYTES).digest()


def each_digest(digests: bytes | bytearray) -> Iterable[int]:
    """As numbers, for sets. They depend on the machine's byte order, so they are never sent."""
    return memoryview(digests)[: len(digests) // DIGEST_BYTES * DIGEST_BYTES].cast("Q")
