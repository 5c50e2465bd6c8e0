"""The constant-degree fountain: Dimakis (2005), chapter 3."""

from collections.abc import Callable, Iterable

from anyk.deploy.layout.design import Design
from anyk.lab.experiments.fountain import measure_fountain
from anyk.lab.reproduce.estimates import Estimate, cost, ratio, share
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series, formula
from anyk.lab.reproduce.runs import Runs, case, column

_DENSITY = 0.25


def fountain(runs: Runs) -> Figure:
    sides, trials = runs.sized(((10, 16, 24), 8), ((20, 30, 45, 70, 100), 20))
    seeds = runs.choose_seeds(6, 10)
    counts = {side**2: round(_DENSITY * side**2) for side in sides}
    designs = {
        side**2: Design(grid=(side, side), source_count=k, any=k, scheme="fountain")
        for side, k in zip(sides, counts.values(), strict=True)
    }
    cases = {
        n: case(measure_fountain, design, trials=trials, decoders=["peeling"])
        for n, design in designs.items()
    }
    found, smallest, largest = runs.measure(cases), min(counts), max(counts)
    lemma = found[largest][0]["share_by_the_lemma"]

    def series(label: str, estimate: Callable[[Iterable[float]], Estimate], *path: str) -> Series:
        return Series(label, {n: estimate(column(found[n], *path)) for n in counts})

    def is_constant(statement: str, quantity: str, key: str) -> Claim:
        growth = ratio(column(found[largest], key), column(found[smallest], key))
        quantity = f"{quantity} at n = {largest:,}, relative to n = {smallest}"
        return Claim(statement, quantity, growth, most=1.25)

    recovered = [
        series("fountain", share, "share_recovered", "peeling"),
        series("A central encoder", share, "share_from_central_code", "peeling"),
        formula("The lemma, 1 − δ", dict.fromkeys(counts, lemma)),
    ]
    requests = [series("fountain", cost, "requests_per_node")]
    steps = [series("fountain", cost, "walk_steps_per_request")]
    return Figure(
        "The constant-degree fountain, and its trapping time",
        f"Grids where {_DENSITY:.0%} of the nodes are sources, with ε = 0.5, in {seeds} runs, "
        f"each with {trials} queries of (1 + ε/2) k + 1 nodes, peeled. Unlike the thesis's, our "
        "sources let walks pass once they have had their share, which makes walks longer.",
        [
            Plot("Recovery", "Nodes, n", "Share of the packets", recovered),
            Plot("Degree", "Nodes, n", "Requests a node", requests),
            Plot("Trapping time", "Nodes, n", "Steps until a source traps a walk", steps),
        ],
        [
            Claim(
                "(1 + ε/2) k + 1 nodes return (1 − δ) k packets.",
                f"Share recovered at n = {largest:,}",
                recovered[0].points[largest],
                least=lemma,
            ),
            is_constant("A node's degree does not grow with n.", "Requests", "requests_per_node"),
            is_constant(
                "At a constant density of sources, walks stay short as n grows.",
                "Steps",
                "walk_steps_per_request",
            ),
        ],
    )
