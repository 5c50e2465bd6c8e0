"""A fountain code of constant degree, pulled by the storage nodes (Dimakis 2005, ch. 3).

Each row draws a degree d, and asks for d packets. A request is routed to a random point, and walks
at random from there until a source traps it. The cost to a node does not grow with the mesh, and
in return the code recovers most packets, not all.

The thesis has every packet ready at the start. Here the first source to seal a packet announces
its generation, and a source that is asked early answers later. A row's requests go one by one, and
pass over the sources that it has already, which draws without replacement.

Sources that crowd together trap few walks, which the thesis hopes will not matter. It costs about
4% of the packets. So a source that has had more than its share lets walks pass.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, ClassVar

from msgspec import Meta
from pydantic import Field

from anyk.common import limits
from anyk.common.backoff import next_wait
from anyk.common.codes.degrees import constant_degree
from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.common.encoding import Count, NodeId
from anyk.common.wire.requests import Path
from anyk.node.protocol.routing.router import End, Route, Router, extend_trail
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.schemes.lt import LtScheme, lt_guarantee, nodes_for
from anyk.node.protocol.spread.scheme import OnOutcome, Outcome, Scheme, Verdict
from anyk.node.protocol.store.row_store import RowStore

_REMEMBERED_GENERATIONS = 256
_EARLY_REQUESTS = 16_384
_FAILURES_PER_ROW = 4
_PATIENCE_S = 10.0
# A source's quota of pulls, relative to a fair share. Nearer to 1, the last walks get long.
_QUOTA = 1.05
# A source counts its packet as spread when nobody has asked for it for this long.
_SETTLING_S = 2.0


class FountainOptions(Model):
    """The options of the `fountain` scheme."""

    # Smaller needs fewer rows and leaves less unrecovered, for a mean degree of about ln(1 / ε).
    epsilon: float = Field(default=0.5, ge=0.01, le=4)


class Announce(Message, tag=14):
    """Node to neighbours, flooded: a generation has begun, so start pulling its packets."""

    generation: Count


class Pull(Message, tag=15):
    """Storage node to a random source: requests a packet for one row. Routed, then walks."""

    generation: Count
    slot: Count
    taken: Annotated[list[NodeId], Meta(max_length=1024)]
    route: Route
    # None until the route has reached its point.
    walked: Count | None = None


class Trapped(Message, tag=16):
    """A walk's last node to the requester: which source, if any, accepted the Pull."""

    generation: Count
    slot: Count
    ahead: Path
    # None if the walk met no source.
    source: NodeId | None


class Supply(Message, tag=17):
    """Source to requester, along the Pull's reverse path: the packet to XOR into the row."""

    carries_payload: ClassVar[bool] = True
    slot: Count
    ahead: Path
    behind: Path
    raw: bytes
    # The source is no longer waiting for this packet to spread.
    is_late: bool = False


class Taken(Message, tag=18):
    """Requester to source: the supplied packet is stored."""

    generation: Count
    ahead: Path


@dataclass(slots=True)
class _Row:
    """The progress of one row that is being filled: its degree, its sources so far, and retries."""

    degree: int
    taken: list[str]
    requests: int = 0
    failures: int = 0
    patience_s: float = _PATIENCE_S

    def note_failure(self) -> None:
        self.failures, self.patience_s = self.failures + 1, next_wait(self.patience_s)


@dataclass(slots=True)
class _Offering:
    """A source's attempt to spread a packet, which ends once requests for it have stopped."""

    on_outcome: OnOutcome
    active_at: float
    holders: int = 0


@dataclass(slots=True)
class _Generation:
    """A node's state for one generation: its unfilled rows and, at a source, the pulls accepted."""

    rows: dict[int, _Row] = field(default_factory=dict)
    early: list[Pull] = field(default_factory=list)
    trapped: int = 0


class Fountain(LtScheme):
    """The `fountain` scheme: each row pulls packets from random sources (Dimakis 2005, ch. 3).

    Invariant: a row includes a packet at most once, even if it is supplied twice.
    """

    Options = FountainOptions

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        self._degrees = constant_degree(_epsilon(host.parameters))
        fair_share = Scheme.overhead(host.parameters) * self._degrees.mean
        self._quota = _QUOTA * fair_share
        self._router = Router(host)
        self._generations: dict[int, _Generation] = {}
        self._offerings: dict[int, _Offering] = {}
        host.handle(Announce, lambda neighbor, message: self._join(message.generation, neighbor))
        host.handle(Pull, lambda _, pull: self._carry(pull))
        host.handle(Trapped, lambda _, message: self._on_trapped(message))
        host.handle(Supply, self._on_supply)
        host.handle(Taken, lambda _, message: self._on_taken(message))

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        epsilon = _epsilon(parameters)
        nodes = nodes_for((1 + epsilon / 2) * parameters.source_count + 1, parameters)
        usually = (
            f"in a large mesh, {nodes:,} random nodes return about "
            f"{1 - epsilon / 4 / (1 + epsilon):.0%} of the readings or more"
        )
        return lt_guarantee(nodes, usually, parameters)

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        requests = constant_degree(_epsilon(parameters)).mean * parameters.rows_per_node
        return f"each node fetches about {requests:.1f} packets of a generation, whatever the size"

    def disseminate(self, packet: Packet, on_outcome: OnOutcome) -> None:
        generation, timers = packet.generation, self.host.timers
        self._offerings[generation] = _Offering(on_outcome, timers.now)
        state = self._join(generation, None)
        early, state.early = state.early, []
        for pull in early:
            self._supply(pull, packet)
        timers.after(_SETTLING_S, partial(self._settle, generation))

    def _join(self, generation: int, informant: str | None) -> _Generation:
        if state := self._generations.get(generation):
            return state
        host = self.host
        state = self._generations[generation] = _Generation()
        forget_oldest(self._generations, _REMEMBERED_GENERATIONS)
        host.send_to_each(
            (name for name in host.links.up if name != informant), Announce(generation)
        )
        for slot in range(host.parameters.rows_per_node):
            degree = self._degrees.at(self.coin(generation, slot))
            stored = self.shelf.row(generation, slot)
            taken = [name.source for name in stored.packets] if stored else []
            state.rows[slot] = _Row(min(degree, host.parameters.source_count), taken)
            host.timers.after(0, partial(self._request, generation, slot))
        return state

    def _row(self, generation: int, slot: int) -> _Row | None:
        state = self._generations.get(generation)
        return state.rows.get(slot) if state else None

    def _request(self, generation: int, slot: int) -> None:
        host, row = self.host, self._row(generation, slot)
        if row is None:
            return
        if len(row.taken) >= row.degree or row.failures >= _FAILURES_PER_ROW:
            del self._generations[generation].rows[slot]
            return
        row.requests += 1
        host.counters["pulls_made"] += 1
        check = partial(self._check_on, generation, slot, row.requests)
        host.timers.after(row.patience_s, check)
        route = self._router.to_random_node(host.rng.getrandbits(48), evenly=False)
        self._carry(Pull(generation, slot, row.taken, route))

    def _check_on(self, generation: int, slot: int, requests: int) -> None:
        if (row := self._row(generation, slot)) and row.requests == requests:
            row.note_failure()
            self._request(generation, slot)

    def _carry(self, pull: Pull) -> None:
        host, trail = self.host, pull.route.trail
        me, parameters = host.profile.id, host.parameters
        if pull.walked is None:
            if not isinstance(step := self._router.advance(pull.route), End):
                host.send(step, pull)
                return
            pull.walked = 0
        # Several times what it takes to meet one of the sources that are left.
        left = max(1, parameters.source_count - len(pull.taken))
        longest = 16 * parameters.storage_count / left * math.log(parameters.storage_count + 1)
        if (
            host.profile.is_source
            and me not in pull.taken
            and (
                pull.walked > longest / 8 or self._join(pull.generation, None).trapped < self._quota
            )
        ):
            self._trap(pull)
        elif (
            pull.walked < longest
            and len(trail) < limits.ROUTE_HOPS - 1
            and (neighbor := host.random_neighbor())
        ):
            pull.walked += 1
            extend_trail(trail, me, neighbor)
            host.send(neighbor, pull)
        else:
            self._on_trapped(Trapped(pull.generation, pull.slot, trail, None))

    def _trap(self, pull: Pull) -> None:
        host, generation = self.host, pull.generation
        state = self._join(generation, None)
        state.trapped += 1
        host.counters["pulls_trapped"] += 1
        host.counters["pull_steps_walked"] += min(pull.walked or 0, limits.NODES)
        if own := self.shelf.own(generation):
            self._supply(pull, own[-1])
        elif sum(len(each.early) for each in self._generations.values()) < _EARLY_REQUESTS:
            state.early.append(pull)
        self._on_trapped(Trapped(generation, pull.slot, list(pull.route.trail), host.profile.id))

    def _on_trapped(self, message: Trapped) -> None:
        generation, slot = message.generation, message.slot
        if self._has_arrived(message) and (row := self._row(generation, slot)):
            if message.source is None or message.source in row.taken:
                row.note_failure()
            else:
                row.taken.append(message.source)
            self.host.timers.after(0, partial(self._request, generation, slot))

    def _supply(self, pull: Pull, packet: Packet) -> None:
        if offering := self._offerings.get(packet.generation):
            offering.active_at = self.host.timers.now
        self._on_supply(
            None, Supply(pull.slot, list(pull.route.trail), [], packet.raw, not offering)
        )

    def _on_supply(self, neighbor: str | None, supply: Supply) -> None:
        host = self.host
        if neighbor is not None:
            supply.behind.append(neighbor)
        if not self._has_arrived(supply) or supply.slot >= host.parameters.rows_per_node:
            return
        packet = host.verify_or_warn(supply.raw, "a pulled packet")
        if packet and supply.is_late and self.shelf.retention.is_expired(packet.id):
            return
        if packet and self.shelf.xor_in(supply.slot, packet) and supply.behind:
            self._on_taken(Taken(packet.generation, supply.behind))

    def _on_taken(self, message: Taken) -> None:
        if self._has_arrived(message) and (offering := self._offerings.get(message.generation)):
            offering.holders += 1
            offering.active_at = self.host.timers.now

    def _has_arrived(self, message: Trapped | Supply | Taken) -> bool:
        """Whether this node is the destination. If not, forwards it, or drops it on a dead link."""
        if not message.ahead:
            return True
        if (neighbor := message.ahead.pop()) in self.host.links.up:
            self.host.send(neighbor, message)
        return False

    def _settle(self, generation: int) -> None:
        offering, timers = self._offerings[generation], self.host.timers
        if timers.now - offering.active_at < _SETTLING_S:
            timers.after(_SETTLING_S / 4, partial(self._settle, generation))
        else:
            del self._offerings[generation]
            offering.on_outcome(Outcome(Verdict.DONE, offering.holders))


def _epsilon(parameters: Parameters) -> float:
    return FountainOptions.model_validate(parameters.options).epsilon
