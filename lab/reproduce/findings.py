"""A measured figure with what it cost, and its claims in the words that every report uses."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from anyk.lab.reproduce.estimates import runs_to_clear
from anyk.lab.reproduce.figures import Claim, Figure, Verdict
from anyk.lab.reproduce.runs import Runs
from anyk.lab.reproduce.studies.registry import FIGURES


class Effort(NamedTuple):
    """A number of seeds, and the CPU time that the figure would take with them."""

    seeds: int
    cpu_s: float


@dataclass(frozen=True)
class Finding:
    """A figure, with the seeds and the CPU time of its runs. A model's figure has neither."""

    name: str
    figure: Figure
    is_quick: bool
    seeds: range
    cpu_s: float

    def command(self, seeds: range | None = None) -> str:
        seeds = seeds or self.seeds
        chosen = f" --seeds {seeds[0]}..{seeds[-1]}" if seeds else ""
        return f"anyk reproduce {self.name}{' --quick' * self.is_quick}{chosen} --out figures"

    def cause(self, claim: Claim) -> str:
        return claim.cause if claim.verdict is Verdict.DISAGREES else ""

    def effort_to_decide(self, claim: Claim) -> Effort | None:
        """None if it is decided, or if these runs give nothing to go by."""
        if claim.verdict is not Verdict.UNDECIDED:
            return None
        seeds = runs_to_clear(claim.measured, len(self.seeds), (claim.least, claim.most))
        return Effort(seeds, self.cpu_s * seeds / len(self.seeds)) if seeds else None

    def remark(self, claim: Claim) -> str:
        """The cause of a disagreement, or what would decide the claim."""
        if claim.verdict is not Verdict.UNDECIDED:
            is_open = claim.verdict is Verdict.DISAGREES and not claim.cause
            return "The cause is not known." if is_open else self.cause(claim)
        if not (effort := self.effort_to_decide(claim)):
            return "These runs do not show how many seeds would decide it."
        # These seeds chose the number, so they must have no part in the verdict.
        fresh = range(self.seeds.stop, self.seeds.stop + effort.seeds)
        return (
            f"About {effort.seeds:,} new seeds would decide it, in {cpu_time(effort.cpu_s)} of "
            f"CPU time: `{self.command(fresh)}`"
        )


def find(name: str, runs: Runs) -> Finding:
    figure = FIGURES[name](runs)
    return Finding(name, figure, runs.is_quick, runs.seeds, math.fsum(runs.cpu_s.values()))


def claimed_range(claim: Claim) -> str:
    least, most = _number(claim.least), _number(claim.most)
    if math.isinf(claim.least) or math.isinf(claim.most):
        return f"≤ {most}" if math.isinf(claim.least) else f"≥ {least}"
    return f"{least} to {most}"


def measurement(claim: Claim) -> str:
    value, low, high = map(_number, claim.measured)
    return value if claim.measured.low == claim.measured.high else f"{value} ({low} to {high})"


def cpu_time(seconds: float) -> str:
    for unit, length_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.0f} {unit}"
    return f"{math.ceil(seconds)} s"


def _number(value: float) -> str:
    return f"{round(value, 9):.3g}".replace("-", "\u2212")
