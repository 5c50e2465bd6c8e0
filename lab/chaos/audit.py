"""Puts `status` and collections to the test: at random moments, and once the mesh is healed."""

import asyncio
from collections.abc import Awaitable, Callable, Set
from random import Random

from anyk.client.compaction import compact
from anyk.client.losses import write_off
from anyk.client.reconfiguration import Changes, reconfigure
from anyk.client.repair import repair_mesh
from anyk.client.status import OLD_PARAMETERS, describe_all, problems_of, survey_margin
from anyk.collector.collect import Origin
from anyk.collector.decode.report import Report
from anyk.common.errors import AnykError
from anyk.common.wire.requests import NO_ROOM_TO_HEAL
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.checkers.collection import CollectionChecker
from anyk.lab.chaos.checkers.contents import all_decoded_from, contents_of
from anyk.lab.chaos.checkers.history import History
from anyk.lab.chaos.checkers.margin import MarginChecker
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor

_PATIENCE_S, _POLL_S = 240.0, 4.0
_MEAN_GAP_S, _MEAN_ORDER_GAP_S = 25.0, 50.0
# The stores of a chaos run are so small that one generation can take the rest.
_FULL_SHARE = 0.7


class Audit:
    """Runs the margin and collection checkers, and checks how a healed mesh ends."""

    def __init__(
        self, mesh: SimulatedMesh, history: History, offered: Set[tuple[str, bytes]], rng: Random
    ) -> None:
        self._mesh = mesh
        self._world = mesh.world
        self._history = history
        self._rng = rng
        self._margins = MarginChecker(mesh, history, rng)
        self._collections = CollectionChecker(mesh, history, offered, rng)
        # The other runs show what the sources do by themselves.
        self._orders_compaction = bool(mesh.config.mesh.compact_after_s) and rng.random() < 0.5

    async def keep_checking(self) -> None:
        work = [self._repeat(self._margins.check), self._repeat(self._collections.check_any)]
        if self._orders_compaction:
            work.append(self._repeat(self._order_compaction, _MEAN_ORDER_GAP_S))
        await asyncio.gather(*work)

    async def check_healed(self) -> None:
        """A mesh that lost nothing has its full margin. One that did is well after a write-off."""
        margin = await self._margins.check()
        await self._collections.check_any()
        await self._repeat_lost_amendment()
        everything = Origin(all_nodes=True)
        is_lost = await self._has_real_loss()
        if not is_lost and (margin.can_lose or 0) < 0:
            # What is on too few nodes may decode only until some source compacts its own copies.
            shortfall = await self._lasting(self._shortfall)
            if shortfall and not (is_lost := await self._has_real_loss()):
                raise BrokenPromiseError("can_lose is exact", self._world, shortfall)
        if is_lost:
            await repair_mesh(self._mesh, rng=self._rng)
            await self._write_off(await self._collections.check(everything))
            await self._await("a write-off ends the trouble", self._trouble)
        else:
            await self._await("can_lose is exact", self._shortfall)
        if self._orders_compaction:
            await self._await("a healed mesh compacts", self._order_compaction)
        await self._margins.check()
        if not (report := await self._collections.check(everything)).is_complete:
            evidence = f"it misses {report.losses} and generations {report.missing_generations}"
            raise BrokenPromiseError("a healed mesh is complete", self._world, evidence)

    async def _has_real_loss(self) -> bool:
        report = await self._collections.check(Origin(all_nodes=True))
        return self._has_lost_a_disk and bool(report.has_known_gaps or report.strangers)

    @property
    def _has_lost_a_disk(self) -> bool:
        """A node may have lost data before it was retired."""
        machines = self._world.machines | self._world.retired
        return any(each.has_lost_data for each in machines.values())

    async def _repeat_lost_amendment(self) -> None:
        """As `status` tells the operator to. While any node has it, they must pass it on."""
        mesh = self._mesh
        has_failed = self._history.tally["reconfigurations_refused"]
        may_be_lost = mesh.config.mesh.amendment and (has_failed or self._has_lost_a_disk)
        answers = await describe_all(mesh) if may_be_lost else {}
        if answers and all(OLD_PARAMETERS in problems_of(mesh, each) for each in answers.values()):
            self._history.tally["amendments_repeated"] += 1
            await reconfigure(mesh, Changes(), mesh.record)

    async def _repeat(
        self, step: Callable[[], Awaitable[object]], mean_gap_s: float = _MEAN_GAP_S
    ) -> None:
        while True:
            await asyncio.sleep(self._rng.uniform(0, 2 * mean_gap_s))
            await step()

    async def _order_compaction(self) -> str | None:
        """Returns what kept it from finishing."""
        self._history.tally["compact_orders"] += 1
        try:
            result = await compact(self._mesh, self._rng)
        except BrokenPromiseError:
            raise
        except AnykError as error:
            return str(error)
        return str(result) if result.troubles or result.segments_unsettled else None

    async def _write_off(self, report: Report) -> None:
        """What still decodes must not be written off, unless a rival's rows bear its number."""
        world, history = self._world, self._history
        disks, clock = contents_of(world), SimulatedSupervisor(world).time_of_day
        decoded = all_decoded_from(world, disks, with_originals=True)
        # A restored source can seal the same readings again, under other numbers.
        kept = [
            name
            for name in history.packets_in(decoded)
            if any(name.sequence in form.numbers for form in decoded & {*history.rows.forms(name)})
            and not history.is_excused(name, disks)
        ]
        history.tally["write_offs"] += await write_off(self._mesh, report, clock, self._rng)
        history.written_off += report.losses
        for name in kept:
            if history.is_excused(name, disks) and not (
                history.rows.rivals(name) or history.retention.is_let_go(name, disks)
            ):
                evidence = f"the disks still yield packet {name.place}"
                raise BrokenPromiseError("only losses are written off", world, evidence)

    async def _await(self, promise: str, fault: Callable[[], Awaitable[str | None]]) -> None:
        if evidence := await self._lasting(fault):
            raise BrokenPromiseError(promise, self._world, evidence)

    async def _lasting(self, fault: Callable[[], Awaitable[str | None]]) -> str | None:
        deadline = self._world.now + _PATIENCE_S
        while evidence := await fault():
            if self._world.now > deadline:
                break
            await asyncio.sleep(_POLL_S)
        return evidence

    async def _trouble(self) -> str | None:
        answers, margin = await survey_margin(self._mesh)
        told = {node: set(each.problems) - self._due_from(node) for node, each in answers.items()}
        if problems := {node: sorted(each) for node, each in told.items() if each}:
            return f"the problems are {problems}"
        return (
            f"can_lose is {margin.can_lose}: {margin.data}" if (margin.can_lose or 0) < 0 else None
        )

    def _due_from(self, node: str) -> set[str]:
        """A store that evicts stays full, and healing evicts nothing."""
        machine = self._world.machines[node]
        tuning = machine.profile.tuning
        is_full = machine.disk.used_bytes > _FULL_SHARE * tuning.store_bytes
        return {NO_ROOM_TO_HEAL} if is_full and tuning.when_full == "evict" else set()

    async def _shortfall(self) -> str | None:
        """Stores that let rows go at different times do lower the margin of the oldest."""
        world, parameters = self._world, self._mesh.config.mesh
        tunings = [each.profile.tuning for each in world.machines.values()]
        has_evicted = self._history.retention.evictions
        if has_evicted or len({each.keep_for_s for each in tunings}) > 1:
            return None
        if not (parameters.any_suffice and world.scheme.reaches_every_node(parameters)):
            return None
        _, margin = await survey_margin(self._mesh)
        due = len(self._mesh.storage) - parameters.any
        # Healing, and an M that was once lower, leave old readings safer than need be.
        is_safer = parameters.amendment or world.total("packets_healed")
        if (
            margin.can_lose is None
            or margin.can_lose < due
            or (margin.can_lose > due and not is_safer)
        ):
            return f"can_lose is {margin.can_lose}, not {due}: {margin.data} {margin.remedy}"
        self._history.tally["exact_margins"] += 1
        return None
