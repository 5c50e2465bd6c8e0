"""The trade-off between what a node stores and what a repair downloads."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common.errors import InputError
from anyk.common.gf import GF65536

MOST_HOLDERS = 32
MOST_SLICES = 256
# Every set of up to k holders is checked. With many more, random coefficients would rarely pass.
MOST_SETS = 40_000

_Small = Annotated[int, Meta(ge=1, le=MOST_SLICES)]


def threshold(k: int, d: int, traffic: Fraction) -> Fraction | None:
    """The least α, given that a repair downloads γ = `traffic` (eq. 3.1 to 3.4).

    Both are shares of the file. None where no amount of storage makes up for so little traffic.
    """
    for i in range(k):
        if traffic >= Fraction(2 * d, (2 * k - i - 1) * i + 2 * k * (d - k + 1)):
            return (1 - Fraction((2 * d - 2 * k + i + 1) * i, 2 * d) * traffic) / (k - i)
    return None


def count_sets(n: int, k: int) -> int:
    return sum(math.comb(n, size) for size in range(1, k + 1))


class Code(Struct, array_like=True, frozen=True):
    """An (n, k, d) regenerating code with β = 1, at one of the trade-off curve's k corners.

    Point 0 is minimum storage (MSR), and point k - 1 is minimum bandwidth (MBR).

    With n = 0 it is the slice code of the readings instead, which has no fixed holders: a fragment
    is one combination of k slices, and every storage node of the mesh keeps one or more.
    """

    n: Annotated[int, Meta(ge=0, le=MOST_HOLDERS)]
    k: _Small
    d: _Small
    point: Annotated[int, Meta(ge=0)]

    def __post_init__(self) -> None:
        n, k, d = self.n, self.k, self.d
        if (n, d, self.point) == (0, k, 0):
            return
        if not 1 <= k <= d < n <= MOST_HOLDERS:
            raise ValueError(f"n = {n}, k = {k}, d = {d} are not 1 ≤ k ≤ d < n ≤ {MOST_HOLDERS}")
        if not 0 <= self.point < k:
            raise ValueError(f"with k = {k}, the code is msr, mbr or a point from 0 to {k - 1}")
        if count_sets(n, k) > MOST_SETS:
            raise ValueError(
                f"n = {n} with k = {k} has {count_sets(n, k):,} sets of holders to check, over the "
                f"limit of {MOST_SETS:,}; lower n or k"
            )

    @classmethod
    def named(cls, n: int, k: int, d: int, name: str) -> "Code":
        point = {"msr": "0", "mbr": str(k - 1)}.get(name.strip().lower(), name.strip())
        try:
            return cls(n, k, d, int(point[:9]) if point.isdecimal() else -1)
        except ValueError as error:
            raise InputError(str(error)) from None

    @classmethod
    def mesh_wide(cls, any_m: int) -> "Code":
        return cls(0, slices := min(any_m, MOST_SLICES), slices, 0)

    @property
    def is_mesh_wide(self) -> bool:
        return not self.n

    @property
    def name(self) -> str:
        if self.is_mesh_wide:
            return "slices"
        return {self.k - 1: "mbr", 0: "msr"}.get(self.point, str(self.point))

    @property
    def rows(self) -> int:
        """α: the rows that a holder stores of each stripe."""
        return self.d - self.k + 1 + self.point

    @property
    def gains(self) -> list[int]:
        """The least rank that the first, second... k-th holder adds to the earlier ones."""
        return [min(self.d - earlier, self.rows) for earlier in range(self.k)]

    @property
    def floors(self) -> list[int]:
        """The least rank of one, two... k holders."""
        return list(accumulate(self.gains))

    @property
    def blocks(self) -> int:
        """B: the blocks in a stripe."""
        return sum(self.gains)

    def repair_with(self, available: int) -> tuple[int, int]:
        """The cheapest d and β that keep every gain, with k helpers or more available."""

        def shape(d: int) -> tuple[int, int]:
            return d, max(math.ceil(gain / (d - at)) for at, gain in enumerate(self.gains))

        return min(map(shape, range(self.k, min(available, self.d) + 1)), key=math.prod)


def combine(coefficients: bytes, rows: Sequence[bytes]) -> list[bytes]:
    """The product of a matrix, given row after row, and `rows`."""
    products = [bytearray(len(rows[0])) for _ in range(len(coefficients) // (2 * len(rows)))]
    GF65536.fold(products, coefficients, list(rows))
    return list(map(bytes, products))


def split(data: bytes, count: int) -> list[bytes]:
    """Into `count` rows of one length."""
    width = len(data) // count
    return [data[start : start + width] for start in range(0, len(data), width)]


def identity(size: int) -> bytes:
    return b"".join(bytes(2 * at) + b"\1\0" + bytes(2 * (size - at - 1)) for at in range(size))
