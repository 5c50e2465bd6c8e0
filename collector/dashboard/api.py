"""The JSON API's handlers. Each takes the request's fields and returns what to answer."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal

from pydantic import Field

from anyk.collector.daemon.follow import Follower
from anyk.collector.dashboard.chart.charts import Charts, Request
from anyk.collector.dashboard.gossip import WatchedAverage
from anyk.collector.dashboard.recovery import Recovery
from anyk.collector.dashboard.recovery_check import RecoveryCheck
from anyk.collector.dashboard.series import latest_readings, numeric_series
from anyk.collector.dashboard.settings import Settings
from anyk.collector.dashboard.status_poller import StatusPoller
from anyk.common import limits
from anyk.common.config.schema import Id, validate
from anyk.common.config.settings import Model
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh

Json = dict[str, Any]
Handler = Callable[[Json], Awaitable[object]]


class ForbiddenError(AnykError):
    """A request that the dashboard's settings do not allow. It is answered with 403."""


class _Series(Model):
    field: str = Field(min_length=1, max_length=limits.TOPIC_BYTES)


class _Question(_Series):
    via: Id | None = None
    topic: str | None = None


class _Fault(Model):
    do: Literal["kill", "destroy", "restart"]
    nodes: list[Id] = Field(min_length=1)


class Api:
    """The routes under /api, and the state that they share."""

    def __init__(self, mesh: Mesh, via: Sequence[str], follower: Follower, settings: Settings):
        self.poller = StatusPoller(mesh, via)
        self.routes: dict[tuple[str, str], Handler] = {
            ("GET", "mesh"): self._mesh_state,
            ("GET", "recovery"): self._recovery_state,
            ("GET", "readings"): self._readings,
            ("GET", "series"): self._series,
            ("GET", "chart"): self._chart,
            ("GET", "latest"): self._latest,
            ("GET", "average"): self._average_state,
            ("POST", "average"): self._start_average,
            ("POST", "drill"): self._start_drill,
            ("POST", "faults"): self._inject,
        }
        self._mesh = mesh
        self._via = via
        self._follower = follower
        self._settings = settings
        self._recovery = Recovery(mesh, follower.archive)
        self._charts = Charts(follower.archive, has_versions=mesh.config.mesh.has_versions)
        self._drill: RecoveryCheck | None = None
        self._average: WatchedAverage | None = None
        self._injecting = asyncio.Lock()

    async def close(self) -> None:
        await _cancel(self._drill)
        await _cancel(self._average)
        await self._charts.close()

    async def _mesh_state(self, _: Json) -> Json:
        await self.poller.freshen()
        state = self.poller.as_json()
        for node in state["nodes"]:
            node["allows_faults"] = self._settings.may_break(node["id"])
        return {
            "guarantee": self._settings.guarantee(self._mesh.config.mesh),
            "archived": self._recovery.readings_by_source().total(),
            "problems": self._follower.problems(),
            **state,
        }

    async def _recovery_state(self, _: Json) -> Json:
        return self._recovery.as_json(self._drill)

    async def _readings(self, _: Json) -> Json:
        return latest_readings(self._follower.archive)

    async def _series(self, fields: Json) -> Json:
        field, sources = validate(_Series, fields).field, list(self._recovery.readings_by_source())
        return {"field": field, "series": numeric_series(self._follower.archive, sources, field)}

    async def _chart(self, fields: Json) -> Json:
        return await self._charts.chart(validate(Request, fields))

    async def _latest(self, _: Json) -> Json:
        return await self._charts.latest()

    async def _average_state(self, _: Json) -> Json | None:
        return self._average.as_json() if self._average else None

    async def _start_average(self, fields: Json) -> Json:
        question = validate(_Question, fields)
        await self.poller.freshen()
        if question.via and self._via and question.via not in self._via:
            raise InputError(f"this collector dials only nodes {', '.join(self._via)}")
        usable = (node for node in self._via or self._mesh.members if node in self.poller.answers)
        if (via := question.via or next(usable, None)) is None:
            raise AnykError("no node is in reach")
        average = WatchedAverage(self._mesh, via, question.field, question.topic)
        earlier, self._average = self._average, average
        await _cancel(earlier)
        return self._average.as_json()

    async def _start_drill(self, fields: Json) -> Json:
        if fields:
            raise InputError("a drill takes no fields")
        earlier, self._drill = (
            self._drill,
            RecoveryCheck(self._mesh, self._via, self._follower.archive),
        )
        await _cancel(earlier)
        return self._drill.as_json()

    async def _inject(self, fields: Json) -> Json:
        fault, power = validate(_Fault, fields), self._settings.power
        self._mesh.refresh()
        nodes = self._mesh.named(fault.nodes)
        if spared := [node for node in nodes if not self._settings.may_break(node)]:
            raise ForbiddenError(f"node {spared[0]} does not allow faults from this page")
        async with self._injecting:
            await (power.destroy if fault.do == "destroy" else power.kill)(nodes)
            if fault.do == "restart":
                await power.start(nodes)
        return {"do": fault.do, "nodes": nodes}


async def _cancel(work: RecoveryCheck | WatchedAverage | None) -> None:
    if work and work.task.cancel():
        await asyncio.wait([work.task])
