"""LT codes by random walks: Aly, Kong and Soljanin (2008), figures 2 to 11."""

import math
from collections.abc import Sequence
from statistics import pstdev
from typing import Any, NamedTuple

from anyk.deploy.layout.design import Design
from anyk.lab.experiments.ltcds import central_success, measure_ltcds
from anyk.lab.reproduce.estimates import Estimate, chance, difference, mean, ratio, share
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series, formula
from anyk.lab.reproduce.runs import Case, Result, Runs, case, column
from anyk.node.protocol.schemes.ltcds1 import LtcdsOptions

Size = tuple[int, int]  # n and k

_RATIOS = 1.1, 1.4, 1.7, 2.0, 2.5
# The paper's radios reach 1. Small meshes lie in a square of side 5, the others at this density.
_SMALL_RADIUS, _DENSITY = 1 / 5, 40 / 9
_SEEDS = 6, 20
_ETA, _SUCCESS = "Nodes asked over k, η", "Chance of recovering all"
# How far two chances may differ and still be "almost the same".
_ALIKE = 0.1
_DEPARTURES = (
    "Unlike the paper's, our walks have at least 2.5 C₂ n steps, so that watching leaves steps to "
    "code with: C₃ is in effect no less than 2.5 C₂ / ln n. Our nodes also remove the bias from "
    "their estimate of n, and keep that of k from 1 to 2 times the sources that they have seen."
)
_NOT_THE_SOLITON = (
    "It decodes more often. By the paper's eq. 13, about a sixth of the rows have degree 1 however "
    "large k is, where the ideal soliton has 1/k, so peeling stalls less."
)


class Comparison(NamedTuple):
    """A figure that sets LTCDS-II against LTCDS-I, with its constants C₁ and C₃."""

    number: int
    is_small: bool
    first_walk: int
    walk: int

    def sizes(self, runs: Runs) -> list[Size]:
        medium = _medium_sizes(runs)
        return _small_sizes(runs)[::2] if self.is_small else runs.sized(medium[:1], medium)

    def second_case(self, runs: Runs, size: Size) -> Case:
        return _case(runs, size, is_small=self.is_small, scheme="ltcds2", walk=self.walk, visits=50)


SMALL, MEDIUM = Comparison(7, True, 5, 10), Comparison(8, False, 3, 20)


def _small_sizes(runs: Runs) -> list[Size]:
    return runs.sized([(100, 10), (100, 20)], [(100, 10), (100, 20), (200, 20), (200, 40)])


def _medium_sizes(runs: Runs) -> list[Size]:
    return runs.sized([(150, 15), (250, 25)], [(500, 50), (1000, 100)])


def _trials(runs: Runs) -> int:
    """Meshes differ by more than this many queries' noise, so time is better spent on seeds."""
    return runs.sized(40, 100)


def _method(runs: Runs, constants: str) -> str:
    queries = f"{_trials(runs)} queries for each point"
    return f"{constants}; {len(runs.seeds)} meshes, with {queries}, peeled."


def _case(
    runs: Runs,
    size: Size,
    *,
    is_small: bool = False,
    ratios: Sequence[float] = _RATIOS,
    scheme: str = "ltcds1",
    **options: Any,
) -> Case:
    n, k = size
    radius = _SMALL_RADIUS if is_small else math.sqrt(_DENSITY / n)
    design = Design(random=n, radius=radius, source_count=k, scheme=scheme, options=options)
    return case(measure_ltcds, design, trials=_trials(runs), ratios=ratios, decoders=["peeling"])


def _success(results: list[Result], eta: float) -> Estimate:
    return chance(column(results, "success_by_peeling", f"{eta:g}"), results[0]["trials"])


def _curve(label: str, results: list[Result]) -> Series:
    return Series(label, {eta: _success(results, eta) for eta in _RATIOS})


def degrees(runs: Runs) -> Figure:
    runs.choose_seeds(*_SEEDS)
    size, kinds = (runs.sized(120, 400), 40), ("ideal", "robust")
    cases = {kind: _case(runs, size, ratios=(), soliton=kind) for kind in kinds}
    plots, claims = [], []
    for kind, results in runs.measure(cases).items():
        expected = {
            int(degree): rows / size[0]
            for degree, rows in results[0]["rows_by_eq_13"].items()
            if degree.isdigit()
        }
        shares = {
            degree: [rows / size[0] for rows in column(results, "rows_by_degree", str(degree))]
            for degree in expected
        }
        drawn = LtcdsOptions.model_validate({"soliton": kind}).degrees(size[1]).chances
        series = [
            Series("Measured", {d: share(each) for d, each in shares.items()}, "apart"),
            formula("Eq. 13", dict(expected.items())),
            formula("As drawn", {d: drawn[d - 1] for d in expected if d}),
        ]
        plots.append(Plot(f"{kind.title()} soliton", "Degree", "Share of the rows", series))
        claims += [
            Claim(
                f"With the {kind} soliton, the rows' degrees follow eq. 13.",
                f"Share of the rows with degree {degree}, less the equation's",
                mean(each - expected[degree] for each in shares[degree]),
                -_ALIKE / 2,
                _ALIKE / 2,
            )
            # Where the equation differs most from what is drawn.
            for degree in (1, 2)
        ]
    method = f"ltcds1 with n = {size[0]} and k = 40, in {len(runs.seeds)} meshes."
    return Figure("Figure 2: degrees", method, plots, claims)


def small_meshes(runs: Runs) -> Figure:
    runs.choose_seeds(*_SEEDS)
    cases = {size: _case(runs, size, is_small=True, walk=5) for size in _small_sizes(runs)}
    found = runs.measure(cases)
    curves = [_curve(_named(size), results) for size, results in found.items()]
    claims = [
        Claim(
            "Above η = 2, decoding succeeds about 99% of the time.",
            f"Chance at η = 2.5, with {_named(size)}",
            _success(results, 2.5),
            least=0.95,
        )
        for size, results in found.items()
    ]
    plots = [Plot("LTCDS-I", _ETA, _SUCCESS, curves)]
    return Figure("Figure 3: small meshes", _method(runs, "C₁ = 5"), plots, claims)


def medium_meshes(runs: Runs) -> Figure:
    runs.choose_seeds(*_SEEDS)
    sizes = [_small_sizes(runs)[0], *_medium_sizes(runs)]
    found = runs.measure({size: _case(runs, size, walk=3) for size in sizes})
    curves = [_curve(_named(size), results) for size, results in found.items()]

    def gain(eta: float) -> tuple[str, Estimate]:
        large, small = (_success(found[sizes[at]], eta) for at in (-1, 0))
        quantity = f"Chance at n = {sizes[-1][0]:,} less that at n = {sizes[0][0]}, at η = {eta}"
        return quantity, difference(large, small)

    claims = [
        Claim("From η = 1.5 up, larger meshes decode more often.", *gain(1.7), least=0),
        Claim("Below η = 1.5, larger meshes decode less often.", *gain(1.1), most=0),
    ]
    plots, method = [Plot("LTCDS-I", _ETA, _SUCCESS, curves)], _method(runs, "C₁ = 3")
    return Figure("Figure 4: medium meshes", method, plots, claims)


def by_size(runs: Runs) -> Figure:
    runs.choose_seeds(6, 5)
    counts, etas = runs.sized((100, 150, 250), (500, 1000, 2000, 5000)), (1.4, 1.7)
    found = runs.measure({n: _case(runs, (n, n // 10), walk=3) for n in counts})
    cases = {
        (n, eta): case(
            central_success, None, k=n // 10, rows=round(eta * (n // 10)), trials=_trials(runs)
        )
        for n in counts
        for eta in etas
    }
    central = {key: chance(each, _trials(runs)) for key, each in runs.measure(cases).items()}
    series, claims = [], []
    for eta in etas:
        ours = Series(f"LTCDS-I, η = {eta}", {n: _success(found[n], eta) for n in counts})
        series += [ours, Series(f"LT code, η = {eta}", {n: central[n, eta] for n in counts})]
        claims.append(
            Claim(
                "As n grows, LTCDS-I comes to decode as often as a true LT code.",
                f"Its chance less the LT code's, at n = {counts[-1]:,} and η = {eta}",
                difference(ours.points[counts[-1]], central[counts[-1], eta]),
                -_ALIKE,
                _ALIKE,
                cause=_NOT_THE_SOLITON,
            )
        )
    method = _method(runs, "k = n/10 and C₁ = 3")
    plots = [Plot("Against a central encoder", "Nodes, n", _SUCCESS, series)]
    return Figure("Figure 5: growing meshes", method, plots, claims)


def by_walk(runs: Runs) -> Figure:
    runs.choose_seeds(12, 40)
    walks = 0.25, 0.5, 1, 2, 3, 5
    setups = runs.sized({(100, 10): 1.8}, {(500, 50): 1.8, (1000, 100): 1.6})
    series, claims = [], []
    for size, eta in setups.items():
        cases = {walk: _case(runs, size, ratios=[eta], walk=walk) for walk in walks}
        found = runs.measure(cases)
        points = {walk: _success(found[walk], eta) for walk in walks}
        series.append(Series(f"{_named(size)}, η = {eta}", points))
        quantity = f"Chance at C₁ = 5 less that at 3, with {_named(size)}"
        gain = difference(points[5], points[3])
        claims.append(Claim("From C₁ = 3, longer walks do not help.", quantity, gain, most=_ALIKE))
    method = _method(runs, "The ideal soliton")
    plots = [Plot("LTCDS-I", "Steps of a walk over n ln n, C₁", _SUCCESS, series)]
    return Figure("Figure 6: the length of the walks", method, plots, claims)


def second_version(comparison: Comparison, runs: Runs) -> Figure:
    runs.choose_seeds(*_SEEDS)
    (number, is_small, first_walk, walk), sizes = comparison, comparison.sizes(runs)
    cases = {}
    for size in sizes:
        cases["I", size] = _case(runs, size, is_small=is_small, walk=first_walk)
        cases["II", size] = comparison.second_case(runs, size)
    found = runs.measure(cases)
    curves = [_curve(f"LTCDS-{v}, {_named(size)}", each) for (v, size), each in found.items()]
    claims = [
        Claim(
            "At large η, LTCDS-II decodes about as often as LTCDS-I.",
            f"Its chance less LTCDS-I's, at η = 2.5 with {_named(size)}",
            difference(*(_success(found[version, size], 2.5) for version in ("II", "I"))),
            -_ALIKE,
            _ALIKE,
        )
        for size in sizes
    ]
    return Figure(
        f"Figure {number}: LTCDS-II in {'small' if is_small else 'medium'} meshes",
        f"{_method(runs, f'C₁ = {first_walk}, C₂ = 50 and C₃ = {walk}')} {_DEPARTURES}",
        [Plot("Knowing n and k, or estimating them", _ETA, _SUCCESS, curves)],
        claims,
    )


def by_visits(runs: Runs) -> Figure:
    runs.choose_seeds(12, 40)
    size, eta = runs.sized((60, 6), (500, 50)), 1.8
    counts = runs.sized((2, 5, 15, 30, 50), (2, 5, 10, 20, 30, 40, 50))
    cases = {
        visits: _case(runs, size, ratios=[eta], scheme="ltcds2", walk=15, visits=visits)
        for visits in counts
    }
    found = runs.measure(cases)
    points = {float(visits): _success(found[visits], eta) for visits in counts}
    claims = [
        Claim(
            "With a small C₂, the estimates are bad and decoding is very poor.",
            "Chance at C₂ = 2 less that at 50",
            difference(points[2], points[50]),
            most=-2 * _ALIKE,
        ),
        Claim(
            "From C₂ = 30, watching longer does not help.",
            "Chance at C₂ = 50 less that at 30",
            difference(points[50], points[30]),
            most=_ALIKE,
        ),
    ]
    method = f"{_method(runs, 'C₃ = 15')} {_DEPARTURES}"
    series = [Series(f"{_named(size)}, η = {eta}", points)]
    plots = [Plot("LTCDS-II", "Visits watched, C₂", _SUCCESS, series)]
    return Figure("Figure 11: how long nodes watch", method, plots, claims)


def estimates(comparison: Comparison, runs: Runs) -> Figure:
    """In the comparison's largest mesh."""
    runs.choose_seeds(*_SEEDS)
    n, k = size = comparison.sizes(runs)[-1]
    results = runs.measure({"": comparison.second_case(runs, size)})[""]
    values = {
        name: column(results, "estimates_by_node", name) for name in ("n_by_the_paper", "n", "k")
    }

    def histogram(label: str, name: str, truth: int) -> Series:
        width = truth / 10
        bins = [[round(value / width) for value in each] for each in values[name]]
        points = {
            at * width: share(each.count(at) / len(each) for each in bins) for at in range(26)
        }
        return Series(label, points, "band")

    def spreads(name: str, truth: int) -> list[float]:
        return [pstdev(each) / truth for each in values[name]]

    of_n = [histogram("As the paper", "n_by_the_paper", n), histogram("Bias removed", "n", n)]
    return Figure(
        f"Figure {comparison.number + 2}: the nodes' estimates, with {_named(size)}",
        f"The runs of figure {comparison.number}, in bins a tenth of the true value wide.",
        [
            Plot(f"Of n = {n:,}", "Estimate", "Share of the nodes", of_n),
            Plot(f"Of k = {k}", "Estimate", "Share of the nodes", [histogram("ltcds2", "k", k)]),
        ],
        [
            Claim(
                "The estimates of k lie closer together than those of n.",
                "Relative spread of k, over that of the paper's n",
                ratio(spreads("k", k), spreads("n_by_the_paper", n)),
                most=1,
            )
        ],
    )


def _named(size: Size) -> str:
    return f"n = {size[0]:,}, k = {size[1]}"
