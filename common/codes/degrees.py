"""Degree distributions: how many packets a row of an XOR code combines."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate


class Degrees:
    """A degree distribution. `chances[i]` is the chance of degree i + 1."""

    def __init__(self, weights: Sequence[float]) -> None:
        total = sum(weights)
        self.chances = [weight / total for weight in weights]
        self._bounds = list(accumulate(self.chances))[:-1]

    @property
    def mean(self) -> float:
        return sum(degree * chance for degree, chance in enumerate(self.chances, 1))

    def at(self, quantile: float) -> int:
        """Given a uniform number in [0, 1), this is a draw."""
        return bisect_right(self._bounds, quantile) + 1


@lru_cache(maxsize=64)
def ideal_soliton(source_count: int) -> Degrees:
    return Degrees([1 / source_count, *(1 / (d * (d - 1)) for d in range(2, source_count + 1))])


@lru_cache(maxsize=64)
def robust_soliton(source_count: int, c: float, delta: float) -> Degrees:
    """Luby's, as Aly, Kong and Soljanin (2008) give it in eq. 4 to 6."""
    ripple = c * math.sqrt(source_count) * math.log(source_count / delta)
    spike = max(1, min(source_count, round(source_count / ripple)))
    weights = list(ideal_soliton(source_count).chances)
    for degree in range(1, spike):
        weights[degree - 1] += ripple / (degree * source_count)
    weights[spike - 1] += max(0, ripple * math.log(ripple / delta) / source_count)
    return Degrees(weights)


@lru_cache(maxsize=64)
def constant_degree(epsilon: float) -> Degrees:
    """The LT code inside a Raptor code (Dimakis 2005, eq. 3.3). It does not depend on k."""
    largest = math.ceil(4 * (1 + epsilon) / epsilon)
    singles = epsilon / 2 + (epsilon / 2) ** 2
    return Degrees([singles, *(1 / (d * (d - 1)) for d in range(2, largest + 1)), 1 / largest])


@lru_cache(maxsize=64)
def growth_transitions(source_count: int, largest_degree: int) -> tuple[float, ...]:
    """K_1, K_2...: after K_j codewords, degree j + 1 helps a sink more (Kamra et al., eq. 7-8)."""
    transitions, codewords, recovered = [], 0.0, 0
    for degree in range(1, min(largest_degree, source_count)):
        until = (degree * source_count - 1) // (degree + 1)
        for known in range(recovered, until):
            useful = math.comb(known, degree - 1) * (source_count - known)
            codewords += math.comb(source_count, degree) / useful
        transitions.append(codewords)
        recovered = until
    return tuple(transitions)
