"""What a node remembers of its neighbours' stores, for when they are out of reach or replaced.

A survey learns from it that a silent node keeps more than those that answer. A blank card learns
from it that its neighbours have heard all that lies beyond it, through the card that it replaces.
"""

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.storage.holdings import ACQUAINTED, Acquaintance, Acquainted, Keeping
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.store.retention import Retention


class Introduction(Message, tag=45):
    """To a neighbour, after the frontiers: the sender's store, as the neighbour should note it."""

    sender: Acquaintance
    # Whether the receiver, with this card or an earlier one, had met all its neighbours.
    you_had_met_all: bool


class Acquaintances:
    """Exchanges introductions at link-up, and again once the node has met all its neighbours."""

    def __init__(self, host: Host, generations: Generations, retention: Retention) -> None:
        self._retention = retention
        self._host = host
        self._generations = generations
        self._has_met_all = not generations.unmet
        self.known = host.read(ACQUAINTED) or Acquainted(Keeping(), {})
        tuning = host.profile.tuning
        own = Keeping(
            tuning.keep_for_s, tuning.store_bytes if tuning.when_full == "evict" else None
        )
        if own != self.known.own:
            self.known.own = own
            self._save()
        self._note_evictors()
        host.handle(Introduction, self._on_introduction)
        host.links.on_up.append(lambda neighbor: self._introduce([neighbor]))

    def _introduce(self, neighbors: list[str]) -> None:
        host = self._host
        if not (self._has_met_all or self._generations.unmet):
            self._has_met_all, neighbors = True, list(host.links.up)
        own = Acquaintance(self.known.own, self._has_met_all, self._retention.knows_of_expiry)
        for neighbor in filter(host.links.speaks_format_2, neighbors):
            host.send(neighbor, Introduction(own, self._had_met_all(neighbor)))

    def _on_introduction(self, neighbor: str, message: Introduction) -> None:
        neighbors, sender = self.known.neighbors, message.sender
        news = replace(sender, has_met_all=sender.has_met_all or self._had_met_all(neighbor))
        knew_of_expiry = self._retention.knows_of_expiry
        if neighbors.get(neighbor) != news:
            neighbors[neighbor] = news
            forget_oldest(neighbors, limits.NEIGHBORS)
            self._save()
        if self._retention.knows_of_expiry and not knew_of_expiry:
            self._introduce(list(self._host.links.up))
        if message.you_had_met_all and self._generations.unmet:
            self._generations.forget_unmet()
            self._introduce([])

    def _had_met_all(self, neighbor: str) -> bool:
        return neighbor in self.known.neighbors and self.known.neighbors[neighbor].has_met_all

    def _save(self) -> None:
        ACQUAINTED.put(self._host.store, (), self.known)
        self._note_evictors()

    def _note_evictors(self) -> None:
        own = self.known.own
        heard = (each.knows_of_expiry for each in self.known.neighbors.values())
        self._retention.knows_of_expiry = bool(own.for_s) or any(heard)
        nearby = own, *(each.keeping for each in self.known.neighbors.values())
        self._retention.is_evicting_nearby = any(each.up_to_bytes for each in nearby)
