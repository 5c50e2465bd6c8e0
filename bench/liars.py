"""How soon a liar is noticed at a sensor's pace, and for how long it keeps readings at risk.

python -m bench.liars DATA/intel-lab
"""

import argparse
from contextlib import closing
from pathlib import Path
from random import Random
from statistics import median

import anyk
from anyk.client.status import survey_margin
from anyk.common.impairments import Impairments
from anyk.common.wire.requests import Description, Impair
from anyk.lab.chaos.checkers.contents import Contents, all_decoded_from
from anyk.lab.sim.mesh import SimulatedMesh
from bench.harness import print_table
from bench.replay import SAFE_WITHIN_S, intel_design, intel_readings

_HONEST_S, _LOOK_EVERY_S, _LONGEST_S = 120, 5, 3600
# The lie, and whether the liar is the root.
CASES = {
    "A root that deals false combinations": ("rows", True),
    "A relay that does so to three or more nodes": ("rows", False),
    "A root that swallows packets": ("swallow", True),
    "A root that stalls them, so that they stay pending": ("stall", True),
}


def trial(data: Path, lie: str, is_root: bool, seed: int) -> tuple[float, float, bool]:
    """Seconds until some source floods, and until all is safe again; and whether it is named."""
    simulation = anyk.simulate(intel_design(data, seed=seed))
    world, rng = simulation._world, Random(seed)
    mesh, readings = SimulatedMesh(world), intel_readings(data, _LONGEST_S)
    start, sent_at = world.now, []

    def run_to(seconds: float) -> None:
        for at_s, source, line in readings:
            simulation.sleep(start + at_s - world.now)
            simulation.send(source, line)
            sent_at.append(world.now)
            if at_s >= seconds:
                return

    run_to(_HONEST_S)
    nodes = {node: each.node.scheme for node, each in world.machines.items()}
    # A relay that deals combinations to at least three nodes.
    relays = [
        node
        for node, each in nodes.items()
        if each.tree.place.parent
        and sum(len(d.seeds) for d in each.subtrees.of_children.values() if d) >= 3
    ]
    liar = rng.choice(relays)
    with closing(mesh.client(liar)) as client:
        mesh.run(client.call(Impair(Impairments(lie=lie)), Description))
    simulation.sleep(1)
    if is_root:
        world.machines[liar].node.scheme.tree.start_election(0.999)
        world.wake(world.machines[liar], world.now)
    began_at, noticed_at, honest = world.now, None, [n for n in nodes if n != liar]
    while world.now - start < _LONGEST_S - 60:
        run_to(world.now - start + _LOOK_EVERY_S)
        noticed_at = noticed_at or (world.now if world.total("floods_begun") else None)
        if noticed_at and _is_safe(world, honest, sent_at):
            suspects = mesh.run(survey_margin(mesh))[1].suspects
            return noticed_at - began_at, world.now - began_at, liar in [s.id for s in suspects]
    return float("inf"), float("inf"), False


def _is_safe(world, honest: list[str], sent_at: list[float]) -> bool:
    """Whether each third of the honest disks decodes every reading that ought to be spread."""
    due = sum(at < world.now - SAFE_WITHIN_S for at in sent_at)
    for some in (honest[:18], honest[18:36], honest[-18:]):
        disks = [Contents(world.machines[node]) for node in some]
        for disk in disks:
            disk.outbox = {}
        found = {
            (name.series, number)
            for name in all_decoded_from(world, disks)
            for number in range(*name.numbers.bounds)
        }
        if len(found) < due:
            return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    rows = []
    for name, (lie, is_root) in CASES.items():
        noticed, safe, named = zip(
            *(trial(args.data, lie, is_root, seed) for seed in range(1, args.seeds + 1)),
            strict=True,
        )
        spans = [f"{median(each):.0f} s, {max(each):.0f} s" for each in (noticed, safe)]
        rows.append([name, *spans, f"{sum(named)} of {len(named)}"])
    times = "Noticed: median, most", "Safe again: median, most"
    print_table(["The liar", *times, "Named as a suspect"], rows)


if __name__ == "__main__":
    main()
