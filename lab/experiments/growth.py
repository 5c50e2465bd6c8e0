"""How fast a sink drains a mesh, with and without growth codes (Kamra et al., §VI and §VII)."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from random import Random
from statistics import fmean
from typing import Any

from anyk.collector.decode.sink import Sink
from anyk.common import graphs
from anyk.common.codes.decoding import Method
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.codes.degrees import growth_transitions, ideal_soliton, robust_soliton
from anyk.common.errors import InputError
from anyk.common.storage.pages import Codewords
from anyk.common.wire.requests import Tap
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.experiments.common import CentralEncoder, require, sensed_world
from anyk.lab.sim.bare import BareWorld
from anyk.node.protocol.schemes.growth import GrowthOptions

SHARES = ("0.5", "0.75", "0.9", "1.0")
_CURVE_POINTS_PER_K = 20
# An uncoded sink needs k ln k rounds on average, and more than this with chance e^-10.
_SPARE_LOGS = 10
# As the paper sets them.
_ROBUST_C, _ROBUST_DELTA = 0.9, 0.1


@dataclass(frozen=True)
class Disaster:
    """A disc at the centre of the mesh is destroyed. The radius is in the layout's units."""

    radius: float
    round: int


class _Watcher:
    """A sink at one node, and the round in which it recovered each packet."""

    def __init__(self, world: BareWorld, node: str, method: Method) -> None:
        self.node = node
        self.rounds: list[int] = []
        self.sources: set[str] = set()
        self._world = world
        self._sink = Sink(world.mesh_key, method, world.verify)
        self._next = 0

    def listen(self, round_number: int) -> None:
        news = self._world.nodes[self.node].answer(Tap(self._next))
        assert isinstance(news, Codewords)
        self._next = news.next
        for packet in self._sink.absorb(news.blocks[-1]) if news.blocks else ():
            self.rounds.append(round_number)
            self.sources.add(packet.id.source)


def measure_drain(
    blueprint: Blueprint,
    seed: int,
    *,
    trials: int = 10,
    method: Method = "auto",
    disaster: Disaster | None = None,
) -> dict[str, Any]:
    """Sinks only listen, so all the trials are sinks that watch one run from different nodes."""
    require(blueprint, "growth", "uncoded")
    parameters, count = blueprint.parameters, len(blueprint.sources)
    options = GrowthOptions.model_validate(parameters.options)
    patience = (
        4 * math.ceil(count * (math.log(count) + _SPARE_LOGS)) + 10 * parameters.storage_count
    )
    horizon = options.rounds or patience
    parameters = parameters.model_copy(update={"options": parameters.options | {"rounds": horizon}})
    world, _ = sensed_world(replace(blueprint, parameters=parameters), seed)

    victims, places = _strike(blueprint, disaster, Random(f"sinks {seed}"))
    if trials > len(places):
        raise InputError(f"each trial is a sink at a node, and there are only {len(places)}")
    watchers = [_Watcher(world, node, method) for node in places[:trials]]
    surviving, rounds = set(blueprint.sources), 0
    while rounds < horizon and (busy := [each for each in watchers if surviving - each.sources]):
        world.run_for(options.round_s)
        rounds += 1
        for watcher in busy:
            watcher.listen(rounds)
        if disaster and rounds == disaster.round:
            world.destroy(victims)
            surviving = _recoverable(world, watchers[0].node)

    def rounds_to(share: str) -> float | None:
        needed = max(1, math.ceil(float(share) * len(surviving)))
        reached = [each.rounds[needed - 1] for each in watchers if len(each.rounds) >= needed]
        return round(fmean(reached), 1) if len(reached) == trials else None

    step = max(1, count // _CURVE_POINTS_PER_K)
    return {
        "scheme": parameters.scheme,
        "nodes": parameters.storage_count,
        "sources": count,
        "trials": trials,
        "nodes_destroyed": parameters.storage_count - len(world.nodes),
        "sources_surviving": len(surviving),
        "rounds": rounds,
        "rounds_to": {share: rounds_to(share) for share in SHARES},
        "share_by_round": {
            str(at): round(fmean(bisect_right(each.rounds, at) for each in watchers) / count, 4)
            for at in range(step, rounds + step, step)
        },
    }


def measure_destruction(blueprint: Blueprint, seed: int, *, radii: Sequence[float]) -> list[float]:
    """The share of the nodes that a disaster of each radius destroys."""
    strikes = (_strike(blueprint, Disaster(radius, 1), Random(seed)) for radius in radii)
    return [len(victims) / len(blueprint.topology.ids) for victims, _ in strikes]


def _strike(
    blueprint: Blueprint, disaster: Disaster | None, rng: Random
) -> tuple[list[str], list[str]]:
    """The nodes that will be destroyed, and those where sinks go, in order."""
    topology, region = blueprint.topology, blueprint.parameters.region
    if disaster is None:
        return [], rng.sample(topology.ids, len(topology.ids))
    if region is None:
        raise InputError("a disaster needs a mesh with positions")
    left, bottom, right, top = region
    places = {node: at for node, at in topology.positions.items() if at}
    centre = (left + right) / 2, (bottom + top) / 2
    victims = [node for node, at in places.items() if math.dist(at, centre) <= disaster.radius]
    # The paper's sink is in the top left corner.
    spared = (node for node in places if node not in victims)
    return victims, sorted(spared, key=lambda node: math.dist(places[node], (left, top)))


def _recoverable(world: BareWorld, origin: str) -> set[str]:
    """The sources whose packets follow from all that the survivors in reach of a node hold."""
    links = {name: list(node.host.links.up) for name, node in world.nodes.items()}
    in_reach = graphs.by_hops(links, origin)
    system = LinearSystem(block for name in in_reach for block in world.rows_of(name).values())
    return {packet.id.source for packet in system.solve(world.mesh_key, world.verify).packets}


def measure_at_sink(source_count: int, seed: int, *, trials: int = 100) -> list[dict[str, Any]]:
    """The mean share recovered from a perfect encoder, by distribution and codewords received."""
    rng = Random(f"at sink {seed}")
    encoder = CentralEncoder(source_count, rng)
    transitions = growth_transitions(source_count, source_count)
    ideal = ideal_soliton(source_count)
    robust = robust_soliton(source_count, _ROBUST_C, _ROBUST_DELTA)
    degree_of: dict[str, Callable[[int], int]] = {
        "growth": lambda received: 1 + bisect_right(transitions, received),
        "uncoded": lambda _: 1,
        "ideal_soliton": lambda _: ideal.at(rng.random()),
        "robust_soliton": lambda _: robust.at(rng.random()),
    }
    step = max(1, source_count // 8)
    rows: list[dict[str, Any]] = [
        {"codewords": at} for at in range(step, 3 * source_count + 1, step)
    ]
    for name, degree in degree_of.items():
        arrivals: list[int] = []
        for _ in range(trials):
            sink, known = Sink(encoder.mesh_key, "peeling", encoder.verify), 0
            for received in range(rows[-1]["codewords"]):
                if known < source_count:
                    found = len(sink.absorb(encoder.codeword(degree(received))))
                    known += found
                    arrivals += [received] * found
        arrivals.sort()
        for row in rows:
            row[name] = round(bisect_left(arrivals, row["codewords"]) / trials / source_count, 4)
    return rows
