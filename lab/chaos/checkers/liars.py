"""Judges a mesh with a liar in it by the disks of the honest nodes alone."""

from anyk.common.data.packets import PacketId
from anyk.common.storage.holdings import SETTLEMENTS
from anyk.common.storage.records import ROWS, SEGMENT_OUTBOX
from anyk.lab.chaos.checkers.basic import BrokenPromiseError, Rows
from anyk.lab.chaos.checkers.contents import Contents, all_decoded_from, blocks_on, decoded_from
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import World

_PROMISE = "no compacted reading is lost"


class HonestDisks(Rows):
    """Checks that no honest node stores a false row of a segment, and that settled ones decode.

    The sources' own copies are left out, since a source may die at any moment.
    """

    def __init__(self, world: World, liar: str) -> None:
        super().__init__(world)
        self.settled: set[PacketId] = set()
        self._liar = liar

    def on_sync(self, machine: Machine, written: list[bytes]) -> None:
        disk, node = machine.disk, machine.profile.id
        for key in SEGMENT_OUTBOX.keys_among(written):
            if sealed := SEGMENT_OUTBOX.get(disk, key):
                self.packets[sealed.id] = sealed.raw
                if sealed.id not in (segments := self.segments[sealed.id.series]):
                    segments.append(sealed.id)
        if node == self._liar:
            return
        for key in ROWS.keys_among(written):
            block = ROWS.get(disk, key)
            if block and (block := block.only(lambda name: bool(name.level))):
                self._check_block(node, block)
        for key in SETTLEMENTS.keys_among(written):
            if (each := SETTLEMENTS.get(disk, key)) and each.source == node:
                for name in self.segments[each.source, each.incarnation]:
                    if name.level == each.level and not name.numbers - each.numbers:
                        self._note_settled(name)

    def check_settled(self) -> None:
        if lost := self._undecodable():
            evidence = f"the honest disks no longer decode segment {lost[0].place}"
            raise BrokenPromiseError(_PROMISE, self._world, evidence)

    def excuse_deaths(self) -> None:
        """Nodes have been destroyed, which may have left too few."""
        self.settled.difference_update(self._undecodable())

    def _note_settled(self, name: PacketId) -> None:
        if name in self.spread:
            return
        self.spread[name] = []
        self.settled.add(name)
        blocks = blocks_on(self._disks(), self.packet(name).generation)
        if name not in decoded_from(self._world, blocks):
            evidence = f"segment {name.place} is settled, and the honest disks do not decode it"
            raise BrokenPromiseError(_PROMISE, self._world, evidence)

    def _undecodable(self) -> list[PacketId]:
        found = all_decoded_from(self._world, self._disks())
        return sorted(name for name in self.settled if found.isdisjoint(self.forms(name)))

    def _disks(self) -> list[Contents]:
        return [Contents(each) for node, each in self._world.machines.items() if node != self._liar]
