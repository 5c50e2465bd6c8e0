"""GF(2^8) with polynomial 0x11D and GF(2^16) with 0x1100B, on the C kernel.

`addmul`, `matmul` and `solve` take numpy arrays of uint8 or uint16. `fold` and `combine` also
take lists of plain bytes, so that a daemon never imports numpy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from anyk.common.gf._kernel import Kernel, tier, tiers, use_tier

if TYPE_CHECKING:
    from numpy.typing import NDArray

__all__ = ["GF256", "GF65536", "Field", "SingularError", "tier", "tiers", "use_tier"]

# Long rows are best touched once, by the matrix's inverse. Finding it pays for itself from this
# many symbols, and this many more for each equation.
_INVERT_FROM = 1024
_INVERT_FROM_EACH = 4


class SingularError(ValueError):
    """The equations do not determine every unknown, or contradict each other."""


class Field(Kernel):
    """A binary field: the C kernel's operations, and matrix products and solving on top."""

    def __init__(self, symbol_bytes: int, /) -> None:
        self.symbol_bytes = symbol_bytes
        self.order = 1 << 8 * symbol_bytes
        self.name = f"gf{self.order}"
        self.dtype = f"<u{symbol_bytes}"

    def __repr__(self) -> str:
        return self.name.upper()

    def __reduce__(self) -> str:
        return repr(self)

    def matmul(self, a: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
        """The product a · rows."""
        import numpy as np

        a, rows = self._matrix(a, "a"), self._matrix(rows, "rows")
        if a.shape[1] != len(rows):
            raise ValueError(f"a has {a.shape[1]} columns, but there are {len(rows)} rows")
        product = np.empty((len(a), rows.shape[1]), self.dtype)
        self.fold(product, a, rows, replace=True)
        return product

    def solve(self, a: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
        """The x with a · x = rows. There may be more equations than unknowns."""
        import numpy as np

        a, rows = self._matrix(a, "a"), self._matrix(rows, "rows")
        equations, unknowns = a.shape
        if equations != len(rows):
            raise ValueError(f"a has {equations} rows, but there are {len(rows)} rows to match")
        inverts = rows.shape[1] > _INVERT_FROM + _INVERT_FROM_EACH * equations
        matrix = np.hstack([a, np.eye(equations, dtype=self.dtype) if inverts else rows])
        rank = len(self.eliminate(matrix, unknowns))
        if rank < unknowns:
            raise SingularError(f"a has rank {rank}, too low for {unknowns} unknowns")
        reduced = self.matmul(matrix[:, unknowns:], rows) if inverts else matrix[:, unknowns:]
        if reduced[unknowns:].any():
            raise SingularError("the equations contradict each other")
        return np.ascontiguousarray(reduced[:unknowns])

    def _matrix(self, given: NDArray[Any], name: str) -> NDArray[Any]:
        import numpy as np

        if not isinstance(given, np.ndarray) or given.dtype != self.dtype:
            raise TypeError(f"{name} must be a numpy array of uint{8 * self.symbol_bytes}")
        if given.ndim != 2:
            raise ValueError(f"{name} must have two dimensions")
        return np.ascontiguousarray(given)


GF256 = Field(1)
GF65536 = Field(2)
