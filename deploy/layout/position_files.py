"""Reads node positions from tables, in planar coordinates or degrees."""

import math
import statistics

from anyk.common.errors import InputError
from anyk.common.tables.columns import Column, read_table
from anyk.common.tables.text import TextFile

Positions = dict[str, tuple[float, ...] | None]

LONGITUDES = ("lon", "lng", "long", "longitude")
LATITUDES = ("lat", "latitude")
HOST_HEADERS = ("host", "hostname", "address", "ip", "ipaddress")
ID_COLUMN = Column(
    "id", ("nodeid", "node", "moteid", "mote", "sensorid", "name", "mac", *HOST_HEADERS)
)
COORDINATE_COLUMNS = (
    Column("x", ("xm", "east", "easting", *LONGITUDES), is_number=True),
    Column("y", ("ym", "north", "northing", *LATITUDES), is_number=True),
    Column("z", ("zm", "alt", "altitude", "height"), is_number=True, is_required=False),
)
_SUMMARIES = {"total", "totals", "grand total", "sum", "average", "mean"}
_METRES_PER_DEGREE = 111_195
_LARGEST_COORDINATE = 1e10


def read_positions(file: TextFile) -> Positions:
    """Rows of id, x, y and perhaps z. Latitude and longitude, if so headed, become metres."""
    table = read_table(file, (ID_COLUMN, *COORDINATE_COLUMNS))
    has_heights = any("z" in row.numbers for row in table.rows)
    positions: Positions = {}
    for row in table.rows:
        node, at = row.texts["id"], row.numbers
        if row is table.rows[-1] and node.casefold() in _SUMMARIES:
            raise InputError(f"{row.place}: {node!r} looks like a sum; remove it, or move it up")
        if node in positions:
            raise InputError(f"{row.place}: node {node!r} is listed twice")
        if ("x" in at) != ("y" in at):
            raise InputError(f"{row.place}: node {node!r} has only one coordinate")
        if any(abs(value) > _LARGEST_COORDINATE for value in at.values()):
            raise InputError(f"{row.place}: a coordinate is beyond {_LARGEST_COORDINATE:g}")
        axes = "xyz" if has_heights else "xy"
        positions[node] = tuple(at.get(axis, 0.0) for axis in axes) if "x" in at else None
    is_in_degrees = table.headers.get("x") in LONGITUDES
    return in_metres(positions, file.name) if is_in_degrees else positions


def in_metres(degrees: Positions, file_name: str) -> Positions:
    """From longitude and latitude to metres east and north, true to scale near the middle."""
    located = {node: at for node, at in degrees.items() if at}
    for node, (longitude, latitude, *_) in located.items():
        if abs(latitude) > 90 or abs(longitude) > 360:
            raise InputError(f"{file_name}: node {node!r} is at no latitude and longitude on Earth")
    if not located:
        return degrees
    middle_x, middle_y = (statistics.median_low(at[i] for at in located.values()) for i in (0, 1))
    across = _METRES_PER_DEGREE * math.cos(math.radians(middle_y))
    return degrees | {
        node: (
            round(((x - middle_x + 180) % 360 - 180) * across, 3),
            round((y - middle_y) * _METRES_PER_DEGREE, 3),
            *height,
        )
        for node, (x, y, *height) in located.items()
    }
