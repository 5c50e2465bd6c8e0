"""Reads topologies from tables of measured links, and from NetJSON or node-link JSON."""

import math
import statistics
from collections import defaultdict

from anyk.common.errors import InputError
from anyk.common.tables.columns import Column, read_table
from anyk.common.tables.readings import Ids
from anyk.common.tables.text import TextFile, whole_text
from anyk.deploy.layout.coordinates import Positions
from anyk.deploy.layout.json_nodes import fields_of, id_of, parse_json, positions_of
from anyk.deploy.layout.topology import Topology, flattened

_LINK_COLUMNS = (
    Column("from", ("sender", "source", "src", "tx", "a", "node1")),
    Column("to", ("receiver", "target", "dst", "destination", "rx", "b", "node2")),
    Column("quality", ("probability", "prob", "p", "pdr", "prr", "weight"), True, False),
)


def read_links(file: TextFile, positions: Positions, min_quality: float | None) -> Topology:
    """Rows of sender, receiver and perhaps quality.

    With qualities, a link needs `min_quality` both ways, or else above zero both ways. Without
    any, each row is a link. One that was measured several times counts by its mean.
    """
    ids = Ids(positions)
    rows = read_table(file, _LINK_COLUMNS, ids.find).rows
    is_measured = any(row.numbers for row in rows)
    if min_quality is not None and not is_measured:
        raise InputError(f"{file.name} has no column of qualities; leave --min-quality out")
    heard: dict[tuple[str, str], list[float]] = defaultdict(list)
    strangers: dict[str, None] = {}
    for row in rows:
        named = row.texts["from"], row.texts["to"]
        sender, receiver = map(ids.find, named)
        strangers.update({name: None for name in named if not ids.find(name)})
        if sender and receiver and (row.numbers or not is_measured):
            heard[sender, receiver].append(row.numbers.get("quality", 1.0))
    if strangers:
        file.notes.append(
            f"{file.name}: left out the links of nodes that the positions do not list: "
            + ", ".join(list(strangers)[:8])
        )
    if is_measured and (blank := [row.place for row in rows if not row.numbers]):
        others = f", and {len(blank) - 1:,} more like it" if blank[1:] else ""
        file.notes.append(f"{blank[0]}: left out a row without a quality{others}")
    good = {pair: None for pair, samples in heard.items() if _is_good(samples, min_quality)}
    links = [pair for pair in good if not is_measured or pair[::-1] in good]
    if not any(one != other for one, other in links):
        remedy = "list each in both directions, or lower --min-quality"
        raise InputError(f"{file.name} has no link that is good both ways; {remedy}")
    return Topology.of(flattened(positions), links)


def _is_good(samples: list[float], min_quality: float | None) -> bool:
    mean = statistics.mean(samples)
    if min_quality is None:
        return mean > 0
    # Rounding must not put the mean of 0.1 and 0.7 below 0.4.
    return mean >= min_quality or math.isclose(mean, min_quality, rel_tol=1e-12)


def read_graph(file: TextFile) -> Topology:
    graph = fields_of(parse_json(whole_text(file), file.name))
    if isinstance(collection := graph.get("collection"), list) and len(collection) == 1:
        graph = fields_of(collection[0])
    nodes, links = graph.get("nodes"), graph.get("links", graph.get("edges"))
    if not isinstance(links, list) or not isinstance(nodes or [], list):
        raise InputError(f'{file.name} is no graph: it needs a list of "links" or "edges"')
    ends = [
        (id_of(link.get("source", link.get("from"))), id_of(link.get("target", link.get("to"))))
        for link in map(fields_of, links)
    ]
    named = [name for pair in ends for name in pair if name]
    positions = positions_of(nodes, file.name) if nodes else dict.fromkeys(named)
    for number, pair in enumerate(ends, 1):
        for name in pair:
            if name not in positions:
                cause = f"names {name!r}, which is not a node" if name else "lacks an end"
                raise InputError(f"{file.name}: link {number} {cause}")
    return Topology.of(flattened(positions), ends)
