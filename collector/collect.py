"""A whole collection, from live nodes or from disks."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from anyk.collector.disks import Disks
from anyk.collector.gather import Gathering, OnProgress
from anyk.collector.holders import Holders
from anyk.collector.report import Report
from anyk.collector.survey import Survey
from anyk.common.mesh import Mesh
from anyk.common.packets import Reading

OnReadings = Callable[[list[Reading]], None]


async def collect_via(
    mesh: Mesh,
    attachments: Sequence[str],
    on_readings: OnReadings,
    on_progress: OnProgress = lambda done, total: None,
    *,
    max_nodes: int | None = None,
    ask_all: bool = False,
) -> Report:
    with closing(Survey([mesh.client(node) for node in dict.fromkeys(attachments)])) as survey:
        await survey.attach()
        return await collect_from(mesh, survey, on_readings, on_progress, max_nodes, ask_all)


async def collect_from_disks(
    mesh: Mesh,
    folders: Sequence[Path],
    on_readings: OnReadings,
    on_progress: OnProgress = lambda done, total: None,
    *,
    max_nodes: int | None = None,
) -> Report:
    """Reads every folder, since any one may hold a packet that never left its source."""
    with closing(Disks(folders, bytes.fromhex(mesh.config.mesh_key))) as disks:
        return await collect_from(mesh, disks, on_readings, on_progress, max_nodes, ask_all=True)


async def collect_from(
    mesh: Mesh,
    holders: Holders,
    on_readings: OnReadings,
    on_progress: OnProgress = lambda done, total: None,
    max_nodes: int | None = None,
    ask_all: bool = False,
) -> Report:
    parameters, mesh_key = mesh.config.mesh, bytes.fromhex(mesh.config.mesh_key)
    report = Report(mesh.sources, parameters.any)
    gathering = Gathering(
        holders, parameters, mesh_key, report, max_nodes=max_nodes, ask_all=ask_all
    )
    async for readings in gathering.readings(on_progress):
        on_readings(readings)
    return report
