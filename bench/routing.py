"""Routes between every connected pair of nodes of the real layouts."""

import argparse
from itertools import permutations
from pathlib import Path

from anyk.deploy.layout.blueprint import draw_up
from anyk.lab.sim.routes import Routes
from anyk.lab.sim.store import linked_world
from bench.harness import print_table
from bench.layouts import LAYOUTS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    rows = []
    for name, read in LAYOUTS.items():
        topology = read(data.joinpath)
        routes = Routes(linked_world(draw_up(topology, source_count=1), seed=1))
        pairs = [pair for part in topology.parts() for pair in permutations(part, 2)]
        lengths = [len(path) - 1 for pair in pairs if (path := routes.between(*pair))]
        shares = f"{len(lengths) / len(pairs):.2%}", f"{sum(lengths) / len(lengths):.1f}"
        rows.append((name, f"{len(pairs):,}", *shares, str(max(lengths))))
    print_table(("Layout", "Pairs", "Delivered", "Mean hops", "Most hops"), rows)


if __name__ == "__main__":
    main()
