"""Whether `mix` would spread a mesh's readings for less than `dec`."""

from anyk.deploy.layout.blueprint import Blueprint
from anyk.node.protocol.schemes.dec import holder_chance

# Below this, the saving is not worth the wait for a generation to reach the root.
_WORTHWHILE = 2.0


def mix_saving(blueprint: Blueprint) -> float | None:
    """How many times fewer transmissions, if all sources send alike. None unless that is many."""
    parameters = blueprint.parameters
    # Leaving out the nodes on the way only favours `dec`.
    holders = holder_chance(parameters) * parameters.storage_count
    saving = parameters.source_count * (holders - 1) / max(1, mix_transmissions(blueprint))
    return saving if saving >= _WORTHWHILE else None


def mix_transmissions(blueprint: Blueprint) -> int:
    """For one generation, along shortest paths from a source at the rim, which costs the most."""
    topology, parameters, sources = blueprint.topology, blueprint.parameters, set(blueprint.sources)
    part = topology.by_hops(topology.parts()[0][0])
    root = next((node for node in reversed(part) if node in sources), part[0])
    order, parents = [root], {root: root}
    for node in order:
        children = [other for other in topology.neighbors[node] if other not in parents]
        parents |= dict.fromkeys(children, node)
        order += children
    rows = {node: parameters.rows_per_node * (node not in blueprint.bare) for node in order}
    packets, total = {node: int(node in sources) for node in order}, 0
    for node in reversed(order[1:]):
        total += packets[node] + min(rows[node], parameters.source_count)
        rows[parents[node]] += rows[node]
        packets[parents[node]] += packets[node]
    return total
