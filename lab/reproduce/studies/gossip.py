"""Geographic gossip and path averaging: Dimakis (2008), chapters 4 and 5."""

import math
from typing import get_args

from anyk.deploy.layout.design import Design
from anyk.lab.experiments.gossip import Landscape, measure_average
from anyk.lab.reproduce.estimates import cost, exponent, ratio
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series
from anyk.lab.reproduce.runs import Case, Result, Runs, case, column

_METHODS = "standard", "geographic", "path"
_ERROR = 1e-3
_ERRORS = [10 ** (-step / 4) for step in range(3, 13)]

_EDGES = (
    "The proof is for a torus. In a square, few routes pass the nodes near the edges, and the "
    "share that does falls as n grows."
)


def _averaging(method: str, count: int, kind: str = "linear", radius: float | None = None) -> Case:
    design = Design(random=count, radius=radius, scheme="dec")
    return case(measure_average, design, method=method, error=_ERROR, kind=kind)


def _sends_until(result: Result, error: float) -> int:
    curve = result["error_by_transmissions"]
    return max(1, min(int(sends) for sends, left in curve.items() if left <= error))


def error_curves(runs: Runs) -> Figure:
    count, seeds = runs.sized(160, 500), runs.choose_seeds(6, 10)
    kinds = get_args(Landscape)
    cases = {(m, kind): _averaging(m, count, kind) for m in reversed(_METHODS) for kind in kinds}
    found = runs.measure(cases)

    def curve(method: str, kind: str) -> Series:
        results = found[method, kind]
        return Series(
            method, {e: cost(_sends_until(r, e) for r in results) for e in _ERRORS}, "band"
        )

    plots = [
        Plot(
            f"{kind.title()} field",
            "Error",
            "Transmissions",
            [curve(m, kind) for m in _METHODS],
            "xy",
        )
        for kind in kinds
    ]
    claims = [
        Claim(
            f"On a {kind} field, geographic gossip costs less than standard gossip.",
            "Its transmissions over standard gossip's, until an error of 0.001",
            ratio(*(column(found[m, kind], "transmissions") for m in ("geographic", "standard"))),
            most=1,
        )
        for kind in kinds
    ]
    method = (
        f"{seeds} random meshes of {count} nodes, at radius √(2 ln n / n). The error is "
        "‖x − mean‖ / ‖x(0)‖. Every one-hop send counts, the audits included."
    )
    return Figure("Figures 4.2 to 4.4: cost by error", method, plots, claims)


def scaling(runs: Runs) -> Figure:
    counts, seeds = runs.sized((40, 80, 160), (250, 500, 1000, 2000)), runs.choose_seeds(6, 10)
    radii = {n: math.sqrt(4.5 * math.log(n) / n) for n in counts}
    cases = {(m, n): _averaging(m, n, radius=radii[n]) for n in counts for m in _METHODS}
    found = runs.measure(cases)
    sends = {m: [column(found[m, n], "transmissions") for n in counts] for m in _METHODS}
    series = [Series(m, dict(zip(counts, map(cost, sends[m]), strict=True))) for m in _METHODS]
    claims = [
        Claim(text, "Power of n that it grows with", exponent(counts, sends[m]), least, most, cause)
        for m, text, least, most, cause in (
            ("standard", "Standard gossip takes about n² / ln n messages.", 1.55, 2.05, ""),
            ("geographic", "Geographic gossip takes about n^1.5 / √(ln n).", 1.15, 1.65, ""),
            ("path", "Path averaging takes about n.", 0.75, 1.25, _EDGES),
        )
    ]
    claims.append(
        Claim(
            "Path averaging is much cheaper than geographic gossip.",
            f"Its transmissions over geographic gossip's, at n = {counts[-1]:,}",
            ratio(sends["path"][-1], sends["geographic"][-1]),
            most=0.75,
        )
    )
    method = (
        f"A linear field, until an error of 0.001, in {seeds} meshes of each size, at the thesis's "
        "radius of √(4.5 ln n / n)."
    )
    plots = [Plot("Scaling", "Nodes, n", "Transmissions", series, "xy")]
    return Figure("Figure 5.2: cost by size", method, plots, claims)
