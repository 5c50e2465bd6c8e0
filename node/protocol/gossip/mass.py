"""The quantity that gossip averages, held as weighted sums in the manner of push-sum.

The thesis (Dimakis 2008, ch. 4) overwrites values with their average, which is right only if one
exchange ends before the next begins. Here a node hands its mass over and gets a share of the sum
back. Nothing is copied, so the total is conserved in any order of events, and the ratios within
each node's mass converge to those of the total.
"""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common.wire.averages import PROJECTIONS, Amount, Moments

MOST_COLUMNS = 2 + PROJECTIONS


class Mass(Struct, array_like=True, frozen=True, gc=False):
    """An immutable share of a run's total: a node weight, a token weight and moments per column."""

    # Each node contributes 1.
    nodes: Amount = 0.0
    # Only the node that was asked contributes 1, so nodes / token tends to n.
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
