"""Finds which nodes' rows are false, from how the spare rows contradict the others.

Spare rows give parity checks H with H · Y = 0 for true payloads Y. So S = H · Y depends on the
errors alone, and lies in the span of the false rows' columns of H. Where the errors are
independent, it is that span, and one elimination shows them all (Metzner and Kapturowski).
Errors that coincide hide from that, and leave only a bounded search.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from hashlib import shake_128
from itertools import chain, combinations, compress, islice
from typing import TypeVar

import numpy as np

from anyk.common.codes.decoding.equations import Array, Equations, symbol_count
from anyk.common.gf import Field

T = TypeVar("T")

_LARGEST_MATRIX = 2**26
# All sets of three among 100 nodes.
_MOST_SETS = 170_000
_SPARE_PROJECTIONS = 8


def suspects(equations: Equations, origins: Sequence[T]) -> Iterator[set[T]]:
    """Sets of origins without which the rows would agree, likeliest first."""
    field, height, width = equations.field, equations.height, equations.width
    if height * (width + 2 * height) > _LARGEST_MATRIX:
        return
    checks = _beyond(field, equations.dense(), np.eye(height, dtype=field.dtype))
    if not len(checks):
        return
    syndromes = _projected(field, checks, equations.payloads)
    if not syndromes.any():
        return
    is_checked = np.count_nonzero(checks, axis=0) > 0
    passed = _beyond(field, syndromes, checks)
    if not len(passed):
        return
    if found := set(compress(origins, list(is_checked & (np.count_nonzero(passed, axis=0) == 0)))):
        yield found
    rows_of: dict[T, list[int]] = {}
    for row in np.flatnonzero(is_checked).tolist():
        rows_of.setdefault(origins[row], []).append(row)
    sets = chain.from_iterable(combinations(rows_of, size) for size in range(1, len(checks)))
    for each in islice(sets, _MOST_SETS):
        left = _beyond(field, checks[:, [r for one in each for r in rows_of[one]]], syndromes)
        if len(left) and not left.any():
            yield set(each)


def each_alone(origins: Sequence[T], spare_rows: int) -> list[T]:
    """Those to leave out in turn, where one origin's rows are spare but two origins' are not.

    Parity then shows that a row is false, but only the signatures can show which.
    """
    counts = Counter(origins)
    is_locatable = spare_rows >= 2 * max(counts.values(), default=0)
    return [] if is_locatable else [each for each, count in counts.items() if count <= spare_rows]


def _beyond(field: Field, first: Array, second: Array) -> Array:
    """The combinations of the rows of `second` that come to zero in `first`."""
    both = np.ascontiguousarray(np.hstack([first, second]))
    rank = len(field.eliminate(both, first.shape[1]))
    return np.ascontiguousarray(both[rank:, first.shape[1] :])


def _projected(field: Field, checks: Array, payloads: list[bytes]) -> Array:
    """H · Y, cut down to a few random combinations of its columns, which span the same."""
    length, count = symbol_count(field, payloads), len(checks) + _SPARE_PROJECTIONS
    products = np.zeros((len(checks), length), field.dtype)
    field.fold(products, checks, payloads)
    noise = shake_128(b"suspects").digest(count * length * field.symbol_bytes)
    weights = np.frombuffer(noise, field.dtype).reshape(count, length)
    return np.ascontiguousarray(field.matmul(weights, products.T).T)
