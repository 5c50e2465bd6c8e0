"""The constant-degree fountain against its lemma and a central encoder (Dimakis 2005, ch. 3)."""

from collections.abc import Sequence
from random import Random
from statistics import fmean
from typing import Any

from anyk.common.codes.degrees import constant_degree
from anyk.common.errors import InputError
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.experiments.common import DECODERS, CentralEncoder, require, spread_world
from anyk.node.protocol.schemes.fountain import FountainOptions
from anyk.node.protocol.schemes.lt import nodes_for


def measure_fountain(
    blueprint: Blueprint, seed: int, *, trials: int = 50, decoders: Sequence[str] = tuple(DECODERS)
) -> dict[str, Any]:
    require(blueprint, "fountain")
    parameters, nodes = blueprint.parameters, blueprint.topology.ids
    count, rng = parameters.source_count, Random(f"queries {seed}")
    epsilon = FountainOptions.model_validate(parameters.options).epsilon
    size = nodes_for(int((1 + epsilon / 2) * count) + 1, parameters)
    if size > len(nodes):
        raise InputError(f"a query needs {size} nodes, and there are {len(nodes)}")
    world, examiner = spread_world(blueprint, seed)
    queries = [rng.sample(nodes, size) for _ in range(trials)]
    encoder, degrees = CentralEncoder(count, rng), constant_degree(epsilon)
    codes = [encoder.code(degrees, size * parameters.rows_per_node) for _ in range(trials)]
    methods = {name: DECODERS[name] for name in decoders}
    return {
        "nodes": len(nodes),
        "sources": count,
        "query_size": size,
        "trials": trials,
        "share_recovered": {
            name: round(fmean(examiner.ask(query, method)[0] for query in queries) / count, 4)
            for name, method in methods.items()
        },
        "share_from_central_code": {
            name: round(fmean(encoder.count_decoded(code, method) for code in codes) / count, 4)
            for name, method in methods.items()
        },
        "share_by_the_lemma": round(1 - epsilon / 4 / (1 + epsilon), 4),
        "requests_per_node": round(world.total("pulls_made") / len(nodes), 3),
        "walk_steps_per_request": round(
            world.total("pull_steps_walked") / max(1, world.total("pulls_trapped")), 2
        ),
        "transmissions": world.transmissions,
    }
