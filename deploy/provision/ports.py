"""Loopback ports for a mesh that runs on one machine."""

import random
from collections.abc import Collection
from itertools import islice

from anyk.common.config.schema import LOOPBACK
from anyk.common.errors import AnykError
from anyk.common.net.lookup import is_free

# Below the ports that Linux hands to outgoing connections, which a mesh makes by the thousand.
_PORTS = range(10_000, 32_768)


def free_addresses(count: int, avoid: Collection[str] = ()) -> list[str]:
    """Starts at a random port, so that meshes made one after another seldom overlap."""
    start = random.randrange(len(_PORTS))
    addresses = (f"{LOOPBACK}:{port}" for port in [*_PORTS[start:], *_PORTS[:start]])
    found = list(islice((each for each in addresses if each not in avoid and is_free(each)), count))
    if len(found) < count:
        raise AnykError(f"this machine has only {len(found)} free ports for {count} nodes")
    return found
