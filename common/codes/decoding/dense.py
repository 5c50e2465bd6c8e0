"""Gauss-Jordan elimination on [coefficients | identity].

The right part records how each reduced row is made from the equations, so payloads are touched
once, by one matrix product. Later rows meet a matrix that is reduced already, and cost little.
"""

import numpy as np

from anyk.common.codes.decoding.equations import Array
from anyk.common.gf import Field


class Dense:
    """Incremental elimination. It keeps only the independent rows, fully reduced."""

    def __init__(self, field: Field) -> None:
        self.height = 0
        self.pivots: list[int] = []
        self._field = field
        self._width = 0
        self._matrix: Array = np.zeros((0, 0), field.dtype)

    @property
    def rank(self) -> int:
        return len(self.pivots)

    @property
    def reduced(self) -> Array:
        return self._matrix[:, : self._width]

    @property
    def recipes(self) -> Array:
        """Applied to the right-hand sides, they give the pivots' values if the others are zero."""
        return self._matrix[:, self._width :]

    def extend(self, rows: Array) -> None:
        (count, width), rank, height = rows.shape, self.rank, self.height
        matrix = np.zeros((rank + count, width + height + count), self._field.dtype)
        if rank:
            matrix[:rank, : self._width] = self.reduced
            matrix[:rank, width : width + height] = self.recipes
        matrix[rank:, :width] = rows
        np.fill_diagonal(matrix[rank:, width + height :], 1)
        self.pivots = self._field.eliminate(matrix, width)
        self._matrix, self._width, self.height = matrix[: self.rank], width, height + count

    def null_space(self) -> Array:
        """Its columns are the ways to change the unknowns without changing any right-hand side."""
        free = np.setdiff1d(np.arange(self._width), self.pivots)
        basis = np.zeros((self._width, len(free)), self._field.dtype)
        basis[self.pivots] = self.reduced[:, free]
        basis[free, np.arange(len(free))] = 1
        return basis

    def solve(self, payloads: list[bytes]) -> dict[int, bytes]:
        unknowns, recipes = self.pivots, self.recipes
        if self.rank < self._width:
            # A reduced row that mentions one unknown alone is the recipe for that unknown.
            alone = np.flatnonzero(np.count_nonzero(self.reduced, axis=1) == 1)
            unknowns, recipes = [self.pivots[row] for row in alone], recipes[alone]
        values = self._field.combine(len(unknowns), np.ascontiguousarray(recipes), payloads)
        return dict(zip(unknowns, values, strict=True))
