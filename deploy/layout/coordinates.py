"""Coordinates in a plane or in degrees, and the names that tell which."""

import math
import re
import statistics

from anyk.common.errors import InputError
from anyk.common.tables.splitting import plain_name

Positions = dict[str, tuple[float, ...] | None]

LARGEST_COORDINATE = 1e10
_METRES_PER_DEGREE = 111_195
_BEFORE = (
    r"(gps|gnss|geo|dwc|exif|decimal|dec|dd|deg|wgs84|site|station|node|sensor|device|location"
    r"|loc|position|pos|coordinates?|coords?|[xy])*"
)
# No word here is made of others, or a long name would take exponential time. "s" makes plurals.
_AFTER = r"(deg|degree|dd|dec|decimal|wgs84|gps|north|east|[nsewxy])*"
_LATITUDE = re.compile(
    rf"{_BEFORE}(lat|latitud|latitude|latitudine|breitengrad|[纬緯]度|широта){_AFTER}"
)
_LONGITUDE = re.compile(
    rf"{_BEFORE}(lon|lng|long|longitud|longitude|longitudine|längengrad|[经経經]度|долгота){_AFTER}"
)


def is_latitude(name: str) -> bool:
    return bool(_LATITUDE.fullmatch(_letters(name)))


def is_longitude(name: str) -> bool:
    return bool(_LONGITUDE.fullmatch(_letters(name)))


def _letters(name: str) -> str:
    return re.sub(r"\W", "", plain_name(name))


def look_like_degrees(positions: Positions, radius: float) -> bool:
    """A finely measured speck far from the origin, all of it within one radius."""
    points = [at[:2] for at in positions.values() if at]
    if len(set(points)) < 2:
        return False
    axes = [[at[i] for at in points] for i in (0, 1)]
    nearer, farther = sorted(max(map(abs, axis)) for axis in axes)
    span = math.hypot(*(max(axis) - min(axis) for axis in axes))
    offset = max(min(map(abs, axis)) for axis in axes)
    coarse = 1 if span < 0.1 else 2 if span < 1 else 3
    is_fine = any(round(value, coarse) != value for axis in axes for value in axis)
    return nearer <= 90 and farther <= 360 and is_fine and span < min(offset, radius) and radius > 1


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
