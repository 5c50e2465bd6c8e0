"""The Intel lab's mesh, with a day of readings, goes from 54 nodes to 18, to 6 and to 2.

    python -m bench.healing DATA [--seeds 20] [--daemons]

The day is simulated once, with readings handed in every half hour, and copied for each seed.
With --daemons, 54 processes take the half hours as fast as they can, and heal after 20 s.
"""

import argparse
import asyncio
import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from random import Random

import anyk
from anyk.client.upload import send_all
from anyk.common.storage.records import ORIGINALS
from anyk.common.storage.store import ignore_damage
from anyk.deploy.layout.design import blueprint_of
from anyk.deploy.layout.topology import Topology
from anyk.lab.demo import spared_patch
from bench.harness import print_table
from bench.replay import Timed, in_turns, intel_design, intel_readings, verdict

_DAY_S, _HANDED_IN_S, _WAIT_S = 86_400, 1800, 5400
_SURVIVORS = 18, 6, 2


def disasters(topology: Topology, seed: int) -> Iterator[list[str]]:
    """The survivors of each: one connected patch of those before."""
    rng = Random(seed)
    for count in _SURVIVORS:
        alive = list(dict.fromkeys(spared_patch(topology, count, rng)))
        topology = Topology.of(
            {node: topology.positions[node] for node in alive},
            ((a, b) for a in alive for b in topology.neighbors[a] if b in alive),
        )
        yield alive


def filled(data: Path, readings: list[Timed]) -> anyk.Simulation:
    mesh = anyk.simulate(intel_design(data))
    simulated = mesh._mesh.simulated
    for turn, batches in in_turns(readings, _HANDED_IN_S):
        mesh.sleep(turn * _HANDED_IN_S - mesh.now)
        simulated.run(send_all(simulated, batches, wait=True, token=turn))
    return mesh


def play(mesh: anyk.Simulation, sent: Counter, seed: int) -> list[str]:
    machines, row = mesh._world.machines, [str(seed)]
    disks = (machine.disk for machine in machines.values())
    # Each source holds all its own packets and segments, as they were sealed.
    data_bytes = sum(len(o.raw) for disk in disks for _, o in ORIGINALS.items(disk, ignore_damage))
    for alive in disasters(mesh._world.blueprint.topology, seed):
        mesh.destroy(*(node for node in mesh.nodes if node not in alive))
        if len(alive) == _SURVIVORS[-1]:
            break
        before = {node: machines[node].counters["healing_bytes_downloaded"] for node in alive}
        mesh.sleep(_WAIT_S)
        most = max(machines[n].counters["healing_bytes_downloaded"] - before[n] for n in alive)
        row += str(mesh.status().any_now), f"{most / data_bytes:.2f}"
    return row + verdict(mesh.collect(alive[0]), sent)


async def on_daemons(data: Path, readings: list[Timed], sent: Counter, folder: Path) -> list[str]:
    design, row = intel_design(data, repair_after_s=20), ["1"]
    async with anyk.Mesh.create(folder, design) as mesh:
        for turn, batches in in_turns(readings, _HANDED_IN_S):
            await send_all(mesh._mesh, batches, wait=True, token=turn)
        await mesh.compact()
        for alive in disasters(blueprint_of(design).topology, 1):
            await mesh.destroy(*(node for node in mesh.nodes if node not in alive))
            if len(alive) == _SURVIVORS[-1]:
                break
            began = time.monotonic()
            async with asyncio.timeout(600):
                while (await mesh.status()).any_now != len(alive) // 3:  # noqa: ASYNC110
                    await asyncio.sleep(1)
            row += str(len(alive) // 3), f"{time.monotonic() - began:.0f}"
        return row + verdict(await mesh.collect(alive[0]), sent)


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


def _span(cells: tuple[str, ...]) -> str:
    least, *others = sorted(set(cells), key=lambda cell: (len(cell), cell))
    return f"{least} to {others[-1]}" if others else least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--daemons", action="store_true")
    args = parser.parse_args()
    readings = list(intel_readings(args.data, _DAY_S))
    sent = Counter((source, line) for _, source, line in readings)
    if args.daemons:
        with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
            rows = [asyncio.run(on_daemons(args.data, readings, sent, Path(scratch, "mesh")))]
    else:
        mesh = filled(args.data, readings)
        rows = [in_a_copy(mesh, sent, seed) for seed in range(1, args.seeds + 1)]
    cost = "Seconds" if args.daemons else "Most downloaded"
    heads = "Needed of 18", cost, "Needed of 6", cost
    spans = list(map(_span, zip(*rows, strict=True)))
    print_table(("Seeds", *heads, "Back from 2", "Wrong"), [(str(len(rows)), *spans[1:])])


if __name__ == "__main__":
    main()
