"""A whole collection, from live nodes or from disks."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from anyk.collector.disks import Disks
from anyk.collector.gather import Gathering, OnProgress
from anyk.collector.holders import Holders
from anyk.collector.report import Report
from anyk.collector.survey import Survey
from anyk.common.config import MeshConfig, Peer
from anyk.common.keys import Identity
from anyk.common.packets import Reading

OnReadings = Callable[[list[Reading]], None]


async def collect_via(
    config: MeshConfig,
    attachments: Sequence[Peer],
    identity: Identity,
    on_readings: OnReadings,
    on_progress: OnProgress = lambda done, total: None,
    *,
    max_nodes: int | None = None,
    ask_all: bool = False,
) -> Report:
    with closing(Survey(attachments, identity)) as survey:
        await survey.attach()
        return await _collect(config, survey, on_readings, on_progress, max_nodes, ask_all)


async def collect_from_disks(
    config: MeshConfig,
    folders: Sequence[Path],
    on_readings: OnReadings,
    on_progress: OnProgress = lambda done, total: None,
    *,
    max_nodes: int | None = None,
) -> Report:
    """Reads every folder, since any one may hold a packet that never left its source."""
    with closing(Disks(folders, bytes.fromhex(config.mesh_key))) as disks:
        return await _collect(config, disks, on_readings, on_progress, max_nodes, ask_all=True)


async def _collect(
    config: MeshConfig,
    holders: Holders,
    on_readings: OnReadings,
    on_progress: OnProgress,
    max_nodes: int | None,
    ask_all: bool,
) -> Report:
    report = Report([node.id for node in config.nodes if node.source], config.mesh.any)
    mesh_key = bytes.fromhex(config.mesh_key)
    gathering = Gathering(
        holders, config.mesh, mesh_key, report, max_nodes=max_nodes, ask_all=ask_all
    )
    async for readings in gathering.readings(on_progress):
        on_readings(readings)
    return report
