"""A roll call: an echo wave counts the storage nodes in reach, and tells them all the result.

Any node on its way can falsify the result. So a second roll call may put it as a motion, and
gather the signatures of the nodes for which it is true.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Count, NodeId
from anyk.common.keys import SIGNATURE_BYTES, Certificate
from anyk.common.storage.holdings import Code, bounded
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.echo import EchoProtocol, Wave
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners

_AT_ONCE, _REMEMBERED, _REMEMBERED_MOTIONS = 64, 256, 16
# Their votes fit a frame.
_VOTERS = 16_384
Nonces = Annotated[list[Count], Meta(max_length=_VOTERS)]
Nodes = Annotated[int, Meta(ge=1, le=limits.NODES)]
# By source, incarnation and code: the numbers that are held in a form thick enough.
Shares = dict[tuple[NodeId, Count, Code], Ranges]


class Motion(Struct, array_like=True, frozen=True):
    """That a voter stores, is in reach, and holds these shares and files as `Question.any` asks."""

    nonces: Nonces
    shares: Shares | None = None
    files: Count | None = None


class Vote(Struct, array_like=True, frozen=True):
    """A node's signature on a Question that has a motion."""

    voter: Certificate
    signature: Annotated[bytes, Meta(max_length=SIGNATURE_BYTES)]


class Tally(Struct, array_like=True, omit_defaults=True):
    """What some nodes say together."""

    storage_count: Count = 0
    # The least of each that any of them has in its Healed record.
    survivors: Nodes | None = None
    full_count: Nodes | None = None
    # What every one of them that stores holds. None if it was not asked for, or none stores.
    shares: Shares | None = None
    # A link failed, or leads to a node that cannot take part.
    is_void: bool = False
    # With `shares`: a digest of the mesh-wide files that each holds so, or 0 if they differ.
    files: Count | None = None
    # One from each node that may want a motion.
    nonces: Nonces = []
    votes: Annotated[list[Vote], Meta(max_length=_VOTERS)] = []

    def add(self, other: "Tally") -> None:
        self.storage_count = min(self.storage_count + other.storage_count, limits.NODES)
        self.survivors = min(filter(None, (self.survivors, other.survivors)), default=None)
        self.full_count = min(filter(None, (self.full_count, other.full_count)), default=None)
        self.is_void |= other.is_void
        self.nonces = (self.nonces + other.nonces)[:_VOTERS]
        self.votes = (self.votes + other.votes)[:_VOTERS]
        digests = {self.files, other.files} - {None}
        self.files = 0 if len(digests) > 1 else next(iter(digests), None)
        if self.shares is None or other.shares is None:
            self.shares = other.shares if self.shares is None else self.shares
        else:
            both = (
                (key, each & other.shares.get(key, Ranges())) for key, each in self.shares.items()
            )
            self.shares = {key: bounded(each) for key, each in both if each}


class Question(Struct, array_like=True, frozen=True, omit_defaults=True):
    """What a roll call asks."""

    # Nodes of another `amendment` to the parameters would answer by other rules.
    amendment: Count
    # If set: which packets do all hold so that this many of them suffice?
    any: Nodes | None
    # Those of an earlier era still believe what a revoked node said.
    era: Count = 0
    motion: Motion | None = None


class Poll(Message, tag=54):
    """To each neighbour but the one that it came from. Two that cross answer each other."""

    id: Count
    question: Question


class Polled(Message, tag=55):
    """The answer to a Poll: from a child, the tally of its subtree."""

    id: Count
    tally: Tally | None


class Counted(Message, tag=56):
    """Parent to child: the tally of all the nodes in reach."""

    id: Count
    tally: Tally


@dataclass(slots=True)
class _Wave(Wave[Tally]):
    """One node's state in one roll call."""

    question: Question
    children: list[str] = field(default_factory=list)


class RollCall(EchoProtocol[_Wave]):
    """Invariant: a tally that is not void counts each node in reach exactly once."""

    def __init__(self, host: Host, answer: Callable[[Question], Tally]) -> None:
        super().__init__(host)
        self.on_poll: Listeners[[Question]] = Listeners()
        # With whether this node began it.
        self.on_result: Listeners[[Question, Tally, bool]] = Listeners()
        self._answer = answer
        self._answered: dict[int, _Wave] = {}
        host.handle(Poll, self._on_poll)
        host.handle(Polled, self._on_polled)
        host.handle(Counted, self._on_counted)

    def start(self, question: Question) -> None:
        self._host.counters["roll_calls_begun"] += 1
        self._join(Poll(self._host.random_id(), question), None)

    def _join(self, poll: Poll, parent: str | None) -> None:
        host, links = self._host, self._host.links
        tally = self._answer(poll.question)
        others = [name for name in links.up if name != parent]
        tally.is_void |= not all(map(links.speaks_format_2, others))
        wave = _Wave(poll.question, id=poll.id, parent=parent, report=tally, is_patient=True)
        wave.expect(() if tally.is_void else others)
        host.send_to_each(wave.awaited, poll)
        self.on_poll.notify(poll.question)
        self._end_if_done(self._add(wave))

    def _on_poll(self, neighbor: str, poll: Poll) -> None:
        if (wave := self._active.get(poll.id)) and neighbor in wave.awaited:
            wave.count_answer(neighbor)
            self._end_if_done(wave)
        elif wave or poll.id in self._answered:
            self._host.send(neighbor, Polled(poll.id, None))
        elif len(self._active) < _AT_ONCE:
            self._join(poll, neighbor)
        else:
            self._host.send(neighbor, Polled(poll.id, Tally(is_void=True)))

    def _on_polled(self, neighbor: str, polled: Polled) -> None:
        if (wave := self._active.get(polled.id)) and neighbor in wave.awaited:
            if polled.tally:
                wave.report.add(polled.tally)
                wave.children.append(neighbor)
            wave.count_answer(neighbor)
            self._end_if_done(wave)

    def _on_counted(self, neighbor: str | None, counted: Counted) -> None:
        if (wave := self._answered.get(counted.id)) and wave.parent == neighbor:
            self._host.send_to_each(wave.children, counted)
            wave.children = []
            self.on_result.notify(wave.question, counted.tally, neighbor is None)

    def _lose_child(self, wave: _Wave, neighbor: str) -> None:
        if neighbor in wave.awaited or neighbor in wave.children:
            self._interrupt(wave)

    def _interrupt(self, wave: _Wave) -> None:
        wave.report = Tally(is_void=True)
        wave.awaited.clear()
        self._end_if_done(wave)

    def _end_if_done(self, wave: _Wave) -> None:
        if wave.awaited:
            return
        self._close(wave)
        tally, wave.report = wave.report, Tally()
        self._answered[wave.id] = wave
        forget_oldest(self._answered, _REMEMBERED)
        if wave.question.motion:
            motions = [at for at, each in self._answered.items() if each.question.motion]
            for oldest in motions[:-_REMEMBERED_MOTIONS]:
                del self._answered[oldest]
        if wave.parent is None:
            self._on_counted(None, Counted(wave.id, tally))
        else:
            self._host.send(wave.parent, Polled(wave.id, tally))
