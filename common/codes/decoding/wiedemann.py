"""Wiedemann's solver, which Dimakis, Prabhakaran and Ramchandran (2006) propose for these codes.

It only ever multiplies by the sparse matrix, so its memory grows with the terms and not with k².
The sequence u·Aⁱ·v reveals a polynomial p with p(A) = 0, and then A⁻¹ = (p(A) - p(0)) / (p(0) A).
That takes k products over all the payloads, which is slower than elimination unless they are tiny.
It needs a system that determines everything, and declines any other.
"""

from functools import cache
from typing import Self

import numpy as np

from anyk.common.codes.decoding.equations import Array, Matrix, load, symbol_count
from anyk.common.gf import Field

_ATTEMPTS = 3
# Equations beyond the k-th are mixed into the first k through this many random combinations.
_CHANNELS = 24
# Right-hand sides that test the polynomial. A wrong one passes each with a chance of 1/q or less.
_TEST_SYMBOLS = 16
# The kernel is several times quicker on whole vectors than on a few symbols.
_VECTOR_SYMBOLS = 64


class Wiedemann:
    """A solver for one matrix of full column rank. `plan` makes one, or returns None."""

    def __init__(self, matrix: Matrix, rng: np.random.Generator) -> None:
        self.rank = matrix.width
        self._matrix = matrix
        self._field = matrix.field
        self._rng = rng
        height, width = matrix.height, matrix.width
        channels = min(_CHANNELS, height - width)
        self._gathering = self._random(channels, height - width)
        self._scattering = self._random(width, channels)
        self._steps = np.column_stack([np.arange(height), width + np.arange(height)]).astype(
            np.uint32
        )
        self._polynomial: list[int] = []

    @classmethod
    def plan(cls, matrix: Matrix) -> Self | None:
        rng = np.random.default_rng(matrix.width)
        for _ in range(_ATTEMPTS if 0 < matrix.width <= matrix.height else 0):
            if (plan := cls(matrix, rng))._find_polynomial():
                return plan
        return None

    def solve(self, payloads: list[bytes]) -> dict[int, bytes]:
        sides = np.zeros((len(payloads), symbol_count(self._field, payloads)), self._field.dtype)
        load(sides, self._steps[:, [0, 0]], payloads)
        return dict(enumerate(each.tobytes() for each in self._inverse_times(self._squared(sides))))

    def _random(self, *shape: int) -> Array:
        return self._rng.integers(self._field.order, size=shape).astype(self._field.dtype)

    def _squared(self, sides: Array) -> Array:
        """From one value for each equation to one for each unknown. It overwrites them."""
        top, rest = sides[: self.rank], sides[self.rank :]
        if len(rest):
            self._field.fold(top, self._scattering, self._field.matmul(self._gathering, rest))
        return top

    def _times(self, vectors: Array) -> Array:
        length = vectors.shape[1]
        shape = self.rank + len(self._steps), length + -length % _VECTOR_SYMBOLS
        values = np.zeros(shape, self._field.dtype)
        values[: self.rank, :length] = vectors
        self._matrix.substitute(values, self._steps)
        return np.ascontiguousarray(self._squared(values[self.rank :])[:, :length])

    def _inverse_times(self, sides: Array) -> Array:
        *higher, constant = self._polynomial
        scale, result = self._field.inverse(constant), np.zeros_like(sides)
        for coefficient in higher:
            result = self._times(result)
            self._field.addmul(result, sides, self._field.mul(coefficient, scale))
        return result

    def _find_polynomial(self) -> bool:
        field, (left, vector) = self._field, self._random(2, self.rank)
        sequence = np.zeros(2 * self.rank, field.dtype)
        for index in range(len(sequence)):
            sequence[index] = _dot(field, left, vector)
            vector = self._times(vector[:, None])[:, 0]
        self._polynomial = _berlekamp_massey(field, sequence)
        if not self._polynomial[-1]:
            return False
        sides = self._random(self.rank, _TEST_SYMBOLS)
        return np.array_equal(self._times(self._inverse_times(sides)), sides)


def _berlekamp_massey(field: Field, sequence: Array) -> list[int]:
    """The shortest recurrence, as a polynomial with its highest coefficient first."""
    current, earlier = np.zeros((2, len(sequence) + 1), field.dtype)
    current[0] = earlier[0] = 1
    degree, gap, earlier_error = 0, 1, 1
    for index in range(len(sequence)):
        error = _dot(field, current[: degree + 1], sequence[index - degree : index + 1][::-1])
        if error:
            before = current.copy()
            factor = field.mul(error, field.inverse(earlier_error))
            field.addmul(current[gap:], earlier[:-gap], factor)
            if 2 * degree <= index:
                earlier, earlier_error, degree, gap = before, error, index + 1 - degree, 0
        gap += 1
    polynomial: list[int] = current[: degree + 1].tolist()
    return polynomial


def _dot(field: Field, a: Array, b: Array) -> int:
    powers, logarithms = _logarithms(field)
    return int(np.bitwise_xor.reduce(powers[logarithms[a] + logarithms[b]]))


@cache
def _logarithms(field: Field) -> tuple[Array, Array]:
    """Zero's logarithm is so large that any sum with it indexes a zero."""
    cycle = [1]
    for _ in range(field.order - 2):
        cycle.append(field.mul(cycle[-1], 2))
    logarithms = np.full(field.order, 2 * len(cycle), np.int32)
    logarithms[cycle] = np.arange(len(cycle))
    return np.array(2 * cycle + [0] * (2 * len(cycle) + 1), field.dtype), logarithms
