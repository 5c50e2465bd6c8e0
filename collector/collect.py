"""A whole collection, from live nodes or from disks, straight out or into an archive."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path

from anyk.collector.archive.database import Archive
from anyk.collector.archive.sync import ArchiveSync
from anyk.collector.decode.quorum_collector import QuorumCollector
from anyk.collector.decode.report import Report
from anyk.collector.query.crawler import crawling
from anyk.collector.query.disks import Disks
from anyk.collector.query.holders import AtMost, Holders
from anyk.common import graphs
from anyk.common.codes.decoding import Method
from anyk.common.data.packets import OnReadings
from anyk.common.errors import InputError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress


@dataclass(frozen=True)
class Origin:
    """Where to collect from: live nodes, data folders, or by default whichever nodes answer."""

    via: Sequence[str] = ()
    disks: Sequence[Path] = ()
    max_nodes: int | None = None
    all_nodes: bool = False

    @property
    def asks_all(self) -> bool:
        """Any disk may hold a packet that never left its source."""
        return self.all_nodes or not self.via

    @asynccontextmanager
    async def holders(self, mesh: Mesh, doubts: list[str] | None = None) -> AsyncIterator[Holders]:
        """On leaving, it adds to `doubts` why readings may be lost without leaving a gap."""
        if self.via and self.disks:
            raise InputError("give --via or --from-disk, but not both")
        if self.disks:
            with closing(Disks(self.disks, mesh.key)) as disks:
                yield AtMost(disks, self.max_nodes)
                if doubts is not None:
                    doubts += disks.doubts()
        else:
            async with crawling(mesh, self.via, with_journals=True) as crawler:
                yield AtMost(crawler, self.max_nodes)


class _DoubtedReport(Report):
    """A Report that is incomplete while there is any doubt about the disks that were read."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        self.doubts: list[str] = []

    @property
    def is_complete(self) -> bool:
        return not self.doubts and super().is_complete


async def collect_once(
    mesh: Mesh,
    origin: Origin,
    on_readings: OnReadings,
    on_progress: OnProgress = ignore_progress,
    method: Method = "auto",
) -> Report:
    report, ask_all = _DoubtedReport(mesh), origin.asks_all
    async with origin.holders(mesh, report.doubts) as holders:
        await collect_from(
            mesh, holders, on_readings, on_progress, ask_all=ask_all, method=method, report=report
        )
    report.problems += report.doubts
    return report


async def collect_from(
    mesh: Mesh,
    holders: Holders,
    on_readings: OnReadings,
    on_progress: OnProgress = ignore_progress,
    *,
    ask_all: bool = False,
    method: Method = "auto",
    report: Report | None = None,
) -> Report:
    """A new `report` may be passed in, to be watched as it fills."""
    report = report or Report(mesh)
    collector = QuorumCollector(holders, mesh, report, ask_all=ask_all, method=method)
    async for readings in collector.readings(on_progress):
        on_readings(readings)
    _note_other_parts(mesh, report)
    return report


async def collect_into(
    archive: Archive, mesh: Mesh, origin: Origin, on_progress: OnProgress = ignore_progress
) -> Report:
    """Adds what is new to the archive, and reports on all that it holds."""
    report = _DoubtedReport(mesh)
    if origin.via or origin.disks:
        async with origin.holders(mesh, report.doubts) as holders:
            visit = ArchiveSync(archive, holders, mesh)
            await visit.run(on_progress, ask_all=True)
        report.problems += visit.problems + report.doubts
        for holder in visit.holders_read:
            report.note_holder(holder)
            report.note_source(holder)
    archive.describe_into(report)
    _note_other_parts(mesh, report)
    return report


def _note_other_parts(mesh: Mesh, report: Report) -> None:
    for part in graphs.parts({node: member.neighbors for node, member in mesh.members.items()}):
        storage_count = sum(mesh.members[node].storage for node in part)
        if storage_count >= mesh.config.mesh.any and report.nodes_read.keys().isdisjoint(part):
            report.out_of_reach += [node for node in part if mesh.members[node].source]
