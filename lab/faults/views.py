"""Looks at a mesh for one row of a scenario's report, by asking its nodes."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple, Protocol

from anyk.client.status import Watch
from anyk.collector.collect import collect_from
from anyk.collector.query.crawler import MeshCrawler
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.wire.requests import Description

# Faults and readings wait meanwhile, so no new try begins after this long.
_RETRY_FOR_S = 1.0


class View(NamedTuple):
    """How many nodes are up, what they say, and what a collector gets."""

    up: int
    answers: Mapping[str, Description]
    readings: Sequence[Reading]
    # Whether the mesh was seen to change between the answers and the collection.
    is_blurred: bool = False


class Viewer(Protocol):
    """A way to look at the nodes that run."""

    async def view(self, watch: Watch, running: Sequence[str]) -> View: ...


class AskingViewer:
    """Asks the nodes, and then collects. The mesh runs on meanwhile."""

    def __init__(self, mesh: Mesh, via: Sequence[str] | None, warn: Callable[[str], None]) -> None:
        """The collector attaches to the nodes `via`, or else to all that run."""
        self._mesh = mesh
        self._via = via
        self._warn = warn

    async def view(self, watch: Watch, running: Sequence[str]) -> View:
        answers = await watch.describe(running)
        return View(len(answers), answers, await self._collect(list(answers)))

    async def _collect(self, running: Sequence[str]) -> list[Reading]:
        via = self._via
        clients = [self._mesh.client(node) for node in running if not via or node in via]
        readings: list[Reading] = []
        with closing(MeshCrawler(clients, explores=bool(via))) as crawler:
            try:
                if clients:
                    await crawler.attach()
                    await collect_from(self._mesh, crawler, readings.extend, ask_all=not via)
            except AnykError as error:
                self._warn(f"The collector failed: {error}")
        return readings


class SteadyViewer(AskingViewer):
    """For daemons, whose time cannot be stopped. It looks again if they changed as it collected."""

    async def view(self, watch: Watch, running: Sequence[str]) -> View:
        clock = asyncio.get_running_loop().time
        deadline, after = clock() + _RETRY_FOR_S, await watch.describe(running)
        while True:
            before, readings = after, await self._collect(list(after))
            after = await watch.describe(list(before))
            has_changed = _state(before) != _state(after)
            if not has_changed or clock() > deadline:
                return View(len(after), after, readings, has_changed)


def _state(answers: Mapping[str, Description]) -> dict[str, object]:
    """All that a row depends on. The mark changes with a node's rows."""
    return {
        node: (each.mark, each.source, each.counters.get("payloads_sent"), each.linked)
        for node, each in answers.items()
    }
