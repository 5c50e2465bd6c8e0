"""Solves linear equations whose right-hand sides are payloads, in the cheapest way that applies.

Every way first works on the coefficients alone, so the rank is known before a payload is touched,
and every way gives each unknown that the equations determine, even if others stay open.
"""

import sys
from typing import Literal, Protocol

from anyk.common.codes.decoding.dense import Dense
from anyk.common.codes.decoding.equations import Equations
from anyk.common.codes.decoding.sparse import Sparse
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

    def solve(self, payloads: list[bytes]) -> dict[int, bytes]:
        """The value of each unknown that is determined."""


class Decoder(Equations):
    """Takes equations one at a time, and solves them by the method given or the cheapest one."""

    def __init__(self, field: Field, method: Method = "auto") -> None:
        super().__init__(field)
        self._method = method
        self._dense = Dense(field)
        self._plan: _Plan = self._dense
        self._planned_height = 0

    @property
    def rank(self) -> int:
        return self._planned().rank

    def solve(self) -> dict[int, bytes]:
        return self._planned().solve(self.payloads)

    def _planned(self) -> _Plan:
        if self._planned_height != self.height:
            self._plan, self._planned_height = self._choose(), self.height
        return self._plan

    def _choose(self) -> _Plan:
        height, width, method = self.height, self.width, self._method
        is_sparse = self.terms < min(_SPARSE_TERMS, _SPARSE_SHARE * width) * height
        if method == "peeling" or (method == "auto" and is_sparse):
            return Sparse(self.sparse(), inactivates=method != "peeling")
        is_huge = height * (width + height) * self.field.symbol_bytes > _LARGEST_DENSE_BYTES
        if (method == "wiedemann" or (method == "auto" and is_huge)) and (
            plan := Wiedemann.plan(self.sparse())
        ):
            return plan
        self._dense.extend(self.dense(self._dense.height))
        return self._dense
