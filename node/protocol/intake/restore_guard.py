"""Keeps a source whose disk was restored from a backup from reusing the names of packets."""

from anyk.node.protocol.intake.journal import Journal
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer

# Once one neighbour has been heard, the others get this long.
_OTHERS_S = 1.0
# A neighbour may lie. After this many forks, each incarnation is twice as long as the one before.
_FREE_FORKS = 8


class RestoreGuard:
    """Holds back sealing after a start, until the neighbours have said how far this source came.

    A source with no link waits `dead_after_s` at most. If it does reuse names, the collector
    tells the readings apart.
    """

    def __init__(self, host: Host, journal: Journal, placement: Placement) -> None:
        self.on_open: Listeners[[]] = Listeners()
        self.is_open = journal.is_new
        self._host = host
        self._journal = journal
        self._account = placement.account
        self._vouched = placement.frontiers.vouched
        self._heard: set[str] = set()
        self._opening = CoalescingTimer(host.timers, self._open)
        if not self.is_open:
            is_alone = not (host.neighbors or host.profile.discovers)
            self._opening.fire_within(0 if is_alone else host.profile.tuning.dead_after_s)
        host.links.on_up.append(self._on_link_up)
        placement.hearsay.on_forget.append(journal.forget_forks)
        placement.frontiers.on_heard.append(self._on_heard)

    def check(self) -> None:
        """Has the journal fork if the mesh knows of packets that this disk did not seal."""
        host, progress = self._host, self._journal.progress
        known = self._account.known(series := (host.profile.id, progress.incarnation))
        may_fork = progress.forks < _FREE_FORKS + progress.packets_sealed.bit_length()
        if known > progress.packets_sealed and (may_fork or progress.forks_at is not None):
            host.warn("restores_noticed", "this disk is an old copy; it begins a new incarnation")
            if host.parameters.compact_after_s:
                # Numbers that it skips are missing for good, so no rumour may make it skip any.
                # Boots tell apart the packets that it may then seal under a used number.
                witnessed = self._account.by_series[series].witnessed
                known = max(progress.packets_sealed, witnessed, self._vouched.get(series, 0))
            self._journal.fork(known, is_starting=not self.is_open)

    def _on_link_up(self, neighbor: str) -> None:
        if not self._host.links.speaks_format_2(neighbor):
            self._on_heard(neighbor)

    def _on_heard(self, neighbor: str) -> None:
        self.check()
        if not self.is_open:
            self._heard.add(neighbor)
            self._opening.fire_within(
                0 if self._heard >= self._host.neighbors.keys() else _OTHERS_S
            )

    def _open(self) -> None:
        if not self.is_open:
            self.is_open = True
            self.on_open.notify()
