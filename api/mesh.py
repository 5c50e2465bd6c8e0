"""The asynchronous Python API of a mesh."""

import logging
import os
import time
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, Self, Unpack

from anyk._query import Query, parse_query
from anyk._readings import Data, as_bytes, as_samples, as_text
from anyk.client import compaction, losses, reconfiguration
from anyk.client.files import Coding, Opener, get_file, put_files, weakness_of
from anyk.client.folders import contents_of, get_folder
from anyk.client.mesh_folder import MeshFolder
from anyk.client.status import survey_margin
from anyk.client.update import update_readings
from anyk.client.upload import send_all
from anyk.collector.archive.database import Archive
from anyk.collector.average import Average, ask_average, make_question
from anyk.collector.collect import Collecting, Origin, collect_into, read_archive
from anyk.collector.decode.report import Report, loss_as_json
from anyk.collector.files.margins import any_now
from anyk.collector.files.retrieval import NoSuchFileError
from anyk.common.atomic_write import replacing
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError, IncompleteError
from anyk.common.net import mesh as common
from anyk.common.wire.averages import GossipMethod, Separator
from anyk.common.words import some
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.deploy.provision.folder import provision
from anyk.deploy.reconfiguration import record_parameters
from anyk.deploy.targets.local import refuse_own
from anyk.deploy.targets.supervisor import Supervisor, bring_up, supervisor_of


@dataclass(frozen=True)
class Collection:
    """The result of `Mesh.collect`: the recovered readings, and whether any are missing."""

    readings: list[Reading]
    # False where `anyk collect` would exit with 3.
    is_complete: bool
    # What `anyk collect --report` writes.
    report: dict[str, Any] = field(repr=False)
    # The sources that were not heard, each with the `time_us` of its last known reading, if any.
    unreached_sources: dict[str, int | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Status:
    """The result of `Mesh.status`: live nodes, pending readings and the margin of safety."""

    # The nodes that answer.
    up: list[str]
    # Their readings that are not yet spread.
    pending: int
    # How many more nodes the spread readings can lose. None if the scheme promises no number.
    can_lose: int | None
    # Which readings set that number, and what would raise it.
    least_margin: str = field(default="", compare=False)
    # How many of the nodes in reach return them all: fewer than M once the mesh has healed.
    any_now: int | None = field(default=None, compare=False)


_log = logging.getLogger("anyk")


class Mesh:
    """The mesh in a folder. `async with` starts its nodes, and stops those that it started."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        mesh = MeshFolder(Path(folder))
        self._attach(mesh, supervisor_of(mesh), None, time.time)

    @classmethod
    def create(
        cls, folder: str | os.PathLike[str], design: Design, *, allow_faults: bool = False
    ) -> Self:
        """As `anyk init`: makes the keys and configs in a new or empty folder."""
        return cls(provision(Path(folder), blueprint_of(design), allow_faults=allow_faults).path)

    def _attach(
        self,
        mesh: common.Mesh,
        supervisor: Supervisor,
        rng: Random | None,
        clock: Callable[[], float],
    ) -> None:
        self._as_read, self._supervisor, self._rng, self._clock = mesh, supervisor, rng, clock
        # For each open `with` block: the process that began it, and the nodes that it started.
        self._started: list[tuple[int, list[str]]] = []

    @property
    def _mesh(self) -> common.Mesh:
        self._as_read.refresh()
        return self._as_read

    async def __aenter__(self) -> Self:
        self._started.append((os.getpid(), await self._bring_up(self.nodes)))
        return self

    async def __aexit__(self, *_: object) -> None:
        # The members as last read, since mesh.toml may have gone bad meanwhile.
        (pid, started), members = self._started.pop(), self._as_read.members
        # A forked child that leaves the block leaves the nodes to its parent.
        if pid == os.getpid():
            await self._supervisor.stop([node for node in started if node in members])

    @property
    def nodes(self) -> list[str]:
        return list(self._mesh.members)

    @property
    def sources(self) -> list[str]:
        return self._mesh.sources

    async def up(self, *nodes: str) -> None:
        """Starts these nodes, or all, and returns once they are linked."""
        await self._bring_up(self._mesh.named(nodes))

    async def _bring_up(self, nodes: list[str]) -> list[str]:
        mesh = self._mesh
        assert isinstance(mesh, MeshFolder)
        return await bring_up(mesh, nodes)

    async def down(self, *nodes: str) -> None:
        """Stops these nodes, or all. Their data stays."""
        mesh = self._mesh
        stopping = mesh.named(nodes)
        if nodes and isinstance(mesh, MeshFolder):
            refuse_own(mesh, stopping)
        await self._supervisor.stop(stopping)

    async def destroy(self, *nodes: str) -> None:
        """Kills these nodes and wipes their disks. With none named, it does nothing."""
        if nodes:
            await self._supervisor.destroy(self._mesh.named(nodes))

    async def status(self) -> Status:
        answers, margin = await survey_margin(self._mesh)
        pending = sum(each.source.readings_pending for each in answers.values() if each.source)
        least = f"{margin.data} {margin.remedy}".strip()
        enough = any_now(self._mesh, answers, margin)
        return Status(list(answers), pending, margin.can_lose, least, enough)

    async def send(
        self, source: str, data: Data, *, topic: str | None = None, wait: bool = False
    ) -> None:
        """Returns once the readings are on their source's disk or, with `wait`, spread."""
        await self.send_each({source: data}, topic=topic, wait=wait)

    async def send_each(
        self, data: Mapping[str, Data], *, topic: str | None = None, wait: bool = False
    ) -> None:
        """As `send`, for several sources at once. One that fails stops no other."""
        mesh = self._mesh
        batches = {source: as_samples(data[source], topic, mesh.config.mesh) for source in data}
        token = self._rng.getrandbits(60) if self._rng else None
        await send_all(mesh, batches, wait=wait, token=token)

    async def update(self, source: str, sequence: int, data: Data, *, wait: bool = False) -> None:
        """Replaces the data of the readings numbered from `sequence`, in an LTCDS mesh."""
        await update_readings(self._mesh, source, sequence, as_bytes(data), wait=wait)

    async def average(
        self,
        via: str,
        field: str | int,
        *,
        weights: Sequence[Mapping[str, float]] = (),
        topic: str | None = None,
        separator: Separator | None = None,
        method: GossipMethod | None = None,
        error: float = 1e-6,
        timeout_s: float = 60.0,
    ) -> Average:
        """Statistics of a JSON key or column of the sources' latest readings, by gossip.

        Each of `weights` maps sources to their weights, and gives one of `projections`.
        """
        question = make_question(
            self._mesh,
            field,
            topic=topic,
            separator=separator,
            weights=weights,
            method=method,
            tolerance=error,
            timeout_s=timeout_s,
        )
        return await ask_average(self._mesh, via, question)

    async def collect(self, *via: str, **query: Unpack[Query]) -> Collection:
        """The readings that can be had through these nodes, or through any that answer."""
        readings: list[Reading] = []
        async with aclosing(self._batches(via, query, reports := list[Report]())) as batches:
            async for batch in batches:
                readings += batch
        (report,) = reports
        return Collection(readings, report.is_complete, report.as_json(), report.unreached)

    async def stream(self, *via: str, **query: Unpack[Query]) -> AsyncGenerator[Reading]:
        """As `collect`, in little memory. If any are missing, it ends with an IncompleteError."""
        async with aclosing(self._batches_or_error(via, query)) as batches:
            async for batch in batches:
                for reading in batch:
                    yield reading

    async def _batches_or_error(
        self, via: Sequence[str], query: Query
    ) -> AsyncGenerator[list[Reading]]:
        async with aclosing(self._batches(via, query, reports := list[Report]())) as batches:
            async for batch in batches:
                yield batch
        if not reports[0].is_complete:
            raise IncompleteError("readings are missing, or may be", reports[0].as_json())

    async def _batches(
        self, via: Sequence[str], query: Query, reports: list[Report]
    ) -> AsyncGenerator[list[Reading]]:
        """At the end, it adds its report to `reports`."""
        mesh, (wanted, disks, archive) = self._mesh, parse_query(query, self._clock())
        origin = Origin(self._origin(via).via, disks)
        if archive is None:
            collecting = Collecting(mesh, origin, wanted)
            async with aclosing(collecting.batches()) as batches:
                async for batch in batches:
                    yield batch
            reports.append(collecting.report)
            return
        with closing(Archive(archive, mesh, only_reads=not (via or disks))) as kept:
            reports.append(await collect_into(kept, mesh, origin, wanted=wanted))
            for batch in read_archive(kept, wanted, reports[0]):
                yield batch

    async def compact(self) -> None:
        """Compacts the spread readings now, and gives the space back to the file system."""
        result = await compaction.compact(self._mesh, self._rng or Random())
        for node, trouble in result.troubles.items():
            raise AnykError(f"node {node}: {trouble}")

    async def reconfigure(
        self,
        *,
        any: int | None = None,  # noqa: A002 (as in Design)
        scheme: str | None = None,
        epoch_s: float | None = None,
        compact_after_s: float | None = None,
        wait: bool = False,
    ) -> None:
        """Changes these fields of the Design. With `wait`, old readings have followed too."""
        changes = reconfiguration.Changes(any, scheme, epoch_s, compact_after_s)
        await reconfiguration.reconfigure(mesh := self._mesh, changes, self._record)
        if wait:
            result = await reconfiguration.await_conversion(mesh, self._rng or Random())
            if result.packets_left:
                nodes = some(list(result.packets_left))
                raise AnykError(f"old readings are not converted on {nodes}; see `anyk status`")

    def _record(self, parameters: Parameters) -> None:
        assert isinstance(self._as_read, MeshFolder)
        record_parameters(self._as_read, parameters)

    async def write_off(self) -> list[dict[str, Any]]:
        """Accepts the loss of what the nodes in reach cannot decode, and lists it."""
        report = await losses.find_losses(mesh := self._mesh)
        await losses.write_off(mesh, report, self._clock, self._rng or Random())
        return [{"source": each.source} | loss_as_json(each) for each in report.losses]

    async def restore(self, archive: str | os.PathLike[str]) -> int:
        """Puts an archive's packets back into the mesh. Returns how many were lacking."""
        with closing(Archive(Path(archive), mesh := self._mesh, only_reads=True)) as kept:
            result = await losses.restore(mesh, kept, self._rng or Random())
        for trouble in result.troubles.values():
            raise AnykError(trouble)
        return result.packets

    async def put(
        self,
        name: str,
        file: str | os.PathLike[str],
        *,
        n: int | None = None,
        k: int | None = None,
        d: int | None = None,
        code: str | None = None,
        replace: bool = False,
    ) -> list[str]:
        """Stores a file or a folder as safely as the readings. Gives the ids of its holders.

        With `n`, `k`, `d` or `code`, it goes to n nodes only, so that any k of them return it.
        """
        name, path, coding = as_text(name, "a file's name"), Path(file), Coding(n, k, d, code)
        files, is_folder = _files_at(path, name)
        puts = await put_files(
            self._mesh,
            files,
            coding,
            may_replace=replace,
            skips_stored=is_folder,
            rng=self._rng,
            clock=self._clock,
        )
        if puts and (warning := weakness_of(self._mesh, puts[0], coding)):
            _log.warning("Stored %r. %s", name, warning)
        return list(dict.fromkeys(node for each in puts for node in each.holders))

    async def get(self, name: str, file: str | os.PathLike[str], *via: str) -> None:
        """Writes a file, or each file of a folder, whole and checked or not at all."""
        name, path, origin = as_text(name, "a file's name"), Path(file), self._origin(via)
        if not path.is_dir():  # noqa: ASYNC240
            with suppress(NoSuchFileError), replacing(path) as output:
                await get_file(self._mesh, name, output, origin)
                return
        await get_folder(self._mesh, name, path, origin)

    def _origin(self, via: Sequence[str]) -> Origin:
        return Origin(self._mesh.named(via) if via else ())


def _files_at(path: Path, name: str) -> tuple[dict[str, Opener], bool]:
    """By their names in the mesh, and whether they are a folder's."""
    if not path.is_dir():
        path.open("rb").close()
        return {name: lambda: path.open("rb")}, False
    contents = contents_of(path, name)
    for each in contents.left_out:
        _log.warning("%s is left out, since it is no ordinary file", each)
    return contents.files, True
