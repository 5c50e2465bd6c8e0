"""What each way of keeping data costs, by the model of Dimakis (2008, §3.4.2).

Nodes are up independently of one another, and whatever a node that fails for good held is rebuilt.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from anyk.common.codes.regenerating.code import MOST_HOLDERS, MOST_SETS, count_sets, threshold
from anyk.common.errors import InputError
from anyk.lab.faults.traces import Changes

DAY_S = 86_400.0
STRATEGIES = "replication", "ideal", "hybrid", "msr", "mbr"
# More than this many holders make no figure better, and the search slow.
_MOST_SEARCHED = 2000


@dataclass(frozen=True)
class Churn:
    """The model's two inputs: node availability and the rate of permanent failure."""

    # The share of the time that a node is up, while it has not failed for good.
    availability: float
    # The share of the nodes that fail for good in a day.
    failures_per_day: float


# Table 3.1.
PRESETS = {
    "planetlab": Churn(0.97, 0.017),
    "microsoft": Churn(0.91, 0.038),
    "skype": Churn(0.65, 0.12),
    "gnutella": Churn(0.38, 0.30),
}


@dataclass(frozen=True)
class Option:
    """One strategy's costs. Storage is a multiple of the data, and traffic a multiple per day."""

    strategy: str
    n: int
    k: int
    d: int | None
    storage: float
    traffic: float
    unavailability: float


def estimate_churn(hosts: list[Changes], timeout_s: float) -> Churn:
    """§3.4.3: a host is a member from when it comes up until it has been down for the timeout."""
    end = max((changes[-1] for changes in hosts if changes), default=0.0)
    up_s = member_s = 0.0
    failures = 0
    for changes in hosts:
        ups, downs = changes[::2], changes[1::2]
        for up, down, back in zip(ups, downs, [*ups[1:], end], strict=False):
            up_s += down - up
            member_s += down - up + min(back - down, timeout_s)
            failures += back - down > timeout_s
    if not up_s:
        raise InputError("no host in the trace is ever up")
    return Churn(up_s / member_s, failures / (member_s / DAY_S))


def unavailability(n: int, k: int, availability: float) -> float:
    """The chance that fewer than k of n nodes are up."""
    if availability == 1:
        return 0.0
    log_up, log_down, log_all = (
        math.log(availability),
        math.log1p(-availability),
        math.lgamma(n + 1),
    )
    return math.fsum(
        math.exp(
            log_all
            - math.lgamma(up + 1)
            - math.lgamma(n - up + 1)
            + up * log_up
            + (n - up) * log_down
        )
        for up in range(k)
    )


def evaluate(strategy: str, n: int, k: int, churn: Churn, d: int | None = None) -> Option:
    """A hybrid has a whole copy beside its n fragments. By default all other holders help."""
    k = 1 if strategy == "replication" else k
    missing = unavailability(n, k, churn.availability)
    stored = downloaded = n / k
    if strategy == "hybrid":
        stored = downloaded = n / k + 1
        missing *= 1 - churn.availability
    elif strategy in ("msr", "mbr"):
        d = d or n - 1
        share = Fraction(d, k * (d - k + 1))
        if strategy == "mbr":
            share = Fraction(2 * d, k * (2 * d - k + 1))
        stored, downloaded = float(n * (threshold(k, d, share) or 0)), float(n * share)
    return Option(strategy, n, k, d, stored, downloaded * churn.failures_per_day, missing)


def compare(node_count: int, k: int, churn: Churn, target: float, *, nearest: bool) -> list[Option]:
    """Each strategy with the fewest holders that meet the target, or else with the most.

    With `nearest`, the number that comes closest to it from either side, as the thesis compares.
    """
    options = []
    for strategy in STRATEGIES:
        earlier = None
        for option in growing(strategy, node_count, k, churn):
            if option.unavailability <= target:
                overshoot = target / option.unavailability if option.unavailability else math.inf
                if not (nearest and earlier and earlier.unavailability / target < overshoot):
                    earlier = option
                break
            earlier = option
        options += [earlier] if earlier else []
    return options


def recommend_file_code(node_count: int, churn: Churn, target: float) -> Option | None:
    """Among the codes that `anyk put` takes: the least traffic, and then the least storage."""
    options = [
        # With as many helpers as are usually up, since falling back to fewer is dear.
        evaluate(strategy, n, k, churn, max(k, math.floor((n - 1) * churn.availability)))
        for n in range(2, min(node_count, MOST_HOLDERS) + 1)
        for k in range(1, n)
        for strategy in ("msr", "mbr")
        if count_sets(n, k) <= MOST_SETS
    ]
    good = (each for each in options if each.unavailability <= target)
    return min(good, key=lambda each: (round(each.traffic, 9), each.storage), default=None)


def recommend_any(node_count: int, source_count: int, churn: Churn, target: float) -> int | None:
    """The fewest rows a node that leave M nodes up often enough, and the least M that has them."""
    counts = range(1, node_count + 1)
    most = bisect_right(
        counts, target, key=lambda m: unavailability(node_count, m, churn.availability)
    )
    return math.ceil(source_count / math.ceil(source_count / most)) if most else None


def growing(strategy: str, node_count: int, k: int, churn: Churn) -> Iterator[Option]:
    """The strategy's options, by increasing number of holders."""
    least = {"replication": 1, "ideal": k, "hybrid": k}.get(strategy, k + 1)
    most = min(node_count - (strategy == "hybrid"), k + _MOST_SEARCHED)
    return (evaluate(strategy, n, k, churn) for n in range(least, most + 1))
