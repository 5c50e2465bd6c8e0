"""Reads node positions from tables or JSON, in planar coordinates or degrees."""

import re
from enum import Enum, auto
from typing import Any

from anyk.common.errors import InputError
from anyk.common.tables.cells import SUMMARIES
from anyk.common.tables.columns import Column, read_table
from anyk.common.tables.fields import json_value
from anyk.common.tables.splitting import plain_name
from anyk.common.tables.text import Block, TextFile, whole_text
from anyk.deploy.layout.coordinates import (
    LARGEST_COORDINATE,
    Positions,
    in_metres,
    is_latitude,
    is_longitude,
    look_like_degrees,
)
from anyk.deploy.layout.json_nodes import (
    coordinates_of,
    fields_of,
    flat_fields,
    number_of,
    parse_json,
    without_remarks,
)

HOST_HEADERS = ("host", "hostname", "address", "ip", "ipaddress")
ID_COLUMN = Column(
    "id", ("nodeid", "node", "moteid", "mote", "sensorid", "name", "mac", *HOST_HEADERS)
)
_COLUMNS = (
    ID_COLUMN,
    Column(
        "x", ("xm", "east", "easting", "lon", "lng", "long", "longitude"), True, True, is_longitude
    ),
    Column("y", ("ym", "north", "northing", "lat", "latitude"), True, True, is_latitude),
    Column("z", ("zm", "alt", "altitude", "height"), is_number=True, is_required=False),
)
# What a user may say of coordinates whose names do not tell.
COORDINATES = ("plane", "lat-lon", "lon-lat")
_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*[{\[\]]|\[\s*"?[\w.-]+"?\s*,)')


class _Named(Enum):
    """What a file's own names say its coordinates are."""

    DEGREES = auto()
    PLANE = auto()
    NOTHING = auto()


def read_positions(
    file: TextFile, radius: float | None = None, coordinates: str | None = None
) -> Positions:
    """Id, x, y and perhaps z. Latitude and longitude become metres.

    `radius` shows when unnamed coordinates are likely to be degrees, which `coordinates` settles.
    """
    text = whole_text(file)
    read = _from_json if _JSON_START.match(without_remarks(text)) else _from_table
    positions, named = read(file, text)
    if coordinates == "plane":
        return positions
    if coordinates == "lat-lon" and named is not _Named.DEGREES:
        positions = {node: at and (at[1], at[0], *at[2:]) for node, at in positions.items()}
    if coordinates or named is _Named.DEGREES:
        return in_metres(positions, file.name)
    if radius is not None and look_like_degrees(positions, radius):
        question = (
            f"{file.name}: are these coordinates degrees? As they stand, every node is within "
            f"{radius:g} of every other. If so, pass --coordinates lat-lon or lon-lat, in the "
            "file's order; if not, --coordinates plane"
        )
        if named is _Named.NOTHING:
            raise InputError(question)
        file.notes.append(f"{question}.")
    return positions


def _from_table(file: TextFile, text: str) -> tuple[Positions, _Named]:
    table = read_table(file, _COLUMNS, blocks=[Block(1, text.split("\n"))])
    has_heights = any("z" in row.numbers for row in table.rows)
    positions: Positions = {}
    for row in table.rows:
        node, at = row.texts["id"], row.numbers
        if row is table.rows[-1] and node.casefold() in SUMMARIES:
            raise InputError(f"{row.place}: {node!r} looks like a sum; remove it, or move it up")
        if node in positions:
            raise InputError(f"{row.place}: node {node!r} is listed twice")
        if ("x" in at) != ("y" in at):
            raise InputError(f"{row.place}: node {node!r} has only one coordinate")
        if any(abs(value) > LARGEST_COORDINATE for value in at.values()):
            raise InputError(f"{row.place}: a coordinate is beyond {LARGEST_COORDINATE:g}")
        axes = "xyz" if has_heights else "xy"
        positions[node] = tuple(at.get(axis, 0.0) for axis in axes) if "x" in at else None
    if not table.headers:
        return positions, _Named.NOTHING
    return positions, _Named.DEGREES if is_longitude(table.headers["x"]) else _Named.PLANE


def _from_json(file: TextFile, text: str) -> tuple[Positions, _Named]:
    lines = [json_value(line) for line in without_remarks(text).split("\n") if line.strip()]
    is_by_lines = len(lines) > 1 and None not in lines
    entries = _entries(lines if is_by_lines else parse_json(text, file.name))
    nodes = [_node(entry) for entry in entries]
    planar, degrees = coordinates_of(nodes, file.name)
    if not any(planar.values()) and not any(degrees.values()):
        raise InputError(f"{file.name} lists no nodes with x and y, or with lat and lon")
    # As in a table, x and y come first.
    positions = planar if any(planar.values()) else degrees
    heights = [_height(node, file.name) for node in nodes]
    if any(height is not None for height in heights):
        places = zip(positions.items(), heights, strict=True)
        positions = {node: at and (*at, height or 0.0) for (node, at), height in places}
    if not any(planar.values()):
        return positions, _Named.DEGREES
    has_names = any("x" in fields_of(entry) for entry in entries)
    return positions, _Named.PLANE if has_names else _Named.NOTHING


def _entries(value: object) -> list[Any]:
    """A list of nodes, perhaps under some key, or an object with a member for each."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else []
    fields = fields_of(value)
    lists = [each for each in value.values() if isinstance(each, list)]
    nested = [each for each in lists if each and isinstance(each[0], dict | list)]
    for key in ("nodes", "features", "positions"):
        if isinstance(fields.get(key), list | dict):
            return _entries(fields[key])
    if len(nested) == 1:
        return nested[0]
    return [
        {"id": name, **at} if isinstance(at, dict) else {"id": name, "pos": at}
        for name, at in value.items()
    ]


def _node(entry: object) -> object:
    if isinstance(entry, list):
        # A bare pair has no id, and is numbered like the nodes of a graph.
        return dict(zip(("id", *"xyz") if entry[2:] else "xy", entry, strict=False))
    fields = flat_fields(entry)
    for column in _COLUMNS:
        plain = {plain_name(key): value for key, value in fields.items()}
        names = (name for name in column.aliases if name in plain and not column.is_spelt(name))
        if column.name not in plain and (alias := next(names, None)):
            fields[column.name] = plain[alias]
    return fields or entry


def _height(node: object, file_name: str) -> float | None:
    given = fields_of(node).get("z")
    if given not in (None, "") and number_of(given) is None:
        raise InputError(f"{file_name}: the height {given!r} is not a number")
    return number_of(given)
