"""Traversals of the whole neighbour graph, which only the operator's side knows."""

from collections.abc import Mapping, Sequence

Neighbors = Mapping[str, Sequence[str]]


def by_hops(neighbors: Neighbors, start: str) -> list[str]:
    """The nodes connected to this one, nearest first."""
    found, seen = [start], {start}
    for node in found:
        fresh = [other for other in neighbors[node] if other not in seen]
        seen.update(fresh)
        found += fresh
    return found


def parts(neighbors: Neighbors) -> list[list[str]]:
    """The connected parts, largest first."""
    found: list[list[str]] = []
    seen: set[str] = set()
    for node in neighbors:
        if node not in seen:
            found.append(by_hops(neighbors, node))
            seen.update(found[-1])
    return sorted(found, key=len, reverse=True)
