"""Carries each source's word that its segments are spread to every node."""

from typing import Annotated

from msgspec import Meta

from anyk.common import limits
from anyk.common.data.packets import SEGMENT_LEVELS, PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Count, encode, short_digest
from anyk.common.keys import Certificate
from anyk.common.storage.holdings import SETTLEMENTS, Series, Settlement
from anyk.node.protocol.compaction.boots import Boots
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.store.certificates import Certificates

_RANGES = 64
# Each may list thousands of boots.
_PER_MESSAGE = 64


class Settled(Message, tag=50):
    """To a neighbour: settlements, and certificates if it may lack those."""

    settlements: Annotated[list[Settlement], Meta(max_length=_PER_MESSAGE)]
    certificates: Annotated[tuple[Certificate, ...], Meta(max_length=limits.SOURCES)] = ()


class SettledDigest(Message, tag=51):
    """To a neighbour: a digest of the sender's settlements. One that has others sends them all."""

    digest: Count


class Settlements:
    """Keeps the last settlement of each series and level, and passes news along the tree.

    Invariant: the account learns only of settlements that their source has signed.
    """

    def __init__(
        self, host: Host, account: Account, certificates: Certificates, tree: Tree, boots: Boots
    ) -> None:
        self._host = host
        self._account = account
        self._certificates = certificates
        self._tree = tree
        self._boots = boots
        found = SETTLEMENTS.items(host.store, host.discard_damaged)
        self._last: dict[tuple[Series, int], Settlement] = {_key(each): each for _, each in found}
        for each in self._last.values():
            # The account's own record of them may have been damaged.
            account.settle(_key(each)[0], each.level, each.numbers, 0)
        account.is_in_segment = self.hold
        host.handle(Settled, self._on_settled)
        host.handle(SettledDigest, self._on_digest)
        host.links.on_up.append(self.compare_with)

    def issue(self, segment: PacketId, first_generation: int) -> None:
        profile, level = self._host.profile, segment.level
        before = self._last.get((segment.series, level))
        numbers = before.numbers if before else Ranges()
        # A segment that had to wait for a node is settled after later ones.
        onward = Ranges.between(segment.numbers.bounds[0], max(numbers.stop, segment.numbers.stop))
        lineage = self._boots.lineage(segment.incarnation, onward)
        if before:
            # It may be the word of another copy of this card.
            numbers -= lineage.disputed(before.lineage, numbers)
        numbers = Ranges(numbers.bounds[-2 * _RANGES :]) | segment.numbers
        settlement = Settlement(*segment.series, level, numbers, first_generation, lineage)
        self._certificates.keep(profile.certificate)
        self._learn([settlement.signed(profile.identity)], None)

    def hold(self, name: PacketId) -> bool | None:
        """Whether settled segments hold this very packet or segment. None if it cannot tell."""
        found = (self._last.get((name.series, level)) for level in SEGMENT_LEVELS)
        verdicts = {each.holds(name) for each in found if each} - {None}
        return all(verdicts) if verdicts else None

    def compare_with(self, neighbor: str) -> None:
        self._host.send(neighbor, SettledDigest(self._digest()))

    def _digest(self) -> int:
        return short_digest(sorted(each.signature for each in self._last.values()))

    def _on_digest(self, neighbor: str, message: SettledDigest) -> None:
        every = list(self._last.values()) if message.digest != self._digest() else []
        for start in range(0, len(every), _PER_MESSAGE):
            some = every[start : start + _PER_MESSAGE]
            sources = dict.fromkeys(each.source for each in some)
            certificates = [each for source in sources for each in self._certificates.of(source)]
            self._host.send(neighbor, Settled(some, tuple(certificates)))

    def _on_settled(self, neighbor: str, message: Settled) -> None:
        for certificate in message.certificates:
            self._certificates.keep(certificate)
        genuine = []
        for each in filter(self._is_news, message.settlements):
            known = self._certificates.of(each.source)
            if any(map(each.is_signed_by, known)):
                genuine.append(each)
            elif known or message.certificates:
                self._host.warn("settlements_rejected", "a settlement lacks its source's signature")
            else:
                self.compare_with(neighbor)
        self._learn(genuine, neighbor)

    def _is_news(self, settlement: Settlement) -> bool:
        """Rank is a total order, so that all nodes end with the same ones."""
        last = self._last.get(_key(settlement))
        if last is None:
            return len(self._last) < limits.SERIES
        return _rank(settlement) > _rank(last)

    def _learn(self, settlements: list[Settlement], sender: str | None) -> None:
        host, tree = self._host, self._tree
        for each in settlements:
            series, level = _key(each)
            self._account.settle(series, level, each.numbers, each.first_generation)
            if sender and each.source == host.profile.id:
                self._contest_own(each)
            if self._is_news(each):
                if (series, level) not in self._last:
                    # If the last one was lost, rows have been kept for want of its lineage.
                    self._account.on_obsolete.notify(0)
                self._last[series, level] = each
                # Without room, it hears it again from a neighbour after the next start.
                if sender is None or host.store.has_room(len(encode(each))):
                    SETTLEMENTS.put(host.store, (short_digest(series), level), each)
        if settlements:
            along = [*tree.children, tree.place.parent] if tree.exists else list(host.links.up)
            host.send_to_each((n for n in along if n and n != sender), Settled(settlements))

    def _contest_own(self, settlement: Settlement) -> None:
        """Another copy of this card may have compacted namesakes of the packets that it sealed."""
        own, numbers = self._boots.since_start(settlement.incarnation)
        disputed = own.disputed(settlement.lineage, numbers & settlement.numbers)
        self._account.contest(_key(settlement)[0], disputed)


def _key(settlement: Settlement) -> tuple[Series, int]:
    return (settlement.source, settlement.incarnation), settlement.level


def _rank(settlement: Settlement) -> tuple[int, int, bytes]:
    return settlement.numbers.stop, settlement.numbers.size, settlement.signature
