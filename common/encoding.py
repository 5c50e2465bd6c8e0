"""MessagePack for the wire and the disk, checked against declared types as it is decoded."""

from hashlib import blake2b
from typing import Annotated, Any, Generic, TypeVar

import zstandard
from msgspec import DecodeError, Meta, msgpack

from anyk.common import limits
from anyk.common.errors import DamagedError

T = TypeVar("T")

# Leaves room to add to a counter without overflowing a 64-bit key.
Count = Annotated[int, Meta(ge=0, le=2**62)]
NodeId = Annotated[str, Meta(min_length=1, max_length=limits.NODE_ID_BYTES)]
Coordinate = Annotated[float, Meta(ge=-limits.COORDINATE, le=limits.COORDINATE)]
Point = tuple[Coordinate, Coordinate]

encode = msgpack.Encoder().encode


def short_digest(value: object) -> int:
    """A 56-bit hash of the encoded value, which fits a Count. It is no defence against forgery."""
    return int.from_bytes(blake2b(encode(value), digest_size=7).digest())


def inflate(frame: bytes, most_bytes: int) -> bytes:
    """Decompresses one zstd frame, which must say its size."""
    try:
        if not 0 <= zstandard.frame_content_size(frame) <= most_bytes:
            raise DamagedError("it is too large")
        return zstandard.ZstdDecompressor().decompress(frame, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise DamagedError(str(error)) from None


class Codec(Generic[T]):
    """Decodes one type, or one union of tagged types, and nothing else."""

    def __init__(self, shape: Any) -> None:
        self._decode = msgpack.Decoder(shape).decode

    def decode(self, data: bytes | memoryview) -> T:
        try:
            value: T = self._decode(data)
        except (DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise DamagedError(str(error)) from None
        return value
