"""The key revocation list and the authority's endorsements, replicated by flooding."""

from itertools import islice

from msgspec import field

from anyk.common.config.key_history import (
    Endorsement,
    EndorsementIds,
    EndorsementList,
    RevocationList,
    Rulings,
)
from anyk.common.encoding import encode, short_digest
from anyk.common.keys import Revocation
from anyk.common.storage.records import ENDORSEMENTS, REVOCATIONS, stored_rulings
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners

_ENDORSEMENTS_AT_ONCE = 4


class Revoked(Message, tag=39):
    """Node to neighbour: revocations that the receiver may lack. Format 1 reads only those."""

    revocations: RevocationList
    # Endorsements can be long, so they are offered, and sent only if wanted.
    offered: EndorsementIds = field(default_factory=list)
    wanted: EndorsementIds = field(default_factory=list)
    endorsements: EndorsementList = field(default_factory=list)


class Revocations:
    """Stores revocations, floods new ones, and sends the whole list on each link that comes up.

    It fills the host's `keys`, so it must come before all other components. A neighbour then also
    hears of a new key before it is sent anything that this key signed.

    Invariant: the list only grows, and only by entries that the mesh's authority has signed.
    """

    def __init__(self, host: Host) -> None:
        self.on_news: Listeners[[]] = Listeners()
        # When a neighbour has been sent endorsements, and so may accept what it has refused.
        self.on_supplied: Listeners[[str]] = Listeners()
        self._host = host
        stored = stored_rulings(host.store, host.discard_damaged)
        self.by_key: dict[bytes, Revocation] = {e.public_key: e for e in stored.revocations}
        self.endorsements: dict[int, Endorsement] = {e.id: e for e in stored.endorsements}
        for revocation in stored.revocations:
            host.keys.revoke(revocation.public_key, revocation.successor)
        for endorsement in stored.endorsements:
            host.keys.endorse(endorsement.digests)
        self.learn(host.profile.rulings)
        host.handle(Revoked, self._on_message)
        host.links.on_up.append(self._tell)

    def learn(self, rulings: Rulings) -> str | None:
        """Stores and floods the new ones. Returns why some were refused, if they were."""
        host, operator = self._host, self._host.keys.operator
        news, are_genuine = host.keys.learn(rulings, host.profile.mesh_key)
        self.by_key |= {each.public_key: each for each in news.revocations}
        self.endorsements |= {each.id: each for each in news.endorsements}
        if news != Rulings():
            self._save(news)
            offered = [each.id for each in news.endorsements]
            host.send_to_each(host.links.up, Revoked(news.revocations, offered))
            self.on_news.notify()
        if news.endorsements or host.keys.operator != operator:
            host.on_operator_news.notify()
        if not are_genuine:
            refusal = "a revocation lacks the authority's signature"
        elif any(self.by_key[e.public_key].successor != e.successor for e in rulings.revocations):
            refusal = "it knows another successor of a key, from another copy of the mesh folder"
        else:
            return None
        host.warn("revocations_rejected", refusal)
        return refusal

    def successor_of(self, key: bytes) -> bytes:
        """The key now in force for `key`: itself if not revoked, empty if it has no replacement."""
        last = self._host.keys.line_of(key)[0]
        return b"" if last in self.by_key else last

    def list_for(self, known: list[int]) -> Rulings:
        others = sorted(self.endorsements.keys() - known)[:_ENDORSEMENTS_AT_ONCE]
        return Rulings(list(self.by_key.values()), [self.endorsements[each] for each in others])

    def _save(self, news: Rulings) -> None:
        """A revocation may use the disk's reserve, unless the config has it too."""
        store, configured = self._host.store, set(self._host.profile.rulings.revocations)
        has_room = store.has_room(len(encode(news)))
        for each in news.revocations:
            if has_room or each not in configured:
                REVOCATIONS.put(store, (short_digest(each.public_key),), each)
        for endorsement in news.endorsements if has_room else ():
            ENDORSEMENTS.put(store, (endorsement.id,), endorsement)

    def _on_message(self, neighbor: str, message: Revoked) -> None:
        host, own = self._host, self.endorsements
        self.learn(Rulings(message.revocations, message.endorsements))
        if lacking := [each for each in message.offered if each not in own]:
            host.send(neighbor, Revoked([], wanted=lacking))
        if wanted := [each for each in dict.fromkeys(message.wanted) if each in own]:
            # The rest is offered again, so that no more than this waits on the link.
            sent = [own[each] for each in islice(wanted, _ENDORSEMENTS_AT_ONCE)]
            host.send(neighbor, Revoked([], offered=wanted[len(sent) :], endorsements=sent))
            self.on_supplied.notify(neighbor)

    def _tell(self, neighbor: str) -> None:
        if self.by_key or self.endorsements:
            self._host.send(neighbor, Revoked(list(self.by_key.values()), list(self.endorsements)))
