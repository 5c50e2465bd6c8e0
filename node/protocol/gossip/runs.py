"""The gossip runs that a node takes part in. They live in memory only, and expire by timeout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from anyk.common.wire.averages import GossipMethod, Question
from anyk.node.protocol.gossip.exchanges import Doubt, Exchanges, Homeward, Outward, Settlement
from anyk.node.protocol.gossip.mass import Mass
from anyk.node.protocol.gossip.termination import Ending, Sweep, SweepReply, TerminationDetector
from anyk.node.protocol.routing.router import Router
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners

MOST_RUNS = 16
_REMEMBERED_RUNS = 64
# How long a run is kept without its question, and beyond its patience.
GRACE_S = 30.0

Contribute = Callable[[Question], Sequence[float | None]]


@dataclass(slots=True)
class Run:
    """A node's state in one run, which is one attempt to answer one question by gossip."""

    id: int
    exchanges: Exchanges
    termination: TerminationDetector
    # Mass can arrive before the question does.
    question: Question | None = None
    has_ended: bool = False


class Runs:
    """The table of runs: creates and expires them, and dispatches gossip messages to them.

    Invariant: at most MOST_RUNS are active, and a node contributes its values to a run only once.
    """

    def __init__(self, host: Host, contribute: Contribute) -> None:
        self.active: dict[int, Run] = {}
        self.on_end: Listeners[[Run, Ending]] = Listeners()
        self._host = host
        self._contribute = contribute
        self._router = Router(host)
        # Ended runs still answer sweeps, so that the final sweep can finish.
        self.ended: dict[int, Run] = {}
        host.handle(Sweep, self._on_sweep)
        host.handle(SweepReply, self._on_sweep_reply)
        host.handle(Outward, self._on_outward)
        host.handle(Homeward, partial(self._pass_to, Exchanges.on_homeward))
        host.handle(Doubt, partial(self._pass_to, Exchanges.on_doubt))
        host.handle(Settlement, partial(self._pass_to, Exchanges.on_settlement))
        host.links.on_up.append(self._on_link_up)
        host.links.on_down.append(self._on_link_down)

    @property
    def census(self) -> Run | None:
        """The active run that estimates the mesh's size, if there is one."""
        runs = self.active.values()
        return next((run for run in runs if run.question and run.question.field is None), None)

    def method_for(self, question: Question) -> GossipMethod:
        return question.method or ("path" if self._host.parameters.region else "standard")

    def begin(self, question: Question) -> Run | None:
        """Starts a run. Returns None if too many are active, or if another size estimate wins."""
        run = self._find(self._host.random_id())
        return run if run and self._enter(run, question, has_token=True) else None

    def end(self, run: Run, ending: Ending | None = None) -> None:
        if self.active.pop(run.id, None):
            run.has_ended = True
            run.exchanges.stop()
            run.exchanges.accounts.clear()
            self.ended[run.id] = run
            forget_oldest(self.ended, _REMEMBERED_RUNS)
            self.on_end.notify(run, ending or Ending())

    def _find(self, name: int) -> Run | None:
        host, run = self._host, self.active.get(name) or self.ended.get(name)
        if run is None and len(self.active) < MOST_RUNS:
            exchanges = Exchanges(host, self._router, name)
            run = self.active[name] = Run(
                name, exchanges, TerminationDetector(host, exchanges, name)
            )
            host.timers.after(GRACE_S, partial(self._drop_if_unasked, run))
        return run

    def _drop_if_unasked(self, run: Run) -> None:
        if run.question is None:
            self.end(run)

    def _enter(self, run: Run, question: Question, *, has_token: bool = False) -> bool:
        """Joins a run, and returns whether it goes on. Of two size counts, the higher id wins."""
        if question.field is None and (rival := self.census):
            self.end(min(run, rival, key=lambda each: each.id))
        if not run.has_ended:
            self._contribute_to(run, question, has_token=has_token)
        return not run.has_ended

    def _contribute_to(self, run: Run, question: Question, *, has_token: bool = False) -> None:
        run.question = question
        mass = Mass.of(self._contribute(question), has_token=has_token)
        run.exchanges.start(question, mass, self.method_for(question))
        self._host.timers.after(question.patience_s, partial(self._quieten, run.id))
        self._host.timers.after(question.patience_s + GRACE_S, partial(self._expire, run.id))

    def _quieten(self, name: int) -> None:
        if run := self.active.get(name):
            run.exchanges.stop()

    def _expire(self, name: int) -> None:
        if run := self.active.get(name):
            self.end(run)

    def _on_sweep(self, neighbor: str, sweep: Sweep) -> None:
        run, is_last = self._find(sweep.run), sweep.ending is not None
        if run and run.question is None and not run.has_ended:
            if is_last:
                self._contribute_to(run, sweep.question)
            else:
                self._enter(run, sweep.question)
        if run and is_last:
            self.end(run, sweep.ending)
        if run and run.question and (is_last or not run.has_ended):
            run.termination.on_sweep(neighbor, sweep)
        else:
            self._host.send(neighbor, SweepReply(sweep.run, sweep.number, is_refused=True))

    def _on_outward(self, neighbor: str, message: Outward) -> None:
        if (run := self._find(message.run)) and not run.has_ended:
            if message.question and run.question is None:
                self._enter(run, message.question)
            self._pass_to(Exchanges.on_outward, neighbor, message)

    def _on_sweep_reply(self, neighbor: str, reply: SweepReply) -> None:
        self._host.counters["sweep_messages"] += 1
        if run := self.active.get(reply.run) or self.ended.get(reply.run):
            run.termination.on_reply(neighbor, reply)

    def _pass_to(
        self,
        handler: Callable[[Exchanges, str, Any], None],
        neighbor: str,
        message: Outward | Homeward | Doubt | Settlement,
    ) -> None:
        if (run := self._find(message.run)) and not run.has_ended:
            handler(run.exchanges, neighbor, message)

    def _on_link_up(self, neighbor: str) -> None:
        for run in self.active.values():
            run.exchanges.on_link_up(neighbor)

    def _on_link_down(self, neighbor: str) -> None:
        for run in [*self.active.values(), *self.ended.values()]:
            run.exchanges.on_link_down(neighbor)
            run.termination.on_link_down(neighbor)
