"""What a reading costs in the simulator, at a sensor's own pace. DATA is the Intel lab's folder.

lab DATA      the lab's mesh: traffic, storage, and the same as `anyk plan` foresees them
layouts DATA  other graphs, with the other schemes beside the default
scale DATA    50 to 500 random nodes
alone DATA    one source that uploads random bytes
"""

import argparse
from collections import Counter
from pathlib import Path
from random import Random

import anyk
from anyk.collector.collect import collect_from
from anyk.common.config.settings import Tuning
from anyk.lab.sensor_costs import sensor_costs
from anyk.lab.sim.cards import Cards
from bench.harness import print_table
from bench.replay import SAFE_WITHIN_S, at_the_same_pace, intel_design, intel_readings, replay

_DAY_S, _REST_S = 86_400, 3 * 3600
# Links stay awake at first, and every source's certificate has to get everywhere.
_WARM_UP_S = 120


def lab(args: argparse.Namespace) -> None:
    seconds = args.minutes * 60
    mesh = anyk.simulate(intel_design(args.data, seed=args.seed), loss=args.loss)
    readings = list(intel_readings(args.data, seconds))
    count, traffic = replay(mesh, readings, _WARM_UP_S)
    mesh.sleep(SAFE_WITHIN_S)
    stored = mesh.stored_bytes
    survivors = Random(args.seed).sample(mesh.nodes, 18)
    _require_all_on(mesh, survivors, Counter((source, line) for _, source, line in readings))
    mesh.sleep(_REST_S)
    total = len(readings)
    costs = traffic.by_link.total() / count, traffic.frames / count
    costs += stored / total, mesh.stored_bytes / total
    print_table(
        ("Readings", "Bytes sent", "Frames", "Stored", "Stored at rest"),
        [(f"{total:,}", *(f"{each:,.0f}" for each in costs))],
    )

    parameters, nodes = mesh._world.blueprint.parameters, len(mesh.nodes)
    sample = [line for _, source, line in intel_readings(args.data, _DAY_S) if source == "1"]
    plan = sensor_costs(sample, seconds * nodes / total, parameters, Tuning().store_bytes)
    busiest = max(traffic.by_link.values()) / (seconds - _WARM_UP_S) * _DAY_S
    disk = mesh.stored_bytes / nodes / seconds * _DAY_S
    print_table(
        ("Bytes a day", "Simulated", "Planned"),
        [
            ("Busiest link", f"{busiest:,.0f}", f"{plan.busiest_link_bytes_per_day:,}"),
            ("Disk (it takes days to settle)", f"{disk:,.0f}", f"{plan.disk_bytes_per_day:,}"),
            ("Card writes", "", f"{plan.card_writes_bytes_per_day:,}"),
        ],
    )


def _require_all_on(mesh: anyk.Simulation, nodes: list[str], sent: Counter) -> None:
    found, simulated = [], mesh._mesh.simulated
    simulated.run(collect_from(simulated, Cards(mesh._world, nodes), found.extend, ask_all=True))
    if Counter((each.source, each.data) for each in found) != sent:
        raise SystemExit(f"{len(nodes)} disks gave {len(found):,} of {sent.total():,} readings")


def _traffic_row(args: argparse.Namespace, **design: object) -> tuple[str, str]:
    mesh = anyk.simulate(anyk.Design(seed=args.seed, **design), loss=args.loss)
    readings = list(intel_readings(args.data, _WARM_UP_S + args.minutes * 60))
    count, traffic = replay(mesh, at_the_same_pace(readings, mesh.sources), _WARM_UP_S)
    return f"{traffic.by_link.total() / count:,.0f}", f"{traffic.frames / count:,.0f}"


def layouts(args: argparse.Namespace) -> None:
    graphs = {"Ring of 54": {"ring": 54}, "Grid of 10 by 10": {"grid": (10, 10)}}
    graphs |= {each.stem: {"graph": each} for each in args.graph}
    rows = [
        (name, scheme or "default", *_traffic_row(args, scheme=scheme, **layout))
        for name, layout in graphs.items()
        for scheme in args.scheme or (None, "dec", "mix")
    ]
    print_table(("Layout", "Scheme", "Bytes sent", "Frames"), rows)


def scale(args: argparse.Namespace) -> None:
    rows = [(str(count), *_traffic_row(args, random=count)) for count in (50, 150, 500)]
    print_table(("Nodes", "Bytes sent", "Frames"), rows)


def alone(args: argparse.Namespace) -> None:
    mesh, rng = anyk.simulate(intel_design(args.data, seed=args.seed)), Random(args.seed)
    readings, sent = [rng.randbytes(1000) for _ in range(4000)], mesh.bytes_sent
    mesh.send("1", readings, wait=True)
    mesh.compact()
    costs = mesh.stored_bytes, mesh.bytes_sent - sent
    print_table(("Stored", "Sent"), [tuple(f"{each / 4e6:.2f} times" for each in costs)])


def main() -> None:
    parts = {each.__name__: each for each in (lab, layouts, scale, alone)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--loss", type=float, default=0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scheme", action="append")
    parser.add_argument("--graph", type=Path, action="append", default=[])
    args = parser.parse_args()
    parts[args.part](args)


if __name__ == "__main__":
    main()
