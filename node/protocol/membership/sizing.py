"""Replicates the mesh's size (n, k and its region), and derives a node's parameters from it.

Estimates only ever grow, since a node that has gone quiet may be back, and too high an n or k
only stores more. They shrink only when the operator retires a node, which raises the revision.
"""

from msgspec.structs import asdict, replace

from anyk.common.config.settings import Parameters
from anyk.common.storage.records import SIZE, Size
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners


class Grown(Message, tag=28):
    """Node to neighbour: the sender's view of the mesh's size, for the receiver to merge."""

    size: Size


def size_of(parameters: Parameters) -> Size:
    return Size(
        parameters.revision, parameters.storage_count, parameters.source_count, parameters.region
    )


def sized(configured: Parameters, size: Size) -> Parameters:
    """The parameters in force once the mesh has this size."""
    if size == size_of(configured):
        return configured
    least = 2 if configured.any_follows_size else configured.any
    feasible = replace(size, storage_count=max(size.storage_count, least))
    return configured.resized(**asdict(feasible))


class Sizing:
    """Merges size estimates, persists and floods each change, and updates `host.parameters`.

    Invariant: within one revision, the node and source counts never decrease.
    """

    def __init__(self, host: Host) -> None:
        self.on_revision: Listeners[[]] = Listeners()
        self.on_change: Listeners[[]] = Listeners()
        self.size = size_of(host.parameters)
        self._host = host
        self._is_news = self.size.revision > 0
        if stored := host.read(SIZE):
            self._adopt(stored.merged(self.size))
        host.handle(Grown, lambda neighbor, message: self.learn(message.size, neighbor))
        host.links.on_up.append(self._tell)

    def learn(self, size: Size, informant: str | None = None) -> None:
        host, before = self._host, self.size
        if (merged := before.merged(size)) != before:
            self._adopt(merged)
            SIZE.put(host.store, (), merged)
            self.on_change.notify()
            others = (name for name in host.links.up if name != informant or merged != size)
            host.send_to_each(others, Grown(merged))
            if merged.revision > before.revision:
                self.on_revision.notify()

    def _adopt(self, size: Size) -> None:
        self.size, self._is_news = size, True
        self._host.parameters = sized(self._host.profile.parameters, size)

    def _tell(self, neighbor: str) -> None:
        if self._is_news:
            self._host.send(neighbor, Grown(self.size))
