"""Ways to mix rows, as coefficients alone over perfect links, for comparison with `mix`.

Each is given the best stopping rule there could be: it runs until its queries all succeed.
"""

import argparse
import heapq
import math
from pathlib import Path
from random import Random

import numpy as np

from anyk.common.gf import GF65536
from anyk.deploy.layout.blueprint import Blueprint, draw_up
from anyk.lab.sim.queries import chooser
from bench.harness import print_table
from bench.layouts import spreading_meshes

_QUERIES, _MOST_ROUNDS = 200, 60


class Walkers:
    def __init__(self, blueprint: Blueprint) -> None:
        self.topology, self.rng, self.transmissions = blueprint.topology, Random(1), 0
        self.nodes, self.count = self.topology.parts()[0], len(blueprint.sources)
        self.units = dict(zip(blueprint.sources, np.eye(self.count, dtype="<u2"), strict=True))
        self.rows = {node: np.zeros(self.count, "<u2") for node in self.nodes}
        self.visits = dict.fromkeys(self.nodes, 0)

    def walk(self, path: list[str]) -> None:
        """At each node, its row and the walker become two random combinations of both."""
        walker = np.zeros(self.count, "<u2")
        for node in path:
            rows = [self.rows[node], walker, *([self.units[node]] if node in self.units else [])]
            mixing = np.frombuffer(self.rng.randbytes(4 * len(rows)), "<u2").reshape(2, -1)
            self.rows[node], walker = GF65536.matmul(mixing, np.array(rows))
            self.visits[node] += 1
        self.transmissions += len(path) - 1

    def route(self, start: str, goal: str) -> list[str]:
        at, path = self.topology.positions, [start]
        if at[goal] is None or at[start] is None:
            return self.next_door(start)[:2]
        while True:
            near = (node for node in (path[-1], *self.topology.neighbors[path[-1]]) if at[node])
            if (step := min(near, key=lambda node: math.dist(at[node], at[goal]))) == path[-1]:
                return path if path[1:] else self.next_door(start)[:2]
            path.append(step)

    def one_way(self, start: str) -> list[str]:
        return self.route(start, self.rng.choice(self.nodes))

    def there_and_back(self, start: str) -> list[str]:
        path = self.one_way(start)
        return path + path[-2::-1]

    def aimed(self, start: str) -> list[str]:
        """At the least visited of a few nodes, which no real node could know."""
        (goal,) = heapq.nsmallest(1, self.rng.sample(self.nodes, 8), key=self.visits.get)
        return self.route(start, goal)

    def next_door(self, start: str) -> list[str]:
        return [start, self.rng.choice(self.topology.neighbors[start]), start]

    def is_mixed(self) -> bool:
        for kind in ("nearest", "random"):
            choose = chooser(self.topology, self.nodes, kind, self.count, Random(1))
            for _ in range(_QUERIES):
                matrix = np.array([self.rows[node] for node in choose()])
                if len(GF65536.eliminate(matrix, self.count)) < self.count:
                    return False
        return True


def cost(blueprint: Blueprint, variant: str) -> str:
    walkers = Walkers(blueprint)
    for _ in range(_MOST_ROUNDS):
        for node in walkers.rng.sample(walkers.nodes, len(walkers.nodes)):
            walkers.walk(getattr(walkers, variant)(node))
        if walkers.is_mixed():
            return f"{walkers.transmissions:,}"
    return f"over {walkers.transmissions:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="The folder with the real layouts.")
    data = parser.parse_args().data
    variants, rows = ("there_and_back", "one_way", "aimed", "next_door"), []
    for name, (topology, count) in spreading_meshes(data).items():
        blueprint = draw_up(topology, source_count=count, scheme="mix")
        rows.append([name, *(cost(blueprint, each) for each in variants)])
    print_table(["Mesh", *(each.replace("_", " ") for each in variants)], rows)


if __name__ == "__main__":
    main()
