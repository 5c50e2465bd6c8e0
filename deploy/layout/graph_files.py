"""Reads topologies from tables of measured links, and from NetJSON or node-link JSON."""

import json
from typing import Any

from anyk.common.errors import InputError
from anyk.common.tables.columns import Column, read_table
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.readings import Ids
from anyk.common.tables.text import TextFile, whole_text
from anyk.deploy.layout.position_files import LATITUDES, LONGITUDES, Positions, in_metres
from anyk.deploy.layout.topology import Topology, flattened

_LINK_COLUMNS = (
    Column("from", ("sender", "source", "src", "tx", "a", "node1")),
    Column("to", ("receiver", "target", "dst", "destination", "rx", "b", "node2")),
    Column("quality", ("probability", "prob", "p", "pdr", "prr", "weight"), True, False),
)


def read_links(file: TextFile, positions: Positions, min_quality: float | None) -> Topology:
    """Rows of sender, receiver and perhaps quality.

    With qualities, a link needs `min_quality` both ways, or else above zero both ways. Without
    any, each row is a link.
    """
    ids = Ids(positions)
    rows = read_table(file, _LINK_COLUMNS, ids.find).rows
    is_measured = any(row.numbers for row in rows)
    if min_quality is not None and not is_measured:
        raise InputError(f"{file.name} has no column of qualities; leave --min-quality out")
    heard: dict[tuple[str, str], float] = {}
    strangers: dict[str, None] = {}
    for row in rows:
        named = row.texts["from"], row.texts["to"]
        sender, receiver = map(ids.find, named)
        strangers.update({name: None for name in named if not ids.find(name)})
        if sender and receiver and (row.numbers or not is_measured):
            quality = row.numbers.get("quality", 1.0)
            heard[sender, receiver] = min(quality, heard.get((sender, receiver), quality))
    if strangers:
        file.notes.append(
            f"{file.name}: left out the links of nodes that the positions do not list: "
            + ", ".join(list(strangers)[:8])
        )
    if is_measured and (blank := [row.place for row in rows if not row.numbers]):
        others = f", and {len(blank) - 1:,} more like it" if blank[1:] else ""
        file.notes.append(f"{blank[0]}: left out a row without a quality{others}")
    good = {
        pair: None
        for pair, quality in heard.items()
        if (quality > 0 if min_quality is None else quality >= min_quality)
    }
    links = [pair for pair in good if not is_measured or pair[::-1] in good]
    if not any(one != other for one, other in links):
        remedy = "list each in both directions, or lower --min-quality"
        raise InputError(f"{file.name} has no link that is good both ways; {remedy}")
    return Topology.of(flattened(positions), links)


def read_graph(file: TextFile) -> Topology:
    try:
        graph = json.loads(whole_text(file))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file.name} is not valid JSON: {error}") from None
    graph = _fields(graph)
    if isinstance(collection := graph.get("collection"), list) and len(collection) == 1:
        graph = _fields(collection[0])
    nodes, links = graph.get("nodes"), graph.get("links", graph.get("edges"))
    if not isinstance(links, list) or not isinstance(nodes or [], list):
        raise InputError(f'{file.name} is no graph: it needs a list of "links" or "edges"')
    ends = [
        (_id(link.get("source", link.get("from"))), _id(link.get("target", link.get("to"))))
        for link in map(_fields, links)
    ]
    named = [name for pair in ends for name in pair if name]
    positions = _positions(file, nodes) if nodes else dict.fromkeys(named)
    for number, pair in enumerate(ends, 1):
        for name in pair:
            if name not in positions:
                cause = f"names {name!r}, which is not a node" if name else "lacks an end"
                raise InputError(f"{file.name}: link {number} {cause}")
    return Topology.of(flattened(positions), ends)


def _positions(file: TextFile, nodes: list[Any]) -> Positions:
    planar: Positions = {}
    degrees: Positions = {}
    for index, node in enumerate(nodes):
        fields = _fields(node)
        # D3's links name nodes by their place in the list.
        name = _id(fields.get("id", index) if isinstance(node, dict) else node)
        if not name or name in planar:
            cause = f"repeats the id {name!r}" if name else "has no usable id"
            raise InputError(f"{file.name}: node {index + 1} {cause}")
        fields = _fields(fields.get("properties")) | fields
        for key in ("location", "position", "pos"):
            place = fields.get(key)
            is_pair = isinstance(place, list)
            fields |= dict(zip("xy", place or (), strict=False)) if is_pair else _fields(place)
        where = f"{file.name}: node {name!r}"
        planar[name] = _point(where, fields, ("x",), ("y",))
        degrees[name] = _point(where, fields, LONGITUDES, LATITUDES)
    return in_metres(degrees, file.name) if any(degrees.values()) else planar


def _point(
    where: str, fields: dict[str, Any], *spellings: tuple[str, ...]
) -> tuple[float, ...] | None:
    given = [fields[key] for keys in spellings for key in keys if fields.get(key) not in (None, "")]
    values = [value for each in given if (value := parse_number(str(each))) is not None]
    if len(values) != len(given) or len(values) not in (0, 2) or max(map(abs, [0, *values])) > 1e10:
        raise InputError(f"{where} is at {given}, which is not a pair of coordinates")
    return tuple(values) or None


def _fields(value: object) -> dict[str, Any]:
    return {key.casefold(): each for key, each in value.items()} if isinstance(value, dict) else {}


def _id(value: object) -> str:
    if isinstance(value, dict):
        value = _fields(value).get("id")
    if isinstance(value, list):  # NetworkX names grid nodes by their coordinates
        return ",".join(map(str, value))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).strip()
