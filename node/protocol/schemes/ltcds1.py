"""LTCDS-I: an LT code built by random walks (Aly, Kong and Soljanin 2008, §4.1).

Each packet walks C1 · n ln n steps. Each row draws a degree d from a soliton distribution, and
takes a passing packet with chance d / k. It needs n and k, but no positions.

The paper tosses that coin at a packet's first visit. Here the coin is a hash, so a repeated walk
or a restarted node comes to the same decision.
"""

import math
import zlib
from typing import Literal

from pydantic import Field

from anyk.common.codes.degrees import Degrees, ideal_soliton, robust_soliton
from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.common.errors import DamagedError
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.schemes.lt import LtScheme, lt_guarantee, nodes_for
from anyk.node.protocol.spread.scheme import OnOutcome
from anyk.node.protocol.spread.updates import apply_patch, make_patch
from anyk.node.protocol.spread.walks import RandomWalks, Walker
from anyk.node.protocol.store.row_store import RowStore


class LtcdsOptions(Model):
    """The options of the `ltcds1` scheme: the degree distribution and the length of a walk."""

    soliton: Literal["ideal", "robust"] = "ideal"
    # The robust soliton's constants.
    c: float = Field(default=0.1, ge=0.001, le=10)
    delta: float = Field(default=0.5, gt=0, lt=1)
    # C1: a walk takes this many times n ln n steps. Below 3, walks miss many nodes.
    walk: float = Field(default=3, gt=0, le=1000)

    def degrees(self, source_count: int) -> Degrees:
        if self.soliton == "ideal":
            return ideal_soliton(source_count)
        return robust_soliton(source_count, self.c, self.delta)

    def steps(self, node_count: float) -> float:
        return self.walk * node_count * max(1, math.log(node_count))


class Ltcds1(LtScheme):
    """The `ltcds1` scheme: rows XOR in packets from random walks, given n and k (Aly 2008, §4.1).

    Invariant: for a given k, whether a row accepts a source's packet is the same on every visit.
    """

    Options = LtcdsOptions
    updates_in_place = True

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self._options = self.Options.model_validate(host.parameters.options)
        self._walks = RandomWalks(host, self._decide, self.walk_length)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        nodes = nodes_for(2 * parameters.source_count + 8, parameters)
        usually = f"about {nodes:,} random nodes usually return everything"
        return lt_guarantee(nodes, usually, parameters)

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        steps = cls.Options.model_validate(parameters.options).steps(parameters.storage_count)
        return f"each packet walks about {steps:,.0f} steps"

    def disseminate(self, packet: Packet, on_outcome: OnOutcome) -> None:
        earlier = [
            each
            for each in self.shelf.own(packet.generation)
            if each.id.place == packet.id.place and each.id.version + 1 == packet.id.version
        ]
        cargo = make_patch(self.host, earlier[-1], packet) if earlier else packet.raw
        self._walks.start(packet.generation, cargo, bool(earlier), on_outcome)

    def walk_length(self, walker: Walker) -> float | None:
        return self._options.steps(self.host.parameters.storage_count)

    def source_count(self, walker: Walker) -> int | None:
        return self.host.parameters.source_count

    def _decide(self, walker: Walker) -> bool | None:
        if (source_count := self.source_count(walker)) is None:
            return None
        try:
            if walker.is_patch:
                return apply_patch(self.host, self.shelf, walker.cargo)
            return self._consider(walker, source_count)
        except DamagedError as error:
            self.host.warn("packets_rejected", f"a walking packet was passed over: {error}")
            return False

    def _consider(self, walker: Walker, source_count: int) -> bool:
        generation, source = walker.generation, zlib.crc32(walker.source.encode())
        degrees = self._options.degrees(source_count)
        slots = [
            slot
            for slot in range(self.host.parameters.rows_per_node)
            if self.coin(generation, slot, source) * source_count
            < degrees.at(self.coin(generation, slot))
        ]
        if not slots:
            return False
        packet = self.host.verify(walker.cargo)
        return sum(self.shelf.xor_in(slot, packet) for slot in slots) > 0
