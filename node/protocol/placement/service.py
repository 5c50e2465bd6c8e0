"""The placement components of one node, assembled."""

from collections.abc import Callable, Collection

from anyk.common.data.ranges import Ranges
from anyk.common.storage.holdings import Holdings, Series
from anyk.common.storage.records import ORIGINALS
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.placement.acquaintances import Acquaintances
from anyk.node.protocol.placement.frontiers import FrontierExchange
from anyk.node.protocol.placement.write_offs import WriteOffs
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.store.row_store import RowStore


class Placement:
    """Answers what this node holds and lacks. Status, repair and the outbox all ask it."""

    def __init__(
        self,
        host: Host,
        rows: RowStore,
        generations: Generations,
        hearsay: Hearsay,
        lists: Callable[[], bool],
    ) -> None:
        """`lists` says whether the scheme now gives every node every packet."""
        self.hearsay = hearsay
        self.account = Account(host, rows, lists)
        self.frontiers = FrontierExchange(host, self.account, rows.retention, hearsay)
        self.write_offs = WriteOffs(host)
        self._acquaintances = Acquaintances(host, generations, rows.retention)
        self._host = host
        self._rows = rows
        self._generations = generations

    def holdings(self, sources: Collection[str] | None = None) -> Holdings:
        return Holdings(
            [each for each in self.account.holdings() if sources is None or each.source in sources],
            self.account.lists_packets,
            self.write_offs.all,
            self._generations.unmet,
            self._acquaintances.known,
            self._rows.retention.is_full,
            self._rows.any_now * self._rows.is_healed,
        )

    def lacking(self) -> dict[Series, Ranges]:
        """The packets that it ought to hold and does not, apart from those written off."""
        found = self.account.lacking().items()
        return {s: left for s, gaps in found if (left := gaps - self.write_offs.packets_of(s))}

    def give_up_released(self) -> None:
        """After repair, a node with retention lets go of what it lacks and neighbours let go."""
        tuning = self._host.profile.tuning
        lets_go = tuning.keep_for_s or tuning.when_full == "evict"
        for series, gaps in self.account.lacking().items() if lets_go else ():
            released = Ranges.between(0, self.frontiers.released_nearby.get(series, 0))
            self.account.learn(series, released=(gaps & released).stop)

    def fall_back_on_originals(self, lacking: dict[Series, Ranges]) -> None:
        """A source's own copies may be all that is left of a segment that repair cannot get.

        Only a card restored from a backup has them. Contested numbers are fetched in every form.
        """
        host = self._host
        if any(source == host.profile.id for source, _ in lacking):
            for _, original in ORIGINALS.items(host.store, host.discard_damaged):
                name = original.id
                if name.numbers & lacking.get(name.series, Ranges()) and self.account.is_unwanted(
                    name
                ):
                    self.account.contest(name.series, name.numbers)
