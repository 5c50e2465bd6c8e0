"""Equations as they are gathered, and their coefficients as a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anyk.common.gf import Field
from anyk.common.gf._kernel import EquationStore

Array = NDArray[Any]


@dataclass(frozen=True)
class Matrix:
    """A matrix in compressed sparse row form, without zeros."""

    field: Field
    width: int
    starts: Array
    columns: Array
    coefficients: Array

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def row_of_each_term(self) -> Array:
        # On 32-bit machines numpy takes no unsigned counts.
        counts = np.diff(self.starts).astype(np.intp)
        return np.repeat(np.arange(self.height, dtype=np.uint32), counts)

    def substitute(self, values: Array, steps: Array) -> None:
        self.field.substitute(values, self.starts, self.columns, self.coefficients, steps)


class Equations(EquationStore):
    """A system of equations, appended row by row."""

    def __init__(self, field: Field) -> None:
        super().__init__(field.symbol_bytes)
        self.field = field

    def dense(self, first_row: int = 0) -> Array:
        matrix = np.zeros((self.height - first_row, self.width), self.field.dtype)
        self.scatter(matrix)
        return matrix

    def sparse(self) -> Matrix:
        starts, columns, coefficients = (
            np.frombuffer(raw, dtype)
            for raw, dtype in zip(self.compressed(), ("=u4", "=u4", self.field.dtype), strict=True)
        )
        if not coefficients.all():
            kept = np.flatnonzero(coefficients)
            starts, columns, coefficients = (
                kept.searchsorted(starts),
                columns[kept],
                coefficients[kept],
            )
        return Matrix(self.field, self.width, starts.astype(np.uint32), columns, coefficients)


def symbol_count(field: Field, payloads: list[bytes]) -> int:
    if any(len(payload) % field.symbol_bytes for payload in payloads):
        raise ValueError("payloads must be whole symbols")
    return max(map(len, payloads), default=0) // field.symbol_bytes


def load(values: Array, steps: Array, payloads: list[bytes]) -> None:
    """Copies each step's payload to its target, which must hold zeros."""
    if values.size:
        flat, length = values.reshape(-1).view(np.uint8).data, values[0].nbytes
        for row, target in steps.tolist():
            flat[target * length : target * length + len(payloads[row])] = payloads[row]
