"""What random sets of storage nodes return of one generation, and what spreading it cost."""

from collections.abc import Sequence
from random import Random
from statistics import fmean
from typing import Any

from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.experiments.common import spread_world


def measure_survival(
    blueprint: Blueprint,
    seed: int,
    *,
    sizes: Sequence[int] = (),
    trials: int = 100,
    with_originals: bool = False,
) -> dict[str, Any]:
    """For sets of each of the `sizes`, or else of M nodes."""
    world, examiner = spread_world(blueprint, seed, with_originals=with_originals)
    nodes = [node for node in blueprint.topology.ids if node not in blueprint.bare]
    count, rng = len(blueprint.sources), Random(seed)
    found = [
        [examiner.ask(rng.sample(nodes, size))[0] for _ in range(trials)]
        for size in sizes or [blueprint.parameters.any]
    ]
    blocks = (block for node in nodes for block in examiner.blocks_of(node))
    rows = sum(
        len(block.payloads) / (block.slicing.count if block.slicing else 1) for block in blocks
    )
    return {
        "success_rates": [each.count(count) / trials for each in found],
        "shares_recovered": [fmean(each) / count for each in found],
        "storage": rows / count,
        "transmissions": world.transmissions,
    }
