"""The gossip exchanges of one run, which average a node's mass with that of other nodes.

An exchange goes out along a route and collects mass, and returns along it, leaving equal
shares. The four methods differ only in the route, and in whether the nodes on it take part:

    standard     a random neighbour
    geographic   a random node, by rejection sampling; only the two ends share (ch. 4)
    path         random greedy steps towards a random point; all share (§5.3.1)
    box          the same, along a row and a column of boxes (§5.3.4), or of a grid (§5.3.3)
"""

from collections import defaultdict
from functools import partial

from anyk.common.backoff import next_wait
from anyk.common.encoding import Count
from anyk.common.limits import ROUTE_HOPS
from anyk.common.wire.averages import GossipMethod, Question
from anyk.common.wire.requests import Path
from anyk.node.protocol.gossip.handovers import Account
from anyk.node.protocol.gossip.mass import NO_MASS, Mass
from anyk.node.protocol.routing.geography import point_in
from anyk.node.protocol.routing.router import Drifting, NextDoor, Route, Router, ToPoint
from anyk.node.protocol.runtime.host import Host, Message

# A node starts another exchange if its last has not returned after this long.
_PATIENCE_S = 5.0
# Every node starts exchanges, so none starves, and rejection need only limit the largest cells.
_SMALLEST_EQUAL_CELL = 2.0
# A node whose estimate moves by less than this share of the tolerance backs off exponentially.
# That cuts the traffic of a run whose initiator has died.
_STILL = 1e-4


class Outward(Message, tag=22, gc=False):
    """An exchange's initiator to the route's end, hop by hop: the mass collected so far."""

    run: Count
    received: Count
    mass: Mass
    route: Route
    # Piggybacked on the first exchange over each link, so the question needs no message of its own.
    question: Question | None = None


class Homeward(Message, tag=23, gc=False):
    """A route's end to the initiator, hop by hop: the mass that is still to be shared out."""

    run: Count
    received: Count
    mass: Mass
    ahead: Path
    all_share: bool
    hops: Count


class Doubt(Message, tag=24):
    """Node to neighbour, after a link failure: asks how many messages with mass arrived."""

    run: Count


class Settlement(Message, tag=25):
    """Reply to a Doubt: how many messages with mass the sender has received."""

    run: Count
    received: Count


class Exchanges:
    """Holds a node's mass in one run, starts exchanges, and takes part in those of other nodes.

    Invariant: mass that is sent leaves this node's `mass`, and is taken back only if the
    neighbour's count shows that it never arrived. The methods are those of Dimakis (2008, ch. 4 and
    5).
    """

    def __init__(self, host: Host, router: Router, run: int) -> None:
        self.mass = NO_MASS
        self.contribution = NO_MASS
        # The last mass that it held. It serves as the estimate while all mass is in transit.
        self.estimate = NO_MASS
        self.shares_taken = 0
        self.messages_sent = 0
        self.accounts: dict[str, Account] = defaultdict(Account)
        self._host = host
        self._router = router
        self._run = run
        self._method: GossipMethod | None = None
        self._question: Question | None = None
        self._turn = 0
        self._slowness = 1.0
        self._token_share = 0.0

    def start(self, question: Question, contribution: Mass, method: GossipMethod) -> None:
        self._question, self.contribution, self._method = question, contribution, method
        self._take(contribution)
        self._rest(hops=2)

    def stop(self) -> None:
        self._method = None

    def send(self, neighbor: str, message: Message) -> None:
        self.messages_sent += 1
        self._host.send(neighbor, message)

    def on_outward(self, neighbor: str, message: Outward) -> None:
        self._receive(neighbor, message.received)
        self._go_out(message.mass, message.route)

    def on_homeward(self, neighbor: str, message: Homeward) -> None:
        self._receive(neighbor, message.received)
        ahead = message.ahead
        sharers = len(ahead) + 1 if message.all_share or not ahead else 0
        self._go_home(message.mass, ahead, sharers, message.all_share, message.hops)

    def on_link_down(self, neighbor: str) -> None:
        if (account := self.accounts.get(neighbor)) and account.unconfirmed:
            account.is_in_doubt = True

    def on_link_up(self, neighbor: str) -> None:
        if (account := self.accounts.get(neighbor)) and account.is_in_doubt:
            self.send(neighbor, Doubt(self._run))

    def on_doubt(self, neighbor: str, _: Doubt) -> None:
        self.send(neighbor, Settlement(self._run, self.accounts[neighbor].received))

    def on_settlement(self, neighbor: str, message: Settlement) -> None:
        if (account := self.accounts[neighbor]).is_in_doubt:
            for mass in account.settle(message.received):
                self._host.counters["gossip_mass_reclaimed"] += 1
                self._take(mass)

    def _rest(self, hops: int) -> None:
        """Schedules the next exchange, after a pause in proportion to the last route's length.

        Longer routes pass more nodes, and with all their mass in transit at once little would mix.
        """
        host, estimate, before = self._host, self.estimate, self._token_share
        self._token_share = estimate.token / (estimate.nodes or 1)
        noticed = _STILL * before * (self._question.tolerance if self._question else 0)
        is_still = abs(self._token_share - before) < noticed
        self._slowness = next_wait(self._slowness) if is_still else 1
        pause_s = host.profile.tuning.gossip_pause_s * hops * (0.5 + host.rng.random())
        self._next_turn_in(min(pause_s * self._slowness, max(pause_s, _PATIENCE_S)))

    def _next_turn_in(self, delay_s: float) -> None:
        self._turn += 1
        self._host.timers.after(delay_s, partial(self._take_turn, self._turn))

    def _take_turn(self, turn: int) -> None:
        if turn == self._turn and self._method:
            self._next_turn_in(_PATIENCE_S)
            self._go_out(NO_MASS, self._new_route())

    def _new_route(self) -> Route:
        host, region = self._host, self._host.parameters.region
        if self._method == "standard" or region is None:
            return NextDoor()
        point = point_in(region, host.rng.random(), host.rng.random())
        if self._method == "geographic":
            seed = host.rng.getrandbits(48)
            return ToPoint(point=point, seed=seed, smallest_equal_cell=_SMALLEST_EQUAL_CELL)
        return Drifting(point=point) if self._method == "path" else self._router.by_boxes(point)

    def _go_out(self, mass: Mass, route: Route) -> None:
        all_share, trail = not isinstance(route, ToPoint), list(route.trail)
        step = self._router.advance(route)
        goes_on = isinstance(step, str) and self._is_open(step)
        if all_share or not trail or not goes_on:
            mass, self.mass = mass.merged(self.mass), NO_MASS
        if goes_on:
            assert isinstance(step, str)
            question = self._question if self.accounts[step].is_new else None
            self.send(step, Outward(self._run, self._hand_over(step, mass), mass, route, question))
        else:
            sharers = len(trail) + 1 if all_share else 2
            self._go_home(mass, trail, sharers, all_share, len(trail))

    def _go_home(
        self, mass: Mass, ahead: list[str], sharers: int, all_share: bool, hops: int
    ) -> None:
        """This node takes one of `sharers` equal parts, or none if that is zero."""
        if not ahead:
            self._take(mass)
            self._rest(min(max(hops, 1), ROUTE_HOPS) if all_share else 1)
        elif not self._is_open(step := ahead.pop()):
            self._take(mass)
        else:
            if sharers:
                self._take(mass.scaled(1 / sharers))
                mass = mass.scaled(1 - 1 / sharers)
            received = self._hand_over(step, mass)
            self.send(step, Homeward(self._run, received, mass, ahead, all_share, hops))

    def _is_open(self, neighbor: str) -> bool:
        return neighbor in self._host.links.up and not self.accounts[neighbor].is_in_doubt

    def _hand_over(self, neighbor: str, mass: Mass) -> int:
        account = self.accounts[neighbor]
        account.unconfirmed.append(mass)
        return account.received

    def _receive(self, neighbor: str, confirmed: int) -> None:
        account = self.accounts[neighbor]
        account.received += 1
        account.confirm(confirmed)

    def _take(self, mass: Mass) -> None:
        if mass.nodes:
            self.mass = self.estimate = self.mass.merged(mass)
            self.shares_taken += 1
