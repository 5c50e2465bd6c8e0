"""Storage daemons that keep sensor data alive when most of the network dies."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from anyk.common.errors import AnykError
    from anyk.mesh import Mesh

__all__ = ["AnykError", "Mesh"]
__version__ = "0.1.0"

_HOMES = {"AnykError": "anyk.common.errors", "Mesh": "anyk.mesh"}


def __getattr__(name: str) -> object:
    """On first use, since every daemon imports this package and needs none of it."""
    if name not in _HOMES:
        raise AttributeError(f"module 'anyk' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
