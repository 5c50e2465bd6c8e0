"""Solves linear equations whose right-hand sides are payloads, in the cheapest way that applies.

Every way first works on the coefficients alone, so the rank is known before a payload is touched,
and every way gives each unknown that the equations determine, even if others stay open.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Literal, Protocol

from anyk.common.codes.decoding.dense import Dense
from anyk.common.codes.decoding.equations import Array, Equations
from anyk.common.codes.decoding.sparse import Sparse
from anyk.common.codes.decoding.suspects import T, suspects
from anyk.common.codes.decoding.wiedemann import Wiedemann
from anyk.common.gf import Field

# "peeling" alone stops where it is stuck, as the papers' decoders do.
Method = Literal["auto", "elimination", "peeling", "wiedemann"]

# Peeling pays for rows of up to this many terms, if those are under this share of the unknowns.
_SPARSE_TERMS, _SPARSE_SHARE = 32, 0.01
_LARGEST_DENSE_BYTES = min(4 * 2**30, sys.maxsize // 4)


class _Plan(Protocol):
    @property
    def rank(self) -> int: ...

    def solve(self, payloads: list[bytes]) -> tuple[list[int], Array]:
        """The unknowns that are determined, and their values."""


class Decoder:
    """Takes equations one at a time, and solves them by the method given or the cheapest one."""

    def __init__(self, field: Field, method: Method = "auto") -> None:
        self.field = field
        self._method = method
        self._equations = Equations(field)
        self._payloads: list[bytes] = []
        self._plan: _Plan | None = None
        self._dense = Dense(field)

    def add(self, unknowns: Sequence[int], coefficients: bytes, payload: bytes) -> None:
        """One equation over distinct unknowns, numbered from 0. Short payloads count as padded."""
        self._equations.add(unknowns, coefficients)
        self._payloads.append(payload)
        self._plan = None

    @property
    def rank(self) -> int:
        return self._planned().rank

    def solve(self) -> dict[int, bytes]:
        unknowns, values = self._planned().solve(self._payloads)
        return {unknown: value.tobytes() for unknown, value in zip(unknowns, values, strict=True)}

    def suspects(self, origins: Sequence[T]) -> Iterator[set[T]]:
        """Sets of origins whose equations may be false, given the origin of each equation."""
        return suspects(self._equations.matrix(), self._payloads, origins)

    def _planned(self) -> _Plan:
        self._plan = self._plan or self._choose()
        return self._plan

    def _choose(self) -> _Plan:
        equations, method = self._equations, self._method
        height, width = equations.shape
        is_sparse = equations.terms < min(_SPARSE_TERMS, _SPARSE_SHARE * width) * height
        if method == "peeling" or (method == "auto" and is_sparse):
            return Sparse(equations.matrix(), inactivates=method != "peeling")
        is_huge = height * (width + height) * self.field.symbol_bytes > _LARGEST_DENSE_BYTES
        if (method == "wiedemann" or (method == "auto" and is_huge)) and (
            plan := Wiedemann.plan(equations.matrix())
        ):
            return plan
        self._dense.extend(equations.matrix(self._dense.height).dense())
        return self._dense
