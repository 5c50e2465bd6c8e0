"""Chooses between the methods, and holds what either of them decodes to the limits."""

from contextlib import suppress
from itertools import accumulate
from typing import Annotated

from anyk.common import limits
from anyk.common.codes.segments.pieces import PIECE_BYTES, read_piece, write_piece
from anyk.common.codes.segments.streams import Reader, Writer, inflate, require
from anyk.common.data.samples import FEW, Samples, are_times
from anyk.common.encoding import Codec
from anyk.common.errors import DamagedError

_PLAIN, _COLUMNS = b"\0", b"\1"
# Any two pieces in a row hold more than one could.
_MOST_PIECES = 2 * limits.UNPACKED_BYTES // PIECE_BYTES
_PACKED: Codec[tuple[list[int], list[str], list[bytes]]] = Codec(
    tuple[Annotated[list[int], FEW], Annotated[list[str], FEW], Annotated[list[bytes], FEW]]
)


def compress(samples: Samples) -> bytes:
    """The readings must have times, and a `size_bytes` within `limits.UNPACKED_BYTES`."""
    if len(samples.times_us) != len(samples) or not are_times(samples.times_us):
        raise ValueError("each reading of a segment needs a time within the years 1 to 9999")
    if (size_bytes := samples.size_bytes) > limits.UNPACKED_BYTES:
        raise ValueError(f"a segment holds at most {limits.UNPACKED_BYTES} bytes of readings")
    columns = _in_columns(samples)
    # The usual level of zstd is slow, and seldom saves a third over the quickest.
    if columns and size_bytes > 64 * limits.KIB and len(columns) < len(samples.pack(1)) * 2 / 3:
        return columns
    plain = _PLAIN + samples.pack()
    return columns if columns and len(columns) < len(plain) else plain


def decompress(data: bytes) -> Samples:
    """Raises DamagedError if the data is malformed. There is no checksum."""
    method, body = data[:1], data[1:]
    require(method in (_PLAIN, _COLUMNS), "its method is unknown")
    samples = _from_plain(body) if method == _PLAIN else _from_columns(body)
    require(are_times(samples.times_us), "a time is out of range")
    return samples


def _in_columns(samples: Samples) -> bytes | None:
    """None unless it decodes to the same readings."""
    pieces, rest = [], samples
    while rest:
        if not (count := _count_in_piece(rest)):
            return None
        pieces.append(rest[:count])
        rest = rest[count:]
    out = Writer()
    out.counts(len(pieces), bool(samples.topics))
    for piece in pieces:
        write_piece(out, piece)
    data = _COLUMNS + out.finish()
    with suppress(DamagedError):
        if decompress(data) == samples:
            return data
    return None


def _count_in_piece(samples: Samples) -> int:
    most = 4096
    while (count := samples[:most].count_within(PIECE_BYTES)) == most:
        most *= 4
    return count


def _from_columns(body: bytes) -> Samples:
    source, room_bytes = Reader(body), limits.UNPACKED_BYTES
    count, has_topics = source.count(_MOST_PIECES), bool(source.count(1))
    pieces = []
    for _ in range(count):
        piece, size_bytes = read_piece(source, has_topics, min(room_bytes, PIECE_BYTES))
        pieces.append(piece)
        room_bytes -= size_bytes
    source.finish()
    return Samples.join(pieces)


def _from_plain(body: bytes) -> Samples:
    steps, topics, data = _PACKED.decode(inflate(body))
    require(len(steps) == len(data) and len(topics) in (0, len(data)), "its columns are uneven")
    samples = Samples(data, list(accumulate(steps)), topics)
    require(samples.size_bytes <= limits.UNPACKED_BYTES, "it is too large")
    return samples
