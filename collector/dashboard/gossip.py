"""Runs a gossip average for the dashboard."""

import asyncio
from dataclasses import asdict
from typing import Any

from anyk.collector.average import Average, ask_average, make_question
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh


class WatchedAverage:
    """One averaging query, with the history of its estimate at the node that was asked."""

    def __init__(self, mesh: Mesh, via: str, field: str, topic: str | None) -> None:
        self._question = make_question(mesh, field, topic=topic)
        self._mesh = mesh
        self._via = mesh.member(via).id
        self._field = field
        self._began_at = asyncio.get_running_loop().time()
        self._estimates: list[tuple[float, float]] = []
        self._result: Average | None = None
        self._problem: str | None = None
        self.task = asyncio.create_task(self._run())

    def as_json(self) -> dict[str, Any]:
        return {
            "state": "failed" if self._problem else "done" if self._result else "running",
            "via": self._via,
            "field": self._field,
            "estimates": self._estimates,
            "result": self._result and asdict(self._result),
            "problem": self._problem,
        }

    async def _run(self) -> None:
        try:
            self._result = await ask_average(self._mesh, self._via, self._question, self._note)
        except AnykError as error:
            self._problem = str(error)

    def _note(self, so_far: Average) -> None:
        if so_far.mean is not None:
            elapsed_s = asyncio.get_running_loop().time() - self._began_at
            self._estimates.append((round(elapsed_s, 2), so_far.mean))
