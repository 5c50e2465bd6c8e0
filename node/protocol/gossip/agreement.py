"""The convergence test of gossip: the spread of the estimates over a set of nodes."""

from typing import Annotated

from msgspec import Meta, Struct

from anyk.common.encoding import Count
from anyk.common.wire.averages import Amount, Value
from anyk.node.protocol.gossip.mass import MOST_COLUMNS, Mass

# A mean cannot settle closer than this share of its size, because of rounding errors.
_ROUNDING = 1e-13


class Span(Struct, array_like=True, frozen=True, gc=False):
    """A closed interval: the minimum and maximum of a quantity."""

    low: Value
    high: Value

    @property
    def width(self) -> float:
        return self.high - self.low

    def merged(self, other: "Span | None") -> "Span":
        return Span(min(self.low, other.low), max(self.high, other.high)) if other else self


class ColumnSpans(Struct, array_like=True, frozen=True, gc=False):
    """For one averaged column, the ranges of the nodes' estimates and of the input values."""

    # The share of the nodes that have a value.
    share: Span
    # None where a node has heard of no value.
    mean: Span | None = None
    values: Span | None = None

    def merged(self, other: "ColumnSpans") -> "ColumnSpans":
        return ColumnSpans(
            self.share.merged(other.share),
            self.mean.merged(other.mean) if self.mean else other.mean,
            self.values.merged(other.values) if self.values else other.values,
        )

    def is_within(self, tolerance: float) -> bool:
        if self.mean is None or self.values is None:
            return True
        slack = tolerance * self.values.width + _ROUNDING * max(-self.values.low, self.values.high)
        return self.share.width <= tolerance * self.share.high and self.mean.width <= slack


class Agreement(Struct, array_like=True, frozen=True, gc=False):
    """A mergeable summary of a set of nodes: their count (`heads`) and their estimates' ranges."""

    heads: Amount
    # The most messages that one of them has sent.
    busiest: Count
    # Each node's ratio of token to node weight, which tends to 1 / n.
    token: Span
    columns: Annotated[tuple[ColumnSpans, ...], Meta(max_length=MOST_COLUMNS)]

    @classmethod
    def of(cls, estimate: Mass, messages_sent: int = 0) -> "Agreement":
        def share(amount: float) -> Span:
            value = min(amount / estimate.nodes, 1.0)
            return Span(value, value)

        columns = tuple(
            ColumnSpans(share(each.count), Span(each.mean, each.mean), Span(each.low, each.high))
            if each
            else ColumnSpans(share(0))
            for each in estimate.columns
        )
        return cls(1, messages_sent, share(estimate.token), columns)

    def merged(self, other: "Agreement") -> "Agreement":
        return Agreement(
            self.heads + other.heads,
            max(self.busiest, other.busiest),
            self.token.merged(other.token),
            tuple(map(ColumnSpans.merged, self.columns, other.columns)),
        )

    def is_within(self, tolerance: float) -> bool:
        return self.token.width <= tolerance * self.token.high and all(
            each.is_within(tolerance) for each in self.columns
        )

    def is_whole(self, tolerance: float) -> bool:
        """Whether gossip's n matches the node count. Lost or duplicated mass skews it."""
        slack = tolerance + _ROUNDING
        return (
            self.token.low * (1 - slack) <= 1 / (self.heads or 1) <= self.token.high * (1 + slack)
        )
