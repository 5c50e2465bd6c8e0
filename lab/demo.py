"""The parts of `anyk demo`: made-up readings, a disaster, and a map of what it left."""

import math
import random
from collections.abc import Collection
from datetime import UTC, datetime, timedelta

from anyk.deploy.layout.topology import Topology

_SAMPLE_GAP = timedelta(minutes=1)


def generate_readings(node: str, count: int, rng: random.Random) -> list[bytes]:
    """A day-and-night temperature and humidity, with noise, up to the present."""
    start = datetime.now(UTC).replace(second=0, microsecond=0) - count * _SAMPLE_GAP
    mean_c = rng.uniform(14, 22)
    lines = []
    for index in range(count):
        moment = start + index * _SAMPLE_GAP
        daylight = -math.cos((moment.hour * 60 + moment.minute) / 1440 * math.tau)
        celsius = mean_c + 5 * daylight + rng.gauss(0, 0.1)
        humidity = 55 - 12 * daylight + rng.gauss(0, 0.5)
        lines.append(f"{moment:%Y-%m-%dT%H:%MZ} {node} {celsius:.2f} {humidity:.1f}".encode())
    return lines


def spared_patch(topology: Topology, size: int, rng: random.Random) -> list[str]:
    """A connected group of nodes, as a fire might leave."""
    patch = [rng.choice(topology.parts()[0])]
    while len(patch) < size:
        rim = [other for node in patch for other in topology.neighbors[node] if other not in patch]
        patch.append(rng.choice(rim))
    return patch


def draw_grid(topology: Topology, alive: Collection[str]) -> list[str]:
    """A grid mesh as text: live nodes by id, with their links, and dead ones as crosses."""
    at = {(round(xy[0]), round(xy[1])): node for node, xy in topology.positions.items() if xy}
    columns, rows = (sorted(set(axis)) for axis in zip(*at, strict=True))

    def is_linked(*places: tuple[int, int]) -> bool:
        return all(at.get(place) in alive for place in places)

    lines = []
    for y in rows:
        nodes = links = ""
        for x in columns:
            nodes += f"[{at[x, y]:>2}]" if at[x, y] in alive else "  x "
            nodes += "--" if is_linked((x, y), (x + 1, y)) else "  "
            links += "  |   " if is_linked((x, y), (x, y + 1)) else "      "
        lines += [nodes.rstrip(), links.rstrip()]
    return lines[:-1]
