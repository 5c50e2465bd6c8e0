"""What each scheme returns after random losses, and what it costs."""

import argparse
from functools import partial
from statistics import fmean

from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import random_geometric
from anyk.lab.experiments.survival import measure_survival
from anyk.lab.parallel import run_all
from anyk.node.protocol.schemes import BUILT_IN
from bench.harness import print_table

LOST = (0.25, 0.5, 0.6, 2 / 3, 0.75, 0.85, 0.95)


def measure(scheme: str, node_count: int, seed: int) -> list[float]:
    blueprint = draw_up(random_geometric(node_count, None, seed), scheme=scheme, seed=seed)
    sizes = [round((1 - lost) * node_count) for lost in LOST]
    found = measure_survival(blueprint, seed, sizes=sizes, with_originals=True)
    return [*found["shares_recovered"], found["storage"], found["transmissions"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=60)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--schemes", nargs="+", default=list(BUILT_IN))
    flags = parser.parse_args()
    rows = []
    for scheme in flags.schemes:
        jobs = [partial(measure, scheme, flags.nodes, seed + 1) for seed in range(flags.seeds)]
        *shares, storage, transmissions = map(fmean, zip(*run_all(jobs), strict=True))
        cells = [f"{share:.1%}".replace(".0%", "%") for share in shares]
        rows.append([f"`{scheme}`", *cells, f"{storage:.1f}", f"{transmissions:,.0f}"])
    lost = [f"{share:.0%}" for share in LOST]
    print_table(["Nodes lost", *lost, "Storage", "Transmissions"], rows)


if __name__ == "__main__":
    main()
