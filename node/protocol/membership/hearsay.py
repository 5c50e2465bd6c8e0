"""Hearsay: numbers that a node has from its neighbours, and that nobody has signed.

Honest nodes pass a lie on, so nobody can tell afterwards whose word a number was. When a node's key
is revoked, each node therefore forgets all hearsay, and learns again from those that have done so.
"""

from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

from msgspec.structs import replace

from anyk.common.keys import Revocation
from anyk.common.storage.records import BELIEVED, Believed
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners

K = TypeVar("K", bound=Hashable)

_RECORD_BYTES = 64


class Hearsay:
    """Messages that bring hearsay carry their sender's `era`: how many nodes it knows as revoked.

    Invariant: the era rises in the commit that forgets.
    """

    def __init__(self, host: Host) -> None:
        self.on_forget: Listeners[[]] = Listeners()
        self.revoked_keys: set[bytes] = set()
        # It has forgotten the mesh's size, and the old one is still in force.
        self.is_relearning = False
        self.believed = host.read(BELIEVED) or Believed()
        self._host = host

    @property
    def era(self) -> int:
        return self.believed.era

    def review(self, revocations: Iterable[Revocation]) -> None:
        # A client's key is replaced, and never spoke for a node.
        self.revoked_keys = {each.public_key for each in revocations if not each.successor}
        if len(self.revoked_keys) > self.era and self._host.store.has_room(_RECORD_BYTES):
            self._save(replace(self.believed, era=len(self.revoked_keys)))
            self.on_forget.notify()

    def anchor(self, generation: int) -> None:
        self._save(replace(self.believed, generation=generation))

    def _save(self, believed: Believed) -> None:
        self.believed = believed
        if self._host.store.has_room(_RECORD_BYTES):
            BELIEVED.put(self._host.store, (), believed)


class Claims(Generic[K]):
    """The highest number that any neighbour has claimed, under each key."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._highest: dict[K, tuple[int, str]] = {}

    def highest(self, key: K) -> int:
        return self._highest[key][0] if key in self._highest else 0

    def corroborate(self, key: K, neighbor: str, number: int) -> int:
        """Notes a claim. Returns how much of it another neighbour has claimed too.

        A node that can only ever have this neighbour takes its word, and misleads nobody else.
        """
        host, (highest, claimant) = self._host, self._highest.get(key, (0, neighbor))
        if number > highest:
            self._highest[key] = number, neighbor
        if len(host.profile.neighbors) == len(host.neighbors) == 1 and not host.profile.discovers:
            return number
        return 0 if claimant == neighbor else min(number, highest)

    def clear(self) -> None:
        self._highest.clear()
