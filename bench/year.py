"""A simulated year of twelve nodes that each take a reading every ten minutes, with churn.

It fails unless a node's memory, its start and the cost of a reading stay flat, its disk grows as
`anyk plan` says, and the disks of M nodes hold every reading.
"""

import argparse
import gc
import heapq
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from random import Random
from statistics import fmean, median
from types import FunctionType, ModuleType
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from anyk.collector.collect import collect_from
from anyk.common.config.settings import Tuning
from anyk.common.data.packets import Reading
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.wire.requests import REPLY, RESULT, WIRE_VERSION, Append, Call, Stored
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.lab.faults.scenario import Churn
from anyk.lab.faults.steps import Verb, compile_faults
from anyk.lab.sensor_costs import SAMPLED_READINGS, sensor_costs
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.disk import Disk
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.world import World
from bench.harness import hardware, print_table

_DAY_S, _EVERY_S, _PARTS = 86_400, 600, 12
# These stay up, so that what they leak can add up. The others lose power now and then.
_STEADY = "1", "7", "8", "10"
_UP_S, _DOWN_S = 7 * _DAY_S, 2 * 3600
# After each part, this node is started a few times, and watched until just before it may scrub.
_RESTARTED, _RESTARTS, _WATCHED_S = "6", 3, 590
_REST_S = 3 * 3600
_TOLERANCE = 0.25


class Row(NamedTuple):
    """One part of the run. Sizes are for one node, and a reading's costs for the whole mesh."""

    day: float
    memory_kb: float
    start_ms: float
    # In its first ten minutes.
    start_reads: float
    reading_ms: float
    # Apart from the daily scrub, which is meant to read everything.
    reading_reads: float
    reading_bytes: float
    disk_kb: float
    planned_kb: float

    def cells(self) -> list[str]:
        return [f"{each:,.0f}" if each >= 10 else f"{each:.3g}" for each in self]


# For each field of a Row.
_HEADER = (
    *("Day", "Memory, kB", "Start, ms", "Start, reads"),
    *("Reading, ms", "Reading, reads", "Reading, bytes sent", "Disk, kB", "Planned"),
)


class CountingDisk(Disk):
    """A disk that counts the records that are read from it."""

    reads = 0

    def get(self, key: bytes) -> bytes | None:
        self.reads += 1
        return self._values.get(key)


def reachable_bytes(root: object, *excluded: object) -> int:
    """The size of all that can be reached from the root, apart from code and those objects."""
    seen, waiting, total = set(map(id, excluded)), [root], 0
    while waiting:
        if id(each := waiting.pop()) in seen or isinstance(each, type | ModuleType):
            continue
        seen.add(id(each))
        total += sys.getsizeof(each)
        if isinstance(each, FunctionType):
            waiting += each.__closure__ or ()
        else:
            # Many structures are hidden from the garbage collector.
            waiting += astuple(each) if isinstance(each, Struct) else gc.get_referents(each)
    return total


def weather(seed: object) -> Iterator[bytes]:
    rng, drift = Random(f"weather {seed}"), 0.0
    for number in count():
        drift = 0.99 * drift + rng.gauss(0, 0.2)
        celsius = 12 + 5 * math.sin(2 * math.pi * number * _EVERY_S / _DAY_S) + drift
        humidity, volts = 90 - 2 * celsius + rng.gauss(0, 1), rng.gauss(3.3, 0.01)
        yield b"%d,%.2f,%.1f,%.3f" % (number, celsius, humidity, volts)


class Run:
    """The mesh, its sensors and its faults."""

    def __init__(self, days: float, seed: int) -> None:
        blueprint, rng = draw_up(grid(4, 3)), Random(seed)
        world = self.world = World(blueprint, seed)
        self.sent: dict[str, list[bytes]] = {node: [] for node in world.machines}
        self._disks = {node: CountingDisk() for node in world.machines}
        for node, machine in world.machines.items():
            machine.disk = self._disks[node]
        self._replies: list[bytes] = []
        world.clients[b"sensor"] = self._replies.append
        self._sensors = {node: weather(node) for node in world.machines}
        self._scrubs, self._scrub_reads = Counter[str](), 0
        sample = weather("sample")
        self._planned_a_day = sensor_costs(
            [next(sample) for _ in range(SAMPLED_READINGS)],
            _EVERY_S,
            blueprint.parameters,
            Tuning().store_bytes,
        ).disk_bytes_per_day
        churning = [node for node in world.machines if node not in _STEADY]
        churn = Churn(do="churn", nodes=churning, up=_UP_S, down=_DOWN_S)
        steps = compile_faults([churn], blueprint.topology, seed, days * _DAY_S)
        self.power_cuts = sum(step.verb is Verb.KILL for step in steps)
        self._serial = count()
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        for step in steps:
            machine = world.machines[step.nodes[0]]
            self._plan(step.at_s, machine.cut_power if step.verb is Verb.KILL else machine.boot)
        for node in world.machines:
            self._plan(rng.uniform(0, _EVERY_S), partial(self._sense, node))
        self._plan(0, self._count_scrubs)

    def part(self, end_s: float) -> Row:
        world, before = self.world, self._totals()
        self._run_to(end_s)
        readings, cpu_s, reads, sent = (b - a for a, b in zip(before, self._totals(), strict=True))
        steady = [world.machines[node] for node in _STEADY]
        memory = fmean(reachable_bytes(each.node, each.disk, world.verify) for each in steady)
        disk = fmean(each.stored_bytes for each in self._disks.values())
        starts = [self._restart() for _ in range(_RESTARTS)]
        return Row(
            end_s / _DAY_S,
            memory / 1e3,
            1e3 * min(cpu_s for cpu_s, _ in starts),
            median(reads for _, reads in starts),
            1e3 * cpu_s / readings,
            reads / readings,
            sent / readings,
            disk / 1e3,
            self._planned_a_day * end_s / _DAY_S / 1e3,
        )

    def discrepancies(self) -> Iterator[str]:
        """Reads the disks of M nodes that were often off, after a rest."""
        world, mesh = self.world, SimulatedMesh(self.world)
        world.run_for(_REST_S)
        nodes = [n for n in world.machines if n not in _STEADY][: world.blueprint.parameters.any]
        readings: list[Reading] = []
        mesh.run(collect_from(mesh, Cards(world, nodes), readings.extend, ask_all=True))
        found = Counter((each.source, each.data) for each in readings)
        sent = Counter((node, data) for node, own in self.sent.items() for data in own)
        print(
            f"Of {sent.total():,} readings, {len(nodes)} disks gave {(found & sent).total():,}, "
            f"after {self.power_cuts} power cuts."
        )
        if missing := sent - found:
            yield f"{missing.total()} readings are missing"
        if wrong := found - sent:
            yield f"{wrong.total()} readings are wrong or repeated"

    def _plan(self, at_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (at_s, next(self._serial), action))

    def _run_to(self, end_s: float) -> None:
        world = self.world
        while self._agenda[0][0] <= end_s:
            at_s, _, action = heapq.heappop(self._agenda)
            world.run_for(max(0, at_s - world.now))
            action()
        world.run_for(max(0, end_s - world.now))

    def _sense(self, node: str) -> None:
        world, sent, data = self.world, self.sent[node], next(self._sensors[node])
        # As unevenly as `anyk plan` takes readings to arrive.
        self._plan(world.now + _EVERY_S + len(data) % 4 / 1e3, partial(self._sense, node))
        if world.machines[node].is_on:
            call = Call(WIRE_VERSION, 1, (), Append(1, len(sent), Samples([data])))
            world.call(node, b"sensor", encode(call))
            world.run_for(1, until_answered=True)
            if not isinstance(
                reply := REPLY.decode(RESULT.decode(self._replies.pop()).reply), Stored
            ):
                sys.exit(f"node {node} did not take a reading: {reply}")
            sent.append(data)

    def _count_scrubs(self) -> None:
        self._plan(self.world.now + 3600, self._count_scrubs)
        for node, machine in self.world.machines.items():
            if scrubs := machine.counters["scrubs"] - self._scrubs[node]:
                self._scrubs[node] += scrubs
                self._scrub_reads += scrubs * len(machine.disk.keys(b"r", b"s", sys.maxsize))

    def _totals(self) -> tuple[int, float, int, int]:
        return (
            sum(map(len, self.sent.values())),
            time.process_time(),
            sum(each.reads for each in self._disks.values()) - self._scrub_reads,
            self.world.total("bytes_sent"),
        )

    def _restart(self) -> tuple[float, int]:
        """The CPU time until it answers, and the records that it reads while it is watched."""
        world, disk = self.world, self._disks[_RESTARTED]
        machine = world.machines[_RESTARTED]
        machine.cut_power()
        machine.boot()
        reads, began_s = disk.reads, time.process_time()
        machine.take_turn([])
        cpu_s = time.process_time() - began_s
        self._run_to(world.now + _WATCHED_S)
        return cpu_s, disk.reads - reads


def growths(rows: Sequence[Row]) -> Iterator[str]:
    """What is not flat: the last quarter against the second, when caches have filled."""
    quarter = len(rows) // 4
    early, late = rows[quarter : 2 * quarter], rows[-quarter:]
    for column in range(1, Row._fields.index("disk_kb")):
        before, after = (median(row[column] for row in part) for part in (early, late))
        if after > (1 + _TOLERANCE) * before:
            yield f'"{_HEADER[column]}" grows'
    first, last = rows[0], rows[-1]
    share = (last.disk_kb - first.disk_kb) / (last.planned_kb - first.planned_kb)
    if abs(share - 1) > _TOLERANCE:
        yield f"the disk grows {share:.2f} times as fast as planned"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--seed", type=int, default=1)
    flags = parser.parse_args()
    if flags.days < _PARTS:
        parser.error(f"--days must be at least {_PARTS}")
    run, rows = Run(flags.days, flags.seed), []
    print(*_HEADER, sep=" | ")
    for part in range(1, _PARTS + 1):
        # Whole days, since compaction makes sizes rise and fall with each.
        rows.append(run.part(flags.days * part // _PARTS * _DAY_S))
        print(*rows[-1].cells(), sep=" | ", flush=True)
    print(f"\n{hardware()}\n")
    print_table(_HEADER, [row.cells() for row in (rows[0], *rows[2::3])])
    sys.exit("; ".join([*growths(rows), *run.discrepancies()]) or None)


if __name__ == "__main__":
    main()
