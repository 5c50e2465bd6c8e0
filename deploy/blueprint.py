"""From a layout and a few choices to the parameters that every node is given."""

import math
import random
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from anyk.common import limits
from anyk.common.config import check_node_id, validate
from anyk.common.encoding import Point
from anyk.common.errors import InputError
from anyk.common.settings import Parameters, usual_any
from anyk.deploy.topology import Topology
from anyk.node.protocol.geography import Region, Surroundings
from anyk.node.protocol.schemes import find_scheme

# Greedy routes count as working if each node is approached from one of this many random others.
_ROUTE_TRIES = 4
_LEAST_FIRST_TRY_SUCCESS = 0.95


@dataclass(frozen=True)
class Blueprint:
    topology: Topology
    sources: tuple[str, ...]
    parameters: Parameters


def draw_up(
    topology: Topology,
    *,
    sources: Sequence[str] | None = None,
    source_count: int | None = None,
    seed: int = 1,
    **choices: Any,
) -> Blueprint:
    """`choices` are fields of Parameters; those left out or None get their defaults."""
    check_nodes(topology)
    rng = random.Random(f"blueprint {seed}")
    parts = topology.parts()
    chosen = _choose_sources(topology, parts[0], sources, source_count, rng)
    region = region_of(topology, parts[0])
    is_routable = region is not None and len(parts) == 1 and _greedy_routes_work(topology, rng)
    settings: dict[str, Any] = {
        "any": min(usual_any(len(chosen), len(topology.ids)), len(parts[0])),
        "source_count": len(chosen),
        "storage_count": len(parts[0]),
        "region": region,
        "neighborhoods": _neighborhoods(topology) if is_routable else None,
    }
    settings.update({name: value for name, value in choices.items() if value is not None})
    name = choices.get("scheme") or "dec"
    scheme = find_scheme(name)
    options = validate(scheme.Options, dict(choices.get("options") or ()), f"{name}'s option ")
    settings["options"] = options.model_dump(exclude_unset=True, exclude_none=True)
    settings["any_suffice"] = scheme.any_m_suffice
    return Blueprint(topology, chosen, validate(Parameters, settings))


def check_nodes(topology: Topology) -> None:
    for node, neighbors in topology.neighbors.items():
        try:
            check_node_id(node)
        except ValueError as error:
            raise InputError(f"{node!r} will not do: {error}") from None
        if len(neighbors) > limits.NEIGHBORS:
            raise InputError(
                f"node {node} has {len(neighbors)} neighbours, over the limit of "
                f"{limits.NEIGHBORS}; use a smaller radius"
            )


def _choose_sources(
    topology: Topology,
    connected: list[str],
    named: Sequence[str] | None,
    count: int | None,
    rng: random.Random,
) -> tuple[str, ...]:
    if named is not None and count is not None:
        raise InputError("give --sources or --source-count, not both")
    if count is not None:
        if not 1 <= count <= len(topology.ids):
            raise InputError(f"--source-count must be from 1 to {len(topology.ids)}, not {count}")
        named = rng.sample(connected if count <= len(connected) else list(topology.ids), count)
    if named is None:
        return tuple(topology.ids)
    wanted = set(named)
    if unknown := sorted(wanted - set(topology.ids)):
        raise InputError(f"--sources names {unknown[0]!r}, which is not a node of this mesh")
    if not wanted:
        raise InputError("--sources names no node; give ids separated by commas")
    return tuple(node for node in topology.ids if node in wanted)


def region_of(topology: Topology, nodes: list[str]) -> Region | None:
    """The nodes' bounding box, with a margin that gives those on its edge a whole cell."""
    located = {node: position for node in nodes if (position := topology.positions[node])}
    if len(located) < len(nodes) or len(set(located.values())) <= max(1, len(nodes) // 2):
        return None
    spacings = [
        min(math.dist(located[node], located[other]) for other in topology.neighbors[node])
        for node in nodes
    ]
    xs, ys = zip(*located.values(), strict=True)
    margin = statistics.median(spacings) / 2 or max(max(xs) - min(xs), max(ys) - min(ys)) / 100
    return min(xs) - margin, min(ys) - margin, max(xs) + margin, max(ys) + margin


def _neighborhoods(topology: Topology) -> float:
    return round(sum(1 / (len(others) + 1) for others in topology.neighbors.values()), 2)


def _greedy_routes_work(topology: Topology, rng: random.Random) -> bool:
    positions = {node: position for node, position in topology.positions.items() if position}
    views = {
        node: Surroundings(positions[node], {other: positions[other] for other in others})
        for node, others in topology.neighbors.items()
    }
    nodes = list(positions)

    def is_approached(goal: str, point: Point) -> bool:
        here: str | None = rng.choice(nodes)
        beside_goal = {goal, *topology.neighbors[goal]}
        while here is not None and here not in beside_goal:
            here = views[here].closer_neighbor(point)
        return here is not None

    missed = [node for node in nodes if not is_approached(node, positions[node])]
    return len(missed) <= (1 - _LEAST_FIRST_TRY_SUCCESS) * len(nodes) and all(
        any(is_approached(node, positions[node]) for _ in range(_ROUTE_TRIES - 1))
        for node in missed
    )
