"""The baseline: whole copies on random nodes, as many as take the same space as the code."""

from dataclasses import replace

from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Packet
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.scheme import OnOutcome, Scheme
from anyk.node.protocol.spread.unicast import UnicastDelivery
from anyk.node.protocol.store.row_store import RowStore

# Routes can end at a node that has a copy already, ever more often as the copies near n.
_ROUTES_PER_COPY = 20


def copy_count(parameters: Parameters) -> int:
    rows = parameters.storage_count * parameters.rows_per_node
    return max(1, round(rows / parameters.source_count))


class Replicate(Scheme):
    """The `replicate` baseline: routes uncoded copies of each packet to distinct random nodes."""

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self._unicast = UnicastDelivery(host, shelf.keep, evenly=True)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        copies = copy_count(parameters)
        return f"a reading lasts while one of its {copies} copies does; no set of nodes is sure"

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        return f"each packet is routed to {copy_count(parameters):,} random nodes"

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        return min(copy_count(parameters), parameters.any)

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        parameters = self.host.parameters
        copies = copy_count(parameters)

        def on_end(report: DeliveryReport) -> None:
            # Any nodes will do, so absent ones need no hinted handoff.
            outcome = report.outcome(report.holders >= self.least_holders(self.host.parameters))
            on_outcome(replace(outcome, absent=(), recently_seen=False))

        self._unicast.dispatch(packet, _ROUTES_PER_COPY * copies, copies, on_end)
