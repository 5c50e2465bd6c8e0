"""The random choices of a chaos run, and the faults that only a simulator can cause."""

import asyncio
import math
from collections.abc import Awaitable
from random import Random
from typing import Any

from anyk.common.impairments import LinkModel
from anyk.deploy.layout.blueprint import Blueprint, draw_up
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring
from anyk.lab.faults.scenario import Scenario
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import Observer, World
from anyk.node.protocol.schemes import BUILT_IN

DURATION_S = 50
# Those that a run draws from if it is not one of `slices`.
OTHER_SCHEMES = [name for name in BUILT_IN if name != "slices"]
# Their defaults would spend most of a run on steps and rounds in which no fault strikes.
_FEW_ROUNDS = {"slots": 3, "rounds": 16, "round_s": 0.3}
_LIGHT_OPTIONS = {"growth": _FEW_ROUNDS, "uncoded": _FEW_ROUNDS, "ltcds2": {"visits": 4, "walk": 5}}


def random_blueprint(rng: Random, scheme: str | None, most_nodes: int = 10) -> Blueprint:
    count = rng.randint(3, most_nodes)
    topology = rng.choice(
        [
            grid(count // 2 + 1, 2),
            grid(count, 1),
            ring(count),
            random_geometric(count, 0.5, rng.getrandbits(32)),
        ]
    )
    if rng.random() < 0.25:
        places = [None, (0.0, 0.0), (1.0, 0.0)]
        topology = Topology({node: rng.choice(places) for node in topology.ids}, topology.neighbors)
    drawn = rng.choice([*OTHER_SCHEMES, *["dec"] * 2])
    scheme = scheme or drawn
    count = len(topology.ids)
    is_for_many = scheme in ("slices", "dec", "mix", "fountain")
    return draw_up(
        topology,
        seed=rng.getrandbits(32),
        scheme=scheme,
        options=_LIGHT_OPTIONS.get(scheme),
        source_count=rng.randint(1, count if is_for_many else 3),
        any=rng.randint(1, count // 2 + 1),
        field=rng.choice(["gf256", "gf65536", "gf65536"]),
        epoch_s=rng.choice([3, 5, 8]),
        lost_after_s=rng.choice([5, 30]),
        repair_after_s=24,
        packet_bytes=4096,
    )


def random_links(rng: Random) -> LinkModel:
    return LinkModel(
        delay_s=rng.choice([0.001, 0.005, 0.08]),
        jitter_s=rng.choice([0, 0, 0.05, 0.5]),
        loss=rng.choice([0, 0, 0.05, 0.3]),
        duplication=rng.choice([0, 0.2]),
        bytes_per_s=rng.choice([math.inf, math.inf, 30_000]),
    )


def random_scenario(rng: Random, blueprint: Blueprint) -> Scenario:
    count = len(blueprint.topology.ids)

    def fault() -> dict[str, Any]:
        some = {"count": rng.randint(1, max(1, count // 2))}
        lasting = some | {"for": rng.choice([0.05, 2, 15, 45])}
        return {"at": rng.uniform(0, DURATION_S)} | rng.choice(
            [
                {"do": "kill", **lasting},
                {"do": "destroy", **lasting, "count": 1},
                {"do": "restart", **some},
                {"do": "pause", **lasting},
                {"do": "partition", **lasting},
                {"do": "loss", "rate": rng.choice([0.3, 0.7]), **lasting},
                {"do": "slow", "delay": rng.uniform(0, 3), "jitter": 1, **lasting},
                {"do": "clock", "by": rng.choice([-1e9, -7, 86_400]), **some},
                {"do": "corrupt", "count": 1},
                {"do": "fire", "share": 0.3},
                {"do": "churn", "up": 10, "down": 3, **lasting},
            ]
        )

    readings, size = rng.choice([(1, 30), (3, 30), (2, 900)])
    return Scenario.model_validate(
        {
            "duration": DURATION_S,
            "seed": rng.getrandbits(32),
            "report_every": 30,
            "collect_via": rng.choice([None, [rng.choice(blueprint.topology.ids)]]),
            "workload": {"every": rng.uniform(1.5, 6), "readings": readings, "size": size},
            "fault": [fault() for _ in range(rng.randint(1, 6))],
        }
    )


class HardwareFaults(Observer):
    """Cuts the power in the middle of syncs, fills and rots disks, and makes clocks drift."""

    def __init__(self, world: World, rng: Random) -> None:
        self.strikes = 0
        self._world = world
        self._rng = rng
        self._power_cut_chance = 0.0
        for machine in world.machines.values():
            machine.sync_s = rng.choice([0.002, 0.002, 0.1])
            machine.clock_rate = rng.uniform(0.98, 1.02)
            machine.wall_start_s += rng.choice([0, 0, rng.uniform(-1e9, 1e6)])

    async def during(self, work: Awaitable[object]) -> None:
        self._power_cut_chance = self._rng.choice([0, 0.01, 0.05])
        mischief = asyncio.create_task(self._trouble_disks())
        try:
            await work
        finally:
            mischief.cancel()
            self._power_cut_chance = 0
            for machine in self._world.machines.values():
                machine.disk.capacity_bytes = math.inf

    def on_write(self, machine: Machine) -> None:
        if self._rng.random() < self._power_cut_chance:
            self.strikes += 1
            machine.cut_power()
            machine.boot()

    async def _trouble_disks(self) -> None:
        rng = self._rng
        for _ in range(rng.choice([0, 0, 1, 3])):
            await asyncio.sleep(rng.uniform(0, DURATION_S / 2))
            machine = rng.choice(list(self._world.machines.values()))
            self.strikes += 1
            if rng.random() < 0.5:
                machine.disk.capacity_bytes = machine.disk.used_bytes + rng.randrange(2000)
            else:
                machine.has_lost_data = True
                for _ in range(rng.randint(1, 4)):
                    machine.disk.rot(rng)
