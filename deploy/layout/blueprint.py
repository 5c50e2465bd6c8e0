"""Derives a mesh's parameters from its topology and the user's choices."""

import math
import random
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from anyk.common import limits
from anyk.common.config.schema import check_node_id, validate
from anyk.common.config.settings import Parameters, usual_any
from anyk.common.encoding import Point
from anyk.common.errors import InputError
from anyk.deploy.layout.topology import Topology
from anyk.node.protocol.routing.geography import LocalGeometry, Region, point_on_edge
from anyk.node.protocol.schemes import find_scheme, require_roles

PERIMETER = "perimeter"
DEFAULT_SCHEME = "slices"
COMPACT_AFTER_S = 3600.0
# Greedy routes count as working if each node is approached from one of this many random others.
_ROUTE_TRIES = 4
_LEAST_FIRST_TRY_SUCCESS = 0.95


@dataclass(frozen=True)
class Blueprint:
    """A planned mesh: its topology, the nodes' roles and the shared parameters."""

    topology: Topology
    sources: tuple[str, ...]
    parameters: Parameters
    # The nodes that do not store.
    bare: frozenset[str] = frozenset()

    def compacting_after(self, period_s: float | None) -> "Blueprint":
        """None is never. The scheme must be one that can compact."""
        parameters = self.parameters.model_copy(update={"compact_after_s": period_s})
        return replace(self, parameters=parameters)


def draw_up(
    topology: Topology,
    *,
    sources: Sequence[str] | None = None,
    source_count: int | None = None,
    storage: Sequence[str] | None = None,
    seed: int = 1,
    **choices: Any,
) -> Blueprint:
    """`choices` are fields of Parameters; those left out or None get their defaults.

    `storage` is ids, or the one word "perimeter".
    """
    check_nodes(topology)
    rng = random.Random(f"blueprint {seed}")
    parts = topology.parts()
    region = region_of(topology, parts[0])
    is_perimetric = list(storage or ()) == [PERIMETER]
    storing = _perimeter(topology, parts[0], region) if is_perimetric else storage
    bare = frozenset(
        () if storing is None else set(topology.ids) - _known("--storage", topology, storing)
    )
    # As in the paper, sources are drawn from the nodes that do not store, if those are enough.
    inner = [node for node in parts[0] if node in bare]
    candidates = inner if len(inner) >= (source_count or 1) else parts[0]
    chosen = _choose_sources(topology, candidates, sources, source_count, rng)
    is_routable = region and len(parts) == 1 and not bare and _greedy_routes_work(topology, rng)
    storage_count = len(parts[0]) - len(inner)
    if not storage_count:
        raise InputError("--storage names no node of the mesh's largest part")
    settings: dict[str, Any] = {
        "any": min(usual_any(len(chosen), len(topology.ids) - len(bare)), storage_count),
        "scheme": DEFAULT_SCHEME,
        "source_count": len(chosen),
        "storage_count": storage_count,
        "is_perimetric": is_perimetric,
        "region": region,
        "neighborhoods": _neighborhoods(topology) if is_routable else None,
    }
    settings.update({name: value for name, value in choices.items() if value is not None})
    name = settings["scheme"]
    if bare:
        require_roles(name)
    scheme = find_scheme(name)
    options = validate(scheme.Options, dict(choices.get("options") or ()), f"{name}'s option ")
    settings["options"] = options.model_dump(exclude_unset=True, exclude_none=True)
    settings["any_suffice"] = scheme.any_m_suffice
    settings["has_versions"] = scheme.updates_in_place
    can_compact = scheme.takes_slices()
    if settings.get("compact_after_s") and not can_compact:
        raise InputError(f"scheme {name} does not compact; leave --compact-after out")
    # Zero turns it off.
    period_s = settings.get("compact_after_s", COMPACT_AFTER_S if can_compact else 0)
    settings["compact_after_s"] = period_s or None
    if (period_s or name == "slices") and validate(Parameters, settings).any > limits.SLICES:
        raise InputError(f"slices and compaction need --any {limits.SLICES} or less")
    return Blueprint(topology, chosen, validate(Parameters, settings), bare)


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
    wanted = _known("--sources", topology, named)
    return tuple(node for node in topology.ids if node in wanted)


def _known(flag: str, topology: Topology, named: Sequence[str]) -> set[str]:
    if unknown := sorted(set(named) - set(topology.ids)):
        raise InputError(f"{flag} names {unknown[0]!r}, which is not a node of this mesh")
    if not named:
        raise InputError(f"{flag} names no node; give ids separated by commas")
    return set(named)


def _perimeter(topology: Topology, nodes: list[str], region: Region | None) -> list[str]:
    """The nodes that are nearest to some point on the edge of the region."""
    import numpy as np

    if region is None:
        raise InputError(
            "--storage perimeter needs positions for all nodes; list their ids instead"
        )
    positions = np.array([topology.positions[node] for node in nodes])
    steps = min(8 * len(nodes), 64 * math.isqrt(len(nodes)))
    points = (point_on_edge(region, (step + 0.5) / steps) for step in range(steps))
    return [nodes[((positions - point) ** 2).sum(axis=1).argmin()] for point in points]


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
        node: LocalGeometry(positions[node], {other: positions[other] for other in others})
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
