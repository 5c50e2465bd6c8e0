"""A run in which one member lies. The honest nodes stay connected without it."""

import asyncio
from collections import Counter
from collections.abc import Collection
from contextlib import closing, nullcontext, suppress
from random import Random
from typing import Any

from anyk.client.status import survey_margin
from anyk.collector.collect import Origin, collect_once
from anyk.common.config.settings import Tuning
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.keys import Revocation
from anyk.common.wire.requests import Description, Done, Impair, Revoke
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid, random_geometric, ring
from anyk.deploy.retirement import stop_for_good
from anyk.lab.chaos.base_run import until_one_ends
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.checkers.liars import HonestDisks
from anyk.lab.faults.ledger import Ledger
from anyk.lab.faults.lies import LIARS
from anyk.lab.faults.scenario import Workload
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor
from anyk.lab.sim.world import World
from anyk.node.protocol.spread.convergecast import TreeScheme

_LOST_AFTER_S, _REPAIR_AFTER_S, _SENSING_S = 10, 24, 6
_HONEST_S, _LYING_S, _RECOVERY_S = 40, 150, 120
# As docs/security.md states it.
SPREADS_WITHIN_S = 6 * _LOST_AFTER_S + 90
_EVENTS = "nothing", "a source dies", "a node restarts", "a node is removed", "two disasters"


class LiarRun:
    """The seed picks the lie in turn, and at random the mesh, the liar and one further event."""

    def __init__(
        self, seed: int, scheme: str | None = None, machine_type: type[Machine] = Machine
    ) -> None:
        rng = self._rng = Random(f"liar {seed}")
        self.lie = list(LIARS)[seed % len(LIARS)]
        self._event, self._is_root = rng.choice(_EVENTS), rng.random() < 0.4
        topology = grid(4, 3) if self._event == "two disasters" else _random_topology(rng)
        self._topology, count = topology, len(topology.ids)
        self.liar = rng.choice([n for n in topology.ids if self._can_spare({n})])
        blueprint = draw_up(
            topology,
            seed=rng.getrandbits(32),
            scheme=scheme or rng.choice(["slices"] * 4 + ["dec", "mix"]),
            source_count=rng.randint(2, 5),
            any=4 if self._event == "two disasters" else rng.randint(2, max(2, count - 3)),
            epoch_s=3,
            lost_after_s=_LOST_AFTER_S,
            repair_after_s=_REPAIR_AFTER_S,
            packet_bytes=4096,
        )
        if blueprint.parameters.compact_after_s:
            blueprint = blueprint.compacting_after(rng.choice([7, 20, 40]))
        links = LinkModel(rng.choice([0.005, 0.05]), loss=rng.choice([0, 0, 0.05]))
        tuning = Tuning(keep_for_s=1e6 if self._event == "a node restarts" else None)
        world = self.world = World(blueprint, seed, links, tuning, machine_type)
        self._disks = HonestDisks(world, self.liar)
        world.observers.append(self._disks)
        self._mesh = SimulatedMesh(world)
        self._ledger = Ledger(self._mesh, Workload(readings=2), seed % 2**32)
        self._dead: set[str] = set()
        self._sent_at: list[float] = []
        self._longest_wait_s = 0.0
        self._suspects: list[str] = []

    def summary(self) -> dict[str, Any]:
        parameters = self.world.blueprint.parameters
        return {
            "scheme": parameters.scheme,
            "nodes": len(self._topology.ids),
            "any": parameters.any,
            "lie": self.lie,
            "liar": self.liar,
            "as_root": self._is_root,
            "event": self._event,
            "faults": 1 + len(self._dead),
            "acknowledged": sum(len(batch.data) for batch in self._ledger.acknowledged),
            "segments_settled": len(self._disks.settled),
            "packets_flooded": self.world.total("packets_flooded"),
            "longest_wait_s": round(self._longest_wait_s),
            "suspects": self._suspects,
        }

    def play(self) -> None:
        """Raises BrokenPromiseError at the first promise that is broken."""
        self.world.await_links()
        with closing(self._ledger):
            self._mesh.run(until_one_ends(self._story(), self._sense()))
        self._mesh.run(self._check_end())

    @property
    def _honest(self) -> list[str]:
        return [n for n in self.world.machines if n != self.liar and n not in self._dead]

    async def _story(self) -> None:
        await asyncio.sleep(_HONEST_S)
        if self._event == "two disasters":
            await self._two_disasters()
        await self._order(self.liar, Impair(Impairments(lie=self.lie)), Description)
        await asyncio.sleep(2)
        node = self.world.machines[self.liar].node
        if self._is_root and node and isinstance(node.scheme.stand_in, TreeScheme):
            node.scheme.stand_in.tree.start_election(0.999)
            self.world.wake(self.world.machines[self.liar], self.world.now)
        await asyncio.sleep(before_s := self._rng.uniform(0, _LYING_S))
        await self._strike()
        await asyncio.sleep(_LYING_S - before_s)
        await self._check_collection("with the liar")
        margin = (await survey_margin(self._mesh))[1]
        self._suspects = [each.id for each in margin.suspects]
        self._disks.check_settled()
        await self._await_spread(len(self._ledger.acknowledged))
        await self._revoke()
        await asyncio.sleep(_RECOVERY_S / 4)

    async def _strike(self) -> None:
        machines, sources = self.world.machines, self._mesh.sources
        spare = [n for n in self._honest if self._can_spare({n, self.liar})]
        if self._event == "a source dies" and (dying := [n for n in spare if n in sources]):
            self._destroy(self._rng.choice(dying))
        elif self._event == "a node restarts":
            (machine := machines[node := self._rng.choice(self._honest)]).cut_power()
            # The stated time is for a source that stays up.
            for at, batch in enumerate(self._ledger.acknowledged[: len(self._sent_at)]):
                self._sent_at[at] = self.world.now if batch.source == node else self._sent_at[at]
            await asyncio.sleep(1)
            machine.boot()
        elif self._event == "a node is removed" and spare:
            node, supervisor = self._rng.choice(spare), SimulatedSupervisor(self.world)
            with suppress(AnykError):
                ignoring = nullcontext(lambda done, total: None)
                await stop_for_good(self._mesh, supervisor, node, lambda _: ignoring, self._rng)
                self._destroy(node)

    async def _two_disasters(self) -> None:
        """They leave fewer honest nodes than M, which then rely on what healing has added."""
        for left in (6, 4):
            while len(self._honest) >= left and (
                spare := [n for n in self._honest if self._can_lose(n)]
            ):
                self._destroy(self._rng.choice(spare))
            self._disks.excuse_deaths()
            await asyncio.sleep(3 * _REPAIR_AFTER_S)

    def _can_lose(self, node: str) -> bool:
        gone = {*self._dead, node}
        return self._can_spare(gone) and self._can_spare({*gone, self.liar})

    def _can_spare(self, nodes: Collection[str]) -> bool:
        """Whether the others are connected."""
        reached = [next(n for n in self._topology.ids if n not in nodes)]
        for node in reached:
            around = self._topology.neighbors[node]
            reached += [n for n in around if n not in nodes and n not in reached]
        return len(reached) + len(nodes) == len(self._topology.ids)

    def _destroy(self, node: str) -> None:
        self._dead.add(node)
        self.world.machines[node].wipe()
        self._ledger.forget([node])

    async def _sense(self) -> None:
        ledger = self._ledger
        while True:
            await ledger.sense([n for n in self._mesh.sources if n in self._honest])
            self._sent_at += [self.world.now] * (len(ledger.acknowledged) - len(self._sent_at))
            for _ in range(_SENSING_S // 2):
                await asyncio.sleep(2)
                self._note_progress()

    def _note_progress(self) -> None:
        nodes = {n: node for n in self._honest if (node := self.world.machines[n].node)}
        self._ledger.observe({n: node.describe() for n, node in nodes.items()})
        for batch, sent_at in zip(self._ledger.acknowledged, self._sent_at, strict=False):
            if not (batch.is_spread or batch.source in self._dead):
                self._longest_wait_s = max(self._longest_wait_s, self.world.now - sent_at)
                if self._longest_wait_s > SPREADS_WITHIN_S:
                    evidence = f"a reading of {batch.source} is pending since {sent_at:.0f} s"
                    raise BrokenPromiseError("spreading goes on", self.world, evidence)

    async def _await_spread(self, count: int) -> None:
        batches = self._ledger.acknowledged[:count]
        while not all(each.is_spread or each.source in self._dead for each in batches):
            await asyncio.sleep(2)
            self._note_progress()

    async def _revoke(self) -> None:
        machine = self.world.machines[self.liar]
        machine.cut_power()
        revocation = Revocation.issue(self.world.authority, machine.profile.identity.public_key)
        await self._order(self._honest[0], Revoke([revocation]), Done)

    async def _check_end(self) -> None:
        self._sent_at += [self.world.now] * (len(self._ledger.acknowledged) - len(self._sent_at))
        await self._await_spread(len(self._ledger.acknowledged))
        await asyncio.sleep(_RECOVERY_S)
        await self._check_collection("after the revocation")
        self._disks.check_settled()
        answers, margin = await survey_margin(self._mesh)
        troubles = [
            *(f"node {n} still floods" for n, each in answers.items() if each.floods_for_s),
            *(f"node {each.id} is not counted" for each in margin.suspects if not each.is_counted),
        ]
        # A dead source's fresh readings may have been lost to the liar.
        if not self._dead and (margin.can_lose or 0) < len(answers) - self._mesh.config.mesh.any:
            troubles.append(margin.data)
        if troubles:
            raise BrokenPromiseError("a revocation ends it", self.world, troubles[0])

    async def _check_collection(self, when: str) -> None:
        batches = [each for each in self._ledger.acknowledged if each.is_spread]
        readings: list[Reading] = []
        await collect_once(self._mesh, Origin(self._honest), readings.extend)
        found = Counter((each.source, each.data) for each in readings)
        if found.total() > len(found) or not found.keys() <= self._ledger.offered:
            raise BrokenPromiseError("exact or absent", self.world, f"a collection {when}")
        due = {(b.source, data) for b in batches if b.source not in self._dead for data in b.data}
        if missing := due - found.keys():
            evidence = f"a collection {when} lacks {len(missing)} of source {min(missing)[0]}"
            raise BrokenPromiseError("no reading of a live source is lost", self.world, evidence)
        due = {
            (r.source, r.data) for name in self._disks.settled for r in self._disks.readings(name)
        }
        if missing := due - found.keys():
            evidence = f"a collection {when} lacks {len(missing)} of source {min(missing)[0]}"
            raise BrokenPromiseError("no compacted reading is lost", self.world, evidence)

    async def _order(
        self, node: str, order: Impair | Revoke, reply: type[Description | Done]
    ) -> None:
        with closing(self._mesh.client(node)) as client:
            await client.call(order, reply)


def _random_topology(rng: Random) -> Topology:
    count = rng.randint(6, 12)
    geometric = random_geometric(count, 0.55, rng.getrandbits(32))
    shapes = [grid(count // 2, 2), grid(count // 3, 3), ring(count), geometric]
    return rng.choice([each for each in shapes if len(each.by_hops(each.ids[0])) == len(each.ids)])
