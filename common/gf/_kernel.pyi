from collections.abc import Sequence
from typing import Any, Self, TypeAlias

from _typeshed import ReadableBuffer
from numpy.typing import NDArray

_Buffer: TypeAlias = ReadableBuffer | NDArray[Any]

class Kernel:
    def __new__(cls, symbol_bytes: int, /) -> Self: ...
    def mul(self, a: int, b: int, /) -> int: ...
    def inverse(self, a: int, /) -> int: ...
    def addmul(self, dst: _Buffer, src: _Buffer, c: int, /) -> None:
        """dst += c · src."""

    def fold(
        self,
        rows: list[Any] | NDArray[Any],
        coefficients: _Buffer,
        sources: list[Any] | NDArray[Any],
        *,
        replace: bool = False,
    ) -> None:
        """rows += coefficients · sources, or = with `replace`. Short sources count as padded."""

    def combine(
        self, count: int, coefficients: _Buffer, sources: list[Any] | NDArray[Any], /
    ) -> tuple[bytes, ...]:
        """The `count` rows of coefficients · sources, each as long as the longest source."""

    def eliminate(self, matrix: NDArray[Any], pivot_columns: int, /) -> list[int]:
        """Reduces the first columns to row echelon form in place; gives each top row's pivot."""

    def substitute(
        self,
        values: NDArray[Any],
        starts: NDArray[Any],
        columns: NDArray[Any],
        coefficients: NDArray[Any],
        steps: NDArray[Any],
        /,
    ) -> None:
        """For each (row, target) of a sparse matrix in turn: adds the row's other terms to
        values[target], and divides by its own coefficient if it has one. Indices are uint32."""

class EquationStore:
    """Equations that are appended one at a time, as a sparse matrix in compressed rows."""

    def __init__(self, symbol_bytes: int, /) -> None: ...
    @property
    def height(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def terms(self) -> int: ...
    @property
    def payloads(self) -> list[bytes]: ...
    def add(self, unknowns: Sequence[int], coefficients: bytes, payload: bytes, /) -> None:
        """One equation over distinct unknowns, numbered from 0. Short payloads count as padded."""

    def scatter(self, matrix: NDArray[Any], /) -> None:
        """Writes the terms of the last len(matrix) equations to their places in it."""

    def compressed(self) -> tuple[bytes, bytes, bytes]:
        """Where each row starts and the last ends, the columns (both uint32), the coefficients."""

def tier() -> str:
    """The instruction set in use."""

def tiers() -> list[str]:
    """Those that this processor can run, fastest first."""

def use_tier(name: str, /) -> None: ...
