"""A longer run, in which an operator changes the mesh while its stores fill, evict or expire."""

import asyncio
from contextlib import closing
from dataclasses import replace
from hashlib import shake_128
from random import Random
from typing import Any

from anyk.common.config.settings import Tuning
from anyk.common.data.packets import SEGMENT_LEVELS
from anyk.common.data.samples import Samples
from anyk.common.impairments import LinkModel
from anyk.common.net.rpc import NoAnswerError, RefusedError
from anyk.common.wire.requests import Append, Stored
from anyk.lab.chaos.audit import Audit
from anyk.lab.chaos.base_run import Run, until_one_ends
from anyk.lab.chaos.checkers.clone import CloneChecker
from anyk.lab.chaos.checkers.contents import contents_of
from anyk.lab.chaos.checkers.mesh_files import MeshFileChecker
from anyk.lab.chaos.episodes import Episodes
from anyk.lab.chaos.random_faults import HardwareFaults
from anyk.lab.chaos.service_plan import random_plan
from anyk.lab.chaos.tiers import Tiers
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import World

# Too short for the client to send again, which a disk that was replaced meanwhile would repeat.
_APPEND_PATIENCE_S = 0.2
_HARDWARE_S = 40.0


class ServiceRun(Run):
    """Plays a Plan, heals the mesh, and has the audit judge how it ends."""

    def __init__(
        self, seed: int, scheme: str | None, tiers: Tiers, machine_type: type[Machine]
    ) -> None:
        rng = self._rng = Random(f"service {seed}")
        plan = self._plan = random_plan(rng, scheme, tiers)
        self._tiers = tiers
        self._ample = Tuning(heals=tiers.heals)
        world = World(plan.blueprint, seed, plan.links, self._ample, machine_type)
        super().__init__(world, is_reconfigured="reconfigure" in plan.events)
        for node, tuning in plan.tunings.items():
            world.machines[node].profile = replace(
                world.machines[node].profile,
                tuning=tuning.model_copy(update={"heals": tiers.heals}),
            )
        self._hardware = HardwareFaults(world, rng)
        world.observers.append(self._hardware)
        self._offered: set[tuple[str, bytes]] = set()
        self._acknowledged = 0
        self._workload_rng = Random(f"workload {seed}")
        self._audit = Audit(self._mesh, self.history, self._offered, Random(f"audit {seed}"))
        self._episodes = Episodes(self._mesh, self.history, rng)
        self._clones = CloneChecker(world)
        has_files = seed % 3 == 0 and plan.stores in ("ample", "expire") and tiers.heals
        self._files = MeshFileChecker(self._mesh, Random(f"files {seed}")) if has_files else None

    def play(self) -> None:
        self.world.run_for(3)
        if self._files:
            self.world.await_links()
            self._mesh.run(self._files.put())
        self._mesh.run(self._tiers.age(self.world, self._sense_all, self._plan.duration_s))
        self._mesh.run(self._serve())
        self._heal()
        self._settle()
        if self._files:
            self._mesh.run(self._files.check_healed())
        self._mesh.run(self._audit.check_healed())
        self._clones.check()
        self._check_all_expires()

    def summary(self) -> dict[str, Any]:
        retention = self.history.retention
        return {
            "stores": self._plan.stores,
            "events": self._plan.events,
            "faults": len(self._plan.events) + self._hardware.strikes,
            "acknowledged": self._acknowledged,
            "evictions": retention.evictions,
            "expiries": retention.expiries,
            "clones_named": len(self._clones.named),
        }

    async def _serve(self) -> None:
        watching = self._audit.keep_checking(), self._clones.keep_checking()
        await until_one_ends(self._play_events(), self._keep_sensing(), *watching)

    async def _play_events(self) -> None:
        plan = self._plan
        removal = [self._files.remove_within(plan.duration_s)] if self._files else []
        events = map(self._befall, plan.events)
        await asyncio.gather(asyncio.sleep(plan.duration_s), *events, *removal)

    async def _befall(self, event: str) -> None:
        await asyncio.sleep(self._rng.uniform(0.05, 0.8) * self._plan.duration_s)
        if event == "hardware":
            await self._hardware.during(asyncio.sleep(_HARDWARE_S))
        else:
            await getattr(self._episodes, event)()

    async def _keep_sensing(self) -> None:
        """Each source has its own sensor, and reads it soon after it wakes."""
        world, every_s = self.world, self._plan.workload.every
        due_at: dict[Machine, float] = {}
        while True:
            machines = (*world.machines.values(), *world.clones.values())
            sources = [each for each in machines if each.profile.is_source and each.is_on]
            due = [each for each in sources if due_at.get(each, 0) <= world.now]
            due_at |= dict.fromkeys(due, world.now + every_s)
            await asyncio.gather(asyncio.sleep(1), *map(self._sense, due))

    async def _sense_all(self) -> None:
        await asyncio.gather(*(self._sense(self.world.machines[n]) for n in self._mesh.sources))

    async def _sense(self, source: Machine) -> None:
        workload, rng, data = self._plan.workload, self._workload_rng, []
        for place in range(workload.readings):
            noise = rng.randbytes(workload.size // 2)
            if self.world.blueprint.parameters.compact_after_s:
                # A part recurs in each packet, or segments of long readings would save nothing.
                recurring = shake_128(b"%d" % place).digest(len(noise) // 3)
                noise = recurring + noise[len(recurring) :]
            data.append(b"%d " % len(self._offered) + noise)
            self._offered.add((source.profile.id, data[-1]))
        with closing(self._mesh.client_at(source)) as client:
            try:
                request = Append(rng.getrandbits(60), 0, Samples(data))
                await client.call(request, Stored, patience_s=_APPEND_PATIENCE_S)
                self._acknowledged += len(data)
            except NoAnswerError:
                pass
            except RefusedError as error:
                if not error.refusal.temporary:
                    raise

    def _heal(self) -> None:
        """Stores that refuse are given more room, as their problem tells the operator to."""
        self.world.links = LinkModel(self.world.links.delay_s)
        for machine in self.world.machines.values():
            if self._plan.stores == "refuse" and machine.profile.tuning != self._ample:
                machine.cut_power()
                machine.profile = replace(machine.profile, tuning=self._ample)
            machine.boot()
        self.world.await_links()

    def _check_all_expires(self) -> None:
        """Rows that went round between the nodes, ever young, would outlast this."""

        def keepers() -> list[str]:
            return [d.node for d in contents_of(self.world) if d.tuning.keep_for_s and d.rows]

        ages_s = [each.keep_for_s or 0 for each in self._plan.tunings.values()]
        sealed = self.history.rows.packets
        # A source that keeps its readings for longer may yet deal them in a segment of each level.
        for _ in range(1 + len(SEGMENT_LEVELS)):
            count = len(sealed)
            if not keepers() or self.world.run_until(lambda: not keepers(), 3 * max(ages_s), 10):
                return
            if len(sealed) == count:
                break
        raise self._broken("expiry is final", f"nodes {keepers()} still have rows")
