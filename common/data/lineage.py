"""Which start of a source sealed which of its packets.

Copies of one card seal different packets under the same numbers, but never in the same boot. So a
number and a boot identify a packet and all that came before it, and a few such pairs tell the
packets in a segment from their namesakes.
"""

from bisect import bisect_right
from operator import itemgetter
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Count


class Lineage(Struct, array_like=True, frozen=True):
    """For the last boots of a series: the number of the first packet of each, and the boot."""

    boots: Annotated[tuple[tuple[Count, Count], ...], Meta(max_length=limits.BOOTS)] = ()

    def boot_of(self, number: int) -> int | None:
        """None for a packet that is older than all the boots that are listed."""
        place = bisect_right(self.boots, number, key=itemgetter(0))
        return self.boots[place - 1][1] if place else None

    def disputed(self, other: "Lineage", numbers: Ranges) -> Ranges:
        """Those of the numbers from the first to which the two give different boots."""
        for start in sorted({start for start, _ in self.boots + other.boots}):
            mine, theirs = self.boot_of(start), other.boot_of(start)
            if mine != theirs and None not in (mine, theirs):
                return numbers - Ranges.between(0, start)
        return Ranges()
