"""LTCDS-II: LTCDS-I for nodes that know neither n nor k (Aly, Kong and Soljanin 2008, §4.2).

A node first only watches a generation's walkers. The mean time between two visits of one walker
gives n, and its ratio to the mean time between any two visits gives k. Departures from the paper:

- There are no global rounds, so n is measured on the walkers' step counters, and k on the node's
  own clock.
- The return time is n times the mean degree over the node's degree, and the paper takes it for n.
  A walker's mean of 1 / degree is 1 / the mean degree, so carrying that sum removes the bias.
- A node never takes k to be less than the number of sources that it has seen.
"""

from dataclasses import dataclass
from statistics import fmean

from pydantic import Field

from anyk.common import limits
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.schemes.ltcds1 import Ltcds1, LtcdsOptions
from anyk.node.protocol.spread.walks import Walker
from anyk.node.protocol.store.row_store import RowStore

_REMEMBERED_GENERATIONS = 256


class Ltcds2Options(LtcdsOptions):
    """The options of the `ltcds2` scheme: those of `ltcds1`, and those for estimating n and k."""

    # C3, which includes the steps that nodes spend on watching.
    walk: float = Field(default=15, gt=0, le=1000)
    # C2: a node watches until one walker has come this often.
    visits: int = Field(default=30, ge=2, le=10_000)
    corrects_bias: bool = True

    def steps(self, node_count: float) -> float:
        # Watching takes C2 · n steps, which in a small mesh is more than C3 · n ln n.
        return max(super().steps(node_count), 2.5 * self.visits * node_count)


@dataclass(frozen=True, slots=True)
class Estimate:
    """One node's estimates of n and k."""

    # By the paper's eq. 25, with the bias removed, and by eq. 26.
    biased_node_count: float
    node_count: float
    source_count: float


@dataclass(slots=True)
class _Visits:
    """One walker's first and last visit to this node, and its number of visits."""

    first: tuple[float, int, float]  # seconds, steps, weight
    last: tuple[float, int, float]
    count: int = 0


class WalkEstimator:
    """Estimates n and k from the times between the visits of one generation's walkers.

    Invariant: the estimate is made once, when some walker has visited often enough.
    """

    def __init__(self) -> None:
        self.estimate: Estimate | None = None
        self.sources: set[str] = set()
        self._visits: dict[int, _Visits] = {}

    def observe(self, walker: Walker, now: float, degree: int, enough: int) -> None:
        if len(self.sources) < limits.SOURCES:
            self.sources.add(walker.source)
        if self.estimate is None:
            mark = now, walker.steps, walker.weight
            visits = self._visits.setdefault(walker.walk, _Visits(mark, mark))
            forget_oldest(self._visits, limits.SOURCES)
            visits.last = mark
            visits.count += 1
            if visits.count >= enough:
                self.estimate, self._visits = self._conclude(degree), {}

    def _conclude(self, degree: int) -> Estimate:
        everyone = self._visits.values()
        returned = [each for each in everyone if each.count > 1]
        seconds, steps, weight = (
            fmean((each.last[axis] - each.first[axis]) / (each.count - 1) for each in returned)
            for axis in range(3)
        )
        span_s = max(each.last[0] for each in everyone) - min(each.first[0] for each in everyone)
        visits = sum(each.count for each in everyone)
        source_count = seconds * (visits - 1) / span_s if span_s else 1
        # A step adds 1 at most. A false weight would make every walk last for years.
        weight = min(weight, steps + 1)
        return Estimate(max(1, steps), max(1, weight * degree), source_count)


class Ltcds2(Ltcds1):
    """The `ltcds2` scheme: `ltcds1` with n and k estimated from the walks (Aly 2008, §4.2)."""

    Options = Ltcds2Options
    _options: Ltcds2Options

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self.estimators: dict[int, WalkEstimator] = {}
        self._latest: Estimate | None = None

    def walk_length(self, walker: Walker) -> float | None:
        estimator = self.estimators.get(walker.generation)
        if (estimate := (estimator and estimator.estimate) or self._latest) is None:
            return None
        options = self._options
        return options.steps(
            estimate.node_count if options.corrects_bias else estimate.biased_node_count
        )

    def source_count(self, walker: Walker) -> int | None:
        host = self.host
        if (estimator := self.estimators.get(walker.generation)) is None:
            estimator = self.estimators[walker.generation] = WalkEstimator()
            forget_oldest(self.estimators, _REMEMBERED_GENERATIONS)
        estimator.observe(walker, host.timers.now, len(host.links.up), self._options.visits)
        if estimator.estimate is None:
            return None
        self._latest, seen = estimator.estimate, len(estimator.sources)
        # An estimate far above the count comes from walkers that were held up.
        return min(max(round(estimator.estimate.source_count), seen), 2 * seen)
