"""One zstd frame that holds two streams: the head, of counts and text, and the byte planes."""

import zstandard

from anyk.common import encoding, limits
from anyk.common.errors import DamagedError

_MOST_BYTES = limits.UNPACKED_BYTES + limits.KIB
# The thorough level is quick enough, and needs under 2 MB, only up to this size.
_THOROUGH_BYTES, _THOROUGH_LEVEL, _QUICK_LEVEL = 48 * limits.KIB, 16, 6
# Shorter matches in noisy planes are chance, and cost more than they save.
_SHORTEST_MATCH = 6
# From this length on, a plane pays for a zstd block, and so a Huffman table, of its own.
_OWN_BLOCK_BYTES = 128


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise DamagedError(f"a segment does not decompress: {otherwise}")


def inflate(frame: bytes) -> bytes:
    try:
        return encoding.inflate(frame, _MOST_BYTES)
    except DamagedError as error:
        raise DamagedError(f"a segment does not decompress: {error}") from None


class Writer:
    def __init__(self) -> None:
        self.head = bytearray()
        self.planes: list[bytes] = []

    def counts(self, *counts: int) -> None:
        for count in counts:
            while count > 127:
                self.head.append(count & 127 | 128)
                count >>= 7
            self.head.append(count)

    def signed(self, number: int) -> None:
        self.counts(2 * number if number >= 0 else ~(2 * number))

    def finish(self) -> bytes:
        start = Writer()
        start.counts(len(self.head))
        parts = [bytes(start.head + self.head), *self.planes]
        size_bytes = sum(map(len, parts))
        level = _THOROUGH_LEVEL if size_bytes <= _THOROUGH_BYTES else _QUICK_LEVEL
        settings = zstandard.ZstdCompressionParameters.from_level(
            level, source_size=size_bytes, min_match=_SHORTEST_MATCH
        )
        stream = zstandard.ZstdCompressor(compression_params=settings).compressobj(size_bytes)
        frame = []
        for part in parts:
            if len(part) >= _OWN_BLOCK_BYTES:
                frame.append(stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
            frame.append(stream.compress(part))
        return b"".join([*frame, stream.flush()]).removeprefix(zstandard.FRAME_HEADER)


class Reader:
    def __init__(self, frame: bytes) -> None:
        self._data = inflate(zstandard.FRAME_HEADER + frame)
        self._at, self._head_end = 0, len(self._data)
        self._head_end = self._plane_at = self.count(len(self._data)) + self._at
        require(self._head_end <= len(self._data), "it ends early")

    def count(self, most: int = 2**64) -> int:
        count = 0
        for shift in range(0, 70, 7):
            (byte,) = self.text(1)
            count |= (byte & 127) << shift
            if byte < 128:
                break
        require(byte < 128 and count <= most, "a count is too large")
        return count

    def signed(self) -> int:
        count = self.count()
        return ~(count >> 1) if count & 1 else count >> 1

    def text(self, size_bytes: int) -> bytes:
        self._at += size_bytes
        require(self._at <= self._head_end, "it ends early")
        return self._data[self._at - size_bytes : self._at]

    def plane(self, size_bytes: int) -> bytes:
        self._plane_at += size_bytes
        require(self._plane_at <= len(self._data), "it ends early")
        return self._data[self._plane_at - size_bytes : self._plane_at]

    def finish(self) -> None:
        is_spent = (self._at, self._plane_at) == (self._head_end, len(self._data))
        require(is_spent, "bytes are left over")
