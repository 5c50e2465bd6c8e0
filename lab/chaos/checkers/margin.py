"""Takes `status` at its word: removes as many nodes as it says can be lost, and decodes."""

from collections.abc import Iterator
from copy import copy
from random import Random
from typing import NamedTuple

from anyk.client.status import survey_margin
from anyk.collector.files.margins import Margin
from anyk.common.data.packets import PacketId
from anyk.common.data.rows import FIELDS, names_in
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


class _Due(NamedTuple):
    """Packets, each with the forms of it that the disks have, and the generations of those."""

    generations: tuple[int, ...]
    forms: dict[PacketId, tuple[PacketId, ...]]


class _Answers(Observer):
    """Keeps each node's disk as it was when the node answered."""

    def __init__(self) -> None:
        self._given: list[tuple[Description, Contents, Contents | None]] = []
        self._before_sync: dict[Machine, Contents] = {}

    def on_write(self, machine: Machine) -> None:
        if machine.node:
            self._before_sync[machine] = Contents(machine)

    def on_effects(self, machine: Machine, effects: Effects) -> None:
        node, before = machine.profile.id, self._before_sync.pop(machine, None)
        for _, result in effects.results:
            reply = REPLY.decode(RESULT.decode(result).reply)
            # It also relays other nodes' answers, to a collector.
            if isinstance(reply, Description) and reply.holdings and reply.node == node:
                self._given.append((reply, Contents(machine), before))

    def disks_behind(self, answer: Description) -> tuple[Contents, Contents]:
        """With and without the rows that were dropped in the turn that answered."""
        after, before = next(each[1:] for each in reversed(self._given) if each[0] == answer)
        disk = copy(after)
        if before:
            for at, blocks in before.rows.items():
                left = names_in(disk.rows.get(at, ()))
                if dropped := [block for block in blocks if not left.issuperset(block.packets)]:
                    disk.rows[at] = disk.rows.get(at, []) + dropped
            disk.rotten |= before.rotten
        return disk, after


class MarginChecker:
    """If `status` says c >= 0, what was spread before it began outlives the worst c nodes.

    A packet may come from its own rows or from those of any one segment, but not from its source's
    own copy.

    Each disk is judged as it was when its node answered, and silent nodes count as gone. A node
    with rot that it has not noticed counts as one of the c, for that generation. Exempt are packets
    that are let go or written off, those of which no disk in reach has a trace, and pairs that a
    restored or cloned source sealed under one number. So is one that such a source has pending,
    since only its other self saw it spread.
    """

    def __init__(self, mesh: SimulatedMesh, history: History, rng: Random) -> None:
        self._mesh = mesh
        self._history = history
        self._rng = rng
        self._trials = 0
        self._unlucky: set[int | frozenset[int]] = set()

    async def check(self) -> Margin:
        world, spread, seen = self._mesh.world, list(self._history.rows.spread), _Answers()
        world.observers.append(seen)
        try:
            answers, margin = await survey_margin(self._mesh)
        finally:
            world.observers.remove(seen)
        if margin.can_lose is not None and margin.can_lose >= 0:
            self._history.tally["margin_checks"] += 1
            pairs = list(map(seen.disks_behind, answers.values()))
            disks, after = [each for each, _ in pairs], [each for _, each in pairs]
            kept = [name for name in spread if not self._history.is_excused(name, after)]
            for due in self._due(kept, disks):
                for lost in self._worst(due, disks, margin.can_lose):
                    self._check_without(lost, due, disks, margin.can_lose)
        return margin

    def _due(self, spread: list[PacketId], disks: list[Contents]) -> list[_Due]:
        """In groups that are stored in the same generations."""
        history, rows = self._history, self._history.rows
        groups: dict[tuple[int, ...], _Due] = {}
        named = {name for disk in disks for name in disk.named}
        rotten = {at for disk in disks for at in disk.rotten}
        in_outboxes = names_in(block for disk in disks for block in disk.outbox.values())
        for name in (name for name in spread if not history.is_excused(name, disks)):
            if name in history.retention.pending_on_copies and name in in_outboxes:
                history.tally["pending_on_copies"] += 1
                continue
            if not history.has_trace(name, disks):
                history.tally["traceless_packets"] += 1
                continue
            places = {form: rows.packet(form).generation for form in rows.forms(name)}
            places = {form: at for form, at in places.items() if form in named or at in rotten}
            generations = tuple(dict.fromkeys(places.values()))
            groups.setdefault(generations, _Due(generations, {})).forms[name] = tuple(places)
        return list(groups.values())

    def _worst(self, due: _Due, disks: list[Contents], count: int) -> Iterator[list[Contents]]:
        """The fullest holders of the two least-held packets, and a random set."""
        rotten = [disk for disk in disks if not disk.rotten.isdisjoint(due.generations)]
        if len(rotten) > count:
            return
        rest = self._rng.sample([d for d in disks if d not in rotten], len(disks) - len(rotten))
        orders = [rest]

        def holders(forms: tuple[PacketId, ...]) -> int:
            return max((sum(form in disk.held for disk in disks) for form in forms), default=0)

        for forms in sorted(dict.fromkeys(due.forms.values()), key=holders)[:2]:
            weights = {}
            for disk in rest:
                blocks = [block for at in due.generations for block in disk.blocks(at)]
                held = len(names_in(blocks).intersection(forms))
                shares = (
                    block.share for block in blocks if not set(forms).isdisjoint(block.packets)
                )
                weights[disk] = (
                    max(shares, default=0),
                    held,
                    sum(len(block.payloads) for block in blocks),
                )
            orders.append(sorted(rest, key=weights.__getitem__, reverse=True))
        sets = {frozenset(lost := (rotten + order)[:count]): lost for order in orders}
        yield from sets.values()

    def _check_without(
        self, lost: list[Contents], due: _Due, disks: list[Contents], can_lose: int
    ) -> None:
        world, history = self._mesh.world, self._history
        left = [disk for disk in disks if disk not in lost]
        self._trials += 1
        missing = set(due.forms)
        for at in due.generations:
            found = decoded_from(world, blocks_on(left, at))
            if not (missing := {name for name in missing if found.isdisjoint(due.forms[name])}):
                return
        short = missing
        for at in due.generations:
            blocks = blocks_on(left, at)
            found = determined_but_for_chance(blocks, self._rng)
            if unlucky := {name for name in short if not found.isdisjoint(due.forms[name])}:
                # The same nodes have the same coefficients for all their slices.
                forms = set(due.forms[min(unlucky)]) & found
                seeds = frozenset(
                    b.slicing.seed for b in blocks if b.slicing and forms & set(b.packets)
                )
                self._note_bad_luck(seeds or at)
                short = short - unlucky
        pairs = set(filter(history.rows.has_namesake, short))
        history.tally["namesakes_exempted"] += len(pairs)
        if short - pairs:
            evidence = (
                f"status said {can_lose} of {[disk.node for disk in disks]}, but without "
                f"{[disk.node for disk in lost]} packet {min(short - pairs).place} does not "
                f"decode from generations {due.generations}"
            )
            raise BrokenPromiseError(PROMISE, world, evidence)

    def _note_bad_luck(self, where: int | frozenset[int]) -> None:
        """Rows that depend on one another by design would pass for bad luck, but too often."""
        self._history.tally["singular_by_chance"] += 1
        self._unlucky.add(where)
        order = FIELDS[self._mesh.config.mesh.field].order
        if len(self._unlucky) > _UNLUCKY + _UNLUCKY_FACTOR * self._trials / order:
            evidence = f"{len(self._unlucky)} of {self._trials} sets of rows were singular"
            raise BrokenPromiseError(PROMISE, self._mesh.world, evidence)
