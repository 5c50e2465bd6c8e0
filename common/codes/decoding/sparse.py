"""Peeling, with inactivation where it gets stuck.

An equation with one open unknown solves it, which may leave others with one. When none is left,
some unknown is *inactivated*: treated as known, to be found later. The equations that peeling did
not use then speak of the inactive unknowns alone, and those few go to dense elimination.
"""

from itertools import pairwise

import numpy as np

from anyk.common.codes.decoding.dense import Dense
from anyk.common.codes.decoding.equations import Array, Matrix, load, symbol_count


class Sparse:
    """A peeling order for one matrix, with a dense core for the inactive unknowns."""

    def __init__(self, matrix: Matrix, *, inactivates: bool) -> None:
        self._matrix = matrix
        peeled, self._inactive = _peel(matrix, inactivates)
        self._peeled = np.array(peeled, np.uint32).reshape(-1, 2)
        self._core = Dense(matrix.field)
        self._spare = np.zeros((0, 2), np.uint32)
        self._is_determined = np.zeros(matrix.width, bool)
        self._is_determined[self._peeled[:, 1]] = self._is_determined[self._inactive] = True
        if self._inactive:
            self._plan_core()

    @property
    def rank(self) -> int:
        return len(self._peeled) + self._core.rank

    def solve(self, payloads: list[bytes]) -> dict[int, bytes]:
        matrix, core, field = self._matrix, self._core, self._matrix.field
        shape = matrix.width + len(self._spare), symbol_count(field, payloads)
        values = np.zeros(shape, field.dtype)
        if core.rank:
            # With the inactive unknowns at zero, what is left of a spare equation is theirs.
            self._substitute(values, np.vstack([self._peeled, self._spare]), payloads)
            found = field.matmul(core.recipes, values[matrix.width :])
            values[:] = 0
            values[[self._inactive[pivot] for pivot in core.pivots]] = found
        self._substitute(values, self._peeled, payloads)
        return {at: values[at].tobytes() for at in np.flatnonzero(self._is_determined).tolist()}

    def _substitute(self, values: Array, steps: Array, payloads: list[bytes]) -> None:
        load(values, steps, payloads)
        self._matrix.substitute(values, steps)

    def _plan_core(self) -> None:
        matrix, core, count = self._matrix, self._core, len(self._inactive)
        rows = np.setdiff1d(np.arange(matrix.height), self._peeled[:, 0])
        spare = np.column_stack([rows, matrix.width + np.arange(len(rows))]).astype(np.uint32)
        # How each unknown, and then each spare equation, depends on the inactive unknowns.
        shares = np.zeros((matrix.width + len(rows), count), matrix.field.dtype)
        shares[self._inactive, np.arange(count)] = 1
        matrix.substitute(shares, np.vstack([self._peeled, spare]))
        # There may be thousands of spare equations for a dozen unknowns. Those that add rank are
        # the pivot columns of the transpose.
        useful = matrix.field.eliminate(shares[matrix.width :].T.copy(), len(rows))
        core.extend(shares[matrix.width :][useful])
        self._spare = np.column_stack([rows[useful], spare[: len(useful), 1]]).astype(np.uint32)
        if core.rank < count:
            freedom = matrix.field.matmul(shares[: matrix.width], core.null_space())
            self._is_determined &= ~freedom.any(axis=1)


def _peel(matrix: Matrix, inactivates: bool) -> tuple[list[tuple[int, int]], list[int]]:
    """The (row, unknown) pairs in the order that they are solved, and the inactive unknowns."""
    by_column = np.argsort(matrix.columns, kind="stable")
    bounds = matrix.columns[by_column].searchsorted(np.arange(matrix.width + 1)).tolist()
    rows_in_order = matrix.row_of_each_term[by_column]
    rows_of = [rows_in_order[start:stop] for start, stop in pairwise(bounds)]
    degrees = np.diff(matrix.starts).tolist()
    is_open = np.ones(matrix.width, bool)
    ones, twos = ([row for row, degree in enumerate(degrees) if degree == each] for each in (1, 2))
    peeled: list[tuple[int, int]] = []
    inactive: list[int] = []

    def open_in(row: int) -> Array:
        columns = matrix.columns[matrix.starts[row] : matrix.starts[row + 1]]
        return columns[is_open[columns]]

    def close(unknown: int) -> None:
        is_open[unknown] = False
        for row in rows_of[unknown].tolist():
            degree = degrees[row] = degrees[row] - 1
            if 0 < degree <= 2:
                (ones if degree == 1 else twos).append(row)

    while True:
        while ones:
            if degrees[row := ones.pop()]:
                peeled.append((row, open_in(row).item()))
                close(peeled[-1][1])
        if not inactivates or (lightest := _lightest(degrees, twos)) is None:
            return peeled, inactive
        # The busiest unknowns free the most equations.
        for unknown in sorted(open_in(lightest).tolist(), key=lambda each: len(rows_of[each]))[1:]:
            inactive.append(unknown)
            close(unknown)


def _lightest(degrees: list[int], twos: list[int]) -> int | None:
    while twos:
        if degrees[row := twos.pop()]:
            return row
    least = min(filter(None, degrees), default=0)
    return degrees.index(least) if least else None
