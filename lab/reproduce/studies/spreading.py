"""Our dec and mix against the paper's protocol, flooding and replication."""

from anyk.deploy.layout.design import Design
from anyk.lab.experiments.survival import measure_survival
from anyk.lab.reproduce.estimates import chance, cost, ratio, share
from anyk.lab.reproduce.figures import Claim, Figure, Plot, Series
from anyk.lab.reproduce.runs import Runs, case, column

_SCHEMES = "mix", "dec", "flood", "dec-unicast", "replicate"
_DEC_FLOODS_UP_TO = 48
_UNEVEN_CELLS = (
    "The proof has packets go to nodes chosen evenly. Routes to random points choose a node by the "
    "area nearest to it, so in a random mesh some crowded nodes get too few packets."
)


def spreading(runs: Runs) -> Figure:
    counts, trials = runs.sized(((60, 120, 240), 60), ((250, 500, 1000, 2000), 100))
    seeds = runs.choose_seeds(3, 10)
    largest, k = counts[-1], counts[-1] // 10
    sizes = [k // 2, k - 1, k, 3 * k // 2, 2 * k, 3 * k]
    cases = {
        (scheme, n): case(
            measure_survival,
            Design(random=n, source_count=n // 10, scheme=scheme),
            sizes=sizes if n == largest else (),
            trials=trials if n == largest else 1,
        )
        for n in counts
        for scheme in _SCHEMES
    }
    found = runs.measure(cases)
    sends = {key: column(results, "transmissions") for key, results in found.items()}

    def recovered(scheme: str) -> Series:
        shares = (
            column(found[scheme, largest], "shares_recovered", at) for at in range(len(sizes))
        )
        return Series(scheme, dict(zip(sizes, map(share, shares), strict=True)))

    costs = [Series(s, {n: cost(sends[s, n]) for n in counts}) for s in _SCHEMES]
    claims = [
        Claim(
            f"Ours: {scheme} costs no more than {rival}.",
            f"Its transmissions over those of {rival}, at n = {largest:,}",
            ratio(sends[scheme, largest], sends[rival, largest]),
            most=1,
        )
        for scheme in ("dec", "mix")
        for rival in ("dec-unicast", "flood")
        if (scheme, rival) != ("dec", "flood") or k > _DEC_FLOODS_UP_TO
    ]
    claims += [
        Claim(
            f"{whose}: with {scheme}, any k nodes return everything.",
            f"Chance that exactly k do, at n = {largest:,}",
            chance(column(found[scheme, largest], "success_rates", sizes.index(k)), trials),
            least=0.97,
            cause=_UNEVEN_CELLS if scheme == "dec-unicast" else "",
        )
        for whose, scheme in (("Ours", "dec"), ("Ours", "mix"), ("The paper's", "dec-unicast"))
    ]
    claims.append(
        Claim(
            "Ours: replication in the same space loses much of the data.",
            "Share that k nodes return",
            recovered("replicate").points[k],
            most=0.75,
        )
    )
    return Figure(
        "One generation: its cost, and what comes back",
        f"Random meshes with k = n/10, {seeds} of each size, and {trials} queries of each size. "
        "Transmissions are the sends that carry a packet or a row. Up to "
        f"k = {_DEC_FLOODS_UP_TO}, dec chooses every node, and is the same as flood.",
        [
            Plot("Cost", "Nodes, n", "Transmissions", costs, "xy"),
            Plot(
                f"Recovery at n = {largest:,}, k = {k}",
                "Random nodes asked",
                "Share recovered",
                list(map(recovered, _SCHEMES)),
            ),
        ],
        claims,
    )
