"""A short run, thick with faults of processes, links, clocks and disks, on a fixed mesh."""

import math
from collections import Counter
from collections.abc import Awaitable, Iterable
from random import Random
from typing import Any

from anyk.collector.collect import Origin, collect_from, collect_once
from anyk.collector.decode.report import Report
from anyk.common.codes.decoding import Decoder
from anyk.common.config.settings import Tuning
from anyk.common.data import slices
from anyk.common.data.packets import PacketId, Reading
from anyk.common.data.rows import FIELDS
from anyk.common.impairments import LinkModel
from anyk.lab.chaos.audit import Audit
from anyk.lab.chaos.base_run import CONVERGENCE_S, Run, until_one_ends
from anyk.lab.chaos.checkers.contents import Contents
from anyk.lab.chaos.checkers.gossip import SERIAL_COLUMN, GossipChecker
from anyk.lab.chaos.checkers.repair import RepairChecker
from anyk.lab.chaos.random_faults import (
    DURATION_S,
    HardwareFaults,
    random_blueprint,
    random_links,
    random_scenario,
)
from anyk.lab.chaos.tiers import Tiers
from anyk.lab.faults.injector import Injector
from anyk.lab.faults.ledger import Ledger
from anyk.lab.faults.play import Listener, Performance
from anyk.lab.faults.steps import Step, Verb
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.mesh import SimulatedSupervisor
from anyk.lab.sim.world import World
from anyk.node.protocol.schemes.lt import LtScheme

_SUBSETS = 3
_ANY_M = "slices", "dec", "mix"
# Timers at rest: hellos, expiries, and the closing of recent generations.
_MOST_TIMERS = 1000

Found = Counter[tuple[str, bytes]]


class FaultRun(Run, Listener):
    """Plays a random scenario, heals the mesh, and checks what any M nodes then give."""

    def __init__(
        self, seed: int, scheme: str | None, tiers: Tiers, machine_type: type[Machine]
    ) -> None:
        rng = Random(f"chaos {seed}")
        blueprint = tiers.with_period(random_blueprint(rng, scheme))
        tuning = Tuning(heals=tiers.heals)
        super().__init__(world := World(blueprint, seed, random_links(rng), tuning, machine_type))
        self.fault_count = 0
        self.hardware_faults = HardwareFaults(world, rng)
        self._rows = self.history.rows
        world.observers.append(self.hardware_faults)
        self._rng = rng
        self._tiers = tiers
        self.gossip_checker = GossipChecker(self._mesh, Random(f"gossip {seed}"))
        # Gossip keeps every link busy, so the other seeds show what happens on quiet ones.
        self._gossips = seed % 5 in (0, 4)
        # The other seeds show what holds without an order to repair.
        self._repairs = RepairChecker(self._mesh, Random(f"file {seed}")) if seed % 5 == 3 else None
        self._supervisor = SimulatedSupervisor(world)
        scenario = random_scenario(rng, blueprint)
        self._performance = Performance(self._mesh, self._supervisor, scenario, seed % 2**32, self)
        self.ledger: Ledger = self._performance.ledger
        self._audit = Audit(self._mesh, self.history, self.ledger.offered, Random(f"audit {seed}"))

    def summary(self) -> dict[str, Any]:
        return {
            "faults": self.fault_count + self.hardware_faults.strikes,
            "acknowledged": sum(len(batch.data) for batch in self.ledger.acknowledged),
            "conservation_checks": self.gossip_checker.checks,
        }

    def on_step(self, step: Step) -> None:
        self.fault_count += 1
        if step.verb is Verb.CORRUPT:
            for node in step.nodes:
                self.world.machines[node].has_lost_data = True

    def on_sample(self, sample: dict[str, float]) -> None:
        if sample["wrong"]:
            raise self._broken("exact or absent", "the collector gave wrong or repeated readings")

    def play(self) -> None:
        self.world.run_for(3)
        if self._repairs and self.world.run_until(self.world.is_linked, CONVERGENCE_S, 0.5):
            self._mesh.run(self._repairs.put())
        self._mesh.run(self._tiers.age(self.world, self._sense, DURATION_S))
        self._mesh.run(self.hardware_faults.during(self._perform()))
        self._mesh.run(self._heal())
        self._settle()
        machines = self.world.machines
        intact = [node for node in machines if not machines[node].has_lost_data]
        self._await_anti_entropy(intact)
        self._check_recovery(intact)
        if self._repairs:
            whole = self._mesh.run(self._repairs.repair())
            if self.world.blueprint.parameters.scheme in _ANY_M:
                self._check_recovery(whole)
        self._check_spread_packets()
        self._check_report()
        if self._gossips:
            self._check_average()
        self._mesh.run(self._audit.check_healed())
        for node, machine in self.world.machines.items():
            if machine.node and (timers := len(machine.node.host.timers)) > _MOST_TIMERS:
                raise self._broken("bounded", f"node {node} is idle, with {timers} timers")

    async def _sense(self) -> None:
        await self.ledger.sense(self._mesh.sources)
        self.ledger.close()

    async def _perform(self) -> None:
        gossip = self.gossip_checker
        work: list[Awaitable[object]] = [self._performance.play(), self._audit.keep_checking()]
        if self._gossips:
            work += [gossip.keep_asking(), gossip.keep_asking(), gossip.keep_checking()]
        await until_one_ends(*work)

    async def _heal(self) -> None:
        everyone = tuple(self.world.machines)
        self.world.links = LinkModel(self.world.links.delay_s)
        await self._supervisor.start(everyone)
        await self._supervisor.resume(everyone)
        injector = Injector(self._mesh, self._supervisor, self.on_warning)
        await injector.look()
        await injector.apply(Step(0, Verb.HEAL, everyone))

    def _await_anti_entropy(self, intact: list[str]) -> None:
        """Sources hand off no slices, so their being idle does not show that nodes caught up."""
        world, rows, parameters = self.world, self._rows, self.world.blueprint.parameters

        def lacking() -> list[PacketId]:
            held = [Contents(world.machines[node]).held for node in intact]
            everywhere, due = (
                set.intersection(*held),
                (n for n in rows.spread if n.source in intact),
            )
            return [name for name in due if everywhere.isdisjoint(rows.forms(name))]

        is_due = intact and self._has_slices and world.scheme.reaches_every_node(parameters)
        if is_due and lacking() and not world.run_until(lambda: not lacking(), CONVERGENCE_S, 2):
            raise self._broken("convergence", f"some of {intact} still lack {lacking()[0].place}")

    @property
    def _has_slices(self) -> bool:
        parameters = self.world.blueprint.parameters
        return parameters.scheme == "slices" or bool(parameters.compact_after_s)

    def _check_recovery(self, intact: list[str]) -> None:
        """What a source acknowledged onto a disk that lasted is now on any M intact nodes."""
        machines, rng = self.world.machines, self._rng
        due = Counter(
            (batch.source, data)
            for batch in self.ledger.acknowledged
            if not machines[batch.source].has_lost_data
            for data in batch.data
        )
        if len(intact) >= self._sure_count():
            for _ in range(_SUBSETS):
                self._require_of_some(due, intact)
            via = rng.choice(list(machines))
            self._require(due, self._collect(Origin([via]))[1], f"a collector at {via}")

    def _check_spread_packets(self) -> None:
        """Also those whose source lost its disk before every node had them."""
        machines, size = self.world.machines, self._sure_count()
        orphans = [
            each for each in self._rows.spread.items() if machines[each[0].source].has_lost_data
        ]
        for name, holders in self._rng.sample(orphans, min(_SUBSETS, len(orphans))):
            intact = [node for node in holders if not machines[node].has_lost_data]
            if len(intact) >= size:
                self._require_of_some(_counted(self._rows.readings(name)), intact)

    def _require_of_some(self, due: Found, intact: list[str]) -> None:
        nodes = self._rng.sample(intact, self._sure_count())
        spare = [node for node in intact if node not in nodes]
        while self._are_singular(nodes):
            self.history.tally["singular_by_chance"] += 1
            if not spare:
                return
            nodes.append(spare.pop())
        self._require(due, _counted(self._read_disks(nodes)), f"the disks of {nodes}")

    def _are_singular(self, nodes: list[str]) -> bool:
        """Whether their slices are too few by chance. Their names alone decide that."""
        parameters = self.world.blueprint.parameters
        if not self._has_slices:
            return False
        decoder = Decoder(field := FIELDS[parameters.field])
        for seed in (slices.seed_of(self.world.mesh_key, node) for node in nodes):
            terms = slices.coefficients(seed, parameters.any, field.symbol_bytes)
            decoder.add(range(parameters.any), terms, bytes(2))
        return decoder.rank < parameters.any

    def _check_report(self) -> None:
        """A collector that stops early and says it has everything has all that asking all gives."""
        via = self._rng.choice(list(self.world.machines))
        report, some = self._collect(Origin([via]))
        _, everything = self._collect(Origin([via], all_nodes=True))
        if report.is_complete:
            self._require(everything, some, f"a complete report at {via}")

    def _check_average(self) -> None:
        """Where no source has lost data, it is known what each of them must contribute."""
        readings = self._read_disks(self.world.machines)
        last = {each.source: each for each in sorted(readings, key=lambda each: each.sequence)}
        result = self._mesh.run(self.gossip_checker.ask(CONVERGENCE_S))
        if not result.converged or result.nodes != len(self.world.machines):
            raise self._broken("convergence", f"the healed mesh gave {result}")
        if not any(self.world.machines[node].has_lost_data for node in self._mesh.sources):
            values = [int(each.data.split()[SERIAL_COLUMN - 1]) for each in last.values()]
            is_near = math.isclose(result.sum, sum(values), rel_tol=1e-5, abs_tol=1e-5)
            if result.count != len(values) or not is_near:
                raise self._broken("gossip conserves mass", f"{values} gave {result}")

    def _sure_count(self) -> int:
        """M, and one more node where a fair coin could otherwise fail an honest mesh."""
        parameters = self.world.blueprint.parameters
        if issubclass(self.world.scheme, LtScheme):
            return parameters.storage_count - 1
        if parameters.scheme not in _ANY_M:
            return parameters.storage_count
        if parameters.scheme == "slices":
            return parameters.any
        spare_rows = parameters.any * parameters.rows_per_node - parameters.source_count
        needed = 3 if parameters.field == "gf256" else 1
        return parameters.any + max(0, math.ceil((needed - spare_rows) / parameters.rows_per_node))

    def _collect(self, origin: Origin) -> tuple[Report, Found]:
        readings: list[Reading] = []
        return self._mesh.run(collect_once(self._mesh, origin, readings.extend)), _counted(readings)

    def _read_disks(self, nodes: Iterable[str]) -> list[Reading]:
        readings: list[Reading] = []
        cards = Cards(self.world, nodes, with_originals=False)
        self._mesh.run(collect_from(self._mesh, cards, readings.extend, ask_all=True))
        return readings

    def _require(self, due: Found, found: Found, where: str) -> None:
        if found.total() > len(found) or not found.keys() <= self.ledger.offered:
            raise self._broken("exact or absent", f"{where} gave wrong or repeated readings")
        if missing := due - found:
            sources = sorted({source for source, _ in missing})
            evidence = f"{where} lack {missing.total()} readings of {sources}"
            raise self._broken("spread means it outlives its source", evidence)


def _counted(readings: Iterable[Reading]) -> Found:
    return Counter((reading.source, reading.data) for reading in readings)
