"""The slice code: a packet is cut into M slices, and each node keeps one combination of them.

A node uses the same random coefficients for every packet, drawn from a seed of its own. So a set of
M nodes that decodes one packet decodes them all, with one matrix inversion, and the odds that it
does not (1 in 65,535 over GF(2^16)) do not grow with the data.
"""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import shake_128
from itertools import accumulate, pairwise

from anyk.common.encoding import short_digest
from anyk.common.errors import DamagedError
from anyk.common.gf import Field

# Marks where the data ends and the padding begins.
_END = b"\1"


def seed_of(mesh_key: bytes, node: str) -> int:
    return short_digest((mesh_key, node))


@lru_cache(maxsize=1024)
def coefficients(seed: int, count: int, symbol_bytes: int) -> bytes:
    """The first is never zero, so that with M = 1 each node has a copy."""
    drawn = shake_128(b"slices" + seed.to_bytes(8)).digest(count * symbol_bytes)
    return drawn if any(drawn[:symbol_bytes]) else b"\1" + drawn[1:]


def slice_bytes(size_bytes: int, count: int) -> int:
    """The length of each of `count` slices of that much data. It is even, to suit either field."""
    return 2 * (size_bytes // (2 * count) + 1)


def combine(data: Sequence[bytes], count: int, seeds: Sequence[int], field: Field) -> list[bytes]:
    """For each seed: its combination of the slices of each piece of data, end to end."""
    widths = [slice_bytes(len(each), count) for each in data]
    padded = [(each + _END).ljust(count * w, b"\0") for each, w in zip(data, widths, strict=True)]
    pairs = list(zip(padded, widths, strict=True))
    slices = [b"".join([each[at * w : (at + 1) * w] for each, w in pairs]) for at in range(count)]
    rows = [bytearray(sum(widths)) for _ in seeds]
    field.fold(rows, b"".join(coefficients(s, count, field.symbol_bytes) for s in seeds), slices)
    return list(map(bytes, rows))


def split(row: bytes, widths: Sequence[int]) -> list[bytes]:
    return [row[start:stop] for start, stop in pairwise(accumulate(widths, initial=0))]


def by_piece(rows: Sequence[bytes], widths: Sequence[int]) -> list[bytes]:
    """From the rows that `combine` gives: each piece's combinations, end to end."""
    return list(map(b"".join, zip(*(split(row, widths) for row in rows), strict=True)))


def share_for(count: int, nodes: int) -> int:
    """How many combinations each node must keep, for any `nodes` to decode `count` slices."""
    return -(-count // nodes)


def unpadded(slices: Sequence[bytes]) -> bytes:
    data = b"".join(slices).rstrip(b"\0")
    if not data.endswith(_END):
        raise DamagedError("slices lack the mark of their end")
    return data[: -len(_END)]
