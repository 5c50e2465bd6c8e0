"""What the nodes that a packet reached report back to its source."""

from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.config.settings import Parameters
from anyk.common.encoding import Count, NodeId
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.spread.scheme import Outcome, Verdict

_NAMED_ABSENTEES = 64


class DeliveryReport(Struct, array_like=True, gc=False):
    """An aggregated acknowledgement: how many nodes hold a packet, and which were missed.

    Reports are merged with `add` as they travel back. At most 64 absent nodes are named.
    """

    holders: Count = 0
    # Nodes that answered a head count, whether or not they were meant to hold the packet.
    counted: Count = 0
    absent: Annotated[tuple[NodeId, ...], Meta(max_length=_NAMED_ABSENTEES)] = ()
    recently_seen: bool = False
    interrupted: bool = False
    met_full_store: bool = False
    met_slow_link: bool = False
    # The combinations that healed holders keep beyond their first.
    surplus: Count = 0

    def add(self, other: "DeliveryReport") -> None:
        self.holders = min(self.holders + other.holders, limits.NODES)
        self.counted = min(self.counted + other.counted, limits.NODES)
        self.surplus = min(self.surplus + other.surplus, limits.NODES)
        self.recently_seen |= other.recently_seen
        self.interrupted |= other.interrupted
        self.met_full_store |= other.met_full_store
        self.met_slow_link |= other.met_slow_link
        if other.absent:
            self.name_absent(other.absent)

    def name_absent(self, nodes: tuple[str, ...]) -> None:
        self.absent = tuple(sorted({*self.absent, *nodes})[:_NAMED_ABSENTEES])

    def note_lost_neighbor(self, host: Host, neighbor: str) -> None:
        self.interrupted = True
        self.met_slow_link |= neighbor in host.links.lag.lagging

    def note_full_store(self, node: str) -> None:
        self.name_absent((node,))
        self.met_full_store = True

    def note_silent_neighbors(self, host: Host) -> None:
        if silent := host.links.absent():
            self.name_absent(tuple(silent))
            self.recently_seen |= min(silent.values()) < host.parameters.lost_after_s

    def note_lagging_neighbors(self, host: Host) -> None:
        if lagging := host.links.lag.lagging:
            self.name_absent(tuple(lagging))
            lagged_s = host.timers.now - max(lagging.values())
            self.recently_seen |= lagged_s < host.parameters.lost_after_s
            self.met_slow_link = True

    def excuse_absentees(self, storage_count: int) -> None:
        """Clears the absent list if every storage node holds the packet, or was not meant to.

        A node that seemed absent across one broken or lagging link was then reached over another.
        """
        went_round = self.met_slow_link and self.counted == storage_count
        if self.holders == storage_count or (went_round and not self.met_full_store):
            self.absent, self.recently_seen, self.met_slow_link = (), False, False

    def is_decodable(self, parameters: Parameters) -> bool:
        """One node alone protects nothing, however much it keeps."""
        return self.holders + self.surplus * (self.holders > 1) >= parameters.any

    def needs_patience(self, parameters: Parameters) -> bool:
        """Whether lagging links kept it from M nodes or a majority, and so must be crossed."""
        reached = max(self.holders, self.counted)
        is_enough = reached >= parameters.any and 2 * reached > parameters.storage_count
        return self.met_slow_link and not (is_enough or self.interrupted)

    def outcome(self, is_enough: bool) -> Outcome:
        if self.interrupted:
            return Outcome(Verdict.INTERRUPTED, met_slow_link=self.met_slow_link)
        return Outcome(
            Verdict.DONE if is_enough else Verdict.TOO_FEW,
            self.holders,
            self.absent,
            self.recently_seen,
            self.met_full_store,
            self.met_slow_link,
        )
