"""Neighbours tell each other how far each source has come, and what has been let go.

So a node learns of packets that it missed, and of rows that expired while it was switched off. A
source learns that its disk is an old copy.
"""

import math
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Count, NodeId
from anyk.common.storage.holdings import Holding, Series
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.retention import Retention

# News that comes this close together is told in one message.
_COALESCING_S = 0.5
# Every node passes on every other's expiries, but only this many times in a `keep_for_s`.
_EXPIRY_NEWS = 50


class Frontier(Struct, array_like=True, gc=False):
    """The counts of a Holding, without the ranges that it holds."""

    source: NodeId
    incarnation: Count
    known: Count
    released: Count
    expired: Count
    contested: Ranges = Ranges()


class Frontiers(Message, tag=40):
    """To a neighbour: the sender's frontiers, and the age at which its rows expire."""

    frontiers: Annotated[list[Frontier], Meta(max_length=limits.SERIES)]
    keep_for_s: float | None
    wants_reply: bool = False


class FrontierExchange:
    """Sends all frontiers at link-up, and changed ones after an expiry or a contest.

    Every `repair_after_s`, it also exchanges them all with one neighbour.

    Invariant: a node takes over a neighbour's expiries only if it keeps rows no longer itself.
    """

    def __init__(self, host: Host, account: Account, retention: Retention) -> None:
        self.on_heard: Listeners[[str]] = Listeners()
        # With the neighbour of a periodic exchange.
        self.on_exchange: Listeners[[str]] = Listeners()
        # How far any neighbour has let each series go.
        self.released_nearby: dict[Series, int] = {}
        self._host = host
        self._account = account
        self._retention = retention
        self._told_at = -math.inf
        self._telling = CoalescingTimer(host.timers, self._tell_news)
        host.handle(Frontiers, self._on_frontiers)
        host.links.on_up.append(lambda neighbor: self._tell([neighbor], account.by_series))
        host.links.lag.on_recover.append(lambda neighbor: self._tell([neighbor], account.by_series))
        account.on_contested.append(lambda: self._telling.fire_within(_COALESCING_S))
        host.timers.after(host.parameters.repair_after_s, self._exchange)
        if host.profile.tuning.keep_for_s:
            account.on_release.append(self._on_release)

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
                )
                for each in holdings.values()
            ]
            host.send_to_each(
                neighbors, Frontiers(frontiers, host.profile.tuning.keep_for_s, wants_reply)
            )

    def _on_frontiers(self, neighbor: str, message: Frontiers) -> None:
        account, keep_for_s = self._account, self._host.profile.tuning.keep_for_s
        follows = bool(keep_for_s and message.keep_for_s and keep_for_s <= message.keep_for_s)
        series_count = len(account.by_series)
        for each in message.frontiers:
            series = each.source, each.incarnation
            account.learn(series, each.known, expired=each.expired * follows)
            account.contest(series, each.contested)
            if each.released > self.released_nearby.get(series, 0) and series in account.by_series:
                self.released_nearby[series] = each.released
        if len(account.by_series) > series_count:
            # Its other neighbours may have blank stores as well.
            self._telling.fire_within(_COALESCING_S)
        if follows:
            self._retention.expire_early()
        if message.wants_reply:
            self._tell([neighbor], account.by_series)
        self.on_heard.notify(neighbor)
