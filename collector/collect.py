"""A whole collection, from live nodes or from disks, straight out or into an archive."""

from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path

from anyk.collector.archive.database import Archive
from anyk.collector.archive.description import describe
from anyk.collector.archive.queries import matching
from anyk.collector.archive.sync import ArchiveSync
from anyk.collector.decode.filtered import FilteredCollector
from anyk.collector.decode.report import Report
from anyk.collector.query.crawler import crawling
from anyk.collector.query.disks import Disks
from anyk.collector.query.filter import ALL_READINGS, Filter
from anyk.collector.query.holders import AtMost, Holders
from anyk.common import graphs
from anyk.common.codes.decoding import Method
from anyk.common.data.packets import OnReadings, Reading
from anyk.common.data.selection import Sources
from anyk.common.errors import InputError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.records import stored_rulings
from anyk.common.storage.store import ignore_damage
from anyk.common.words import some


@dataclass
class Visit:
    """What it took to read some nodes or disks."""

    # Why readings may be lost without leaving a gap.
    doubts: list[str] = field(default_factory=list)
    bytes_fetched: int = 0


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
    async def holders(
        self, mesh: Mesh, visit: Visit | None = None, sources: Sources | None = None
    ) -> AsyncIterator[Holders]:
        """On leaving, it fills in `visit`. With `sources`, nodes tell of those alone."""
        visit = visit or Visit()
        if self.via and self.disks:
            raise InputError("give --via or --from-disk, but not both")
        if self.disks:
            with closing(Disks(self.disks, mesh.key)) as disks:
                for store in disks.stores:
                    mesh.learn(stored_rulings(store.database, ignore_damage))
                yield AtMost(disks, self.max_nodes)
                visit.doubts = disks.doubts()
                visit.bytes_fetched = sum(each.holder.bytes_fetched for each in disks.stores)
        else:
            async with crawling(mesh, self.via, with_journals=True, sources=sources) as crawler:
                yield AtMost(crawler, self.max_nodes)
                visit.bytes_fetched = crawler.bytes_fetched


class Collecting:
    """One collection. `report` is final once its batches have ended."""

    def __init__(
        self, mesh: Mesh, origin: Origin, wanted: Filter = ALL_READINGS, method: Method = "auto"
    ) -> None:
        self.report = Report(mesh)
        self._mesh, self._origin, self._wanted, self._method = mesh, origin, wanted, method

    async def batches(
        self, on_progress: OnProgress = ignore_progress
    ) -> AsyncGenerator[list[Reading]]:
        mesh, origin, wanted, visit = self._mesh, self._origin, self._wanted, Visit()
        async with origin.holders(mesh, visit, wanted.selection(mesh).sources) as holders:
            collector = FilteredCollector(
                holders, mesh, wanted, ask_all=origin.asks_all, method=self._method
            )
            async with aclosing(collector.readings(on_progress)) as batches:
                async for readings in batches:
                    yield readings
        self.report = _closed(collector.report, mesh, wanted, visit)


async def collect_once(
    mesh: Mesh,
    origin: Origin,
    on_readings: OnReadings,
    on_progress: OnProgress = ignore_progress,
    method: Method = "auto",
    wanted: Filter = ALL_READINGS,
) -> Report:
    collecting = Collecting(mesh, origin, wanted, method)
    async with aclosing(collecting.batches(on_progress)) as batches:
        async for readings in batches:
            on_readings(readings)
    return collecting.report


async def collect_from(
    mesh: Mesh,
    holders: Holders,
    on_readings: OnReadings,
    *,
    ask_all: bool = False,
    wanted: Filter = ALL_READINGS,
    report: Report | None = None,
) -> Report:
    """A new `report` may be passed in, to be watched as it fills."""
    collector = FilteredCollector(holders, mesh, wanted, ask_all=ask_all)
    collector.report = report or collector.report
    async for readings in collector.readings():
        on_readings(readings)
    return _closed(collector.report, mesh, wanted, Visit())


async def collect_into(
    archive: Archive,
    mesh: Mesh,
    origin: Origin,
    on_progress: OnProgress = ignore_progress,
    wanted: Filter = ALL_READINGS,
) -> Report:
    """Adds all that is new to the archive, and reports on what it holds of the wanted readings.

    Under a filter, `read_archive` counts those.
    """
    report, visit = Report(mesh, wanted.selection(mesh)), Visit()
    if origin.via or origin.disks:
        async with origin.holders(mesh, visit) as holders:
            sync = ArchiveSync(archive, holders, mesh)
            await sync.run(on_progress, ask_all=True)
        report.problems += sync.problems
        for holder in sync.holders_read:
            report.note_holder(holder)
            report.note_source(holder)
    describe(archive, report, counts_all=not wanted)
    return _closed(report, mesh, wanted, visit)


def read_archive(archive: Archive, wanted: Filter, report: Report) -> Iterator[list[Reading]]:
    """Under a filter, the report then counts these readings alone."""
    given: Counter[str] = Counter()
    for readings in matching(archive, wanted):
        given.update(each.source for each in readings)
        yield readings
    if wanted:
        report.note_given(given)


def _closed(report: Report, mesh: Mesh, wanted: Filter, visit: Visit) -> Report:
    report.doubts, report.bytes_fetched = visit.doubts, visit.bytes_fetched
    report.problems += visit.doubts
    if strangers := [each for each in wanted.sources if not report.knows_source(each)]:
        report.problems.append(f"No source of this mesh is called {some(strangers)}.")
    _note_other_parts(mesh, report)
    return report


def _note_other_parts(mesh: Mesh, report: Report) -> None:
    for part in graphs.parts({node: member.neighbors for node, member in mesh.members.items()}):
        storage_count = sum(mesh.members[node].storage for node in part)
        if storage_count >= mesh.config.mesh.any and report.nodes_read.keys().isdisjoint(part):
            sources = (node for node in part if mesh.members[node].source)
            report.out_of_reach += filter(report.selection.has_source, sources)
