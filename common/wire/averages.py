"""What an operator can ask a mesh to average, and what comes back."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.encoding import Count, NodeId

GossipMethod = Literal["standard", "geographic", "path", "box"]
Separator = Literal["comma", "semicolon", "tab", "bar", "space", "blanks"]

# These keep the square of a weighted value finite. Larger values are left out, and counted.
LARGEST_VALUE, LARGEST_WEIGHT = 1e100, 1e30
PROJECTIONS, WEIGHTS = 16, 16_384
LONGEST_PATIENCE_S = 86_400.0

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Value = Annotated[float, Meta(ge=-1e140, le=1e140)]
Weight = Annotated[float, Meta(ge=-LARGEST_WEIGHT, le=LARGEST_WEIGHT)]
Text = Annotated[str, Meta(min_length=1, max_length=limits.TOPIC_BYTES)]


class Field(Struct, array_like=True, frozen=True):
    """Where a source finds its number: in its latest reading, of those under `topic`."""

    name: Text
    topic: Text | None = None
    separator: Separator | None = None
    # Each gives a weighted sum. A source that is not named has a weight of zero.
    projections: Annotated[list[dict[NodeId, Weight]], Meta(max_length=PROJECTIONS)] = []


class Question(Struct, array_like=True, frozen=True):
    """What to average, by which method, and how precisely."""

    # None asks for the size of the mesh.
    field: Field | None
    # By default "path" where there are positions, and "standard" elsewhere.
    method: GossipMethod | None = None
    # How far the nodes may still disagree, as a share of the range of the values.
    tolerance: Annotated[float, Meta(ge=1e-12, le=0.1)] = 1e-6
    patience_s: Annotated[float, Meta(gt=0, le=LONGEST_PATIENCE_S)] = 60.0


class Moments(Struct, array_like=True, frozen=True, gc=False):
    """The count, mean, variance and range of a weighted set of values.

    It holds the variance, since a sum of squares would lose that to rounding.
    """

    count: Amount
    mean: Value
    variance: Annotated[float, Meta(ge=0, le=1e290)]
    low: Value
    high: Value

    def scaled(self, factor: float) -> "Moments":
        return Moments(self.count * factor, self.mean, self.variance, self.low, self.high)

    def merged(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share, step = other.count / count if count else 0.5, other.mean - self.mean
        return Moments(
            count,
            self.mean + share * step,
            (1 - share) * (self.variance + share * step * step) + share * other.variance,
            min(self.low, other.low),
            max(self.high, other.high),
        )


class Averaged(Struct, array_like=True, tag=8):
    """The state of an average at the node that was asked for it."""

    is_final: bool
    # Every node in reach agrees within the tolerance, and no mass was lost with a dead node.
    has_converged: bool
    method: GossipMethod
    # More than one if it had to start afresh.
    runs: Count
    nodes: Amount
    # The value, then a 1 from each source, then the projections. None where no node has any.
    columns: list[Moments | None]
    # For each, how far apart the nodes' means are. None unless all were heard, and mass is whole.
    spreads: list[float] | None
