"""Takes `status` at its word: removes as many nodes as it says can be lost, and decodes."""

from collections import defaultdict
from collections.abc import Iterator
from random import Random

from anyk.client.status import survey_margin
from anyk.collector.files.margins import Margin
from anyk.common.data.packets import PacketId
from anyk.common.data.rows import FIELDS
from anyk.common.wire.requests import REPLY, RESULT, Description
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.checkers.contents import (
    Contents,
    blocks_on,
    decoded_from,
    determined_but_for_chance,
)
from anyk.lab.chaos.checkers.history import History
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.world import Observer
from anyk.node.protocol.node import Effects

PROMISE = "can_lose is safe"
# Bad luck may strike this many generations, and this many times as often as the field explains.
_UNLUCKY, _UNLUCKY_FACTOR = 2, 4


class _Answers(Observer):
    """Keeps each node's disk as it was when the node answered."""

    def __init__(self) -> None:
        self._given: list[tuple[Description, Contents, Contents | None]] = []
        self._before_sync: dict[Machine, Contents] = {}

    def on_write(self, machine: Machine) -> None:
        if machine.node:
            self._before_sync[machine] = Contents(machine)

    def on_effects(self, machine: Machine, effects: Effects) -> None:
        before = self._before_sync.pop(machine, None)
        for _, result in effects.results:
            reply = REPLY.decode(RESULT.decode(result).reply)
            if isinstance(reply, Description) and reply.holdings:
                self._given.append((reply, Contents(machine), before))

    def disk_behind(self, answer: Description) -> Contents:
        disk, before = next(each[1:] for each in reversed(self._given) if each[0] == answer)
        # The turn that answered may have gone on to drop rows.
        if before:
            disk.rows = before.rows | disk.rows
            disk.rotten |= before.rotten
        return disk


class MarginChecker:
    """If `status` says c >= 0, what was spread before it began outlives the worst c nodes.

    Each disk is judged as it was when its node answered, and silent nodes count as gone. A node
    with rot that it has not noticed counts as one of the c, for that generation. Exempt are packets
    that are let go or written off, those of which no disk in reach has a trace, and pairs that a
    restored or cloned source sealed under one number.
    """

    def __init__(self, mesh: SimulatedMesh, history: History, rng: Random) -> None:
        self._mesh = mesh
        self._history = history
        self._rng = rng
        self._trials = 0
        self._unlucky: set[int] = set()

    async def check(self) -> Margin:
        world, spread, seen = self._mesh.world, list(self._history.rows.spread), _Answers()
        world.observers.append(seen)
        try:
            answers, margin = await survey_margin(self._mesh)
        finally:
            world.observers.remove(seen)
        if margin.can_lose is not None and margin.can_lose >= 0:
            self._history.tally["margin_checks"] += 1
            disks = [seen.disk_behind(each) for each in answers.values()]
            for generation, due in self._due(spread, disks).items():
                for lost in self._worst(generation, due, disks, margin.can_lose):
                    self._check_without(lost, generation, due, disks, margin.can_lose)
        return margin

    def _due(self, spread: list[PacketId], disks: list[Contents]) -> dict[int, list[PacketId]]:
        history, due = self._history, defaultdict(list)
        for name in (name for name in spread if not history.is_excused(name, disks)):
            if history.has_trace(name, disks):
                due[history.packet(name).generation].append(name)
            else:
                history.tally["traceless_packets"] += 1
        return due

    def _worst(
        self, generation: int, due: list[PacketId], disks: list[Contents], count: int
    ) -> Iterator[list[Contents]]:
        """The fullest holders of the two least-held packets, and a random set."""
        rotten = [disk for disk in disks if generation in disk.rotten]
        if len(rotten) > count:
            return
        rest = self._rng.sample([d for d in disks if d not in rotten], len(disks) - len(rotten))
        orders = [rest]
        for name in sorted(due, key=lambda name: sum(name in disk.held for disk in disks))[:2]:
            weights = {
                disk: (name in disk.named, sum(len(b.payloads) for b in disk.blocks(generation)))
                for disk in rest
            }
            orders.append(sorted(rest, key=weights.__getitem__, reverse=True))
        sets = {frozenset(lost := (rotten + order)[:count]): lost for order in orders}
        yield from sets.values()

    def _check_without(
        self,
        lost: list[Contents],
        generation: int,
        due: list[PacketId],
        disks: list[Contents],
        can_lose: int,
    ) -> None:
        world, history = self._mesh.world, self._history
        blocks = blocks_on((disk for disk in disks if disk not in lost), generation)
        self._trials += 1
        if not (missing := set(due) - decoded_from(world, blocks)):
            return
        short = missing - determined_but_for_chance(blocks, self._rng)
        if short != missing:
            self._note_bad_luck(generation)
        pairs = set(filter(history.rows.has_namesake, short))
        history.tally["namesakes_exempted"] += len(pairs)
        if short - pairs:
            evidence = (
                f"status said {can_lose} of {[disk.node for disk in disks]}, but without "
                f"{[disk.node for disk in lost]} packet {min(short - pairs).place} of generation "
                f"{generation} does not decode"
            )
            raise BrokenPromiseError(PROMISE, world, evidence)

    def _note_bad_luck(self, generation: int) -> None:
        """Rows that depend on one another by design would pass for bad luck, but too often."""
        self._history.tally["singular_by_chance"] += 1
        self._unlucky.add(generation)
        order = FIELDS[self._mesh.config.mesh.field].order
        if len(self._unlucky) > _UNLUCKY + _UNLUCKY_FACTOR * self._trials / order:
            evidence = f"{len(self._unlucky)} of {self._trials} sets of rows were singular"
            raise BrokenPromiseError(PROMISE, self._mesh.world, evidence)
