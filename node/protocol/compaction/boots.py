"""A source's record of its own lineage."""

from collections import deque
from itertools import islice

from anyk.common import limits
from anyk.common.data.lineage import Lineage
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.storage.records import BOOTS
from anyk.node.protocol.runtime.host import Host

# A node that missed some settlements needs the boots before those of the newest segment.
_EARLIER_BOOTS = 256


class Boots:
    """Invariant: a boot is stored in the commit that seals its first packet.

    Should a record be damaged, its packets pass for namesakes, and are kept.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._noted: tuple[int, int] | None = None

    def note_sealed(self, name: PacketId) -> None:
        if self._noted == (name.incarnation, name.boot):
            return
        store, self._noted = self._host.store, (name.incarnation, name.boot)
        keys = list(BOOTS.keys(store, within=(name.incarnation,)))
        if not keys and name.sequence:
            # It sealed these before its mesh compacted.
            BOOTS.put(store, (name.incarnation, 0), 0)
        BOOTS.put(store, (name.incarnation, name.sequence), name.boot)
        for key in keys[: -limits.BOOTS]:
            BOOTS.delete(store, key)

    def lineage(self, incarnation: int, numbers: Ranges) -> Lineage:
        """The boots of these packets, and some before them."""
        host, boots = self._host, deque[tuple[int, int]](maxlen=limits.BOOTS)
        for (_, start), boot in BOOTS.items(host.store, host.discard_damaged, (), (incarnation,)):
            if start < numbers.stop:
                boots.append((start, boot))
        earlier = sum(start <= numbers.bounds[0] for start, _ in boots)
        return Lineage(tuple(islice(boots, max(0, earlier - _EARLIER_BOOTS), None)) or ((0, 0),))
