"""The papers' experiment: spread one generation, then ask sets of nodes for it."""

import math
from functools import lru_cache
from random import Random
from typing import Any

from anyk.client.upload import send_all
from anyk.common.codes.decoding import Method
from anyk.common.config.settings import Tuning
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.errors import InputError
from anyk.common.impairments import LinkModel
from anyk.common.storage.pages import read_rows
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.queries import Examiner, Query, chooser
from anyk.lab.sim.world import GOOD_LINKS, World

# On links that lose nothing, hellos would only cost time: they are most of a large mesh's frames.
_WITHOUT_HELLOS = Tuning(hello_s=1e6, dead_after_s=3e6)
_LINKING_S = 120.0
_PATIENCE_S = 36_000.0
_QUIET_S = 1.0
_REMEMBERED_QUERIES = 4096


def measure_store(
    blueprint: Blueprint,
    seed: int,
    *,
    query: Query = "random",
    query_size: int | None = None,
    trials: int = 1000,
    reading_bytes: int = 64,
    links: LinkModel = GOOD_LINKS,
    method: Method = "auto",
    with_originals: bool = False,
) -> dict[str, Any]:
    """Sources and queries are those of the mesh's largest connected part."""
    parameters, topology = blueprint.parameters, blueprint.topology
    connected, size = set(topology.parts()[0]), query_size or parameters.any
    nodes = [node for node in topology.parts()[0] if node not in blueprint.bare]
    if size > len(nodes):
        raise InputError(f"a query cannot have {size} nodes of the {len(nodes)} that store")
    if reading_bytes > parameters.reading_bytes:
        raise InputError(f"a reading has at most {parameters.reading_bytes:,} bytes")
    rng = Random(f"store {seed}")
    readings = {
        node: rng.randbytes(reading_bytes) for node in blueprint.sources if node in connected
    }
    world = linked_world(blueprint, seed, links)
    costs = spread(world, readings)

    def rows_of(node: str) -> list[tuple[int, Block]]:
        return read_rows(world.machines[node].disk)

    examiner = Examiner(
        rows_of, readings, world.authority, world.verify, with_originals=with_originals
    )
    choose = chooser(topology, nodes, query, size, rng)
    # The nodes nearest to a point are often the same ones.
    ask = lru_cache(_REMEMBERED_QUERIES)(examiner.ask)
    answers = [ask(tuple(sorted(choose())), method) for _ in range(trials)]
    return {
        "scheme": parameters.scheme,
        "nodes": len(connected),
        "storage_nodes": len(nodes),
        "sources": len(readings),
        "any": parameters.any,
        "query": query,
        "query_size": size,
        "trials": trials,
        "success_rate": sum(right == len(readings) for right, _ in answers) / trials,
        "share_recovered": sum(right for right, _ in answers) / trials / max(1, len(readings)),
        "wrong_readings": sum(wrong for _, wrong in answers),
        **costs,
        "transmissions_per_node": round(costs["transmissions"] / len(connected), 2),
    }


def linked_world(blueprint: Blueprint, seed: int, links: LinkModel = GOOD_LINKS) -> World:
    """Without compaction, whose copies at the sources are no part of any code."""
    is_sure = not links.loss and links.bytes_per_s == math.inf
    world = World(
        blueprint.compacting_after(None), seed, links, _WITHOUT_HELLOS if is_sure else None
    )
    world.await_links(_LINKING_S)
    world.run_for(1)
    return world


def spread(world: World, readings: dict[str, bytes]) -> dict[str, float]:
    """Gives each of these sources its reading, and returns what it cost to spread them."""
    counters = "payloads_sent", "bytes_sent", "messages_received"
    before = [world.total(name) for name in counters]
    mesh = SimulatedMesh(world)
    batches = {source: Samples([data]) for source, data in readings.items()}
    mesh.run(send_all(mesh, batches, wait=True, token=1, patience_s=_PATIENCE_S))
    # Some schemes keep sending for a while after the sources report their readings spread.
    sent = None
    while sent != (sent := world.total("payloads_sent")):
        world.run_for(_QUIET_S)
    spent = [world.total(name) - was for name, was in zip(counters, before, strict=True)]
    return {
        **dict(zip(("transmissions", "bytes_sent", "messages"), spent, strict=True)),
        "bytes_stored": sum(machine.disk.used_bytes for machine in world.machines.values()),
    }
