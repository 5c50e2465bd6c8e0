"""LT codes by random walks: Aly, Kong and Soljanin (2008), figures 2 to 11."""

import math
from collections.abc import Iterator, Sequence
from random import Random
from statistics import fmean, pstdev
from typing import Any

from anyk.common.codes.degrees import ideal_soliton
from anyk.deploy.layout.design import Design
from anyk.lab.experiments.common import CentralEncoder
from anyk.lab.experiments.ltcds import measure_ltcds
from anyk.lab.reproduce.estimates import Estimate, chance, difference, mean, ratio, share
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series, formula
from anyk.lab.reproduce.runs import Case, Result, Runs, case, column
from anyk.node.protocol.schemes.ltcds1 import LtcdsOptions

Size = tuple[int, int]  # n and k

_RATIOS = 1.1, 1.4, 1.7, 2.0, 2.5
# The paper's radios reach 1. Small meshes lie in a square of side 5, the others at this density.
_SMALL_RADIUS, _DENSITY = 1 / 5, 40 / 9
_ETA, _SUCCESS = "Nodes asked over k, η", "Chance of recovering all"
# How far two chances may differ and still be "almost the same".
_ALIKE = 0.1
_DEPARTURES = (
    "Unlike the paper's, our walks have at least 2.5 C₂ n steps, so that watching leaves steps to "
    "code with: C₃ is in effect no less than 2.5 C₂ / ln n. Our nodes also remove the bias from "
    "their estimate of n, and keep that of k from 1 to 2 times the sources that they have seen."
)


def ltcds(runs: Runs) -> Iterator[Figure]:
    study = _Study(runs)
    yield study.degrees()
    yield study.small_meshes()
    yield study.medium_meshes()
    yield study.by_size()
    yield study.by_walk()
    small, medium = study.small[::2], study.medium[:1] if runs.is_quick else study.medium
    yield from study.second_version(7, small, walk=10, first_walk=5, is_small=True)
    yield from study.second_version(8, medium, walk=20, first_walk=3, is_small=False)
    yield study.by_visits()


def central_success(*, seed: int, k: int, rows: int, trials: int) -> float:
    """How often that many codewords of a true LT code peel completely."""
    rng = Random(f"central {seed}")
    encoder, degrees = CentralEncoder(k, rng), ideal_soliton(k)
    codes = (encoder.code(degrees, rows) for _ in range(trials))
    return fmean(encoder.count_decoded(code, "peeling") == k for code in codes)


class _Study:
    def __init__(self, runs: Runs) -> None:
        self.runs = runs
        self.seeds, self.trials = runs.sized((6, 40), (20, 500))
        self.small = runs.sized(
            [(100, 10), (100, 20)], [(100, 10), (100, 20), (200, 20), (200, 40)]
        )
        self.medium = runs.sized([(150, 15), (250, 25)], [(500, 50), (1000, 100)])

    def method(self, constants: str, seeds: int | None = None) -> str:
        runs = f"{seeds or self.seeds} meshes, with {self.trials} queries for each point, peeled"
        return f"{constants}; {runs}."

    def case(
        self,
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
        return case(measure_ltcds, design, trials=self.trials, ratios=ratios, decoders=["peeling"])

    def success(self, results: list[Result], eta: float) -> Estimate:
        return chance(column(results, "success_by_peeling", f"{eta:g}"), self.trials)

    def curve(self, label: str, results: list[Result]) -> Series:
        return Series(label, {eta: self.success(results, eta) for eta in _RATIOS})

    def degrees(self) -> Figure:
        size, kinds = (self.runs.sized(120, 400), 40), ("ideal", "robust")
        cases = {kind: self.case(size, ratios=(), soliton=kind) for kind in kinds}
        plots, claims = [], []
        for kind, results in self.runs.measure(cases, self.seeds).items():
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
        method = f"ltcds1 with n = {size[0]} and k = 40, in {self.seeds} meshes."
        return Figure("ltcds-02", "Figure 2: degrees", method, plots, claims)

    def small_meshes(self) -> Figure:
        cases = {size: self.case(size, is_small=True, walk=5) for size in self.small}
        found = self.runs.measure(cases, self.seeds)
        curves = [self.curve(_named(size), results) for size, results in found.items()]
        claims = [
            Claim(
                "Above η = 2, decoding succeeds about 99% of the time.",
                f"Chance at η = 2.5, with {_named(size)}",
                self.success(results, 2.5),
                least=0.95,
            )
            for size, results in found.items()
        ]
        plots = [Plot("LTCDS-I", _ETA, _SUCCESS, curves)]
        return Figure("ltcds-03", "Figure 3: small meshes", self.method("C₁ = 5"), plots, claims)

    def medium_meshes(self) -> Figure:
        sizes = [self.small[0], *self.medium]
        found = self.runs.measure({size: self.case(size, walk=3) for size in sizes}, self.seeds)
        curves = [self.curve(_named(size), results) for size, results in found.items()]

        def gain(eta: float) -> tuple[str, Estimate]:
            large, small = (self.success(found[sizes[at]], eta) for at in (-1, 0))
            quantity = (
                f"Chance at n = {sizes[-1][0]:,} less that at n = {sizes[0][0]}, at η = {eta}"
            )
            return quantity, difference(large, small)

        claims = [
            Claim("From η = 1.5 up, larger meshes decode more often.", *gain(1.7), least=0),
            Claim("Below η = 1.5, larger meshes decode less often.", *gain(1.1), most=0),
        ]
        plots, method = [Plot("LTCDS-I", _ETA, _SUCCESS, curves)], self.method("C₁ = 3")
        return Figure("ltcds-04", "Figure 4: medium meshes", method, plots, claims)

    def by_size(self) -> Figure:
        counts, etas = self.runs.sized((100, 150, 250), (500, 1000, 2000, 5000)), (1.4, 1.7)
        seeds = self.runs.sized(self.seeds, 5)
        found = self.runs.measure({n: self.case((n, n // 10), walk=3) for n in counts}, seeds)
        cases = {
            (n, eta): case(
                central_success, None, k=n // 10, rows=round(eta * (n // 10)), trials=self.trials
            )
            for n in counts
            for eta in etas
        }
        central = {
            key: chance(each, self.trials) for key, each in self.runs.measure(cases, seeds).items()
        }
        series, claims = [], []
        for eta in etas:
            ours = Series(f"LTCDS-I, η = {eta}", {n: self.success(found[n], eta) for n in counts})
            series += [ours, Series(f"LT code, η = {eta}", {n: central[n, eta] for n in counts})]
            claims.append(
                Claim(
                    "As n grows, LTCDS-I comes to decode as often as a true LT code.",
                    f"Its chance less the LT code's, at n = {counts[-1]:,} and η = {eta}",
                    difference(ours.points[counts[-1]], central[counts[-1], eta]),
                    -_ALIKE,
                    _ALIKE,
                )
            )
        method = self.method("k = n/10 and C₁ = 3", seeds)
        plots = [Plot("Against a central encoder", "Nodes, n", _SUCCESS, series)]
        return Figure("ltcds-05", "Figure 5: growing meshes", method, plots, claims)

    def by_walk(self) -> Figure:
        walks = 0.25, 0.5, 1, 2, 3, 5
        setups = self.runs.sized({(100, 10): 1.8}, {(500, 50): 1.8, (1000, 100): 1.6})
        series, claims = [], []
        for size, eta in setups.items():
            cases = {walk: self.case(size, ratios=[eta], walk=walk) for walk in walks}
            found = self.runs.measure(cases, 2 * self.seeds)
            points = {walk: self.success(found[walk], eta) for walk in walks}
            series.append(Series(f"{_named(size)}, η = {eta}", points))
            quantity = f"Chance at C₁ = 5 less that at 3, with {_named(size)}"
            gain = difference(points[5], points[3])
            claims.append(
                Claim("From C₁ = 3, longer walks do not help.", quantity, gain, most=_ALIKE)
            )
        method = self.method("The ideal soliton", 2 * self.seeds)
        plots = [Plot("LTCDS-I", "Steps of a walk over n ln n, C₁", _SUCCESS, series)]
        return Figure("ltcds-06", "Figure 6: the length of the walks", method, plots, claims)

    def second_version(
        self, number: int, sizes: Sequence[Size], *, walk: int, first_walk: int, is_small: bool
    ) -> Iterator[Figure]:
        """Figure `number` on LTCDS-II, then figure `number + 2` on its largest mesh's estimates."""
        cases = {}
        for size in sizes:
            cases["I", size] = self.case(size, is_small=is_small, walk=first_walk)
            cases["II", size] = self.case(
                size, is_small=is_small, scheme="ltcds2", walk=walk, visits=50
            )
        found = self.runs.measure(cases, self.seeds)
        curves = [
            self.curve(f"LTCDS-{v}, {_named(size)}", each) for (v, size), each in found.items()
        ]
        claims = [
            Claim(
                "At large η, LTCDS-II decodes about as often as LTCDS-I.",
                f"Its chance less LTCDS-I's, at η = 2.5 with {_named(size)}",
                difference(*(self.success(found[version, size], 2.5) for version in ("II", "I"))),
                -_ALIKE,
                _ALIKE,
            )
            for size in sizes
        ]
        yield Figure(
            f"ltcds-{number:02}",
            f"Figure {number}: LTCDS-II in {'small' if is_small else 'medium'} meshes",
            f"{self.method(f'C₁ = {first_walk}, C₂ = 50 and C₃ = {walk}')} {_DEPARTURES}",
            [Plot("Knowing n and k, or estimating them", _ETA, _SUCCESS, curves)],
            claims,
        )
        yield _estimates(number + 2, sizes[-1], found["II", sizes[-1]])

    def by_visits(self) -> Figure:
        size, eta = self.runs.sized((60, 6), (500, 50)), 1.8
        counts = self.runs.sized((2, 5, 15, 30, 50), (2, 5, 10, 20, 30, 40, 50))
        cases = {
            visits: self.case(size, ratios=[eta], scheme="ltcds2", walk=15, visits=visits)
            for visits in counts
        }
        found = self.runs.measure(cases, 2 * self.seeds)
        points = {float(visits): self.success(found[visits], eta) for visits in counts}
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
        method = f"{self.method('C₃ = 15', 2 * self.seeds)} {_DEPARTURES}"
        series = [Series(f"{_named(size)}, η = {eta}", points)]
        plots = [Plot("LTCDS-II", "Visits watched, C₂", _SUCCESS, series)]
        return Figure("ltcds-11", "Figure 11: how long nodes watch", method, plots, claims)


def _estimates(number: int, size: Size, results: list[Result]) -> Figure:
    n, k = size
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
        f"ltcds-{number:02}",
        f"Figure {number}: the nodes' estimates, with {_named(size)}",
        f"The runs of figure {number - 2}, in bins a tenth of the true value wide.",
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
