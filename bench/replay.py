"""The Intel lab's readings at the pace at which they were taken, and a simulated mesh for them."""

import gzip
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby
from pathlib import Path
from random import Random

import anyk
from anyk.common.data.samples import Samples
from anyk.lab.sim.machine import WALL_START_S, Machine
from anyk.lab.sim.world import Observer
from anyk.node.protocol.node import Effects

# Seconds from the first reading, the source, and the reading.
Timed = tuple[float, str, bytes]
SAFE_WITHIN_S = 15


def intel_design(data: Path, **choices: object) -> anyk.Design:
    return anyk.Design(positions=data / "mote_locs.txt", radius=10, any=18, **choices)


def intel_readings(data: Path, seconds: float) -> Iterator[Timed]:
    with gzip.open(data / "data.txt.gz", "rb") as lines:
        first = None
        for line in lines:
            day, clock, _, mote = line.decode().split()[:4]
            taken = datetime.fromisoformat(f"{day}T{clock}")
            first = first or taken
            if (offset_s := (taken - first).total_seconds()) > seconds:
                return
            yield offset_s, mote, line.rstrip(b"\n")


def in_turns(readings: list[Timed], every_s: float) -> Iterator[tuple[int, dict[str, Samples]]]:
    """Each source's readings, with their own times, to hand in at `every_s` times the turn."""
    for turn, group in groupby(readings, key=lambda each: int(each[0] // every_s) + 1):
        batches: dict[str, Samples] = {}
        for offset_s, source, line in group:
            batch = batches.setdefault(source, Samples([], [], []))
            batch.data.append(line)
            batch.times_us.append(round((WALL_START_S + offset_s) * 1e3) * 1000)
        yield turn, batches


def verdict(collection: anyk.Collection, sent: Counter) -> list[str]:
    """Two cells: how many of the readings came back, and how many are wrong or repeated."""
    found = Counter((each.source, each.data) for each in collection.readings)
    return [f"{(found & sent).total():,} of {sent.total():,}", str((found - sent).total())]


def at_the_same_pace(readings: list[Timed], sources: list[str]) -> list[Timed]:
    """For another mesh: each source repeats one of the lab's motes, shifted by up to 30 s."""
    by_mote: dict[str, list[Timed]] = {}
    for reading in readings:
        by_mote.setdefault(reading[1], []).append(reading)
    motes, rng, found = list(by_mote.values()), Random(0), []
    for place, source in enumerate(sources):
        shift_s = rng.uniform(0, 30)
        found += [(at + shift_s, source, line) for at, _, line in motes[place % len(motes)]]
    return sorted(found)


@dataclass
class Traffic(Observer):
    """What passes between the nodes. Links count both ways."""

    frames: int = 0
    by_link: Counter[frozenset[str]] = field(default_factory=Counter)

    def on_effects(self, machine: Machine, effects: Effects) -> None:
        self.frames += len(effects.frames)
        for neighbor, frame in effects.frames:
            self.by_link[frozenset((machine.profile.id, neighbor))] += len(frame)


def replay(
    mesh: anyk.Simulation, readings: Iterable[Timed], warm_up_s: float
) -> tuple[int, Traffic]:
    """How many readings came after the warm-up, and the traffic from then on."""
    start, count, traffic = mesh.now, 0, Traffic()
    for offset_s, source, line in readings:
        mesh.sleep(start + offset_s - mesh.now)
        if offset_s >= warm_up_s and not count:
            mesh._world.observers.append(traffic)
        mesh.send(source, line)
        count += offset_s >= warm_up_s
    mesh._world.observers.remove(traffic)
    return count, traffic
