"""Coordinates one aggregation query, at the node that was asked.

When its own estimate has stopped moving, the node audits the mesh with a sweep (see `termination`).
If all estimates agree and no mass is missing, that is the answer. If mass was lost with a dead
node, a new run starts among the survivors.
"""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from anyk.common.wire.averages import Averaged, Question
from anyk.node.protocol.gossip.agreement import Agreement
from anyk.node.protocol.gossip.mass import NO_MASS
from anyk.node.protocol.gossip.runs import GRACE_S, Run, Runs
from anyk.node.protocol.gossip.termination import Ending, SweepReply
from anyk.node.protocol.runtime.host import Host

# A look (a check of the local estimate) spans at least this many exchanges, or this long.
_SHARES_PER_LOOK, _LONGEST_LOOK_S = 4, 10.0
# Looks and audits grow rarer with a run's age, which bounds their share of its cost.
_LOOK_SHARE, _AUDIT_SHARE = 0.1, 0.3
_FIRST_LOOK_S = 0.1
_BACK_OFF_S = 5.0


class AggregationQuery:
    """Starts, audits and restarts gossip runs for one question, until it converges or times out.

    Invariant: `has_converged` is set only by an uninterrupted audit in which the estimates agree
    within the tolerance and match the node count. `on_end` is called once.
    """

    def __init__(
        self,
        host: Host,
        runs: Runs,
        question: Question,
        on_end: Callable[["AggregationQuery"], None] = lambda _: None,
    ) -> None:
        self.question = question
        self.is_final = self.has_converged = self.is_refused = False
        self._is_out_of_time = False
        # The latest audit of the present run that reached everyone.
        self.audit: Agreement | None = None
        self.run_count = 0
        self._host = host
        self._runs = runs
        self._on_end = on_end
        self._run: Run | None = None
        self._estimate = NO_MASS
        self._started_at = 0.0
        host.timers.after(question.patience_s, self._give_up)
        self._start_run()

    def state(self) -> Averaged:
        estimate = self._run.exchanges.estimate if self._run else self._estimate
        audit = self.audit if self.audit and self.audit.is_whole(self.question.tolerance) else None
        nodes = audit.heads if audit else min(estimate.nodes / (estimate.token or 1), 1e9)
        return Averaged(
            self.is_final,
            self.has_converged,
            self._runs.method_for(self.question),
            self.run_count,
            nodes,
            [each and each.scaled(nodes / estimate.nodes) for each in estimate.columns],
            [each.mean.width if each.mean else 0 for each in audit.columns] if audit else None,
        )

    def _stand_back(self) -> None:
        """Handles a refused run: a size estimate gives up, any other retries after a random delay.

        Runs that crowd each other out would do so for ever if they retried at the same time.
        """
        self.is_refused = True
        if self.question.field is None:
            self._finish()
        else:
            self._end_run()
            self._host.timers.after(self._host.rng.uniform(0, _BACK_OFF_S), self._start_run)

    def _start_run(self) -> None:
        if self._is_out_of_time:
            return
        self._end_run()
        run = self._run = self._runs.begin(self.question)
        if run is None:
            self._stand_back()
            return
        self.is_refused = False
        self.audit, self._started_at = None, self._host.timers.now
        self.run_count += 1
        if self._host.links.up:
            self._look_later(run, _LOOK_SHARE)
        else:
            self._sweep(run)

    def _end_run(
        self, on_end: Callable[[SweepReply], None] = lambda _: None, *, has_result: bool = False
    ) -> None:
        if run := self._run:
            ending = Ending(self.audit.busiest if self.audit else 0, has_result)
            self._run, self._estimate = None, run.exchanges.estimate
            self._runs.end(run, ending)
            run.termination.start(self.question, on_end, ending)

    def _sweep(self, run: Run) -> None:
        run.termination.start(self.question, partial(self._on_audit, run))

    def _on_audit(self, run: Run, reply: SweepReply) -> None:
        if run is not self._run:
            return
        audit, tolerance = reply.agreement, self.question.tolerance
        if reply.is_refused or run.has_ended:
            self._stand_back()
            return
        if audit and not reply.is_interrupted:
            has_shrunk = self.audit is not None and audit.heads < self.audit.heads
            # All the mass has gone with dead nodes, and nothing is left to mix.
            is_frozen = self.audit == replace(
                audit, busiest=self.audit.busiest if self.audit else 0
            )
            self.audit = audit
            if audit.is_within(tolerance) and audit.is_whole(tolerance) and not has_shrunk:
                self.has_converged = True
                self._finish()
                return
            if has_shrunk or is_frozen or audit.is_within(tolerance):
                self._start_run()
                return
        self._look_later(run, _AUDIT_SHARE)

    def _look_later(self, run: Run, share_of_age: float) -> None:
        timers, exchanges = self._host.timers, run.exchanges
        before = Agreement.of(exchanges.estimate)
        look = partial(self._look, run, before, exchanges.shares_taken, timers.now)
        timers.after(max(_FIRST_LOOK_S, share_of_age * (timers.now - self._started_at)), look)

    def _look(self, run: Run, before: Agreement, shares_taken: int, since: float) -> None:
        """Audits the mesh if the local estimate has held steady since `before`, or checks later."""
        timers, exchanges = self._host.timers, run.exchanges
        if run is not self._run:
            return
        if run.has_ended:
            self._stand_back()
        elif (
            exchanges.shares_taken < shares_taken + _SHARES_PER_LOOK
            and timers.now < since + _LONGEST_LOOK_S
        ):
            timers.after(_FIRST_LOOK_S, partial(self._look, run, before, shares_taken, since))
        elif before.merged(Agreement.of(exchanges.estimate)).is_within(self.question.tolerance):
            self._sweep(run)
        else:
            self._look_later(run, _LOOK_SHARE)

    def _give_up(self) -> None:
        """Ends the query at its deadline. The final sweep reports how far it has converged."""

        def conclude(reply: SweepReply) -> None:
            if not (self.is_final or reply.is_interrupted or reply.is_refused):
                self.audit = reply.agreement
            self._finish()

        self._is_out_of_time = True
        if self._run is None:
            self._finish()
        else:
            self._host.timers.after(GRACE_S / 2, self._finish)
            self._end_run(conclude, has_result=True)

    def _finish(self) -> None:
        if not self.is_final:
            self.is_final = True
            self._end_run(has_result=self.has_converged)
            self._on_end(self)
