"""Rank checks on fragments' coefficients, for functional repair (Dimakis 2008, §3.3).

That every k holders decode is not enough to check: away from MSR, a smaller set can lose rank
unnoticed, and leave a later repair with no choice that works. So every set of j ≤ k holders must
have the rank that the cut-set bound gives it. That is inductive: where it holds, Rado's theorem
shows that any d helpers can make a newcomer for which it holds again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from anyk.common.codes.decoding.equations import Array
from anyk.common.codes.regenerating.code import Code
from anyk.common.gf import GF65536

if TYPE_CHECKING:
    from random import Random


def as_matrix(code: Code, fragments: Sequence[bytes]) -> Array:
    return np.frombuffer(b"".join(fragments), GF65536.dtype).reshape(-1, code.blocks)


def check_sets(code: Code, fragments: Sequence[bytes], *, only_with_first: bool) -> Iterator[bool]:
    """A verdict for each set, so that the caller can pause or stop."""
    rows, floors = code.rows, code.floors

    def extend(rest: Array, size: int, rank: int, choices: int) -> Iterator[bool]:
        """The columns of `rest` are the later fragments, reduced modulo the set's span."""
        is_last = size + 1 == code.k
        for start in range(0, choices * rows, rows):
            reduced = rest[:, start : start + rows if is_last else None].copy()
            gain = len(GF65536.eliminate(reduced, rows))
            yield rank + gain >= floors[size]
            if not is_last and rank + gain < code.blocks:
                later = reduced[gain:, rows:]
                yield from extend(later, size + 1, rank + gain, later.shape[1] // rows)

    return extend(as_matrix(code, fragments).T, 0, 0, 1 if only_with_first else len(fragments))


def draw_fragments(code: Code, rng: Random) -> list[bytes]:
    """The coefficients of a new file's n fragments."""
    while True:
        fragments = [rng.randbytes(2 * code.rows * code.blocks) for _ in range(code.n)]
        if all(check_sets(code, fragments, only_with_first=False)):
            return fragments


def decoding_plan(code: Code, fragments: Sequence[bytes]) -> tuple[list[bytes], bytes] | None:
    """For each fragment, a matrix that picks the rows needed of it; then their inverse.

    Earlier fragments are preferred. None if together they do not determine the file.
    """
    matrix = as_matrix(code, fragments)
    chosen = GF65536.eliminate(matrix.T.copy(), len(matrix)) if fragments else []
    if len(chosen) < code.blocks:
        return None
    units = np.eye(code.rows, dtype=GF65536.dtype)
    picks = [
        units[[row % code.rows for row in chosen if row // code.rows == index]].tobytes()
        for index in range(len(fragments))
    ]
    return picks, GF65536.solve(matrix[chosen], np.eye(code.blocks, dtype=GF65536.dtype)).tobytes()
