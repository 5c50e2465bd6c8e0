"""The decentralized erasure code, spread by unicast as in its paper.

Each packet takes d = 5 (n / k) ln k separate geographic routes to random points, and the node
nearest each point folds it in (Dimakis, Prabhakaran and Ramchandran 2006, §II). Relays
only forward it. Two changes make the formula hold outside the paper's range: M stands for k where
fewer than k nodes must suffice, and ln k does not fall below ln 8, since the proof is for large k
and k = 1 would send nothing.
"""

import math

from pydantic import Field

from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.spread.scheme import OnOutcome, Scheme
from anyk.node.protocol.spread.unicast import UnicastDelivery
from anyk.node.protocol.store.row_store import RowStore


class DecUnicastOptions(Model):
    """The options of the `dec-unicast` scheme."""

    # A packet takes this many times (n / k) ln k routes. The paper's proof needs 5.
    degree: float = Field(default=5, gt=0, le=100)


def route_count(parameters: Parameters) -> int:
    ratio = parameters.storage_count / min(parameters.any, parameters.source_count)
    degree = DecUnicastOptions.model_validate(parameters.options).degree
    return math.ceil(degree * ratio * math.log(max(parameters.source_count, 8)))


class DecUnicast(Scheme):
    """The `dec-unicast` scheme: random linear coding, with one route for each copy of a packet.

    It follows Dimakis, Prabhakaran and Ramchandran (2006, §II).
    """

    Options = DecUnicastOptions
    any_m_suffice = refills = has_roles = True

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self._unicast = UnicastDelivery(host, shelf.fold, evenly=False)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        return (
            f"most sets of {parameters.any} of {parameters.storage_count} nodes return every "
            "reading; a set with nodes that crowd together may need a few more"
        )

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        return f"each packet travels {route_count(parameters):,} separate routes"

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        routes, nodes = route_count(parameters), parameters.storage_count
        # Half the distinct nodes expected with equal Voronoi cells, to allow for unequal ones.
        return min(parameters.any, nodes * (1 - math.exp(-routes / nodes)) / 2)

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        parameters = self.host.parameters
        routes, needed = route_count(parameters), self.least_holders(parameters)
        self._unicast.dispatch(
            packet,
            routes,
            routes,
            lambda report: on_outcome(report.outcome(report.holders >= needed)),
        )
