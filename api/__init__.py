"""Storage daemons that keep sensor data alive when most of the network dies.

The public API is what this module, `anyk.blocking`, `anyk.scheme` and `anyk.testing` name in
`__all__`. Everything else may change. docs/api.md describes it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from anyk._results import File, Repairs, Status
    from anyk.blocking import Simulation, simulate
    from anyk.collector.average import Average
    from anyk.collector.export.collection import Collection
    from anyk.common.data.packets import Reading
    from anyk.common.errors import AnykError, IncompleteError, InputError, SendError
    from anyk.deploy.layout.design import Design
    from anyk.embedded import Node
    from anyk.mesh import Mesh

__all__ = [
    "AnykError",
    "Average",
    "Collection",
    "Design",
    "File",
    "IncompleteError",
    "InputError",
    "Mesh",
    "Node",
    "Reading",
    "Repairs",
    "SendError",
    "Simulation",
    "Status",
    "simulate",
]
__version__ = "0.1.0"

_HOMES = {
    "anyk._results": ("File", "Repairs", "Status"),
    "anyk.blocking": ("Simulation", "simulate"),
    "anyk.collector.average": ("Average",),
    "anyk.collector.export.collection": ("Collection",),
    "anyk.common.errors": ("AnykError", "IncompleteError", "InputError", "SendError"),
    "anyk.common.data.packets": ("Reading",),
    "anyk.deploy.layout.design": ("Design",),
    "anyk.embedded": ("Node",),
    "anyk.mesh": ("Mesh",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """On first use, since every daemon imports this package and needs none of it."""
        if name in ("blocking", "scheme"):
            return import_module(f"anyk.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home), name)
        raise AttributeError(f"module 'anyk' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
