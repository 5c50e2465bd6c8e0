"""Nodes and their positions in JSON: those of a graph, a plain list, or GeoJSON's features."""

import json
from collections.abc import Callable
from typing import Any

from anyk.common.errors import InputError
from anyk.common.tables.cells import is_remark
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.splitting import plain_name
from anyk.deploy.layout.coordinates import (
    LARGEST_COORDINATE,
    Positions,
    in_metres,
    is_latitude,
    is_longitude,
)

_PLACES = ("location", "position", "pos", "gps", "geo", "coords", "coordinates")


def parse_json(text: str, file_name: str) -> object:
    try:
        return json.loads(without_remarks(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file_name} is not valid JSON: {error}") from None


def without_remarks(text: str) -> str:
    """Their lines are left blank, so that errors name the right ones."""
    return "\n".join("" if is_remark(line) else line for line in text.split("\n"))


def positions_of(nodes: list[Any], file_name: str) -> Positions:
    """In metres if any node has a latitude and longitude."""
    planar, degrees = coordinates_of(nodes, file_name)
    return in_metres(degrees, file_name) if any(degrees.values()) else planar


def coordinates_of(nodes: list[Any], file_name: str) -> tuple[Positions, Positions]:
    """Each node's x and y, and its longitude and latitude."""
    planar: Positions = {}
    degrees: Positions = {}
    for index, node in enumerate(nodes):
        # D3's links name nodes by their place in the list.
        name = id_of(fields_of(node).get("id", index) if isinstance(node, dict) else node)
        if not name or name in planar:
            cause = f"repeats the id {name!r}" if name else "has no usable id"
            raise InputError(f"{file_name}: node {index + 1} {cause}")
        fields, where = flat_fields(node), f"{file_name}: node {name!r}"
        planar[name] = _point(where, fields, _is_called("x"), _is_called("y"))
        degrees[name] = _point(where, fields, is_longitude, is_latitude)
    return planar, degrees


def flat_fields(node: object) -> dict[str, Any]:
    """With the fields of its properties and its place lifted to the top."""
    fields = fields_of(fields_of(node).get("properties")) | fields_of(node)
    for place in (fields.get(key) for key in ("geometry", *_PLACES)):
        point = fields_of(place).get("coordinates")
        if isinstance(point, list) and fields_of(place).get("type") == "Point":
            # GeoJSON has the longitude first.
            fields |= dict(zip(("lon", "lat"), point, strict=False))
        elif isinstance(place, list):
            fields |= dict(zip("xyz", place, strict=False))
        else:
            fields |= fields_of(place)
    return fields


def number_of(value: object) -> float | None:
    number = parse_number(str(value))
    return number if number is not None and abs(number) <= LARGEST_COORDINATE else None


def fields_of(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {}
    return {key.strip().casefold(): each for key, each in value.items()}


def id_of(value: object) -> str:
    if isinstance(value, dict):
        value = fields_of(value).get("id")
    if isinstance(value, list):  # NetworkX names grid nodes by their coordinates
        return ",".join(map(str, value))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).strip()


def _is_called(name: str) -> Callable[[str], bool]:
    return lambda key: plain_name(key) == name


def _point(
    where: str, fields: dict[str, Any], *axes: Callable[[str], bool]
) -> tuple[float, ...] | None:
    present = {key: value for key, value in fields.items() if value not in (None, "")}
    # The plainest name of each axis.
    keys = [min(filter(is_axis, present), key=len, default="") for is_axis in axes]
    given = [present[key] for key in keys if key]
    values = [value for each in given if (value := number_of(each)) is not None]
    if len(values) != len(given) or len(values) == 1:
        raise InputError(f"{where} is at {given}, which is not a pair of coordinates")
    return tuple(values) or None
