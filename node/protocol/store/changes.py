"""Change tracking, so that a collector or a neighbour can sync a node's rows incrementally.

It is kept in memory, which costs an SD card nothing. After a restart the collector compares the
digests of all generations once.
"""

from anyk.common.storage.pages import Listing, read_listing, stored_generations
from anyk.common.wire.requests import Inventory, Mark
from anyk.node.protocol.runtime.host import Host

_REMEMBERED_GENERATIONS = 4096


class Changes:
    """A bounded, in-memory log of the revision at which each generation last changed.

    A `mark` names a point in the log. If a caller's mark is too old or predates a restart, `list`
    falls back to all stored generations.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._boot = host.rng.getrandbits(48)
        self._revision = 0
        self._changed_in: dict[int, int] = {}
        self._forgotten_through = 0

    @property
    def mark(self) -> Mark:
        return self._boot, self._revision

    def note(self, generation: int) -> None:
        self._revision += 1
        self._changed_in.pop(generation, None)
        self._changed_in[generation] = self._revision
        if len(self._changed_in) > _REMEMBERED_GENERATIONS:
            self._forgotten_through = self._changed_in.pop(next(iter(self._changed_in)))

    def list(self, query: Inventory) -> Listing:
        host, (boot, revision) = self._host, query.since or (None, 0)
        generations = (
            sorted(g for g, at in self._changed_in.items() if at > revision and g >= query.start)
            if boot == self._boot and revision >= self._forgotten_through
            else stored_generations(host.store, query.start)
        )
        return read_listing(host.store, generations, host.discard_damaged)
