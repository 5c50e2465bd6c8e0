"""The output of a study: plots as data, and the papers' claims with our measurements."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from anyk.lab.reproduce.estimates import Estimate, exact


class Verdict(StrEnum):
    """Whether a confidence interval lies inside a claimed range, outside it, or across its edge."""

    AGREES = "agrees"
    DISAGREES = "disagrees"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Series:
    """One labelled set of points in a plot."""

    label: str
    points: Mapping[float, Estimate]
    # Points with error bars, joined or not; a curve with a band; or a formula's dashed line.
    style: Literal["joined", "apart", "band", "formula"] = "joined"


def formula(label: str, values: Mapping[float, float]) -> Series:
    return Series(label, {x: exact(y) for x, y in values.items()}, "formula")


@dataclass(frozen=True)
class Plot:
    """One pair of axes and its series."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_axes: Literal["", "x", "y", "xy"] = ""


@dataclass(frozen=True)
class Claim:
    """A paper's statement, taken to mean that a quantity lies from `least` to `most`."""

    statement: str
    quantity: str
    measured: Estimate
    least: float = -math.inf
    most: float = math.inf
    # Why it disagrees, where that has been shown.
    cause: str = ""

    @property
    def verdict(self) -> Verdict:
        _, low, high = self.measured
        if self.least <= low and high <= self.most:
            return Verdict.AGREES
        return Verdict.DISAGREES if high < self.least or low > self.most else Verdict.UNDECIDED


@dataclass(frozen=True)
class Figure:
    """One section of the report: its plots, its method and the claims that it tests."""

    title: str
    method: str
    plots: Sequence[Plot]
    claims: Sequence[Claim]
