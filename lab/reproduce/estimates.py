"""Means with their 95% confidence intervals, over independent runs."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean, linear_regression, stdev
from typing import NamedTuple

_Z = 1.959964
# An interval clears a bound four times in five if the truth is this many errors further off.
_POWER = 0.8416
# An estimate that would take more runs than this is as good as on its bound.
_MOST_RUNS = 100_000
# Student's t, by degrees of freedom from 1.
_T = 12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228


class Estimate(NamedTuple):
    """A value with its 95% confidence interval."""

    value: float
    low: float
    high: float


def exact(value: float) -> Estimate:
    return Estimate(value, value, value)


def mean(runs: Iterable[float], least: float = -math.inf, most: float = math.inf) -> Estimate:
    """The mean with Student's t interval, clamped to `least` and `most`."""
    values = list(runs)
    middle, freedom = fmean(values), len(values) - 1
    if not freedom:
        return Estimate(middle, least, most)
    reach = _t(freedom) * stdev(values) / math.sqrt(len(values))
    return Estimate(middle, max(least, middle - reach), min(most, middle + reach))


def _t(freedom: int) -> float:
    # The series is within 0.2% from where the table ends.
    return _T[freedom - 1] if freedom <= len(_T) else _Z + 2.4 / freedom + 3 / freedom**2


def runs_to_clear(estimate: Estimate, runs: int, bounds: Iterable[float]) -> int | None:
    """How many new runs give an interval with no bound in it, four times in five.

    That takes the estimate and its spread for the truth. None if it lies on a bound, or has no
    spread to go by.
    """
    value, low, high = estimate
    inside = [bound for bound in bounds if low <= bound <= high]
    if value in inside or math.isinf(high - low) or runs < 2:
        return None
    # One run's standard deviation, over the distance to the bound. Intervals may be lopsided.
    reach = max(((high if each > value else low) - value) / (each - value) for each in inside)
    spread = reach * math.sqrt(runs) / _t(runs - 1)
    needed = max(runs + 1, math.ceil((spread * (_Z + _POWER)) ** 2))
    if value in (low, high) and high - low < 1:
        # All the trials agreed, so the interval is Wilson's, whose odds shrink as 1 / runs.
        needed = max(needed, math.ceil(reach * runs / (1 - (high - low))))
    if needed > _MOST_RUNS:
        return None
    while spread * (_t(needed - 1) + _POWER) > math.sqrt(needed):
        needed += 1
    return needed


def share(runs: Iterable[float]) -> Estimate:
    return mean(runs, 0, 1)


def chance(rates: Iterable[float], trials: int) -> Estimate:
    """Each rate is one mesh's, over `trials` queries.

    Queries of one mesh are correlated, so the meshes' spread sets the interval. Where they happen
    to agree, it is still no narrower than Wilson's for all the queries.
    """
    values = list(rates)
    rate, low, high = share(values)
    weight = _Z**2 / (trials * len(values))
    middle = (rate + weight / 2) / (1 + weight)
    reach = math.sqrt(weight * rate * (1 - rate) + weight**2 / 4) / (1 + weight)
    return Estimate(rate, max(0, min(low, middle - reach)), min(1, max(high, middle + reach)))


def cost(runs: Iterable[float]) -> Estimate:
    """The geometric mean, for positive quantities that vary by factors."""
    return Estimate(*map(math.exp, mean(map(math.log, runs))))


def ratio(above: Iterable[float], below: Iterable[float]) -> Estimate:
    """Runs are paired by their seeds."""
    return cost(one / other for one, other in zip(above, below, strict=True))


def difference(one: Estimate, other: Estimate) -> Estimate:
    """Of two independent estimates, by Newcombe's method."""
    gap = one.value - other.value
    return Estimate(
        gap,
        gap - math.hypot(one.value - one.low, other.high - other.value),
        gap + math.hypot(one.high - one.value, other.value - other.low),
    )


def exponent(sizes: Sequence[float], costs: Sequence[Sequence[float]]) -> Estimate:
    """The power of the size that a cost grows with. `costs` has each size's runs, by seed."""
    logs = list(map(math.log, sizes))
    curves = (list(map(math.log, curve)) for curve in zip(*costs, strict=True))
    return mean(linear_regression(logs, curve).slope for curve in curves)
