"""Exponential back-off."""

import math
from collections.abc import Iterator


def next_wait(wait_s: float, longest_s: float = math.inf, factor: float = 2) -> float:
    return min(factor * wait_s, longest_s)


def waits(first_s: float, longest_s: float = math.inf, factor: float = 2) -> Iterator[float]:
    """An endless series of waits, each `factor` times the last, up to `longest_s`."""
    while True:
        yield first_s
        first_s = next_wait(first_s, longest_s, factor)
