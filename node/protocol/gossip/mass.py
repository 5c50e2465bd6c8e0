"""What gossip moves about.

The thesis overwrites values with their average, which is right only if one exchange ends before
the next begins. Here a node hands its mass over and gets a share of the sum back. Nothing is ever
copied, so the total stays the same in any order of events, and every part tends to its proportions.
"""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common.wire.averages import PROJECTIONS, Amount, Moments

MOST_COLUMNS = 2 + PROJECTIONS


class Mass(Struct, array_like=True, frozen=True, gc=False):
    # Each node puts in one.
    nodes: Amount = 0.0
    # Only the node that was asked puts in one, so nodes / token tends to n.
    token: Amount = 0.0
    columns: Annotated[tuple[Moments | None, ...], Meta(max_length=MOST_COLUMNS)] = ()

    @classmethod
    def of(cls, values: Sequence[float | None], *, has_token: bool) -> "Mass":
        columns = tuple(None if x is None else Moments(1.0, x, 0.0, x, x) for x in values)
        return cls(1.0, float(has_token), columns)

    def scaled(self, factor: float) -> "Mass":
        columns = tuple([each and each.scaled(factor) for each in self.columns])
        return Mass(self.nodes * factor, self.token * factor, columns)

    def merged(self, other: "Mass") -> "Mass":
        if not (self.nodes and other.nodes):
            return self if self.nodes else other
        pairs = zip(self.columns, other.columns, strict=False)
        columns = tuple([a.merged(b) if a and b else a or b for a, b in pairs])
        return Mass(self.nodes + other.nodes, self.token + other.token, columns)


NO_MASS = Mass()
