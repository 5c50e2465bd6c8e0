"""Readings through the Skype trace with no operator, with healing and without.

    python -m bench.churn DATA [--seeds 3] [--days 28]

Each of 54 nodes at random places plays one host of the trace. In the first day, the nodes that are
up take a reading every half hour. Every six hours after that, the disks of the largest connected
part are decoded, without the sources' own copies. In the second setting a host that goes away for
more than a day is dead: it never returns.
"""

import argparse
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from random import Random
from statistics import fmean

from anyk.client.upload import Upload
from anyk.collector.collect import collect_from
from anyk.common.config.settings import Tuning
from anyk.common.data.packets import Reading
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import random_geometric
from anyk.lab.experiments.trace_replay import Change, TraceReplay, cast_hosts
from anyk.lab.faults.traces import Changes, read_trace
from anyk.lab.planning import DAY_S
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.world import World
from bench.harness import print_table
from bench.replay import intel_readings

_NODES, _ANY, _RADIUS = 54, 18, 0.45
_READ_EVERY_S, _LOOK_EVERY_S = 1800, 6 * 3600


def without_late_returns(changes: list[Change]) -> list[Change]:
    down_at, dead, kept = dict[str, float](), set[str](), []
    for at_s, comes_up, node in changes:
        if comes_up and at_s - max(0, down_at.get(node, at_s)) > DAY_S:
            dead.add(node)
        down_at |= {} if comes_up else {node: at_s}
        kept += [] if node in dead else [(at_s, comes_up, node)]
    return kept


def run(
    hosts: list[Changes], lines: list[bytes], seed: int, days: float, *, dies: bool, heals: bool
) -> dict[str, float]:
    blueprint = draw_up(random_geometric(_NODES, _RADIUS, seed), seed=seed, any=_ANY)
    changes, duration_s = cast_hosts(blueprint.topology.ids, hosts, days, Random(seed))
    # Frequent hellos would dominate the run, so they are left out of it.
    world = World(blueprint, seed, tuning=Tuning(hello_s=14_400, dead_after_s=43_200, heals=heals))
    replay = TraceReplay(world, without_late_returns(changes) if dies else changes)
    mesh, sent, unsent = SimulatedMesh(world), Counter[tuple[str, bytes]](), iter(lines)

    async def sense(token: int) -> None:
        with closing(Upload(mesh, token)) as upload, suppress(AnykError):
            for node in (node for node, machine in world.machines.items() if machine.is_on):
                sent[node, (line := next(unsent))] += 1
                await upload.add(node, Samples([line]))
            await upload.finish()

    def share_kept() -> float:
        found, cards = list[Reading](), Cards(world, replay.largest_part(), with_originals=False)
        with suppress(AnykError):
            mesh.run(collect_from(mesh, cards, found.extend, ask_all=True))
        return (Counter((each.source, each.data) for each in found) & sent).total() / sent.total()

    for at_s in range(_READ_EVERY_S, int(DAY_S), _READ_EVERY_S):
        replay.play_until(at_s)
        mesh.run(sense(at_s))
    shares, sizes, first_day_bytes = [], [], world.total("bytes_sent")
    for at_s in range(int(DAY_S) + _LOOK_EVERY_S, int(duration_s), _LOOK_EVERY_S):
        replay.play_until(at_s)
        shares.append(share_kept())
        sizes.append(len(replay.largest_part()))
    sent_bytes, node_days = world.total("bytes_sent") - first_day_bytes, sum(sizes) / 4
    return {
        "Fewest nodes in reach": min(sizes),
        "Readings kept, mean, %": 100 * fmean(shares),
        "Least, %": 100 * min(shares),
        "At the end, %": 100 * shares[-1],
        "Sent by a node in a day, kB": sent_bytes / node_days / 1000,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--days", type=float, default=28)
    args = parser.parse_args()
    hosts = read_trace(args.data / "topologies" / "skype-churn.avt")
    lines = [line for _, _, line in intel_readings(args.data / "intel-lab", DAY_S)]
    rows, heads = [], []
    for dies, heals in [(False, False), (False, True), (True, False), (True, True)]:
        seeds = range(1, args.seeds + 1)
        runs = [run(hosts, lines, seed, args.days, dies=dies, heals=heals) for seed in seeds]
        heads = list(runs[0])
        cells = (" / ".join(f"{each[head]:,.0f}" for each in runs) for head in heads)
        rows.append(("dead" if dies else "returns", "yes" if heals else "no", *cells))
    print_table(("After a day away", "Healing", *heads), rows)


if __name__ == "__main__":
    main()
