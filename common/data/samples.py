"""Readings on their way into a packet. They stay in columns, so no step handles them one by one."""

import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, groupby, pairwise, repeat
from operator import add, sub
from typing import Annotated, NamedTuple, Self

import zstandard
from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.encoding import Codec, Count, encode, inflate
from anyk.common.errors import DamagedError

# Higher levels save little on sensor text, and need megabytes of tables on a Pi.
_COMPRESSION_LEVEL = 6
# What a reading adds before compression besides its data and topic, at most.
_OVERHEAD_BYTES = 20
# For a column. A few compressed bytes could otherwise make millions of objects.
FEW = Meta(max_length=limits.UNPACKED_BYTES // _OVERHEAD_BYTES)

# Microseconds since 1970, within the years 1 to 9999.
_EARLIEST_US, _LATEST_US = -62_135_596_800_000_000, 253_402_300_799_999_999
Time = Annotated[int, Meta(ge=_EARLIEST_US, le=_LATEST_US)]

# Runs of readings that share a packed header: the index of each run's first, and the header.
HeaderRuns = Annotated[list[tuple[Count, bytes]], FEW]


def are_times(times_us: Sequence[int]) -> bool:
    return not times_us or _EARLIEST_US <= min(times_us) <= max(times_us) <= _LATEST_US


def runs_of(headers: Iterable[bytes]) -> HeaderRuns:
    """From each reading's own. Readings before the first run have none."""
    runs, start = [], 0
    for header, run in groupby(headers):
        if header or start:
            runs.append((start, header))
        start += len(list(run))
    return runs


class Samples(Struct, array_like=True, frozen=True):
    """A batch of readings, in columns.

    Times and topics are empty, or as long as the data. Without times, the source's clock is used.
    """

    data: list[bytes]
    times_us: list[Time] = []
    topics: list[str] = []
    headers: HeaderRuns = []

    def __post_init__(self) -> None:
        if {len(self.times_us), len(self.topics)} - {0, len(self.data)}:
            raise ValueError("the columns of a batch of readings differ in length")
        if self.headers and any(length < 1 for _, length in self._header_lengths()):
            raise ValueError("the headers of a batch of readings are out of order")

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, part: slice) -> Self:
        headers = self.headers
        if headers:
            start, stop, _ = part.indices(len(self))
            # The last of those that begin at or before the start is the one in force there.
            cut = {max(0, at - start): header for at, header in headers if max(at, start) < stop}
            headers = [run for run in cut.items() if run != (0, b"")]
        return type(self)(self.data[part], self.times_us[part], self.topics[part], headers)

    def header_of_each(self) -> Iterator[bytes]:
        unheaded = repeat(b"", self.headers[0][0] if self.headers else len(self))
        return chain(unheaded, *(repeat(*run) for run in self._header_lengths()))

    def _header_lengths(self) -> Iterator[tuple[bytes, int]]:
        for (start, header), (stop, _) in pairwise([*self.headers, (len(self), b"")]):
            yield header, stop - start

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """All must have times, or none."""
        has_topics = any(part.topics for part in parts)
        headers: HeaderRuns = []
        start = 0
        for part in filter(None, parts):
            for at, header in {0: b"", **dict(part.headers)}.items():
                if header != (headers[-1][1] if headers else b""):
                    headers.append((start + at, header))
            start += len(part)
        return cls(
            list(chain.from_iterable(part.data for part in parts)),
            list(chain.from_iterable(part.times_us for part in parts)),
            list(chain.from_iterable(part.topics or [""] * len(part) for part in parts))
            if has_topics
            else [],
            headers,
        )

    @property
    def size_bytes(self) -> int:
        """An upper bound on their size before compression."""
        topic_bytes = len("".join(self.topics).encode())
        header_bytes = sum(len(header) + _OVERHEAD_BYTES for _, header in self.headers)
        return sum(map(len, self.data)) + topic_bytes + header_bytes + _OVERHEAD_BYTES * len(self)

    def count_within(self, size_bytes: int) -> int:
        """How many of the first readings take no more than that."""
        sizes = map(_OVERHEAD_BYTES.__add__, map(len, self.data))
        if self.topics:
            sizes = map(add, sizes, map(len, map(str.encode, self.topics)))
        each = list(sizes)
        for start, header in self.headers:
            each[start] += len(header) + _OVERHEAD_BYTES
        return bisect_right(list(accumulate(each)), size_bytes)

    def checksum(self, before: int) -> int:
        """A running CRC of the data, which does not depend on how it is cut into batches."""
        return zlib.crc32(b"\n".join([*self.data, b""]), before)

    def pack(self, level: int = _COMPRESSION_LEVEL) -> bytes:
        steps = list(map(sub, self.times_us, [0, *self.times_us]))
        columns = steps, self.topics, self.data
        return zstandard.compress(
            encode((*columns, self.headers) if self.headers else columns), level
        )

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        try:
            steps, topics, data, headers = _COLUMNS.decode(inflate(packed, limits.UNPACKED_BYTES))
            if len(steps) != len(data) or not are_times(times_us := list(accumulate(steps))):
                raise DamagedError("some lack a time within the years 1 to 9999")
            return cls(data, times_us, topics, list(headers))
        except (DamagedError, ValueError) as error:
            raise DamagedError(f"readings do not unpack: {error}") from None


class _Columns(NamedTuple):
    steps: Annotated[list[int], FEW]
    topics: Annotated[list[str], FEW]
    data: Annotated[list[bytes], FEW]
    headers: Annotated[Sequence[tuple[Count, bytes]], FEW] = ()


_COLUMNS: Codec[_Columns] = Codec(_Columns)
