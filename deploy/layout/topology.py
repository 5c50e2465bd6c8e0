"""The mesh's graph, and generators for grids, rings and random geometric graphs."""

import math
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from anyk.common import graphs
from anyk.common.encoding import Point
from anyk.common.errors import InputError

MOST_NODES = 100_000
_MOST_LINKS = 5_000_000
_DRAWS = 200


@dataclass(frozen=True)
class Topology:
    """An undirected graph of nodes, each with an optional position."""

    positions: Mapping[str, Point | None]
    neighbors: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(
        cls, positions: Mapping[str, Point | None], links: Iterable[tuple[str, str]]
    ) -> "Topology":
        """Links work both ways. Repeated ones, and those from a node to itself, are dropped."""
        _check_size(len(positions))
        order = {node: index for index, node in enumerate(positions)}
        adjacent: dict[str, set[str]] = {node: set() for node in positions}
        for count, (one, other) in enumerate(links):
            if count == _MOST_LINKS:
                raise InputError(f"the mesh has over {_MOST_LINKS:,} links; use a smaller radius")
            if one != other:
                adjacent[one].add(other)
                adjacent[other].add(one)
        return cls(
            positions,
            {node: tuple(sorted(near, key=order.__getitem__)) for node, near in adjacent.items()},
        )

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(self.positions)

    @property
    def link_count(self) -> int:
        return sum(map(len, self.neighbors.values())) // 2

    @property
    def longest_link(self) -> float | None:
        """None where no link has a length."""
        at = self.positions
        pairs = ((at[one], at[other]) for one, near in self.neighbors.items() for other in near)
        return max((math.dist(a, b) for a, b in pairs if a and b), default=None) or None

    def by_hops(self, start: str) -> list[str]:
        return graphs.by_hops(self.neighbors, start)

    def parts(self) -> list[list[str]]:
        return graphs.parts(self.neighbors)


def grid(width: int, height: int) -> Topology:
    _check_size(width * height)
    places = [(float(x), float(y)) for y in range(height) for x in range(width)]
    return within_radius(_numbered(places), 1)


def ring(count: int) -> Topology:
    _check_size(count)
    angles = [math.tau * index / count for index in range(count)]
    positions = _numbered([(round(math.cos(a), 9), round(math.sin(a), 9)) for a in angles])
    ids = list(positions)
    return Topology.of(positions, zip(ids, ids[1:] + ids[:1], strict=True))


def random_geometric(count: int, radius: float | None, seed: int) -> Topology:
    """Nodes at random in the unit square, drawn again until they are connected."""
    _check_size(count)
    rng = random.Random(f"layout {seed}")
    if radius is None:
        radius = math.sqrt(2 * math.log(max(count, 2)) / count)
    for _ in range(max(5, min(_DRAWS, 200_000 // count))):
        places = [(round(rng.random(), 6), round(rng.random(), 6)) for _ in range(count)]
        topology = within_radius(_numbered(places), radius)
        if len(topology.parts()) == 1:
            return topology
    raise InputError(f"{count} nodes do not connect at radius {radius:g}; use a larger one")


def within_radius(positions: Mapping[str, tuple[float, ...] | None], radius: float) -> Topology:
    """A third coordinate counts towards distance, and is then dropped."""
    if not 0 < radius < math.inf:
        raise InputError(f"the radius must be above zero, not {radius:g}")
    # Decimal coordinates exactly one radius apart must not fall out by rounding.
    reach = radius * (1 + 1e-9)
    squares: dict[tuple[float, float], list[tuple[str, tuple[float, ...]]]] = {}
    for node, at in positions.items():
        if at:
            squares.setdefault((at[0] // reach, at[1] // reach), []).append((node, at))
    links = (
        (node, other)
        for (x, y), members in squares.items()
        for step_x, step_y in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1))
        for other, there in squares.get((x + step_x, y + step_y), ())
        for node, here in members
        if math.dist(here, there) <= reach
    )
    return Topology.of(flattened(positions), links)


def flattened(positions: Mapping[str, tuple[float, ...] | None]) -> dict[str, Point | None]:
    return {node: (at[0], at[1]) if at else None for node, at in positions.items()}


def _numbered(places: list[Point]) -> dict[str, Point]:
    return {str(number): place for number, place in enumerate(places, 1)}


def _check_size(count: int) -> None:
    if not 1 <= count <= MOST_NODES:
        raise InputError(f"a mesh has 1 to {MOST_NODES:,} nodes, not {count:,}")
