"""The base of the fountain-coded schemes: `fountain`, `ltcds1` and `ltcds2`.

Each of a node's ⌈k/M⌉ rows is one symbol of an LT code. Chance can leave a packet in no row, or
leave all rows together short of full rank, and the papers accept that. Storage cannot. So a source
keeps its original, and if no other node took the packet, leaves a whole copy with a neighbour.
"""

import math
import zlib
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar

from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Packet
from anyk.common.encoding import Count
from anyk.node.protocol.routing.router import fraction
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.scheme import OnOutcome, Outcome, Scheme, Verdict
from anyk.node.protocol.store.row_store import RowStore


class Copy(Message, tag=11):
    """Source to a neighbour: an uncoded copy of a packet that no other node took."""

    carries_payload: ClassVar[bool] = True
    generation: Count
    raw: bytes


class Copied(Message, tag=12):
    """Neighbour to source: whether it stored the Copy."""

    generation: Count
    is_stored: bool


def nodes_for(rows: float, parameters: Parameters) -> int:
    return math.ceil(rows / parameters.rows_per_node)


def lt_guarantee(nodes: int, usually: str, parameters: Parameters) -> str:
    """`usually` says what that many nodes return, which helps only if the mesh has more."""
    outlook = usually if nodes < parameters.storage_count else "to survive more, lower `any`"
    return f"a reading outlives any one node, but no smaller set of nodes is sure; {outlook}"


class LtScheme(Scheme):
    """Base class of schemes whose rows are LT codewords. Subclasses implement `disseminate`.

    Invariant: a packet counts as spread only when its source and at least one other node hold it,
    unless the mesh has a single node.
    """

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self._seed = zlib.crc32(host.profile.identity.public_key)
        self._copies: dict[int, tuple[str, OnOutcome]] = {}
        host.handle(Copy, self._on_copy)
        host.handle(Copied, self._on_copied)
        host.links.on_down.append(self._abandon_copies)

    @classmethod
    def overhead(cls, parameters: Parameters) -> float:
        return Scheme.overhead(parameters) + 1

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        return min(2, parameters.storage_count)

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        if not self.shelf.keep_own(packet):
            on_outcome(Outcome(Verdict.TOO_FEW, met_full_store=True))
        elif not self.host.neighbors and self.host.parameters.storage_count == 1:
            on_outcome(Outcome(Verdict.DONE, 1))
        elif not self.host.links.up:
            on_outcome(Outcome(Verdict.TOO_FEW, 1))
        else:
            self.disseminate(packet, partial(self._insure, packet, on_outcome))

    @abstractmethod
    def disseminate(self, packet: Packet, on_outcome: OnOutcome) -> None:
        """As `spread`. The holders that it reports do not include the source."""

    def coin(self, *labels: int) -> float:
        """A pseudo-random number in [0, 1), fixed by this node's key and the labels."""
        return fraction(self._seed, *labels)

    def _insure(self, packet: Packet, on_outcome: OnOutcome, outcome: Outcome) -> None:
        """Reports the outcome, after leaving a copy with a neighbour if no other node has one."""
        if outcome.holders or outcome.verdict is not Verdict.DONE:
            on_outcome(replace(outcome, holders=outcome.holders + 1))
        elif neighbor := self.host.random_neighbor():
            self._copies[packet.generation] = neighbor, on_outcome
            self.host.send(neighbor, Copy(packet.generation, packet.raw))
        else:
            on_outcome(Outcome(Verdict.TOO_FEW, 1))

    def _on_copy(self, neighbor: str, copy: Copy) -> None:
        def answer(is_stored: bool) -> None:
            self.host.send(neighbor, Copied(copy.generation, is_stored))

        if packet := self.host.verify_or_warn(copy.raw, f"a packet from {neighbor!r}"):
            self.shelf.keep(packet, answer)
        else:
            answer(False)

    def _on_copied(self, neighbor: str, copied: Copied) -> None:
        if self._copies.get(copied.generation, ("",))[0] == neighbor:
            _, on_outcome = self._copies.pop(copied.generation)
            full = Outcome(Verdict.TOO_FEW, 1, met_full_store=True)
            on_outcome(Outcome(Verdict.DONE, 2) if copied.is_stored else full)

    def _abandon_copies(self, neighbor: str) -> None:
        for generation in [at for at, (name, _) in self._copies.items() if name == neighbor]:
            self._copies.pop(generation)[1](Outcome(Verdict.INTERRUPTED))
