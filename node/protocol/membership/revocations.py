"""The key revocation list, replicated by flooding."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from anyk.common import limits
from anyk.common.encoding import short_digest
from anyk.common.keys import Revocation
from anyk.common.storage.records import REVOCATIONS
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners


class Revoked(Message, tag=39):
    """Node to neighbour: revocations that the receiver may lack."""

    revocations: Annotated[list[Revocation], Meta(max_length=limits.REVOCATIONS)]


class Revocations:
    """Stores revocations, floods new ones, and sends the whole list on each link that comes up.

    Invariant: the list only grows, and only by entries that the mesh's authority has signed.
    """

    def __init__(self, host: Host) -> None:
        self.on_news: Listeners[[]] = Listeners()
        self._host = host
        stored = REVOCATIONS.items(host.store, host.discard_damaged)
        self.by_key = {each.public_key: each for _, each in stored}
        host.handle(Revoked, lambda _, message: self.learn(message.revocations))
        host.links.on_up.append(self._tell)

    def learn(self, revocations: Iterable[Revocation]) -> bool:
        """Stores and floods the new ones. Stops and returns False at the first bad signature."""
        host, news, are_genuine = self._host, [], True
        for each in (each for each in revocations if each.public_key not in self.by_key):
            if not (are_genuine := each.is_issued_by(host.profile.mesh_key)):
                host.warn("revocations_rejected", "a revocation lacks the authority's signature")
                break
            self.by_key[each.public_key] = each
            REVOCATIONS.put(host.store, (short_digest(each.public_key),), each)
            news.append(each)
        if news:
            host.send_to_each(host.links.up, Revoked(news))
            self.on_news.notify()
        return are_genuine

    def successor_of(self, key: bytes) -> bytes:
        """The key now in force for `key`: itself if not revoked, empty if it has no replacement."""
        for _ in self.by_key:
            key = self.by_key[key].successor if key in self.by_key else key
        return key

    def _tell(self, neighbor: str) -> None:
        if self.by_key:
            self._host.send(neighbor, Revoked(list(self.by_key.values())))
