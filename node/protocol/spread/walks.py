"""Dissemination by simple random walks, with recovery from lost walkers.

A walk of n ln n steps passes its source about ln n times. Each passage is a checkpoint, and the
first one after the walk's length ends it, so the source learns the outcome without a return route.
If the walker does not return in time, the source sends another from the last checkpoint.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, ClassVar

from msgspec import Meta
from msgspec.structs import replace

from anyk.common.encoding import Count, NodeId
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.scheme import OnOutcome, Outcome, Verdict

_WALK_ID_BITS = 48
_REMEMBERED_WALKS = 16_384
# A walk that has met fewer than M nodes goes on, for up to this many times its length.
_LONGEST = 4
# A walker whose source has died stops by itself, after twice its length or this many steps more.
_SPARE_STEPS, _SPARE_STEPS_UNKNOWN_LENGTH = 1000, 20_000
# And after this many at most, whatever it claims.
_FARTHEST_STEPS = 2**24
# Longer walks are in larger meshes, where walkers stay away for longer.
_FIRST_PATIENCE_S, _PATIENCE_PER_STEP_S = 10.0, 0.002


class Walker(Message, tag=13, gc=False):
    """Node to a random neighbour: a packet or patch on its walk, with the walk's counters."""

    carries_payload: ClassVar[bool] = True
    walk: Count
    source: NodeId
    generation: Count
    cargo: bytes
    is_patch: bool = False
    # How many walkers the source had given up on before this one.
    serial: Count = 0
    steps: Count = 0
    stop_at: Count = 0
    # Σ 1 / degree over its steps. Between two visits to a node, that grows by n / degree.
    weight: Annotated[float, Meta(ge=0, le=1e15)] = 0.0
    # Counts of distinct nodes: those visited, and those besides the source that hold the packet.
    met: Count = 0
    holders: Count = 0


@dataclass(slots=True)
class _Watch:
    """The source's state for one walk: the last checkpoint, and the timeout for the next."""

    checkpoint: Walker
    on_outcome: OnOutcome
    left_at: float
    patience_s: float
    # Grows with each walker that is lost in a row, and ends when one returns.
    backoff: float = 1.0

    @property
    def timeout_s(self) -> float:
        return self.patience_s * self.backoff


class RandomWalks:
    """Forwards walkers, and supervises the walks that this node started.

    Invariant: only a walk's latest walker can set a checkpoint or end the walk.
    """

    def __init__(
        self,
        host: Host,
        decide: Callable[[Walker], bool | None],
        length: Callable[[Walker], float | None],
    ) -> None:
        """Takes the scheme's two callbacks. Either may return None for "too early to tell".

        `decide` is called on each visit until it says whether this node holds the packet. `length`
        says how many steps a walk should take.
        """
        self._host = host
        self._decide = decide
        self._length = length
        self._me = host.profile.id
        self._is_decided: dict[int, bool] = {}
        self._watches: dict[int, _Watch] = {}
        host.handle(Walker, self._visit)

    def start(self, generation: int, cargo: bytes, is_patch: bool, on_outcome: OnOutcome) -> None:
        host = self._host
        walker = Walker(host.rng.getrandbits(_WALK_ID_BITS), self._me, generation, cargo, is_patch)
        patience_s = _FIRST_PATIENCE_S + _PATIENCE_PER_STEP_S * (self._length(walker) or 0)
        self._watches[walker.walk] = _Watch(walker, on_outcome, host.timers.now, patience_s)
        host.timers.after(_FIRST_PATIENCE_S, partial(self._check_on, walker.walk))
        self._visit(self._me, walker)

    def _visit(self, _: str, walker: Walker) -> None:
        host = self._host
        walker.weight += 1 / (len(host.links.up) or 1)
        if not self._is_decided.get(walker.walk):
            self._meet(walker)
        if walker.source == self._me:
            self._come_home(walker)
        elif walker.steps < walker.stop_at and (neighbor := host.random_neighbor()):
            walker.stop_at = min(walker.stop_at, walker.steps + _FARTHEST_STEPS)
            walker.steps += 1
            host.send(neighbor, walker)

    def _meet(self, walker: Walker) -> None:
        if walker.walk not in self._is_decided:
            walker.met += 1
            self._is_decided[walker.walk] = False
            forget_oldest(self._is_decided, _REMEMBERED_WALKS)
        holds = self._decide(walker)
        self._is_decided[walker.walk] = holds is not None
        walker.holders += bool(holds) and walker.source != self._me

    def _come_home(self, walker: Walker) -> None:
        host, watch = self._host, self._watches.get(walker.walk)
        if watch is None or walker.serial != watch.checkpoint.serial:
            return
        watch.patience_s = max(watch.patience_s, 4 * (host.timers.now - watch.left_at))
        watch.backoff = 1.0
        length = self._length(walker)
        has_met_enough = walker.met >= host.parameters.any
        if length is not None and walker.steps >= (1 if has_met_enough else _LONGEST) * length:
            self._end(walker, Verdict.DONE if has_met_enough else Verdict.TOO_FEW)
        else:
            self._send_out(watch, walker)

    def _send_out(self, watch: _Watch, walker: Walker) -> None:
        host = self._host
        if (neighbor := host.random_neighbor()) is None:
            self._end(walker, Verdict.INTERRUPTED)
            return
        watch.checkpoint, watch.left_at = walker, host.timers.now
        length = self._length(walker)
        due = max(walker.steps, int(length or 0))
        stop_at = due + max(due, _SPARE_STEPS if length else _SPARE_STEPS_UNKNOWN_LENGTH)
        stop_at = min(stop_at, walker.steps + _FARTHEST_STEPS)
        host.send(neighbor, replace(walker, steps=walker.steps + 1, stop_at=stop_at))

    def _check_on(self, walk: int) -> None:
        if (watch := self._watches.get(walk)) is None:
            return
        host = self._host
        if host.timers.now - watch.left_at >= watch.timeout_s:
            host.counters["walkers_replaced"] += 1
            watch.backoff *= 1.5
            self._send_out(watch, replace(watch.checkpoint, serial=watch.checkpoint.serial + 1))
        host.timers.after(watch.timeout_s / 4, partial(self._check_on, walk))

    def _end(self, walker: Walker, verdict: Verdict) -> None:
        self._watches.pop(walker.walk).on_outcome(Outcome(verdict, walker.holders))
