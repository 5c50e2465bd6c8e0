"""Decentralized erasure codes: Dimakis, Prabhakaran and Ramchandran (2006)."""

import math

from anyk.common.data.rows import FIELDS
from anyk.deploy.layout.design import Design
from anyk.lab.experiments.survival import measure_survival
from anyk.lab.reproduce.estimates import Estimate, chance, cost, ratio
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series, formula
from anyk.lab.reproduce.runs import Runs, case, column

_DEGREES = 0.5, 1, 1.5, 2, 3, 5
_FIELD_NAMES = {"gf256": "GF(2⁸)", "gf65536": "GF(2¹⁶)"}


def any_k(runs: Runs) -> Figure:
    side, k, trials, many = runs.sized((6, 12, 60, 600), (20, 100, 100, 2000))
    seeds = runs.choose_seeds(6, 20)

    def mesh(field: str, degree: float) -> Design:
        options = {"degree": degree}
        return Design(
            grid=(side, side), source_count=k, scheme="dec-unicast", field=field, options=options
        )

    def failure(field: str) -> Estimate:
        return chance((1 - each for each in column(found[field, 5], "success_rates", 0)), many)

    counts = {degree: many if degree == 5 else trials for degree in _DEGREES}
    cases = {
        (field, degree): case(measure_survival, mesh(field, degree), trials=counts[degree])
        for degree in _DEGREES
        for field in FIELDS
    }
    found = runs.measure(cases)
    success = {key: chance(column(found[key], "success_rates", 0), counts[key[1]]) for key in cases}
    orders = {field: FIELDS[field].order for field in FIELDS}
    by_degree = [
        Series(name, {degree: success[field, degree] for degree in _DEGREES})
        for field, name in _FIELD_NAMES.items()
    ]
    by_field = [
        Series("Measured", {math.log2(q): failure(field) for field, q in orders.items()}, "apart"),
        formula("The bound, k / q", {bits: k / 2**bits for bits in range(8, 17)}),
        formula("A dense matrix, 1 / (q − 1)", {bits: 1 / (2**bits - 1) for bits in range(8, 17)}),
    ]
    claims = [
        Claim(
            "Theorem 1: with 5 (n/k) ln k routes a packet, k nodes fail with chance k/q + o(1).",
            f"Chance of failure in {name}",
            failure(field),
            most=k / orders[field],
        )
        for field, name in _FIELD_NAMES.items()
    ]
    claims.append(
        Claim(
            "Too few routes leave some packet on none of the k nodes, which is why ln k is needed.",
            "Chance of success with 0.5 (n/k) ln k routes",
            success["gf65536", 0.5],
            most=0.5,
        )
    )
    return Figure(
        "Any k nodes, by degree and field size",
        f"dec-unicast on a grid of {side**2} nodes with k = {k}, in {seeds} runs. Each asks "
        f"{trials} random sets of exactly k nodes, or {many} at degree 5.",
        [
            Plot("By degree", "Routes a packet, over (n/k) ln k", "Chance of success", by_degree),
            Plot("By field, at degree 5", "Bits a symbol", "Chance of failure", by_field, "y"),
        ],
        claims,
    )


def perimeter(runs: Runs) -> Figure:
    sides = runs.sized((10, 16, 22, 34), (10, 20, 30, 50, 70, 100))
    seeds = runs.choose_seeds(3, 10)
    schemes, shares = ("dec-unicast", "mix"), {"10%": 0.1, "33%": 1 / 3}

    def mesh(scheme: str, share: float, side: int) -> Design:
        count = int(share * 4 * (side - 1))
        return Design(grid=(side, side), storage="perimeter", source_count=count, scheme=scheme)

    cases = {
        (scheme, name, side): case(measure_survival, mesh(scheme, share, side), trials=1)
        for side in sides
        for scheme in schemes
        for name, share in shares.items()
    }
    found = runs.measure(cases)

    def sends(scheme: str, name: str, side: int, over: float = 1) -> list[float]:
        return [each / over for each in column(found[scheme, name, side], "transmissions")]

    def plot(title: str, power: int) -> Plot:
        series = [
            Series(
                f"{scheme}, k/n = {name}",
                {side**2: cost(sends(scheme, name, side, side**power)) for side in sides},
            )
            for scheme in schemes
            for name in shares
        ]
        return Plot(title, "Nodes, N", "Transmissions", series, "y")

    def per_log(name: str, side: int) -> list[float]:
        return sends("dec-unicast", name, side, side**2 * math.log(side**2))

    return Figure(
        "Figure 4: perimetric storage",
        f"Grids whose rim of n nodes stores, with k sources inside. "
        f"Each point has {seeds} runs. Unlike the paper's, our dec-unicast takes ln 8 for ln k "
        "where k is less, which flattens the cost in small grids.",
        [plot("In all", 0), plot("For each node", 2)],
        [
            Claim(
                "The cost to a node grows no faster than ln N.",
                f"Cost a node over ln N at N = {sides[-1] ** 2:,}, relative to N = "
                f"{sides[0] ** 2}, with k/n = {name}",
                ratio(per_log(name, sides[-1]), per_log(name, sides[0])),
                most=1.25,
            )
            for name in shares
        ],
    )
