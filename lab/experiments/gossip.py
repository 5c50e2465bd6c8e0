"""What it costs each kind of gossip to average a field (Dimakis 2008, §4.5 and §5.3.2)."""

import math
from dataclasses import replace
from random import Random
from statistics import fmean
from typing import Any, Literal

from anyk.common.errors import AnykError, InputError
from anyk.common.wire.averages import LONGEST_PATIENCE_S, Field, GossipMethod, Question
from anyk.common.wire.requests import Average, Refusal
from anyk.deploy.layout.blueprint import Blueprint
from anyk.deploy.layout.topology import Topology
from anyk.lab.sim.bare import BareWorld

Landscape = Literal["linear", "diffused", "spike"]

_HEATERS, _DIFFUSION_STEPS = 5, 3
# The error is looked at whenever the count has grown by about this share.
_RESOLUTION = 0.005
_CURVE_STEP = 1.15


def landscape(topology: Topology, kind: Landscape, rng: Random) -> dict[str, float]:
    """Initial values by node. Without positions, nodes lie on a line in breadth-first order."""
    order = {node: (float(at), 0.0) for at, node in enumerate(topology.by_hops(topology.ids[0]))}
    located = {node: at for node, at in topology.positions.items() if at}
    places = located if len(located) == len(order) else order
    if kind == "linear":
        return {node: at[0] for node, at in places.items()}
    if kind == "spike":
        centre = [(min(axis) + max(axis)) / 2 for axis in zip(*places.values(), strict=True)]
        peak = min(places, key=lambda node: math.dist(places[node], centre))
        return {node: float(node == peak) for node in places}
    heaters = rng.sample(topology.ids, min(_HEATERS, len(places)))
    heat = {node: float(node in heaters) for node in places}
    for _ in range(_DIFFUSION_STEPS):
        heat = {n: fmean(heat[each] for each in (n, *topology.neighbors[n])) for n in places}
    return heat


def measure_average(
    blueprint: Blueprint,
    seed: int,
    *,
    method: GossipMethod | None = None,
    error: float = 1e-3,
    kind: Landscape = "linear",
) -> dict[str, Any]:
    """Counts every one-hop send, from the moment when one node is asked."""
    topology, rng = blueprint.topology, Random(f"gossip {seed}")
    if len(topology.parts()) > 1:
        raise InputError("this experiment needs a connected mesh")
    everywhere = landscape(topology, kind, rng)
    values = {node: everywhere[node] for node in blueprint.sources}
    mean, norm = fmean(values.values()), math.hypot(*values.values()) or 1.0
    # With so long an epoch, nothing is spread meanwhile.
    parameters = blueprint.parameters.model_copy(update={"epoch_s": 1e9})
    world = BareWorld(replace(blueprint, parameters=parameters), seed)
    world.journal({node: repr(value).encode() for node, value in values.items()})
    # So strict that gossip outlasts the measurement.
    question = Question(Field("1"), method, max(1e-12, error * 1e-3), LONGEST_PATIENCE_S)
    answer = world.nodes[rng.choice(topology.ids)].aggregation.ask(Average(1, question))
    if isinstance(answer, Refusal):
        raise InputError(answer.reason)

    def estimate(node: str) -> float:
        runs = world.nodes[node].aggregation.runs.active.values()
        columns = next((run.exchanges.estimate.columns for run in runs), ())
        return columns[0].mean if columns and columns[0] else values.get(node, 0.0)

    curve: dict[str, float] = {}
    step_s, plotted = world.hop_s, 0.0
    while (left := math.hypot(*(estimate(n) - mean for n in topology.ids)) / norm) >= error:
        if not any(node.aggregation.runs.active for node in world.nodes.values()):
            raise AnykError(f"gossip ended at an error of {left:.2g}; raise --error")
        if world.messages >= plotted:
            curve[str(world.messages)], plotted = left, max(1, world.messages * _CURVE_STEP)
        before = world.messages
        world.run_for(step_s)
        is_fine = world.messages - before < _RESOLUTION * world.messages
        step_s = step_s * 1.5 if is_fine else max(step_s / 2, world.hop_s)
    return {
        "method": answer.method,
        "field": kind,
        "nodes": len(topology.ids),
        "error": error,
        "transmissions": world.messages,
        "of_them_audits": world.total("sweep_messages"),
        "seconds": round(world.now, 2),
        "error_by_transmissions": curve | {str(world.messages): left},
    }
