"""The `mix` scheme: network coding, so that a link carries combinations instead of every packet.

Random walks that recode with each node's row also do that, but no node can tell when they have
mixed enough, and a bottleneck starves them. Here a generation is collected at the root of a tree
and broadcast down it, so the need is known exactly: a subtree that stores s rows needs s
combinations, and never more than all the packets. `bench/mixing.py` compares the two.
"""

import math
from functools import partial

from pydantic import Field

from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.schemes.dec import Dec
from anyk.node.protocol.schemes.mix.broadcast import CodedBroadcast
from anyk.node.protocol.schemes.mix.batches import Convergecast
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.scheme import OnOutcome, Scheme
from anyk.node.protocol.store.row_store import RowStore

# Sources delay an election by up to this, so that few start one. A new tree gets as long to form.
_ELECTION_S = _GROWING_S = 0.5


class MixOptions(Model):
    """The options of the `mix` scheme."""

    # The root broadcasts a generation once no further packet of it has come for this long.
    gather_s: float = Field(default=1.0, ge=0, le=600)


class Mix(Scheme):
    """The `mix` scheme: elects a root if there is none, and submits each packet to it.

    Invariant: a packet counts as spread only once at least M nodes hold it.
    """

    any_m_suffice = refills = has_roles = True
    Options = MixOptions
    guarantee = staticmethod(Dec.guarantee)

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        tree = self.tree = Tree(host)
        wait_s = MixOptions.model_validate(host.parameters.options).gather_s
        self._convergecast = Convergecast(host, tree, CodedBroadcast(host, shelf, tree), wait_s)
        self._held_back: list[tuple[Packet, OnOutcome]] = []
        self._grown_at = math.inf
        self._timer = CoalescingTimer(host.timers, self._submit_held_back)
        tree.on_new_term.append(self._on_new_term)

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        return (
            "each generation is gathered, and a link then carries no more rows than lie beyond it"
        )

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        return parameters.any

    @classmethod
    def reaches_every_node(cls, parameters: Parameters) -> bool:
        return True

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        if not (self.tree.exists or self._held_back):
            priority = self.host.rng.random()
            # The earliest has the highest priority, so later candidates yield to it.
            self.host.timers.after(
                (1 - priority) * _ELECTION_S, partial(self._start_election, priority)
            )
        self._held_back.append((packet, on_outcome))
        self._submit_held_back()

    def _start_election(self, priority: float) -> None:
        if not self.tree.exists:
            self.tree.start_election(priority)

    def _on_new_term(self) -> None:
        self._grown_at = self.host.timers.now + _GROWING_S
        if self._held_back:
            self._timer.fire_within(_GROWING_S)

    def _submit_held_back(self) -> None:
        if (left_s := self._grown_at - self.host.timers.now) > 1e-6:
            self._timer.fire_within(left_s)
            return
        held_back, self._held_back = self._held_back, []
        for packet, on_outcome in held_back:
            self._convergecast.submit(packet.raw, partial(self._report, on_outcome))

    def _report(self, on_outcome: OnOutcome, report: DeliveryReport) -> None:
        parameters = self.host.parameters
        report.excuse_absentees(parameters.storage_count)
        on_outcome(report.outcome(report.holders >= parameters.any))
