"""What a reading costs in the simulator, at a sensor's own pace. DATA is the Intel lab's folder.

lab DATA      the lab's mesh: traffic and storage
days DATA     storage after all five days, with the readings handed in every five minutes
layouts DATA  other graphs and sizes, with the other schemes beside the default
alone DATA    one source that uploads random bytes
"""

import argparse
from collections import Counter
from pathlib import Path
from random import Random
from statistics import fmean

import anyk
from anyk.client.upload import send_all
from anyk.collector.collect import collect_from
from anyk.common.config.settings import Tuning
from anyk.lab.sensor_costs import SensorCosts, sensor_costs
from anyk.lab.sim.cards import Cards
from bench.harness import print_table
from bench.replay import (
    SAFE_WITHIN_S,
    at_the_same_pace,
    in_turns,
    intel_design,
    intel_readings,
    replay,
)

_DAY_S, _REST_S, _HANDED_IN_S = 86_400, 3 * 3600, 300
# Links stay awake at first, and every source's certificate has to get everywhere.
_WARM_UP_S = 120
# Minutes, and the share of frames that is lost. The short run includes a compaction.
_LAB_RUNS = (1440, 0.0), (75, 0.1)
_LAYOUT_MINUTES, _FORESEEN_SEEDS = 2, 4


def lab(args: argparse.Namespace) -> None:
    if args.loss and not args.minutes:
        raise SystemExit("--loss needs --minutes, since the usual runs have their own losses")
    runs = [(args.minutes, args.loss)] if args.minutes else _LAB_RUNS
    heading = "Hours", "Frames lost", "Bytes sent", "Frames", "Stored", "After 3 h of rest"
    print_table(heading, [_lab_row(args, *run) for run in runs])


def _lab_row(args: argparse.Namespace, minutes: float, loss: float) -> tuple[str, ...]:
    mesh = anyk.simulate(intel_design(args.data, seed=args.seed), loss=loss)
    readings = list(intel_readings(args.data, minutes * 60))
    count, traffic = replay(mesh, readings, _WARM_UP_S)
    mesh.sleep(SAFE_WITHIN_S)
    stored = mesh.stored_bytes
    survivors = Random(args.seed).sample(mesh.nodes, 18)
    _require_all_on(mesh, survivors, Counter((source, line) for _, source, line in readings))
    mesh.sleep(_REST_S)
    costs = traffic.by_link.total() / count, traffic.frames / count
    costs += stored / len(readings), mesh.stored_bytes / len(readings)
    return f"{minutes / 60:g}", f"{loss:.0%}", *(f"{each:,.0f}" for each in costs)


def foresee(data: Path, minutes: float) -> tuple[dict[str, float], dict[str, float]]:
    """What the simulator and `anyk plan` say of a run of `paced_daemons`.

    Which link is busiest depends on the tree, so the simulator's figures are means over seeds.
    """
    readings, runs = list(intel_readings(data, _WARM_UP_S + minutes * 60)), []
    for seed in range(1, _FORESEEN_SEEDS + 1):
        mesh = anyk.simulate(intel_design(data, seed=seed))
        count, traffic = replay(mesh, readings, _WARM_UP_S)
        link = max(traffic.by_link.values()) / (minutes * 60) * _DAY_S / 1e6
        runs.append((traffic.frames / count, traffic.by_link.total() / count, link))
    plan = _plan(data, mesh, minutes * 60 / count)
    link, written = plan.busiest_link_bytes_per_day / 1e6, plan.card_writes_bytes_per_day / 1e6
    means = map(fmean, zip(*runs, strict=True))
    return dict(zip(("frames", "bytes", "link"), means, strict=True)), {
        "link": link,
        "written": written,
    }


def days(args: argparse.Namespace) -> None:
    """They keep their own times, so the segments are those of a replay, at a tenth of the work."""
    mesh = anyk.simulate(intel_design(args.data, seed=args.seed))
    readings, simulated = list(intel_readings(args.data, 5 * _DAY_S)), mesh._mesh.simulated
    stored = {}
    for turn, batches in in_turns(readings, _HANDED_IN_S):
        mesh.sleep(turn * _HANDED_IN_S - mesh.now)
        simulated.run(send_all(simulated, batches, wait=False, token=turn))
        stored[turn * _HANDED_IN_S] = mesh.stored_bytes
    mesh.sleep(_REST_S)
    sent = Counter((source, line) for _, source, line in readings)
    _require_all_on(mesh, Random(args.seed).sample(mesh.nodes, 18), sent)
    # The same hour of two days, since the size rises and falls with each.
    first_s, last_s = 1.5 * _DAY_S, 3.5 * _DAY_S
    count = sum(first_s <= offset_s < last_s for offset_s, _, _ in readings)
    growth = (stored[last_s] - stored[first_s]) / len(mesh.nodes) / 2
    planned = _plan(args.data, mesh, (last_s - first_s) / count).disk_bytes_per_day
    row = len(readings), mesh.stored_bytes / len(readings), growth, planned
    print_table(
        ("Readings", "Stored at rest", "A node's growth a day", "By `anyk plan`"),
        [tuple(f"{each:,.0f}" for each in row)],
    )


def _plan(data: Path, mesh: anyk.Simulation, between_readings_s: float) -> SensorCosts:
    sample = [line for _, source, line in intel_readings(data, _DAY_S) if source == "1"]
    every_s, parameters = between_readings_s * len(mesh.nodes), mesh._world.blueprint.parameters
    return sensor_costs(sample, every_s, parameters, Tuning().store_bytes)


def _require_all_on(mesh: anyk.Simulation, nodes: list[str], sent: Counter) -> None:
    found, simulated = [], mesh._mesh.simulated
    simulated.run(collect_from(simulated, Cards(mesh._world, nodes), found.extend, ask_all=True))
    if Counter((each.source, each.data) for each in found) != sent:
        raise SystemExit(f"{len(nodes)} disks gave {len(found):,} of {sent.total():,} readings")


def _traffic(args: argparse.Namespace, **design: object) -> str:
    mesh = anyk.simulate(anyk.Design(seed=args.seed, **design), loss=args.loss)
    seconds = _WARM_UP_S + (args.minutes or _LAYOUT_MINUTES) * 60
    readings = at_the_same_pace(list(intel_readings(args.data, seconds)), mesh.sources)
    count, traffic = replay(mesh, readings, _WARM_UP_S)
    return f"{traffic.by_link.total() / count:,.0f} in {traffic.frames / count:,.0f}"


def layouts(args: argparse.Namespace) -> None:
    graphs = {"Ring of 54": {"ring": 54}, "Grid of 10 by 10": {"grid": (10, 10)}}
    graphs |= {each.stem: {"graph": each} for each in args.graph}
    schemes = args.scheme or ("slices", "dec", "mix")
    rows = [
        [name, *(_traffic(args, scheme=scheme, **layout) for scheme in schemes)]
        for name, layout in graphs.items()
    ]
    rows += [
        [f"Random, {count}", _traffic(args, scheme=schemes[0], random=count)]
        + [""] * len(schemes[1:])
        for count in (50, 150, 500)
    ]
    print_table(("Layout", *(f"`{scheme}`" for scheme in schemes)), rows)


def alone(args: argparse.Namespace) -> None:
    mesh, rng = anyk.simulate(intel_design(args.data, seed=args.seed)), Random(args.seed)
    readings, sent = [rng.randbytes(1000) for _ in range(4000)], mesh.bytes_sent
    mesh.send("1", readings, wait=True)
    mesh.compact()
    costs = mesh.stored_bytes, mesh.bytes_sent - sent
    print_table(("Stored", "Sent"), [tuple(f"{each / 4e6:.2f} times" for each in costs)])


def main() -> None:
    parts = {each.__name__: each for each in (lab, days, layouts, alone)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=float)
    parser.add_argument("--loss", type=float, default=0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scheme", action="append")
    parser.add_argument("--graph", type=Path, action="append", default=[])
    args = parser.parse_args()
    parts[args.part](args)


if __name__ == "__main__":
    main()
