"""Sets of whole numbers that are small while their members are mostly consecutive."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from operator import ge

from msgspec import Struct

from anyk.common.encoding import Count


class Ranges(Struct, array_like=True, frozen=True, gc=False):
    """An immutable set, as half-open ranges: `(0, 3, 7, 8)` is {0, 1, 2, 7}.

    Invariant: the bounds rise strictly, so equal sets have equal bounds.
    """

    bounds: tuple[Count, ...] = ()

    def __post_init__(self) -> None:
        if len(self.bounds) % 2 or any(map(ge, self.bounds, self.bounds[1:])):
            raise ValueError("the bounds of ranges come in pairs, and rise")

    @classmethod
    def between(cls, start: int, stop: int) -> Ranges:
        return cls((start, stop) if start < stop else ())

    @classmethod
    def of(cls, members: Iterable[int]) -> Ranges:
        bounds: list[int] = []
        for member in sorted(set(members)):
            if bounds and bounds[-1] == member:
                bounds[-1] += 1
            else:
                bounds += member, member + 1
        return cls(tuple(bounds))

    @property
    def size(self) -> int:
        return sum(self.bounds[1::2]) - sum(self.bounds[::2])

    @property
    def stop(self) -> int:
        """One more than the largest member, or 0."""
        return self.bounds[-1] if self.bounds else 0

    def pairs(self) -> Iterator[tuple[int, int]]:
        return zip(self.bounds[::2], self.bounds[1::2], strict=True)

    def inclusive(self) -> list[tuple[int, int]]:
        """The first and the last member of each range, as reports give them."""
        return [(start, stop - 1) for start, stop in self.pairs()]

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.bounds, number) % 2 == 1

    def __or__(self, other: Ranges) -> Ranges:
        if self.bounds and other.bounds and self.bounds[-1] == other.bounds[0]:
            return Ranges(self.bounds[:-1] + other.bounds[1:])
        return self._overlaid(other, are_members=True)

    def __sub__(self, other: Ranges) -> Ranges:
        return self._overlaid(other, are_members=False)

    def __and__(self, other: Ranges) -> Ranges:
        return self - (self - other) if other.bounds else other

    def _overlaid(self, other: Ranges, *, are_members: bool) -> Ranges:
        if not other.bounds:
            return self
        if not self.bounds:
            return other if are_members else self
        bounds = list(self.bounds)
        for start, stop in other.pairs():
            low, high = bisect_left(bounds, start), bisect_right(bounds, stop)
            # An end of the new range is a bound only where what lies beyond it differs.
            ends = ((start, low), (stop, high))
            bounds[low:high] = [end for end, place in ends if place % 2 != are_members]
        return Ranges(tuple(bounds))


NOTHING = Ranges()
