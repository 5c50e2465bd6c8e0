"""A series of any byte strings, as their lengths and their bytes."""

from itertools import accumulate, pairwise

import zstandard

from anyk.common.codes.segments.integers import read_indices, write_integers
from anyk.common.codes.segments.streams import Reader, Writer, require

_MOST_PLANES = 256


def write_texts(out: Writer, texts: list[bytes]) -> None:
    if not texts:
        return
    lengths, joined = list(map(len, texts)), b"".join(texts)
    write_integers(out, lengths)
    planes = []
    if len(texts) >= 32 and 0 < min(lengths) == max(lengths) <= _MOST_PLANES:
        planes = [joined[at :: lengths[0]] for at in range(lengths[0])]
    is_turned = bool(planes) and sum(map(_cost, planes)) < 0.9 * _cost(joined)
    out.counts(is_turned)
    if is_turned:
        out.planes += planes
    else:
        out.head += joined


def read_texts(source: Reader, count: int, most_bytes: int) -> list[bytes]:
    if not count:
        return []
    lengths = read_indices(source, count, most_bytes + 1)
    require((size_bytes := sum(lengths)) <= most_bytes, "it is too large")
    if source.count(1):
        require(min(lengths) == max(lengths), "texts in planes differ in length")
        planes = source.plane(size_bytes)
        return [planes[at::count] for at in range(count)]
    joined = source.text(size_bytes)
    return [joined[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]


def _cost(data: bytes) -> int:
    return len(zstandard.compress(data, 1))
