"""Convergecast: carries packets up the spanning tree to its root, and their reports back.

Every node on the path remembers which child a packet came from, and replies to it when the outcome
returns or the link to the parent breaks or lags. So sources need no timeout.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from anyk.common import limits
from anyk.common.config.settings import Parameters
from anyk.common.encoding import Count
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.scheme import OnOutcome, Scheme
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.store.row_store import RowStore

OnReport = Callable[[DeliveryReport], None]

_PASSING = 16_384
# Sources delay an election by up to this, so that few start one. A new tree gets as long to form.
_ELECTION_S = _GROWING_S = 0.5


class Settle(Message, tag=32, gc=False):
    """Parent to child: the delivery report for a packet that the child passed up."""

    id: Count
    report: DeliveryReport


class Submission(NamedTuple):
    """A packet on its way up, as what a scheme does with it at a relay and at the root."""

    # With the parent, an id for the Settle, and the hops so far.
    forward: Callable[[str, int, int], None]
    admit: Callable[[OnReport], None]


class Convergecast:
    """Elects a root if there is none, and passes submissions to it.

    Invariant: each submission is reported on exactly once.
    """

    def __init__(self, host: Host) -> None:
        self.tree = Tree(host)
        self._host = host
        # Submissions that await a report, each with the parent that it went to.
        self._passing: dict[int, tuple[str, OnReport]] = {}
        self._held_back: list[tuple[Submission, OnReport]] = []
        self._grown_at = math.inf
        self._timer = CoalescingTimer(host.timers, self._submit_held_back)
        self.tree.on_new_term.append(self._on_new_term)
        host.handle(Settle, self._on_settle)
        host.links.on_down.append(self._give_up_on)
        host.links.lag.on_lag.append(self._give_up_on)

    def submit(self, submission: Submission, on_report: OnReport) -> None:
        """One of this node's own. It waits for a tree to form."""
        if not (self.tree.exists or self._held_back):
            priority = self._host.rng.random()
            # The earliest has the highest priority, so later candidates yield to it.
            self._host.timers.after(
                (1 - priority) * _ELECTION_S, partial(self._start_election, priority)
            )
        self._held_back.append((submission, on_report))
        self._submit_held_back()

    def relay(self, child: str, number: int, hops: int, submission: Submission | None) -> None:
        """One that came from a child. None stands for one that is refused."""

        def answer(report: DeliveryReport) -> None:
            self._host.send(child, Settle(number, report))

        if submission:
            self._pass_up(submission, answer, hops)
        else:
            answer(DeliveryReport(interrupted=True))

    def _start_election(self, priority: float) -> None:
        if not self.tree.exists:
            self.tree.start_election(priority)

    def _on_new_term(self) -> None:
        self._grown_at = self._host.timers.now + _GROWING_S
        if self._held_back:
            self._timer.fire_within(_GROWING_S)

    def _submit_held_back(self) -> None:
        if (left_s := self._grown_at - self._host.timers.now) > 1e-6:
            self._timer.fire_within(left_s)
            return
        held_back, self._held_back = self._held_back, []
        for submission, on_report in held_back:
            self._pass_up(submission, on_report, 0)

    def _pass_up(self, submission: Submission, on_report: OnReport, hops: int) -> None:
        host, parent = self._host, self.tree.place.parent
        if len(self._passing) >= _PASSING:
            refuse(host, on_report)
        elif parent is None:
            submission.admit(on_report)
        elif hops < limits.ROUTE_HOPS:
            number = host.random_id()
            self._passing[number] = parent, on_report
            submission.forward(parent, number, hops + 1)
        else:
            on_report(DeliveryReport(interrupted=True))

    def _on_settle(self, neighbor: str, settle: Settle) -> None:
        if (passing := self._passing.get(settle.id)) and passing[0] == neighbor:
            del self._passing[settle.id]
            passing[1](settle.report)

    def _give_up_on(self, neighbor: str) -> None:
        for number in [n for n, (parent, _) in self._passing.items() if parent == neighbor]:
            report = DeliveryReport()
            report.note_lost_neighbor(self._host, neighbor)
            self._passing.pop(number)[1](report)


def refuse(host: Host, on_report: OnReport) -> None:
    host.warn("waves_refused", "too many packets are in flight")
    on_report(DeliveryReport(interrupted=True))


class TreeScheme(Scheme):
    """Base class of the schemes that gather packets at a root, and send rows down the tree.

    Invariant: a packet counts as spread only once at least M nodes hold it, or after healing,
    fewer that keep M combinations together.
    """

    any_m_suffice = refills = has_roles = True

    def __init__(
        self, host: Host, shelf: RowStore, convergecast: Convergecast | None = None
    ) -> None:
        super().__init__(host, shelf)
        self.convergecast = convergecast or Convergecast(host)
        self.tree = self.convergecast.tree

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        return parameters.any

    @classmethod
    def reaches_every_node(cls, parameters: Parameters) -> bool:
        return True

    def _submit(self, submission: Submission, on_outcome: OnOutcome) -> None:
        def on_report(report: DeliveryReport) -> None:
            parameters = self.host.parameters
            report.excuse_absentees(parameters.storage_count)
            on_outcome(report.outcome(report.is_decodable(parameters)))

        self.convergecast.submit(submission, on_report)
