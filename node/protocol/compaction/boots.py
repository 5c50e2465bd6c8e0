"""A source's record of its own lineage."""

from collections.abc import Iterable
from itertools import groupby

from anyk.common import limits
from anyk.common.data.lineage import Boot, Lineage
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.storage.records import BOOTS
from anyk.node.protocol.runtime.host import Host

# A node that missed some settlements needs the boots before those of the newest segment.
_EARLIER_BOOTS = 256


class Boots:
    """Invariant: it says only what the names of the source's own packets have shown.

    So a damaged record makes nodes keep some rows, and never take them for namesakes.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        # By incarnation: what it has sealed since it started.
        self._sealed: dict[int, Boot] = {}

    def note_sealed(self, name: PacketId) -> None:
        self._sealed[name.incarnation] = _with(name, self._sealed.get(name.incarnation))

    def since_start(self, incarnation: int) -> tuple[Lineage, Ranges]:
        sealed = self._sealed.get(incarnation) or Boot(0, 0, 0)
        return Lineage((sealed,)), Ranges.between(sealed.start, sealed.stop)

    def note_compacted(self, names: Iterable[PacketId]) -> None:
        host = self._host
        for key, group in groupby(names, key=lambda name: (name.incarnation, name.boot)):
            boot = host.read(BOOTS, key)
            for name in group:
                boot = _with(name, boot)
            assert boot
            BOOTS.put(host.store, key, boot)

    def lineage(self, incarnation: int, numbers: Ranges) -> Lineage:
        """The boots of these compacted packets, and some before them. It forgets the oldest."""
        host = self._host
        found = BOOTS.items(host.store, host.discard_damaged, within=(incarnation,))
        boots = sorted(boot for _, boot in found)
        for each in boots[: -limits.BOOTS]:
            BOOTS.delete(host.store, (incarnation, each.boot))
        boots = [each for each in boots[-limits.BOOTS :] if each.start < numbers.stop]
        earlier = sum(each.stop <= numbers.bounds[0] for each in boots)
        return Lineage(tuple(boots[max(0, earlier - _EARLIER_BOOTS) :]))


def _with(name: PacketId, boot: Boot | None) -> Boot:
    start, stop = name.sequence, name.sequence + 1
    return (
        Boot(min(start, boot.start), max(stop, boot.stop), name.boot)
        if boot
        else Boot(start, stop, name.boot)
    )
