"""How fast the simulator passes messages, and what a large generation takes."""

import argparse
import resource
import time

from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import random_geometric
from anyk.lab.sim.store import linked_world, spread
from bench.harness import hardware, print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="only 10,000 nodes, 1,000 sources")
    cases = [(100, 100, "dec"), (200, 20, "dec"), (1000, 100, "dec"), (200, 20, "dec-unicast")]
    rows = []
    for nodes, sources, scheme in [(10_000, 1000, "dec")] if parser.parse_args().large else cases:
        blueprint = draw_up(random_geometric(nodes, None, 1), source_count=sources, scheme=scheme)
        world = linked_world(blueprint, seed=1)
        started = time.process_time()
        messages = spread(world, dict.fromkeys(blueprint.sources, bytes(64)))["messages"]
        seconds = time.process_time() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        figures = (
            f"{messages:,}",
            f"{seconds:.1f}",
            f"{messages / seconds:,.0f}",
            f"{peak / 1e9:.2f}",
        )
        rows.append((f"{nodes:,}", f"{sources:,}", f"`{scheme}`", *figures))
    print(hardware(), end="\n\n")
    print_table(("n", "k", "Scheme", "Messages", "Seconds", "A second", "Peak GB so far"), rows)


if __name__ == "__main__":
    main()
