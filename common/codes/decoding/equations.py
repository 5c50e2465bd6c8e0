"""Coefficients as they are gathered, and as a sparse matrix."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anyk.common.gf import Field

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

    def dense(self) -> Array:
        matrix = np.zeros((self.height, self.width), self.field.dtype)
        matrix[self.row_of_each_term, self.columns] = self.coefficients
        return matrix

    def substitute(self, values: Array, steps: Array) -> None:
        self.field.substitute(values, self.starts, self.columns, self.coefficients, steps)


class Equations:
    """The coefficients of a system of equations, appended row by row."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._starts = array("I", [0])
        self._columns = array("I")
        self._coefficients = bytearray()
        self._width = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._starts) - 1, self._width

    @property
    def terms(self) -> int:
        return len(self._columns)

    def add(self, unknowns: Sequence[int], coefficients: bytes) -> None:
        if len(coefficients) != len(unknowns) * self._field.symbol_bytes:
            raise ValueError("there must be one coefficient for each unknown")
        self._columns.extend(unknowns)
        self._coefficients += coefficients
        self._starts.append(len(self._columns))
        self._width = max(self._width, max(unknowns, default=-1) + 1)

    def matrix(self, first_row: int = 0) -> Matrix:
        field, first = self._field, self._starts[first_row]
        starts = np.array(self._starts[first_row:]) - first
        columns = np.array(self._columns[first:], np.uint32)
        coefficients = np.frombuffer(self._coefficients[first * field.symbol_bytes :], field.dtype)
        if not coefficients.all():
            kept = np.flatnonzero(coefficients)
            starts, columns, coefficients = (
                kept.searchsorted(starts),
                columns[kept],
                coefficients[kept],
            )
        return Matrix(field, self._width, starts.astype(np.uint32), columns, coefficients)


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
