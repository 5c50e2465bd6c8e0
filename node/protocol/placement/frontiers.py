"""Neighbours tell each other how far each source has come, and what has been let go.

So a node learns of packets that it missed, and of rows that expired while it was switched off. A
source learns that its disk is an old copy. All of it is hearsay.
"""

import math
from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Count, NodeId
from anyk.common.storage.holdings import Holding, Series
from anyk.common.wire.audits import Charge
from anyk.node.protocol.membership.hearsay import Claims, Hearsay
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.retention import Retention

# News that comes this close together is told in one message.
_COALESCING_S = 0.5
# Every node passes on every other's expiries, but only this many times in a `keep_for_s`.
_EXPIRY_NEWS = 50
# No source seals this many packets while a node is away.
_LEAP = 2**32
# An honest neighbour may pass on a lie, but none this large.
_SUSPECT_LEAP = 2**40
# Series of which a node has only heard: this many, and some more for each source.
_RUMOURED, _RUMOURED_PER_SOURCE = 256, 8


class Frontier(Struct, array_like=True, gc=False):
    """The counts of a Holding, without the ranges that it holds."""

    source: NodeId
    incarnation: Count
    known: Count
    released: Count
    expired: Count
    contested: Ranges = Ranges()
    # How many of `known` the sender has only heard of.
    rumoured: Count = 0


class Frontiers(Message, tag=40, omit_defaults=True):
    """To a neighbour: the sender's frontiers, and the age at which its rows expire."""

    frontiers: Annotated[list[Frontier], Meta(max_length=limits.SERIES)]
    keep_for_s: float | None
    wants_reply: bool = False
    era: Count = 0
    # The sender's `cuts_digest`, where M has been changed and it tells all its frontiers.
    cuts: Count | None = None


class FrontierExchange:
    """Sends all frontiers at link-up, and changed ones after an expiry or a contest.

    Every `repair_after_s`, it also exchanges them all with one neighbour.

    Invariant: a node takes over expiries only from neighbours that keep rows as long as it does,
    and only as far as two of them agree. On the word of one, it lets go of rows that its own
    clock shows to be old enough.
    """

    def __init__(
        self, host: Host, account: Account, retention: Retention, hearsay: Hearsay
    ) -> None:
        self.on_heard: Listeners[[str]] = Listeners()
        # With the neighbour of a periodic exchange.
        self.on_exchange: Listeners[[str]] = Listeners()
        # With a neighbour that may hold some packet in another number of slices.
        self.on_other_cuts: Listeners[[str]] = Listeners()
        self._cuts_seen: dict[str, tuple[int, int]] = {}
        # How far any neighbour has let each series go.
        self.released_nearby: dict[Series, int] = {}
        self._host = host
        self._account = account
        self._retention = retention
        self._hearsay = hearsay
        self._expiries = Claims[Series](host)
        # Of this node's own series: how many packets two neighbours have rows or settlements of.
        self.vouched: dict[Series, int] = {}
        self._witnessed = Claims[Series](host)
        self._told_at = -math.inf
        self._telling = CoalescingTimer(host.timers, self._tell_news)
        retention.is_said_expired = lambda name: name.sequence < self._expiries.highest(name.series)
        retention.is_let_go_nearby = lambda n: n.sequence < self.released_nearby.get(n.series, 0)
        hearsay.on_forget.append(self._forget)
        host.handle(Frontiers, self._on_frontiers)
        host.links.on_up.append(lambda neighbor: self._tell([neighbor], account.by_series))
        host.links.lag.on_recover.append(lambda neighbor: self._tell([neighbor], account.by_series))
        account.on_contested.append(lambda: self._telling.fire_within(_COALESCING_S))
        host.timers.after(host.parameters.repair_after_s, self._exchange)
        if host.profile.tuning.keep_for_s:
            account.on_release.append(self._on_release)

    def _forget(self) -> None:
        self.released_nearby.clear()
        self._expiries.clear()
        self._witnessed.clear()
        self.vouched.clear()
        self._account.forget_hearsay()
        self._tell(list(self._host.links.up), self._account.by_series, wants_reply=True)

    def _on_release(self) -> None:
        gap_s = (self._host.profile.tuning.keep_for_s or 0) / _EXPIRY_NEWS
        self._telling.fire_within(max(_COALESCING_S, self._told_at + gap_s - self._host.timers.now))

    def _tell_news(self) -> None:
        # They changed in the order of a set, which differs from process to process.
        news, self._account.changed = dict(sorted(self._account.changed.items())), {}
        self._told_at = self._host.timers.now
        self._tell(list(self._host.links.up) if news else [], news)

    def _exchange(self) -> None:
        host, holdings = self._host, self._account.by_series
        if neighbor := host.random_neighbor():
            self._tell([neighbor], holdings, wants_reply=True)
            self.on_exchange.notify(neighbor)
        host.timers.after(host.parameters.repair_after_s, self._exchange)

    def _tell(
        self, neighbors: list[str], holdings: dict[Series, Holding], *, wants_reply: bool = False
    ) -> None:
        host = self._host
        if neighbors := [name for name in neighbors if host.links.speaks_format_2(name)]:
            frontiers = [
                Frontier(
                    each.source,
                    each.incarnation,
                    each.known,
                    each.released,
                    each.expired,
                    each.contested,
                    max(0, each.known - each.witnessed),
                )
                for each in holdings.values()
            ]
            keep_for_s, era = host.profile.tuning.keep_for_s, self._hearsay.era
            tells_cuts = host.parameters.amendment and holdings is self._account.by_series
            cuts = self._account.cuts_digest() if tells_cuts else None
            host.send_to_each(neighbors, Frontiers(frontiers, keep_for_s, wants_reply, era, cuts))

    def _credible(self, neighbor: str, message: Frontiers) -> Iterator[tuple[Series, Frontier]]:
        holdings, room = self._account.by_series, None
        for each in message.frontiers if message.era >= self._hearsay.era else ():
            holding = holdings.get(series := (each.source, each.incarnation))
            leap = each.known - (holding.witnessed if holding and each.known > _LEAP else 0)
            if leap > _SUSPECT_LEAP:
                self._host.suspicions.note(neighbor, Charge.RANGE, number=each.known)
            if leap > _LEAP:
                continue
            if holding is None:
                room = self._room_for_rumours() if room is None else room
                if (room := room - 1) < 0:
                    continue
            yield series, each

    def _room_for_rumours(self) -> int:
        most = _RUMOURED + _RUMOURED_PER_SOURCE * self._host.parameters.source_count
        rumoured = sum(not each.witnessed for each in self._account.by_series.values())
        return min(most, limits.SERIES // 2) - rumoured

    def _on_frontiers(self, neighbor: str, message: Frontiers) -> None:
        account, keep_for_s = self._account, self._host.profile.tuning.keep_for_s
        follows = bool(keep_for_s and message.keep_for_s and keep_for_s <= message.keep_for_s)
        series_count = len(account.by_series)
        for series, each in self._credible(neighbor, message):
            account.learn(series, each.known)
            if series not in account.by_series:
                continue
            if each.source == self._host.profile.id:
                agreed = self._witnessed.corroborate(series, neighbor, each.known - each.rumoured)
                self.vouched[series] = max(self.vouched.get(series, 0), agreed)
            if follows and (expired := min(each.expired, each.known)):
                account.learn(series, expired=self._expiries.corroborate(series, neighbor, expired))
            if each.contested:
                account.contest(series, each.contested & Ranges.between(0, each.known))
            if each.released > self.released_nearby.get(series, 0):
                self.released_nearby[series] = min(each.released, each.known)
        if len(account.by_series) > series_count:
            # Its other neighbours may have blank stores as well.
            self._telling.fire_within(_COALESCING_S)
        if follows:
            self._retention.expire_early()
        if message.wants_reply:
            self._tell([neighbor], account.by_series)
        if message.cuts is not None:
            self._compare_cuts(neighbor, message.cuts)
        self.on_heard.notify(neighbor)

    def _compare_cuts(self, neighbor: str, theirs: int) -> None:
        """A packet that was under way as M changed may be cut in two ways, which do not combine."""
        own = self._account.cuts_digest()
        if own != theirs and self._cuts_seen.get(neighbor) != (own, theirs):
            self._cuts_seen[neighbor] = own, theirs
            self.on_other_cuts.notify(neighbor)
