"""Leader election and a spanning tree, which cost no messages while the links do not change.

A node tells its neighbours its place whenever that changes, and joins the highest term that it
hears of. On a busy machine the first to tell it may be far from the root, so while the term is new
it moves to any neighbour that is nearer. If it loses its parent, it takes another neighbour that is
nearer the root. Only if there is none does it start an election, which any node may do.

A node also starts one when a link of the tree begins to lag. The new term crosses that link last,
so the new tree uses it only if there is no way round. A term that still comes over it is outbid
once, since its root may be a slow node that elected itself while it was cut off.

A term beyond what honest elections could have reached is ignored, so that it can always be outbid.
"""

import math
from functools import partial

from anyk.common import limits
from anyk.common.encoding import Count, NodeId, short_digest
from anyk.common.wire.audits import Charge
from anyk.node.protocol.membership.ceiling import Ceiling
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners

_PRIORITY_BITS = 32
# The head start that other routes get over a lagging link, whose one direction may be quick.
_DETOUR_S = 5.0
# Both ends of a slow bridge would outbid each other for ever.
_OUTBID_EVERY_S = 30.0
# After this long in a term, a shorter way is not worth disturbing the waves in flight.
_NEW_TERM_S = 1.0
Term = tuple[Count, Count]
_NO_TERM = (0, 0)


class Place(Message, tag=30, gc=False):
    """Node to neighbours: the sender's term, depth and parent in the tree."""

    term: Term
    depth: Count
    parent: NodeId | None


class Tree:
    """This node's place in the spanning tree, and its neighbours' last reported places.

    Invariant: a node's term only rises, and within a term its depth only falls, and is greater than
    its parent's. So parents never form a loop.
    """

    def __init__(self, host: Host) -> None:
        self.place = Place(_NO_TERM, 0, None)
        self.on_new_term: Listeners[[]] = Listeners()
        # Its parent or its children may have changed.
        self.on_change: Listeners[[]] = Listeners()
        self._host = host
        self._places: dict[str, Place] = {}
        self._ceiling = Ceiling(host, Charge.TERM)
        self._links_digest: int | None = None
        self._outbid_at = self._joined_at = -math.inf
        host.handle(Place, self._on_place)
        host.links.on_up.append(self._on_link_up)
        host.links.on_down.append(self._on_link_down)
        host.links.lag.on_lag.append(self._on_lag)

    @property
    def exists(self) -> bool:
        return self.place.term != _NO_TERM

    @property
    def children(self) -> list[str]:
        me, term = self._host.profile.id, self.place.term
        return [name for name, at in self._places.items() if at.parent == me and at.term == term]

    @property
    def links_digest(self) -> int:
        """The XOR of a hash of each of this node's live links.

        Over a set of nodes these XOR to zero exactly if no link leads out of the set, barring hash
        collisions.
        """
        if self._links_digest is None:
            self._links_digest = 0
            for neighbor in self._host.links.up:
                self._links_digest ^= short_digest(sorted((self._host.profile.id, neighbor)))
        return self._links_digest

    def start_election(self, priority: float) -> None:
        """Becomes the root of a new term. In a tie, the highest `priority`, in [0, 1), wins."""
        self._claim(self.place.term, priority)

    def _claim(self, after: Term, priority: float) -> None:
        self._move(Place((after[0] + 1, int(priority * 2**_PRIORITY_BITS)), 0, None))

    def _move(self, place: Place) -> None:
        is_new_term, self.place = place.term != self.place.term, place
        self._host.send_to_each(self._host.links.up, place)
        self.on_change.notify()
        if is_new_term:
            self._joined_at = self._host.timers.now
            self.on_new_term.notify()

    def _on_place(self, neighbor: str, place: Place) -> None:
        if (
            self._ceiling.hear(neighbor, place.term[0]) < place.term[0]
            or place.depth >= limits.NODES
        ):
            return
        self._places[neighbor] = place
        self.on_change.notify()
        if neighbor in self._host.links.lag.lagging:
            self._host.timers.after(_DETOUR_S, partial(self._follow, neighbor))
        else:
            self._follow(neighbor)

    def _follow(self, neighbor: str) -> None:
        place, host = self._places.get(neighbor), self._host
        if place is None or place.term < self.place.term:
            return
        now, lags = host.timers.now, neighbor in host.links.lag.lagging
        if place.term == self.place.term:
            is_new = now < self._joined_at + _NEW_TERM_S
            if is_new and not lags and place.depth + 1 < self.place.depth:
                self._move(Place(place.term, place.depth + 1, neighbor))
        elif lags and now > self._outbid_at + _OUTBID_EVERY_S:
            self._outbid_at = now
            self._claim(place.term, host.rng.random())
        else:
            self._move(Place(place.term, place.depth + 1, neighbor))

    def _on_lag(self, neighbor: str) -> None:
        if neighbor == self.place.parent or neighbor in self.children:
            self.start_election(self._host.rng.random())

    def _on_link_up(self, neighbor: str) -> None:
        self._links_digest = None
        if self.exists:
            self._host.send(neighbor, self.place)

    def _on_link_down(self, neighbor: str) -> None:
        self._links_digest, mine = None, self.place
        self._places.pop(neighbor, None)
        self.on_change.notify()
        if neighbor == mine.parent:
            places = self._places.items()
            nearer = (name for name, at in places if at.term == mine.term and at.depth < mine.depth)
            lagging = self._host.links.lag.lagging
            if parent := next((name for name in nearer if name not in lagging), None):
                self._move(Place(mine.term, mine.depth, parent))
            else:
                self.start_election(self._host.rng.random())
