"""What the schemes cost beyond the papers' own figures, in the simulator's counts.

spreading DATA  one generation, on a random layout and on real ones
elimination     how often LTCDS decodes by peeling, and with elimination
gossip          each method of averaging, on three kinds of layout
repair DATA     files through the Skype trace, beside the thesis's model
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import get_args

from anyk.common.codes.regenerating.code import Code
from anyk.common.wire.averages import GossipMethod
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid, random_geometric, ring
from anyk.lab.experiments.churn import measure_churn
from anyk.lab.experiments.common import DECODERS
from anyk.lab.experiments.gossip import measure_average
from anyk.lab.experiments.ltcds import RATIOS, measure_ltcds
from anyk.lab.faults.traces import read_trace
from anyk.lab.parallel import run_all
from anyk.lab.planning import DAY_S
from anyk.lab.sim.store import measure_store
from bench.harness import print_table
from bench.layouts import LAYOUTS, spreading_meshes

_SEED, _LTCDS_SEEDS = 1, range(1, 6)


def spreading(data: Path) -> None:
    measure = partial(measure_store, seed=_SEED, query="nearest", trials=1000, reading_bytes=4096)
    jobs = {
        (name, scheme): partial(measure, draw_up(topology, source_count=k, scheme=scheme))
        for name, (topology, k) in spreading_meshes(data).items()
        for scheme in ("dec-unicast", "dec", "mix", "slices")
        if scheme != "dec-unicast" or name not in LAYOUTS
    }
    rows = [
        (
            *(name, str(found["sources"]), f"`{scheme}`", f"{found['transmissions']:,}"),
            f"{found['transmissions_per_node']:.1f}",
            f"{found['bytes_sent'] / 1e6:,.1f}",
            f"{found['success_rate']:.1%}",
        )
        for (name, scheme), found in zip(jobs, run_all(list(jobs.values())), strict=True)
    ]
    print_table(("Mesh", "k", "Scheme", "Transmissions", "A node", "MB", "Sets that decode"), rows)


def elimination() -> None:
    rows = []
    for n in (200, 1000):
        topologies = {seed: random_geometric(n, None, seed) for seed in _LTCDS_SEEDS}
        jobs = [
            partial(measure_ltcds, draw_up(each, source_count=n // 10, scheme="ltcds1"), seed)
            for seed, each in topologies.items()
        ]
        found = list(run_all(jobs))
        for decoder in DECODERS:
            rates = [each[f"success_by_{decoder}"] for each in found]
            means = (fmean(each[f"{eta:g}"] for each in rates) for eta in RATIOS)
            rows.append((f"{n:,}", str(n // 10), decoder, *(f"{each:.0%}" for each in means)))
    print_table(("n", "k", "Decoder", *(f"η = {eta}" for eta in RATIOS)), rows)


def gossip() -> None:
    meshes = {
        "Random, 500": random_geometric(500, None, _SEED),
        "Grid, 20 by 20": grid(20, 20),
        "Ring, 100": ring(100),
    }
    methods = get_args(GossipMethod)
    jobs = [
        partial(measure_average, draw_up(topology, scheme="dec"), _SEED, method=method)
        for topology, method in product(meshes.values(), methods)
    ]
    found = run_all(jobs)
    rows = [(name, *(f"{next(found)['transmissions']:,}" for _ in methods)) for name in meshes]
    print_table(("Mesh", *(f"`{each}`" for each in methods)), rows)


def repair(data: Path) -> None:
    blueprint = draw_up(random_geometric(200, 0.3, _SEED), repair_after_s=DAY_S)
    hosts = read_trace(data / "topologies/skype-churn.avt")
    found = measure_churn(blueprint, _SEED, hosts, Code.named(14, 7, 13, "msr"))
    if found["files_returned_at_the_end"] != found["files"]:
        raise SystemExit("a file did not come back")
    names = {
        "holder_availability": "Share of the holders that are up",
        "unavailability": "Share of the time that a file is out of reach",
        "repairs_per_holder_and_day": "Repairs for each holder and day",
        "download_per_repair": "Files' worth downloaded by a repair",
        "download_per_day": "The same in a day",
    }
    rows = [(name, *(f"{each:.3f}" for each in found[key].values())) for key, name in names.items()]
    print_table(("", "Measured", "The model"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    for part in (spreading, elimination, gossip, repair):
        (command := parts.add_parser(part.__name__)).set_defaults(part=part)
        if part in (spreading, repair):
            command.add_argument("data", type=Path)
    args = vars(parser.parse_args())
    args.pop("part")(**args)


if __name__ == "__main__":
    main()
