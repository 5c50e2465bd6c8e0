"""Which start of a source sealed which of its packets.

Copies of one card seal different packets under the same numbers, but never in the same boot. So a
number and a boot identify a packet and all that came before it, and a few such pairs tell the
packets in a segment from their namesakes.
"""

from bisect import bisect_right
from operator import attrgetter
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Count


class Boot(Struct, array_like=True, frozen=True, order=True, gc=False):
    """The packets from `start` to before `stop` were sealed in this boot. Others may have been."""

    start: Count
    stop: Count
    boot: Count


class Lineage(Struct, array_like=True, frozen=True):
    """Some of the boots of a series, in order."""

    boots: Annotated[tuple[Boot, ...], Meta(max_length=limits.BOOTS)] = ()

    def boot_of(self, number: int) -> int | None:
        """None if it does not say."""
        place = bisect_right(self.boots, number, key=attrgetter("start"))
        last = self.boots[place - 1] if place else None
        return last.boot if last and number < last.stop else None

    def disputed(self, other: "Lineage", numbers: Ranges) -> Ranges:
        """Those of the numbers from the first to which the two give different boots."""
        for start in sorted({each.start for each in self.boots + other.boots}):
            mine, theirs = self.boot_of(start), other.boot_of(start)
            if mine != theirs and None not in (mine, theirs):
                return numbers - Ranges.between(0, start)
        return Ranges()
