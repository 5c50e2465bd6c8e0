"""Termination detection for gossip: echo waves (sweeps) that test convergence and end a run.

No node can tell from its own estimate that gossip is done: behind a narrow bridge, half a mesh
agrees long before the whole does. So the node that was asked sweeps the mesh, and the echo brings
back the spread of all estimates, and a node count. A failed sweep does not disturb the run.
"""

from collections.abc import Callable
from typing import Annotated, ClassVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.encoding import Count, NodeId
from anyk.common.wire.averages import Question
from anyk.node.protocol.gossip.agreement import Agreement
from anyk.node.protocol.gossip.exchanges import Exchanges
from anyk.node.protocol.runtime.echo import Wave
from anyk.node.protocol.runtime.host import Host, Message


class Ending(Struct, array_like=True, frozen=True, gc=False):
    """What a run's final sweep tells every node: the run's cost, and whether it gave a result."""

    # The most messages that a node has been heard to send.
    cost: Count = 0
    has_result: bool = False


class Sweep(Message, tag=26, gc=False):
    """Node to neighbours, flooded from the node that was asked: requests their estimates."""

    is_read_only: ClassVar[bool] = True
    run: Count
    number: Count
    question: Question
    # Only on the last sweep.
    ending: Ending | None = None
    # The sender's neighbours, which need no second copy.
    covered: Annotated[tuple[NodeId, ...], Meta(max_length=limits.NEIGHBORS)] = ()


class SweepReply(Message, tag=27, gc=False):
    """Node to the sender of a Sweep: done, with its subtree's Agreement if it is a child."""

    is_read_only: ClassVar[bool] = True
    run: Count
    number: Count
    agreement: Agreement | None = None
    is_interrupted: bool = False
    # A node has no room for this run.
    is_refused: bool = False


class TerminationDetector:
    """A node's part in one run's sweeps: forwards each, and merges the replies for its parent.

    Invariant: only the highest-numbered sweep is open. Replies to earlier ones are ignored.
    """

    def __init__(self, host: Host, exchanges: Exchanges, run: int) -> None:
        self._host = host
        self._exchanges = exchanges
        self._run = run
        self._wave = Wave(id=0, parent=None, report=SweepReply(run, 0))

    def start(
        self, question: Question, on_end: Callable[[SweepReply], None], ending: Ending | None = None
    ) -> None:
        self._wave.on_end = on_end
        self._pass_on(None, Sweep(self._run, self._wave.id + 1, question, ending))

    def on_sweep(self, neighbor: str, sweep: Sweep) -> None:
        self._host.counters["sweep_messages"] += 1
        if sweep.number > self._wave.id:
            self._pass_on(neighbor, sweep)
        elif sweep.number == self._wave.id and neighbor in self._wave.awaited:
            # Two Sweep messages that cross answer each other.
            self.on_reply(neighbor, SweepReply(sweep.run, sweep.number))
        else:
            self._exchanges.send(neighbor, SweepReply(sweep.run, sweep.number))

    def on_reply(self, neighbor: str, reply: SweepReply) -> None:
        wave, found = self._wave, self._wave.report
        if reply.number != wave.id or neighbor not in wave.awaited:
            return
        wave.count_answer(neighbor)
        ours, theirs = found.agreement, reply.agreement
        found.agreement = ours.merged(theirs) if ours and theirs else ours
        found.is_interrupted |= reply.is_interrupted
        found.is_refused |= reply.is_refused
        self._end_if_done()

    def on_link_down(self, neighbor: str) -> None:
        self.on_reply(neighbor, SweepReply(self._run, self._wave.id, is_interrupted=True))

    def _pass_on(self, parent: str | None, sweep: Sweep) -> None:
        exchanges, up, served = self._exchanges, self._host.links.up, {parent, *sweep.covered}
        own = Agreement.of(exchanges.estimate, exchanges.messages_sent)
        report, on_end = SweepReply(sweep.run, sweep.number, own), self._wave.on_end
        wave = self._wave = Wave(id=sweep.number, parent=parent, report=report, on_end=on_end)
        wave.expect(name for name in up if name not in served)
        exchanges.messages_sent += len(wave.awaited)
        self._host.send_to_each(wave.awaited, replace(sweep, covered=tuple(up)))
        self._end_if_done()

    def _end_if_done(self) -> None:
        if not self._wave.awaited:
            self._wave.echo(self._exchanges.send)
