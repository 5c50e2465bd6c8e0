"""What a node remembers of its comparisons with each neighbour, so as not to repeat them."""

from anyk.common.encoding import short_digest
from anyk.common.storage.records import COMPARED, Compared
from anyk.common.wire.requests import Mark
from anyk.node.protocol.runtime.host import Host

# Packets may still be on their way to the newest generations, so a floor stays this far behind.
# It also moves in steps of this many, to spare the card.
_STEP = 512
_RECORD_BYTES = 64


class Comparisons:
    """Marks, which tell a neighbour what to leave out, and floors, which outlast a restart.

    Invariant: below a neighbour's floor, this node once had everything that the neighbour listed.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        # By neighbour, and by whether the comparison began at its floor.
        self.marks: dict[tuple[str, bool], Mark] = {}

    def floor(self, neighbor: str) -> int:
        return (self._host.read(COMPARED, (short_digest(neighbor),)) or Compared(0)).floor

    def note_finished(self, neighbor: str, generation: int) -> None:
        """`generation` was the newest when the comparison began."""
        store, floor = self._host.store, (generation // _STEP - 1) * _STEP
        if floor > self.floor(neighbor) and store.has_room(_RECORD_BYTES):
            COMPARED.put(store, (short_digest(neighbor),), Compared(floor))

    def forget(self, neighbor: str) -> None:
        self.marks.pop((neighbor, False), None)
        self.marks.pop((neighbor, True), None)
        if self.floor(neighbor):
            COMPARED.delete(self._host.store, (short_digest(neighbor),))

    def forget_floors(self) -> None:
        for key in COMPARED.keys(self._host.store):
            COMPARED.delete(self._host.store, key)
