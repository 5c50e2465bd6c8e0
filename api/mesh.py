"""The asynchronous Python API of a mesh."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, Self, Unpack

from anyk._query import Query, parse_query
from anyk._readings import Data, Times, as_bytes, as_moment, as_text
from anyk._results import File, Repairs, Status
from anyk._sending import send_each
from anyk._streams import Run, run_collection, stream
from anyk._wording import in_python_terms, python_terms
from anyk.client import compaction, losses, reconfiguration
from anyk.client.files import (
    Coding,
    Opener,
    files_as_json,
    get_file,
    list_files,
    put_files,
    remove_file,
    weakness_of,
)
from anyk.client.folders import contents_of, get_folder
from anyk.client.mesh_folder import MeshFolder
from anyk.client.repair import repair_mesh
from anyk.client.status import survey_margin
from anyk.client.update import update_readings
from anyk.collector.archive.database import Archive
from anyk.collector.average import Average, ask_average, make_question
from anyk.collector.collect import Origin
from anyk.collector.decode.report import loss_as_json
from anyk.collector.export.collection import Collection
from anyk.collector.files.margins import any_now
from anyk.collector.files.retrieval import NoSuchFileError
from anyk.common.atomic_write import replacing
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError
from anyk.common.net import mesh as common
from anyk.common.progress import ignore_progress
from anyk.common.wire.averages import GossipMethod, Separator
from anyk.common.words import count, some
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.deploy.membership import Place, add_node, as_place, next_step, remove_node
from anyk.deploy.provision.folder import provision
from anyk.deploy.reconfiguration import record_parameters
from anyk.deploy.retirement import has_blank_disk, stop_for_removal
from anyk.deploy.targets.local import refuse_own
from anyk.deploy.targets.supervisor import Supervisor, bring_up, supervisor_of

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

    @property
    def _folder(self) -> MeshFolder:
        """For the private methods that a simulation replaces."""
        mesh = self._mesh
        assert isinstance(mesh, MeshFolder)
        return mesh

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

    @in_python_terms
    async def up(self, *nodes: str) -> None:
        """Starts these nodes, or all, and returns once they are linked."""
        await self._bring_up(self._mesh.named(nodes))

    async def _bring_up(self, nodes: list[str]) -> list[str]:
        return await bring_up(self._folder, nodes)

    @in_python_terms
    async def down(self, *nodes: str) -> None:
        """Stops these nodes, or all. Their data stays."""
        mesh = self._mesh
        stopping = mesh.named(nodes)
        if nodes and isinstance(mesh, MeshFolder):
            refuse_own(mesh, stopping)
        await self._supervisor.stop(stopping)

    @in_python_terms
    async def destroy(self, *nodes: str) -> None:
        """Kills these nodes and wipes their disks. With none named, it does nothing."""
        if nodes:
            await self._supervisor.destroy(self._mesh.named(nodes))

    @in_python_terms
    async def add(
        self,
        node: str,
        *,
        position: tuple[float, float] | None = None,
        radius: float | None = None,
        neighbors: str | Iterable[str] | None = None,
        source: bool = True,
        storage: bool = True,
        start: bool = True,
    ) -> list[str]:
        """Makes a new node, and starts it if the mesh is running. Gives its neighbours."""
        place = as_place(position, radius, neighbors)
        is_running = any(map((mesh := self._mesh).may_be_up, mesh.members))
        await self._add(as_text(node, "a node's id"), bool(source), bool(storage), place)
        # It stops with the block that started the rest.
        next((started for _, started in self._started if started), []).append(node)
        if not self._warns_to_deploy() and start and is_running:
            await self._bring_up([node])
        return list(mesh.members[node].neighbors)

    async def _add(self, node: str, is_source: bool, is_storage: bool, place: Place) -> None:
        # On a thread, since it waits for the folder's lock, which another task may hold.
        await asyncio.to_thread(
            add_node, self._folder, node, is_source=is_source, is_storage=is_storage, **place
        )

    @in_python_terms
    async def remove(self, node: str, *, force: bool = False) -> None:
        """Retires a node, once the others hold all that it does. With `force`, as it is."""
        leaving = (mesh := self._mesh).named([node])
        if isinstance(mesh, MeshFolder):
            refuse_own(mesh, leaving)
        files = await stop_for_removal(
            mesh,
            self._supervisor,
            node,
            lambda _: nullcontext(ignore_progress),
            self._rng or Random(),
            force=force,
            is_blank=self._has_blank_disk(node),
            on_warning=_log.warning,
        )
        await self._remove(node)
        if files:
            held = count(len(files), "file")
            _log.warning("Node %s held fragments of %s; repair() replaces them now", node, held)
        self._warns_to_deploy()

    def _has_blank_disk(self, node: str) -> bool:
        return has_blank_disk(self._folder, node)

    async def _remove(self, node: str) -> None:
        await asyncio.to_thread(remove_node, self._folder, node)

    def _warns_to_deploy(self) -> bool:
        """A change of members reaches Compose and other machines only by a deployment."""
        if is_elsewhere := self._mesh.config.runs_on != "local":
            _log.warning("%s", next_step(self._folder))
        return is_elsewhere

    @in_python_terms
    async def repair(self) -> Repairs:
        """Scrubs every store, restores what is lost, and returns when that is done."""
        result = await repair_mesh(self._mesh, rng=self._rng)
        return Repairs(result.is_complete, result.all_troubles(), result.as_json())

    @in_python_terms
    async def status(self) -> Status:
        answers, margin = await survey_margin(self._mesh)
        pending = sum(each.source.readings_pending for each in answers.values() if each.source)
        least = f"{margin.data} {margin.remedy}".strip()
        enough = any_now(self._mesh, answers, margin)
        suspects = {each.id: " ".join(each.evidence) for each in margin.suspects}
        return Status(list(answers), pending, margin.can_lose, least, enough, suspects)

    async def send(
        self,
        source: str,
        data: Data,
        *,
        topic: str | None = None,
        time: Times | None = None,
        wait: bool = False,
        resume: str | None = None,
    ) -> None:
        """Returns once the readings are on their source's disk or, with `wait`, spread.

        `time` is when they were taken: one for all, or one for each. `resume` is the token of a
        SendError, or one of your own: under it, nothing is stored twice.
        """
        each = {self._mesh.member(source).id: data}
        times = None if time is None else {source: time}
        await self.send_each(each, topic=topic, time=times, wait=wait, resume=resume)

    @in_python_terms
    async def send_each(
        self,
        data: Mapping[str, Data],
        *,
        topic: str | None = None,
        time: Times | Mapping[str, Times] | None = None,
        wait: bool = False,
        resume: str | None = None,
    ) -> None:
        """As `send`, for several sources at once. One that fails stops no other."""
        mesh, now_s, rng = self._mesh, self._clock(), self._rng
        await send_each(
            mesh, data, topic=topic, time=time, wait=wait, resume=resume, now_s=now_s, rng=rng
        )

    @in_python_terms
    async def update(self, source: str, sequence: int, data: Data, *, wait: bool = False) -> None:
        """Replaces the data of the readings numbered from `sequence`, in an LTCDS mesh."""
        await update_readings(self._mesh, source, sequence, as_bytes(data), wait=wait)

    @in_python_terms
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

        async def keep(batch: list[Reading]) -> None:
            readings.extend(batch)

        report = await self._collection(via, query)(keep)
        return Collection(readings, report.is_complete, report.as_json(), report.unreached)

    def stream(self, *via: str, **query: Unpack[Query]) -> AsyncGenerator[Reading]:
        """As `collect`, in little memory. If any are missing, it ends with an IncompleteError."""
        return stream(self._collection(via, query))

    def _collection(self, via: Sequence[str], query: Query) -> Run:
        for name in ("since", "until"):
            query[name] = as_moment(query.get(name), name)
        if (zone := query.get("timezone")) is not None:
            as_text(zone, "timezone")
        with python_terms():
            wanted, disks, archive = parse_query(query, self._clock())
        origin = Origin(self._origin(via).via, disks)
        return partial(run_collection, self._mesh, origin, wanted, archive)

    @in_python_terms
    async def compact(self) -> None:
        """Compacts the spread readings now, and gives the space back to the file system."""
        result = await compaction.compact(self._mesh, self._rng or Random())
        for node, trouble in result.troubles.items():
            raise AnykError(f"node {node}: {trouble}")

    @in_python_terms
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
        record_parameters(self._folder, parameters)

    @in_python_terms
    async def write_off(self) -> list[dict[str, Any]]:
        """Accepts the loss of what the nodes in reach cannot decode, and lists it."""
        report = await losses.find_losses(mesh := self._mesh)
        await losses.write_off(mesh, report, self._clock, self._rng or Random())
        return [{"source": each.source} | loss_as_json(each) for each in report.losses]

    @in_python_terms
    async def restore(self, archive: str | os.PathLike[str]) -> int:
        """Puts an archive's packets back into the mesh. Returns how many were lacking."""
        with closing(Archive(Path(archive), mesh := self._mesh, only_reads=True)) as kept:
            result = await losses.restore(mesh, kept, self._rng or Random())
        for trouble in result.troubles.values():
            raise AnykError(trouble)
        return result.packets

    @in_python_terms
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

    @in_python_terms
    async def get(self, name: str, file: str | os.PathLike[str], *via: str) -> None:
        """Writes a file, or each file of a folder, whole and checked or not at all."""
        name, path, origin = as_text(name, "a file's name"), Path(file), self._origin(via)
        if not path.is_dir():  # noqa: ASYNC240
            with suppress(NoSuchFileError), replacing(path) as output:
                await get_file(self._mesh, name, output, origin)
                return
        await get_folder(self._mesh, name, path, origin)

    @in_python_terms
    async def ls(self, *via: str) -> list[File]:
        """The files that the nodes in reach hold, by name."""
        inventory = await list_files(self._mesh, self._origin(via))
        for problem in inventory.problems:
            _log.warning("%s", problem)
        return [File(**each) for each in files_as_json(inventory)]

    @in_python_terms
    async def rm(self, name: str) -> list[str]:
        """Removes a file for good or, with a final slash, a folder's files. Gives their names."""
        removed = await remove_file(self._mesh, as_text(name, "a file's name"))
        return [each.entry.name for each in removed]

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
