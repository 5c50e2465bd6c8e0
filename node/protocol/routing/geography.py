"""Plane geometry for geographic routing, from the positions of a node and its live neighbours."""

from functools import cached_property, partial
from itertools import pairwise
from math import dist

from anyk.common.encoding import Point
from anyk.node.protocol.runtime.host import Host

Region = tuple[float, float, float, float]


def point_in(region: Region, across: float, up: float) -> Point:
    """The point at these fractions of the region's width and height."""
    left, bottom, right, top = region
    return left + across * (right - left), bottom + up * (top - bottom)


class LocalGeometry:
    """A snapshot of the live neighbours' positions: greedy next hops and the local Voronoi cell."""

    def __init__(self, here: Point | None, neighbors: dict[str, Point]) -> None:
        self.here = here
        self._names = list(neighbors)
        self._positions = list(neighbors.values())
        self._cell_areas: dict[Region, float] = {}

    def closer_neighbor(self, point: Point) -> str | None:
        """The neighbour nearest the point, if it is nearer than this node: a greedy step."""
        if self.here is None or not self._names:
            return None
        distances = list(map(partial(dist, point), self._positions))
        nearest = min(distances)
        return self._names[distances.index(nearest)] if nearest < dist(point, self.here) else None

    def closer_neighbors(self, point: Point) -> list[str]:
        if self.here is None:
            return []
        own = dist(point, self.here)
        pairs = zip(self._names, self._positions, strict=True)
        return [name for name, position in pairs if dist(point, position) < own]

    def closer_in_line(self, point: Point, side: float, axis: int) -> list[str]:
        """The neighbours in this node's row or column of boxes whose box is nearer the point."""
        if self.here is None:
            return []
        line, goal = self.here[1 - axis] // side, point[axis] // side
        own = abs(self.here[axis] // side - goal)
        pairs = zip(self._names, self._positions, strict=True)
        return [
            name
            for name, at in pairs
            if at[1 - axis] // side == line and abs(at[axis] // side - goal) < own
        ]

    @cached_property
    def longest_link(self) -> float:
        return max(map(partial(dist, self.here), self._positions), default=0) if self.here else 0

    @cached_property
    def twins(self) -> list[str]:
        """Neighbours at this very position, which geography cannot tell from this node."""
        pairs = zip(self._names, self._positions, strict=True)
        return [name for name, position in pairs if position == self.here]

    def cell_area(self, region: Region) -> float:
        """The area of the region nearer to this node than to any neighbour: its Voronoi cell."""
        if region not in self._cell_areas:
            cell = [point_in(region, *corner) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))]
            for position in self._positions:
                if self.here and position != self.here:
                    cell = _nearer_part(cell, self.here, position)
            edges = pairwise(cell + cell[:1])
            area = abs(sum(ax * by - ay * bx for (ax, ay), (bx, by) in edges)) / 2
            self._cell_areas = {region: area}
        return self._cell_areas[region]


class GeometryCache:
    """Builds the LocalGeometry on demand, and discards it whenever a link comes up or goes down."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._view: LocalGeometry | None = None
        host.links.on_up.append(self._forget)
        host.links.on_down.append(self._forget)

    @property
    def view(self) -> LocalGeometry:
        if self._view is None:
            host, up = self._host, self._host.links.up
            located = {name: at for name, at in host.neighbors.items() if at and name in up}
            self._view = LocalGeometry(host.profile.position, located)
        return self._view

    def _forget(self, _: str) -> None:
        self._view = None


def _nearer_part(polygon: list[Point], here: Point, other: Point) -> list[Point]:
    """The part of a convex polygon that is nearer to `here` than to `other`."""
    normal_x, normal_y = other[0] - here[0], other[1] - here[1]
    middle_x, middle_y = (other[0] + here[0]) / 2, (other[1] + here[1]) / 2
    corners = [((x, y), (x - middle_x) * normal_x + (y - middle_y) * normal_y) for x, y in polygon]
    part = []
    for ((ax, ay), a_beyond), ((bx, by), b_beyond) in pairwise(corners + corners[:1]):
        if a_beyond <= 0:
            part.append((ax, ay))
        if a_beyond * b_beyond < 0:
            along = a_beyond / (a_beyond - b_beyond)
            part.append((ax + along * (bx - ax), ay + along * (by - ay)))
    return part


def point_on_edge(region: Region, share: float) -> Point:
    """The point at this fraction of the region's perimeter."""
    left, bottom, right, top = region
    width, height = right - left, top - bottom
    is_far_half, along = divmod(2 * share * (width + height), (width + height) or 1)
    across, up = min(along, width), max(0, along - width)
    return (right - across, top - up) if is_far_half else (left + across, bottom + up)
