"""Stateless geographic routing to a node, to a point or to a random node.

Greedy steps towards a position (Dimakis 2005, ch. 4) get stuck at voids, and face routing frees
them only on unit-disk graphs, which real radios do not make. So a stuck route searches depth
first, nearest neighbour first, and remembers in its own header where it has been. That reaches
any node of a connected graph, with or without positions. Nodes keep no routing state.
"""

import math
from enum import Enum, auto
from functools import partial
from hashlib import blake2b
from typing import Annotated, Literal

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.encoding import Count, NodeId, Point
from anyk.common.wire.requests import Path
from anyk.node.protocol.routing.geography import GeometryCache, Region, point_in, point_on_edge
from anyk.node.protocol.runtime.host import Host

# Only visiting every node could rule out a nearer one, so the search stops after this many hops.
_SEARCH_HOPS = 24
# Within this fraction of a node's longest link, no void fits between the node and the point.
_NEARBY = 0.75
_MOST_REJECTIONS = 64
# Matches no node, since no id has a control character.
_NOBODY = "\0"
_NOWHERE = (math.inf, math.inf)
# The chance that a random route's first hop is any link, since greedy hops never use some links.
_STRAY = 0.1


class End(Enum):
    """How a route ends at the current node."""

    ARRIVED = auto()
    UNREACHABLE = auto()


class _Route(Struct, array_like=True):
    """The routing header, which travels in the message and holds all of a route's state."""

    # The path back to the origin, without loops.
    trail: Path = []
    # Nodes that the search has backtracked from.
    dead_ends: Path = []


class ToNode(_Route, tag=1):
    """A route to a named node: a depth-first search, guided by the node's position if known."""

    node: NodeId = "?"
    position: Point | None = None


class ToPoint(_Route, tag=2):
    """A route to the node nearest a point. With a `seed`, it samples nodes by rejection."""

    point: Point = (0, 0)
    # If set, that node accepts with a chance that evens out the sizes of cells, or draws again.
    seed: Count | None = None
    rejections: Count = 0
    nearest: float = math.inf
    searched: Count = 0
    way_to_nearest: Path = []
    is_settled: bool = False
    # Nodes with at least this share of a fair cell are sampled equally; smaller cells fall short in
    # proportion. Well below 1, a sample takes about 1 / this many routes (Dimakis 2008, §4.4).
    smallest_equal_cell: Annotated[float, Meta(gt=0, le=1e6)] = 0.2


class ToNth(_Route, tag=3):
    """A route to the n-th node of a depth-first search: a slow uniform sample without positions."""

    remaining: Count = 0


class NextDoor(_Route, tag=4):
    """A one-hop route to a random neighbour."""


class Drifting(_Route, tag=5):
    """A random greedy route: hops to any neighbour nearer the point (Dimakis 2008, §5.3.1)."""

    point: Point = (0, 0)


class ByBoxes(_Route, tag=6):
    """A box route: along a row of boxes, then a column, or the reverse (Dimakis 2008, §5.3.4)."""

    point: Point = (0, 0)
    side: Annotated[float, Meta(ge=1e-12, le=1e13)] = 1.0
    first_axis: Literal[0, 1] = 0


Route = ToNode | ToPoint | ToNth | NextDoor | Drifting | ByBoxes


def fraction(seed: int, *labels: int) -> float:
    """A number in [0, 1) that looks random, and is the same on every node and every attempt."""
    digest = blake2b(repr((seed, *labels)).encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


class Router:
    """Creates routes, and picks each one's next hop.

    Invariant: a next hop is a neighbour whose link is up, and a route's trail has no loops.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._geometry = GeometryCache(host)

    def to_random_node(self, seed: int, *, evenly: bool) -> Route:
        """Unless `evenly`, nodes are hit in proportion to the area around them."""
        parameters = self._host.parameters
        if parameters.region is None:
            return ToNth(remaining=int(fraction(seed) * parameters.storage_count))
        if parameters.is_perimetric:
            return ToPoint(point=point_on_edge(parameters.region, fraction(seed)))
        return ToPoint(point=_draw(parameters.region, seed, 0), seed=seed if evenly else None)

    def onward(self, trail: list[str]) -> ToNode:
        """A nearest-first search from here with no target. The caller decides where it ends."""
        return ToNode(trail=trail, node=_NOBODY, position=self._host.profile.position)

    def by_boxes(self, point: Point) -> ByBoxes:
        """A box route, with boxes so small that all nodes of adjacent ones are in range."""
        side = min(max(self._geometry.view.longest_link / math.sqrt(5), 1e-12), 1e13)
        return ByBoxes(point=point, side=side, first_axis=self._host.rng.choice((0, 1)))

    def advance(self, route: Route) -> str | End:
        """Updates the route's header and returns its next hop, or returns how it ends here."""
        if len(route.trail) + len(route.dead_ends) >= limits.ROUTE_HOPS - 1:
            return End.UNREACHABLE
        if isinstance(route, ToPoint):
            step = self._towards_point(route)
        elif isinstance(route, ToNode):
            step = self._towards_node(route)
        elif isinstance(route, ToNth):
            step = self._towards_nth(route)
        else:
            step = self._at_random(route)
        if isinstance(step, str):
            extend_trail(route.trail, self._host.profile.id, step)
        return step

    def _at_random(self, route: NextDoor | Drifting | ByBoxes) -> str | End:
        """The next hop of a gossip route. It need not arrive, but must use every link at times."""
        host, choices = self._host, []
        if not route.trail and (isinstance(route, NextDoor) or host.rng.random() < _STRAY):
            return host.random_neighbor() or End.ARRIVED
        if isinstance(route, Drifting):
            choices = self._geometry.view.closer_neighbors(route.point)
        elif isinstance(route, ByBoxes):
            in_line = partial(self._geometry.view.closer_in_line, route.point, route.side)
            choices = in_line(route.first_axis) or in_line(1 - route.first_axis)
        if route.trail and route.trail[0] in choices:
            choices.remove(route.trail[0])
        if choices:
            return choices[int(host.rng.random() * len(choices))]
        return (not route.trail and host.random_neighbor()) or End.ARRIVED

    def _towards_node(self, route: ToNode) -> str | End:
        if route.node == self._host.profile.id:
            return End.ARRIVED
        if route.node in self._host.links.up:
            return route.node
        return self._search(route, route.position) or End.UNREACHABLE

    def _towards_nth(self, route: ToNth) -> str | End:
        if not route.remaining:
            return End.ARRIVED
        step = self._search(route, None)
        if step is None:
            # The mesh is smaller than expected. Go round again, now knowing its size.
            route.remaining = (route.remaining - 1) % len(route.dead_ends)
            route.dead_ends = []
            return self._towards_nth(route)
        if step not in route.trail:
            route.remaining -= 1
        return step

    def _towards_point(self, route: ToPoint) -> str | End:
        if route.is_settled:
            return End.ARRIVED
        while (step := self._towards_nearest(route)) is None:
            region = self._host.parameters.region
            if route.seed is None or region is None or self._accepts(route, route.seed, region):
                return self._settle(route)
            route.rejections += 1
            route.point = _draw(region, route.seed, route.rejections)
            route.nearest, route.searched = math.inf, 0
            route.dead_ends, route.way_to_nearest = [], []
        return step

    def _towards_nearest(self, route: ToPoint) -> str | None:
        view = self._geometry.view
        distance = math.dist(view.here, route.point) if view.here else math.inf
        if distance < route.nearest:
            route.nearest, route.searched, route.way_to_nearest = distance, 0, []
            if step := view.closer_neighbor(route.point):
                return step
            if distance <= _NEARBY * view.longest_link:
                return None
        if route.searched < _SEARCH_HOPS and (step := self._search(route, route.point)):
            route.searched += 1
            extend_trail(route.way_to_nearest, self._host.profile.id, step)
            return step
        route.searched = _SEARCH_HOPS
        if route.way_to_nearest and route.way_to_nearest[-1] in self._host.links.up:
            return route.way_to_nearest.pop()
        return None

    def _accepts(self, route: ToPoint, seed: int, region: Region) -> bool:
        left, bottom, right, top = region
        fair_area = (right - left) * (top - bottom) / self._host.parameters.storage_count
        view = self._geometry.view
        area = view.cell_area(region) / (1 + len(view.twins))
        draw = fraction(seed, route.rejections, 2)
        return draw * area <= route.smallest_equal_cell * fair_area or (
            route.rejections >= _MOST_REJECTIONS
        )

    def _settle(self, route: ToPoint) -> str | End:
        """Picks one of the nodes at this position by a hash of the point, so all get a share."""
        me = self._host.profile.id
        sharers = sorted([me, *self._geometry.view.twins])
        chosen = sharers[int(fraction(hash(route.point)) * len(sharers))]
        route.is_settled = True
        return End.ARRIVED if chosen == me else chosen

    def _search(self, route: Route, goal: Point | None) -> str | None:
        """One step of a depth-first search: on to a new node if there is one, or else back."""
        host = self._host
        visited = {*route.trail, *route.dead_ends}
        positions, up = host.neighbors, host.links.up
        fresh = [name for name in positions if name in up and name not in visited]
        if fresh and goal:
            return min(fresh, key=lambda name: math.dist(positions[name] or _NOWHERE, goal))
        if fresh:
            return fresh[0]
        route.dead_ends.append(host.profile.id)
        return route.trail[-1] if route.trail and route.trail[-1] in up else None


def _draw(region: Region, seed: int, rejections: int) -> Point:
    return point_in(region, fraction(seed, rejections, 0), fraction(seed, rejections, 1))


def extend_trail(trail: list[str], here: str, there: str) -> None:
    """Extends a return path by one hop, and cuts out the loop if the hop closes one."""
    if there in trail:
        del trail[trail.index(there) :]
    else:
        trail.append(here)
