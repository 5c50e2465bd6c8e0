"""The compaction components of one node, assembled."""

from anyk.common.wire.requests import Compact, Compacting
from anyk.node.protocol.compaction.boots import Boots
from anyk.node.protocol.compaction.compactor import Compactor
from anyk.node.protocol.compaction.segment_outbox import SegmentOutbox
from anyk.node.protocol.compaction.settlements import Settlements
from anyk.node.protocol.compaction.sweep import Sweep
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.schemes.slices.scheme import Slices
from anyk.node.protocol.spread.outbox import Outbox

_REMEMBERED_ORDERS = 16


class Compaction:
    """Every node stores and sweeps. One with an `outbox` is a source, and makes segments too."""

    def __init__(self, carrier: Slices, placement: Placement, outbox: Outbox | None) -> None:
        host, rows, account = carrier.host, carrier.shelf, placement.account
        self._host = host
        self._carrier = carrier
        self._sweep = Sweep(host, rows, account)
        boots = Boots(host)
        settlements = Settlements(host, account, rows.certificates, self._carrier.tree, boots)
        # A settlement can get lost while the tree changes.
        placement.frontiers.on_exchange.append(settlements.compare_with)
        self._segments = SegmentOutbox(self._carrier, account, settlements)
        self.compactor: Compactor | None = None
        if outbox:
            compactor = Compactor(host, rows, account, outbox, self._segments, boots)
            self.compactor = compactor
            placement.frontiers.on_heard.append(lambda _: compactor.note_neighbor_heard())
        self._orders: dict[tuple[int, str], None] = {}

    def obey(self, order: Compact) -> Compacting:
        compactor, segments = self.compactor, self._segments
        self._carrier.hurry()
        if (order.token, order.step) not in self._orders:
            self._orders[order.token, order.step] = None
            forget_oldest(self._orders, _REMEMBERED_ORDERS)
            if order.step == "sweep":
                self._sweep.sweep_now()
            elif compactor:
                segments.deal_waiting()
                compactor.compact_now()
        is_busy = (
            self._sweep.is_busy
            if order.step == "sweep"
            else segments.outbox.pending or (compactor and compactor.is_busy)
        )
        obstacle = segments.outbox.obstacle if segments.outbox.pending else None
        store_bytes = self._host.store.used_bytes
        return Compacting(not is_busy, store_bytes, len(segments.unsettled), obstacle)
