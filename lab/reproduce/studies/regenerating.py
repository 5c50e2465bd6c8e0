"""Regenerating codes: Dimakis (2008), chapter 3."""

import math
from fractions import Fraction

from anyk.common.codes.regenerating.code import Code, threshold
from anyk.common.limits import MIB
from anyk.deploy.layout.design import Design
from anyk.lab import planning
from anyk.lab.experiments.churn import measure_generated_churn
from anyk.lab.experiments.repair import measure_repair
from anyk.lab.planning import DAY_S, PRESETS, STRATEGIES
from anyk.lab.reproduce.estimates import exact, mean, share
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series, formula
from anyk.lab.reproduce.runs import Runs, case, column

_STORED = "Stored by a holder, α"
_FOUR_NINES, _LEAST_SHOWN = 1e-4, 1e-7
_NAMES = {"planetlab": "PlanetLab", "microsoft": "Microsoft PCs"}


def tradeoff(runs: Runs) -> Figure:
    size_bytes, seeds = runs.sized(8, 32) * MIB, runs.choose_seeds(2, 5)
    plots, claims = [], []
    for n, k in ((10, 5), (15, 10)):
        codes = [Code(n, k, n - 1, point) for point in range(k)]
        chosen = runs.sized([codes[0], codes[k // 2], codes[-1]], codes)
        mesh = Design(random=n, radius=2, source_count=1, scheme="dec")
        cases = {c: case(measure_repair, mesh, code=c, size_bytes=size_bytes) for c in chosen}
        found = runs.measure(cases)
        traffics = [Fraction(code.d, code.blocks) for code in codes] + [Fraction(1, 2)]
        curve = {float(each): float(threshold(k, n - 1, each) or 0) for each in traffics}
        points = {
            mean(column(each, "downloaded")).value: mean(column(each, "stored"))
            for each in found.values()
        }
        series = [Series("Measured", points, "apart"), formula("The cut-set bound", curve)]
        plots.append(Plot(f"n = {n}, k = {k}", "Downloaded for a repair, γ", _STORED, series))
        claims += [
            Claim(
                f"Linear codes reach the bound's {code.name.upper()} point.",
                f"{what} over the bound's, at n = {n} and k = {k}",
                mean(each * code.blocks / blocks for each in column(found[code], key)),
                most=1.05,
            )
            for code in (codes[0], codes[-1])
            for what, key, blocks in (
                ("Download", "downloaded", code.d),
                ("Storage", "stored", code.rows),
            )
        ]
    method = (
        f"A holder of a file of {size_bytes // MIB} MiB is wiped, and repaired from all the "
        f"others. The file is then read from it and k − 1 more. {seeds} runs. Both axes are "
        "shares of the file, and count headers and coefficients."
    )
    return Figure("Figure 3.4: storage against repair traffic", method, plots, claims)


def availability(number: int, k: int, _: Runs) -> Figure:
    return Figure(
        f"Figure 3.{number}: availability against traffic, for k = {k}",
        "The thesis's model as anyk plan computes it, with the churn of its table 3.1.",
        [_model_plot(preset, k) for preset in PRESETS],
        _four_nines() if k == 7 else [_best_redundancy(k)],
    )


def _model_plot(preset: str, k: int) -> Plot:
    series = []
    for strategy in STRATEGIES:
        options = planning.growing(strategy, 1000, k, PRESETS[preset])
        shown = (each for each in options if _LEAST_SHOWN <= each.unavailability <= 0.5)
        points = {each.unavailability: exact(each.traffic) for each in shown}
        series.append(Series(strategy, points, "band"))
    title = _NAMES.get(preset, preset.title())
    return Plot(title, "Unavailability", "Files' worth of traffic a day", series, "xy")


def _four_nines() -> list[Claim]:
    options = planning.compare(1000, 7, PRESETS["microsoft"], _FOUR_NINES, nearest=True)
    found = {each.strategy: each for each in options}
    return [
        Claim(
            f"At four nines on Microsoft PCs, {strategy.upper()} takes {words} than the hybrid.",
            f"{what.title()}, over the hybrid's",
            exact(getattr(found[strategy], what) / getattr(found["hybrid"], what)),
            claimed - 0.01,
            claimed + 0.01,
        )
        for strategy, what, words, claimed in (
            ("msr", "traffic", "44% more traffic", 1.44),
            ("msr", "storage", "28% less storage", 0.72),
            ("mbr", "traffic", "3.7% less traffic", 0.963),
        )
    ]


def _best_redundancy(k: int) -> Claim:
    options = planning.growing("msr", 10 * k, k, PRESETS["planetlab"])
    best, claimed = min(options, key=lambda each: each.traffic), k + math.sqrt(k * k - k)
    statement = "Eq. 3.10: MSR's traffic is least beside n = k + √(k² − k)."
    return Claim(statement, "The best n", exact(best.n), math.floor(claimed), math.ceil(claimed))


def under_churn(runs: Runs) -> Figure:
    preset, k = "skype", 7
    counts, nodes, days = runs.sized(((10, 13), 28, 8), ((10, 12, 14, 16), 100, 60))
    seeds = runs.choose_seeds(3, 10)
    mesh = Design(random=nodes, radius=0.6, source_count=1, scheme="dec", repair_after_s=DAY_S)
    cases = {
        n: case(
            measure_generated_churn,
            mesh,
            churn=PRESETS[preset],
            code=Code(n, k, n - 1, 0),
            days=days,
        )
        for n in counts
    }
    found = runs.measure(cases)
    model = {float(n): planning.evaluate("msr", n, k, PRESETS[preset]) for n in counts}
    missing = {float(n): share(column(found[n], "unavailability", "measured")) for n in counts}
    traffic = {float(n): mean(column(found[n], "download_per_day", "measured"), 0) for n in counts}
    model_missing = {n: each.unavailability for n, each in model.items()}
    model_traffic = {n: each.traffic for n, each in model.items()}
    plots = [
        Plot(title, "Holders, n", label, [Series("Measured", points), formula("The model", values)])
        for title, label, points, values in (
            ("Unavailability", "Share of the time", missing, model_missing),
            ("Repair traffic", "Files' worth a day", traffic, model_traffic),
        )
    ]
    n = counts[-1]
    claims = [
        Claim(
            f"The model gives a real system's {what}, here taken to mean within a factor of 2.",
            f"{what.capitalize()} at n = {n}",
            points[n],
            expected / 2,
            expected * 2,
        )
        for what, points, expected in (
            ("unavailability", missing, model[n].unavailability),
            ("traffic", traffic, model[n].traffic),
        )
    ]
    method = (
        f"An MSR file with k = {k} and d = n − 1, on {nodes} nodes for {days} days, in {seeds} "
        "runs. They come and go by generated traces with Skype's availability and failure rate. "
        "The model has all d helpers up for every repair; our nodes make do with fewer."
    )
    return Figure("The same model, against the protocol", method, plots, claims)
