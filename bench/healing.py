"""The Intel lab's mesh, with a day of readings, goes from 54 nodes to 18, to 6 and to 2.

    python -m bench.healing DATA [--seeds 20]

The day is simulated once, with readings handed in every half hour, and copied for each seed.
"""

import argparse
import os
from collections import Counter
from itertools import groupby
from pathlib import Path
from random import Random

import anyk
from anyk.client.upload import send_all
from anyk.common.data.samples import Samples
from anyk.common.storage.records import ORIGINALS
from anyk.common.storage.store import ignore_damage
from anyk.deploy.layout.topology import Topology
from anyk.lab.demo import spared_patch
from anyk.lab.sim.machine import WALL_START_S
from bench.harness import print_table
from bench.replay import intel_design, intel_readings

_DAY_S, _HANDED_IN_S, _WAIT_S = 86_400, 1800, 5400
_SURVIVORS = 18, 6, 2


def filled(data: Path) -> tuple[anyk.Simulation, Counter]:
    mesh, readings = anyk.simulate(intel_design(data)), list(intel_readings(data, _DAY_S))
    simulated = mesh._mesh.simulated
    for turn, group in groupby(readings, key=lambda each: int(each[0] // _HANDED_IN_S) + 1):
        batches: dict[str, Samples] = {}
        for offset_s, source, line in group:
            batch = batches.setdefault(source, Samples([], [], []))
            batch.data.append(line)
            batch.times_us.append(round((WALL_START_S + offset_s) * 1e3) * 1000)
        mesh.sleep(turn * _HANDED_IN_S - mesh.now)
        simulated.run(send_all(simulated, batches, wait=True, token=turn))
    return mesh, Counter((source, line) for _, source, line in readings)


def play(mesh: anyk.Simulation, sent: Counter, seed: int) -> list[str]:
    machines, rng, row = mesh._world.machines, Random(seed), [str(seed)]
    disks = (machine.disk for machine in machines.values())
    # Each source holds all its own packets and segments, as they were sealed.
    data_bytes = sum(len(o.raw) for disk in disks for _, o in ORIGINALS.items(disk, ignore_damage))
    topology = mesh._world.blueprint.topology
    for count in _SURVIVORS:
        alive = list(dict.fromkeys(spared_patch(topology, count, rng)))
        topology = Topology.of(
            {node: topology.positions[node] for node in alive},
            ((a, b) for a in alive for b in topology.neighbors[a] if b in alive),
        )
        mesh.destroy(*(node for node in mesh.nodes if node not in alive))
        if count == _SURVIVORS[-1]:
            break
        before = {node: machines[node].counters["healing_bytes_downloaded"] for node in alive}
        mesh.sleep(_WAIT_S)
        most = max(machines[n].counters["healing_bytes_downloaded"] - before[n] for n in alive)
        row += str(mesh.status().any_now), f"{most / data_bytes:.2f}"
    found = Counter((each.source, each.data) for each in mesh.collect(alive[0]).readings)
    return [*row, f"{(found & sent).total():,} of {sent.total():,}", str((found - sent).total())]


def in_a_copy(mesh: anyk.Simulation, sent: Counter, seed: int) -> list[str]:
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.write(writing, "\t".join(play(mesh, sent, seed)).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        row = pipe.read().split("\t")
    os.waitpid(pid, 0)
    if len(row) == 1:
        raise SystemExit(f"seed {seed} failed")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    mesh, sent = filled(args.data)
    heads = "Of 18, suffice", "Most downloaded", "Of 6, suffice", "Most downloaded"
    rows = [in_a_copy(mesh, sent, seed) for seed in range(1, args.seeds + 1)]
    print_table(("Seed", *heads, "Back from 2", "Wrong"), rows)


if __name__ == "__main__":
    main()
