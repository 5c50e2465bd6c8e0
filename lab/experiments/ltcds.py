"""Decoding, degrees and estimates under LTCDS (Aly, Kong and Soljanin 2008, §5)."""

import math
from collections import Counter
from collections.abc import Sequence
from random import Random
from statistics import fmean, median, quantiles
from typing import Any

from anyk.common.codes.degrees import Degrees, ideal_soliton
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.experiments.common import DECODERS, CentralEncoder, require, spread_world
from anyk.lab.sim.bare import BareWorld
from anyk.node.protocol.schemes.lt import nodes_for
from anyk.node.protocol.schemes.ltcds1 import LtcdsOptions
from anyk.node.protocol.schemes.ltcds2 import Ltcds2

RATIOS = (1.4, 1.7, 2.0, 2.5)
_DEGREES_SHOWN = 8


def measure_ltcds(
    blueprint: Blueprint,
    seed: int,
    *,
    trials: int = 200,
    ratios: Sequence[float] = RATIOS,
    decoders: Sequence[str] = tuple(DECODERS),
) -> dict[str, Any]:
    """`ratios` are values of η: the rows asked for, over k."""
    require(blueprint, "ltcds1", "ltcds2")
    parameters, nodes = blueprint.parameters, blueprint.topology.ids
    count, rng = parameters.source_count, Random(f"queries {seed}")
    world, examiner = spread_world(blueprint, seed)
    result: dict[str, Any] = {
        "scheme": parameters.scheme,
        "nodes": len(nodes),
        "sources": count,
        "trials": trials,
        "transmissions": world.transmissions,
    }
    for ratio in ratios:
        if (size := nodes_for(round(ratio * count), parameters)) <= len(nodes):
            queries = [rng.sample(nodes, size) for _ in range(trials)]
            for name in decoders:
                wins = sum(examiner.ask(query, DECODERS[name]) == (count, 0) for query in queries)
                result.setdefault(f"success_by_{name}", {})[f"{ratio:g}"] = wins / trials

    degrees = Counter(len(block.packets) for node in nodes for block in examiner.blocks_of(node))
    rows = len(nodes) * parameters.rows_per_node
    degrees[0] = rows - degrees.total()
    soliton = {
        name: parameters.options[name]
        for name in ("soliton", "c", "delta")
        if name in parameters.options
    }
    expected = accepted_degrees(LtcdsOptions.model_validate(soliton).degrees(count), _DEGREES_SHOWN)
    result["rows_by_degree"] = _labelled([degrees[each] for each in range(_DEGREES_SHOWN)], rows)
    result["rows_by_eq_13"] = _labelled([round(rows * each, 1) for each in expected], rows)
    return result | _estimates(world)


def central_success(*, seed: int, k: int, rows: int, trials: int) -> float:
    """How often that many codewords of a true LT code peel completely."""
    rng = Random(f"central {seed}")
    encoder, degrees = CentralEncoder(k, rng), ideal_soliton(k)
    codes = (encoder.code(degrees, rows) for _ in range(trials))
    return fmean(encoder.count_decoded(code, "peeling") == k for code in codes)


def accepted_degrees(drawn: Degrees, stop: int) -> list[float]:
    """Eq. 13: the chance of each degree below `stop`, when each of k comes in with chance d / k."""
    count = len(drawn.chances)
    return [
        math.comb(count, degree)
        * sum(
            chance * (aim / count) ** degree * (1 - aim / count) ** max(0, count - degree)
            for aim, chance in enumerate(drawn.chances, 1)
        )
        for degree in range(stop)
    ]


def _labelled(counts: Sequence[float], total: int) -> dict[str, float]:
    rest = round(total - sum(counts), 1)
    return {**{str(degree): count for degree, count in enumerate(counts)}, "more": rest}


def _estimates(world: BareWorld) -> dict[str, Any]:
    schemes = [node.scheme for node in world.nodes.values() if isinstance(node.scheme, Ltcds2)]
    found = [
        each.estimate for scheme in schemes for each in scheme.estimators.values() if each.estimate
    ]
    if len(found) < 2:
        return {}

    def summary(values: list[float]) -> dict[str, float]:
        low, *_, high = quantiles(values, n=10)
        return {"10%": round(low, 1), "median": round(median(values), 1), "90%": round(high, 1)}

    by_node = {
        "k": [each.source_count for each in found],
        "n": [each.node_count for each in found],
        "n_by_the_paper": [each.biased_node_count for each in found],
    }
    summaries = {f"estimate_of_{name}": summary(values) for name, values in by_node.items()}
    return {"nodes_with_estimates": len(found), **summaries, "estimates_by_node": by_node}
