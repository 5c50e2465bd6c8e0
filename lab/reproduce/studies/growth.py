"""Growth codes: Kamra, Feldman, Misra and Rubenstein, figures 3 to 8."""

import math

from anyk.deploy.layout.design import Design
from anyk.lab.experiments.growth import (
    Disaster,
    measure_at_sink,
    measure_destruction,
    measure_drain,
)
from anyk.lab.reproduce.estimates import Estimate, cost, exponent, mean, ratio, share
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series, formula
from anyk.lab.reproduce.runs import Case, Result, Runs, case, column

_SCHEMES = "growth", "uncoded"
_RADIUS = 0.3
_CLIQUE = 1.5  # more than the square's diagonal
_SINKS = 3
_PLOTTED_ROUNDS_PER_NODE = 3
_RECEIVED, _RECOVERED = "Codewords received", "Share recovered"
_OVERTAKEN = (
    "The size and the constants are the paper's. The robust soliton starts slowly, but then peels "
    "faster than growth codes do, and is ahead from about 110 to 190 codewords."
)
_TOO_SMALL = "The quick mesh is too small: its nodes have a sixth of the paper's neighbours."


def _drain(
    scheme: str,
    count: int,
    radius: float = _RADIUS,
    disaster: Disaster | None = None,
    *,
    is_only_plotted: bool = False,
) -> Case:
    """The last few packets take most of a run, so one that no claim needs ends with its plot."""
    options = {"rounds": _PLOTTED_ROUNDS_PER_NODE * count} if is_only_plotted else None
    design = Design(random=count, radius=radius, scheme=scheme, options=options)
    trials = 1 if disaster else _SINKS
    return case(measure_drain, design, trials=trials, method="peeling", disaster=disaster)


def _rounds(results: list[Result], part: str = "1.0") -> list[float]:
    """A sink that never got there counts with the rounds that it was given."""
    return [each["rounds_to"][part] or each["rounds"] for each in results]


def _curve(label: str, results: list[Result], count: int) -> Series:
    curves = [
        {int(at): value for at, value in each.items()} for each in column(results, "share_by_round")
    ]
    step = min(curves[0])
    points = {
        float(at): share(each[min(at, max(each))] for each in curves)
        for at in range(step, _PLOTTED_ROUNDS_PER_NODE * count + 1, step)
    }
    return Series(label, points, "band")


def at_sink(runs: Runs) -> Figure:
    count, trials, seeds = 128, runs.sized(2, 5), runs.choose_seeds(16, 40)
    cases = {"": case(measure_at_sink, None, source_count=count, trials=trials)}
    tables = runs.measure(cases)[""]
    rows = {row["codewords"]: column(tables, index) for index, row in enumerate(tables[0])}
    names = [name for name in tables[0][0] if name != "codewords"]
    series = [
        Series(name.replace("_", " "), {at: share(column(rows[at], name)) for at in rows}, "band")
        for name in names
    ]
    claims = []
    for rival in names[1:]:
        leads = {at: [row["growth"] - row[rival] for row in rows[at]] for at in rows}
        # The minimum of noisy points is biased low, so separate runs choose it and measure it.
        choosing = max(1, seeds // 4)
        worst = min(leads, key=lambda at: sum(leads[at][:choosing]))
        statement = "At any number of codewords, growth codes have recovered the most."
        quantity = f"Lead over {rival.replace('_', ' ')} where it is least, at {worst} codewords"
        cause = _OVERTAKEN if rival == "robust_soliton" else ""
        lead = mean(leads[worst][choosing:])
        claims.append(Claim(statement, quantity, lead, least=-0.05, cause=cause))
    method = (
        f"One encoder that has all {count} packets, and a sink that peels, in {seeds * trials} "
        "runs. A quarter of them choose where the lead is least, and the rest measure it."
    )
    plots = [Plot("At the sink", _RECEIVED, _RECOVERED, series)]
    return Figure("Figure 3: a perfect source", method, plots, claims)


def densities(runs: Runs) -> Figure:
    count, seeds, radii = runs.sized(80, 500), runs.choose_seeds(4, 10), (_RADIUS, 0.2)
    cases = {
        (scheme, r): _drain(scheme, count, r, is_only_plotted=(scheme, r) == ("uncoded", 0.2))
        for scheme in _SCHEMES
        for r in radii
    }
    found = runs.measure(cases | {("growth", _CLIQUE): _drain("growth", count, _CLIQUE)})
    clique = _curve("growth, in a clique", found["growth", _CLIQUE], count)
    curves = {r: [_curve(s, found[s, r], count) for s in _SCHEMES] for r in radii}
    plots = [Plot(f"Radius {r}", _RECEIVED, _RECOVERED, [*curves[r], clique]) for r in radii]
    rounds = {key: _rounds(results) for key, results in found.items()}
    claims = [
        Claim(
            "With growth codes, the sink has everything much sooner.",
            f"Rounds until all, over those without coding, at radius {_RADIUS}",
            ratio(rounds["growth", _RADIUS], rounds["uncoded", _RADIUS]),
            most=0.75,
        ),
        Claim(
            "A well linked mesh is about as quick as a clique.",
            f"Rounds until 75% at radius {_RADIUS}, over those in a clique",
            ratio(*(_rounds(found["growth", r], "0.75") for r in (_RADIUS, _CLIQUE))),
            most=1.25,
        ),
        Claim(
            "A much sparser mesh is not much slower.",
            f"Rounds until 75% at radius 0.2, over those at {_RADIUS}",
            ratio(*(_rounds(found["growth", r], "0.75") for r in reversed(radii))),
            most=1.25,
            cause=runs.sized(_TOO_SMALL, ""),
        ),
    ]
    method = (
        f"{seeds} random meshes of {count} nodes with 10 slots each, and {_SINKS} sinks in each."
    )
    return Figure("Figure 4: dense and sparse meshes", method, plots, claims)


def sizes(runs: Runs) -> Figure:
    # At the paper's radius, tiny meshes hardly hang together, and are slower than larger ones.
    # The quick radius gives the smallest about as many neighbours as the paper's smallest has.
    counts, radius = runs.sized(([40, 65, 100], 0.5), ([100, 200, 300, 400, 500], _RADIUS))
    count, seeds = counts[-1], runs.choose_seeds(4, 10)
    found = runs.measure({(s, n): _drain(s, n, radius) for n in counts for s in _SCHEMES})

    def plot(title: str, part: str) -> Plot:
        series = [
            Series(scheme, {n: cost(_rounds(found[scheme, n], part)) for n in counts})
            for scheme in _SCHEMES
        ]
        return Plot(title, "Nodes", "Rounds", series, "xy")

    def power(scheme: str) -> tuple[str, Estimate]:
        rounds = [_rounds(found[scheme, n]) for n in counts]
        return f"Power of N that the rounds grow with, for {scheme}", exponent(counts, rounds)

    claims = [
        Claim(
            "Growth codes reach three quarters of the data sooner.",
            f"Rounds until 75%, over those without coding, at N = {count}",
            ratio(*(_rounds(found[scheme, count], "0.75") for scheme in _SCHEMES)),
            most=1,
        ),
        Claim("With them, the time for everything is linear.", *power("growth"), 0.85, 1.15),
        Claim("Without coding it grows faster, as N ln N.", *power("uncoded"), 1, 1.4),
    ]
    plots = [plot("Until three quarters", "0.75"), plot("Until everything", "1.0")]
    method = f"{seeds} meshes of each size at radius {radius}, and {_SINKS} sinks in each."
    return Figure("Figure 5: time by size", method, plots, claims)


def _disaster_meshes(runs: Runs) -> tuple[int, str]:
    """Their size, and a sentence on them."""
    count, seeds = runs.sized(50, 500), runs.choose_seeds(4, 10)
    method = f"{seeds} meshes of {count} nodes at radius {_RADIUS}, with the sink at the top left."
    return count, method


def destruction(runs: Runs) -> Figure:
    (count, method), radii = _disaster_meshes(runs), (0.1, 0.2, 0.3, 0.4, 0.5)
    design = Design(random=count, radius=_RADIUS, scheme="growth")
    found = runs.measure({"": case(measure_destruction, design, radii=radii)})[""]
    destroyed = {radius: share(column(found, at)) for at, radius in enumerate(radii)}
    series = [
        Series("Measured", destroyed, "apart"),
        formula("π r²", {r / 50: math.pi * (r / 50) ** 2 for r in range(26)}),
    ]
    return Figure(
        "Figure 6: what a disaster destroys",
        f"A disc at the centre of the unit square. {method}",
        [Plot("By radius", "Radius of the disaster", "Share of the nodes destroyed", series)],
        [
            Claim(
                "A radius of 0.4 takes about half. This checks the set-up, not the code.",
                "Share destroyed",
                destroyed[0.4],
                0.35,
                0.65,
            )
        ],
    )


def late_disaster(runs: Runs) -> Figure:
    count, method = _disaster_meshes(runs)
    disaster, calm = Disaster(0.2, count // 2), "growth, no disaster"
    cases = {
        s: _drain(s, count, disaster=disaster, is_only_plotted=s == "uncoded") for s in _SCHEMES
    }
    found = runs.measure(cases | {calm: _drain("growth", count)})
    curves = [_curve(label, results, count) for label, results in found.items()]
    return Figure(
        "Figure 7: a disaster half way",
        method,
        [Plot(f"Radius 0.2, at round {count // 2}", _RECEIVED, _RECOVERED, curves)],
        [
            Claim(
                "The disaster does not slow growth codes severely.",
                "Rounds until 90% of what survives, over those without a disaster",
                ratio(_rounds(found["growth"], "0.9"), _rounds(found[calm], "0.9")),
                most=1.5,
            )
        ],
    )


def early_disasters(runs: Runs) -> Figure:
    count, method = _disaster_meshes(runs)
    radii = runs.sized((0.1, 0.3, 0.4, 0.5), (0.1, 0.2, 0.3, 0.4, 0.5))
    found = runs.measure(
        {
            (s, r): _drain(s, count, disaster=Disaster(r, count // 10))
            for r in radii
            for s in _SCHEMES
        }
    )

    def surviving(scheme: str, radius: float) -> Estimate:
        return share(each / count for each in column(found[scheme, radius], "sources_surviving"))

    times = [Series(s, {r: cost(_rounds(found[s, r])) for r in radii}) for s in _SCHEMES]
    left = [Series(s, {r: surviving(s, r) for r in radii}) for s in _SCHEMES]
    return Figure(
        "Figure 8: early disasters",
        f"{method} Disasters strike at round {count // 10}. Where one cuts the mesh, only what "
        "the sink's part holds survives, and there is less to wait for. A sink that never has all "
        "of it counts with the rounds that it was given, about 4 N (ln N + 12).",
        [
            Plot("Until all that survives", "Radius of the disaster", "Rounds", times, "y"),
            Plot("What survives", "Radius of the disaster", "Share of the data", left),
        ],
        [
            Claim(
                "Below a radius of 0.4, most of the data survives.",
                "Share that survives a radius of 0.3",
                left[0].points[0.3],
                least=0.75,
            ),
            Claim(
                "Our question: do growth codes also recover what survives sooner?",
                "Rounds until all of it, over those without coding, at a radius of 0.3",
                ratio(*(_rounds(found[scheme, 0.3]) for scheme in _SCHEMES)),
                most=1,
            ),
        ],
    )
