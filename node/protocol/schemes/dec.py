"""The decentralized erasure code, spread by multicast.

The code is that of Dimakis, Prabhakaran and Ramchandran (2006, §II): each packet goes to a random
set of nodes, and each adds it to its rows with random coefficients. The delivery differs:

- One wave carries a packet, so it enters no node twice, and forwarding nodes fold it as well.
- The paper picks the node nearest a random point, which starves nodes that crowd together. Here a
  hash picks each node with the same chance, and routes to random points only bring the packet
  within one hop of those picked.
- Where that chance is high, the routes would cover most nodes anyway, so all get the packet.
- Where greedy routes do not work, meet a lagging link or seem to have missed much, offers flood
  the whole mesh. That needs no positions.
"""

import math
from functools import partial

from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Packet
from anyk.common.data.rows import FIELDS
from anyk.common.encoding import Point
from anyk.node.protocol.routing.geography import Region, point_in
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.multicast import CERTAIN, MOST_POINTS, EchoMulticast
from anyk.node.protocol.spread.scheme import OnOutcome, Scheme
from anyk.node.protocol.store.row_store import RowStore

# From this chance on, the chosen nodes and those on the routes to them are most of the mesh.
_EVERYWHERE_FROM = 0.4
_POINTS_PER_NEIGHBORHOOD = 3
# Routes that meet less than this share of the chosen nodes have missed part of the mesh.
_LEAST_COVERAGE = 0.7
# Steps of the R2 sequence, which covers a square more evenly than independent points do.
_STEP_X, _STEP_Y = 0.7548776662466927, 0.5698402909980532


def holder_chance(parameters: Parameters) -> float:
    """How likely a node is to be chosen for a packet: the paper's d / n, with M for k.

    M nodes all miss some packet with probability below k · exp(-chance · M). The paper's 5 ln k
    leaves that large for small k, so it is also held below a millionth.
    """
    log_sources = math.log(parameters.source_count)
    hits = max(5 * log_sources, log_sources + math.log(1e6))
    chance = hits / min(parameters.any, parameters.source_count)
    return 1.0 if chance >= _EVERYWHERE_FROM else chance


class Dec(Scheme):
    """The `dec` scheme: random linear coding at the storage nodes, with delivery by multicast.

    A routed wave that covers too little of the mesh is followed by a flood. The code is that of
    Dimakis, Prabhakaran and Ramchandran (2006, §II).
    """

    any_m_suffice = refills = has_roles = True
    chance = staticmethod(holder_chance)

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self._waves = EchoMulticast(host, shelf)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        sentence = f"any {parameters.any} of {parameters.storage_count} nodes return every reading"
        spare_rows = parameters.any * parameters.rows_per_node - parameters.source_count
        if spare_rows or parameters.source_count == 1:
            return sentence
        odds = FIELDS[parameters.field].order - 1
        return f"{sentence}; about one generation in {odds:,} needs one node more"

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        chance, nodes = cls.chance(parameters), parameters.storage_count
        if chance == 1:
            return f"each packet is sent {nodes - 1:,} times, once to every other node"
        return f"each packet is sent once to about {chance * nodes:,.0f} nodes and those on the way"

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        chance = cls.chance(parameters)
        return parameters.any * (1 if chance == 1 else _LEAST_COVERAGE * chance)

    @classmethod
    def reaches_every_node(cls, parameters: Parameters) -> bool:
        return cls.chance(parameters) == 1

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        parameters = self.host.parameters
        chance = self.chance(parameters)
        if chance == 1 or parameters.region is None or parameters.neighborhoods is None:
            self._flood(packet, on_outcome)
            return
        count = min(math.ceil(_POINTS_PER_NEIGHBORHOOD * parameters.neighborhoods), MOST_POINTS)
        points = _scatter(count, parameters.region, packet.id.short_digest)
        on_end = partial(self._after_routes, packet, on_outcome)
        self._waves.start(packet, math.ceil(chance * CERTAIN), points, on_end)

    def _after_routes(self, packet: Packet, on_outcome: OnOutcome, report: DeliveryReport) -> None:
        parameters = self.host.parameters
        nodes_in_reach = report.counted / self.chance(parameters)
        needed = _LEAST_COVERAGE * parameters.storage_count
        if report.absent:
            needed = max(needed, parameters.any / _LEAST_COVERAGE)
        if report.interrupted or (nodes_in_reach >= needed and not report.met_slow_link):
            on_outcome(report.outcome(is_enough=True))
        else:
            self._flood(packet, on_outcome)

    def _flood(self, packet: Packet, on_outcome: OnOutcome, is_patient: bool = False) -> None:
        chance = math.ceil(self.chance(self.host.parameters) * CERTAIN)
        on_end = partial(self._after_flood, packet, on_outcome, is_patient)
        self._waves.start(packet, chance, None, on_end, is_patient)

    def _after_flood(
        self, packet: Packet, on_outcome: OnOutcome, was_patient: bool, report: DeliveryReport
    ) -> None:
        parameters = self.host.parameters
        if not was_patient and report.needs_patience(parameters):
            self._flood(packet, on_outcome, is_patient=True)
            return
        report.excuse_absentees(parameters.storage_count)
        is_held = report.holders >= self.least_holders(parameters)
        on_outcome(report.outcome(is_held and report.counted >= parameters.any))


class Flood(Dec):
    """The `flood` baseline: each node gets each packet once, along a tree, and folds it."""

    @staticmethod
    def chance(parameters: Parameters) -> float:
        return 1.0


def _scatter(count: int, region: Region, seed: int) -> list[Point]:
    """Points that depend on the packet alone, so that a second wave retraces the first."""
    shift_x, shift_y = (seed >> 16) / CERTAIN, seed % CERTAIN / CERTAIN
    return [
        point_in(region, (shift_x + index * _STEP_X) % 1, (shift_y + index * _STEP_Y) % 1)
        for index in range(count)
    ]
