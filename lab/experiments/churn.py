"""File repair under a churn trace, compared with the model of Dimakis (2008, §3.4)."""

import contextlib
import io
from random import Random
from statistics import fmean
from typing import Any

from anyk.client.files import Coding, get_file, put_file
from anyk.collector.collect import Origin
from anyk.common.codes.regenerating.code import Code
from anyk.common.config.settings import Tuning
from anyk.common.errors import AnykError
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.experiments.trace_replay import Change, TraceReplay, cast_hosts
from anyk.lab.faults.traces import Changes
from anyk.lab.planning import DAY_S, Churn, estimate_churn, unavailability
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.world import World

# Frequent hellos would dominate a month-long run, so neighbours are told of a death directly.
# The mesh has only files, so there is nothing to heal, and roll calls would dominate too.
_TUNING = Tuning(hello_s=4 * 3600, dead_after_s=12 * 3600, heals=False)
_LOOK_EVERY_S = 600.0
_SETTLING_S = 5.0
# The mean length of an absence that is no failure.
_BRIEF_DAYS = 0.25


def measure_churn(
    blueprint: Blueprint,
    seed: int,
    hosts: list[Changes],
    code: Code,
    *,
    files: int = 4,
    size_bytes: int = 2**20,
    days: float | None = None,
) -> dict[str, Any]:
    """Each node plays a random host of the trace. Its disk outlasts its absences."""
    rng = Random(f"churn {seed}")
    changes, duration_s = cast_hosts(blueprint.topology.ids, hosts, days, rng)
    model = estimate_churn(hosts, blueprint.parameters.repair_after_s)
    world = World(blueprint.compacting_after(None), seed, tuning=_TUNING)
    replay = _FileReplay(world, changes)
    contents = {str(index): rng.randbytes(size_bytes) for index in range(files)}
    replay.put(contents, code, rng)
    replay.watch(duration_s, code)
    file_days = files * duration_s / DAY_S
    repairs, downloaded = map(
        replay.world.total, ("fragments_regenerated", "repair_bytes_downloaded")
    )
    return {
        "code": f"({code.n},{code.k},{code.d}) {code.name}",
        "files": files,
        "days": round(file_days / files, 1),
        "files_returned_at_the_end": replay.count_returned(contents),
        "holder_availability": _pair(fmean(replay.holders_up), model.availability),
        "unavailability": _pair(
            fmean(replay.are_unavailable), unavailability(code.n, code.k, model.availability)
        ),
        "repairs_per_holder_and_day": _pair(repairs / code.n / file_days, model.failures_per_day),
        "download_per_repair": _pair(
            downloaded / size_bytes / (repairs or 1), code.d / code.blocks
        ),
        "download_per_day": _pair(
            downloaded / size_bytes / file_days,
            model.failures_per_day * code.n * code.d / code.blocks,
        ),
    }


def measure_generated_churn(
    blueprint: Blueprint, seed: int, *, churn: Churn, code: Code, days: int
) -> dict[str, Any]:
    """One file, on hosts that come and go as `generate_trace` has them."""
    hosts = generate_trace(churn, len(blueprint.topology.ids), days, Random(f"trace {seed}"))
    return measure_churn(blueprint, seed, hosts, code, files=1)


def generate_trace(churn: Churn, hosts: int, days: float, rng: Random) -> list[Changes]:
    """Identical hosts with the given churn, where an absence of a day counts as a failure."""
    brief_share = 1 - churn.availability - churn.failures_per_day
    cycle_days = _BRIEF_DAYS / (brief_share + churn.failures_per_day * _BRIEF_DAYS)
    trace = []
    for _ in range(hosts):
        now, changes = 0.0, list[float]()
        while now < days:
            down_at = min(days, now + rng.expovariate(1 / (churn.availability * cycle_days)))
            changes += [now * DAY_S, down_at * DAY_S]
            has_failed = rng.random() < churn.failures_per_day * cycle_days
            now = down_at + has_failed + rng.uniform(0, 2 * _BRIEF_DAYS)
        trace.append(changes)
    return trace


def _pair(measured: float, model: float) -> dict[str, float]:
    return {"measured": float(f"{measured:.4g}"), "model": float(f"{model:.4g}")}


class _FileReplay(TraceReplay):
    def __init__(self, world: World, changes: list[Change]) -> None:
        super().__init__(world, changes)
        # One entry for each file at each sample.
        self.holders_up: list[float] = []
        self.are_unavailable: list[bool] = []
        self._mesh = SimulatedMesh(world)
        self._names: list[str] = []

    def put(self, contents: dict[str, bytes], code: Code, rng: Random) -> None:
        self.play_until(_SETTLING_S)
        coding = Coding(code.n, code.k, code.d, code.name)
        for name, content in contents.items():
            file = io.BytesIO(content)
            self._mesh.run(put_file(self._mesh, file, name, coding, rng=rng, clock=float))
        self._names = list(contents)

    def watch(self, until_s: float, code: Code) -> None:
        while self.world.now + _LOOK_EVERY_S < until_s:
            self.play_until(self.world.now + _LOOK_EVERY_S)
            reached = self.largest_part()
            running = (self.world.machines[node].node for node in reached)
            index = [file for each in running if each for file in each.repair.files.index.values()]
            for name in self._names:
                kept = [file for file in index if file.name == name]
                self.are_unavailable.append(sum(len(c.summary.intact) for c in kept) < code.k)
                newest = max(kept, key=lambda file: file.summary.precedence or (), default=None)
                holders = newest.holders if newest else {}
                self.holders_up.append(len(holders.keys() & set(reached)) / code.n)

    def count_returned(self, contents: dict[str, bytes]) -> int:
        returned, origin = 0, Origin(self.largest_part()[:1])
        for name, content in contents.items():
            with contextlib.suppress(AnykError):
                self._mesh.run(get_file(self._mesh, name, output := io.BytesIO(), origin))
                returned += output.getvalue() == content
        return returned
