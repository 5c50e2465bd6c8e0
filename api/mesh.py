"""A mesh, for programs."""

import asyncio
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from anyk.collector.collect import Origin, collect_once
from anyk.common.averages import GossipMethod, Separator
from anyk.common.errors import AnykError
from anyk.common.files import replacing
from anyk.common.packets import Reading
from anyk.common.samples import Samples
from anyk.deploy.average import Average, ask_average, make_question
from anyk.deploy.files import get_file, put_file
from anyk.deploy.mesh_folder import MeshFolder
from anyk.deploy.update import update_readings
from anyk.deploy.upload import Upload


@dataclass(frozen=True)
class Collection:
    readings: list[Reading]
    # False where `anyk collect` would exit with 3.
    is_complete: bool


class Mesh:
    """The mesh in a folder that `anyk init` made. Failures raise AnykError."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._mesh = MeshFolder(Path(folder))

    async def send(self, source: str, data: Iterable[bytes], *, wait: bool = False) -> None:
        """Returns once the readings are on their source's disk or, with `wait`, spread."""
        with closing(Upload(self._mesh)) as upload:
            await upload.add(source, Samples(list(data)))
            await upload.finish()
            if wait:
                await upload.wait_until_spread()
        if upload.failures:
            raise AnykError(upload.failures[0])

    async def update(
        self, source: str, sequence: int, data: Sequence[bytes], *, wait: bool = False
    ) -> None:
        """Replaces the data of the readings numbered from `sequence`, in an LTCDS mesh."""
        await update_readings(self._mesh, source, sequence, data, wait=wait)

    async def average(
        self,
        via: str,
        field: str | int,
        *,
        weights: Sequence[Mapping[str, float]] = (),
        topic: str | None = None,
        separator: Separator | None = None,
        method: GossipMethod | None = None,
        tolerance: float = 1e-6,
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
            tolerance=tolerance,
            timeout_s=timeout_s,
        )
        return await ask_average(self._mesh, via, question)

    async def collect(self, via: str, *more: str) -> Collection:
        """All the readings that can be had through these nodes."""
        readings: list[Reading] = []
        report = await collect_once(self._mesh, Origin([via, *more]), readings.extend)
        return Collection(readings, report.is_complete)

    async def put(
        self,
        name: str,
        file: str | os.PathLike[str],
        *,
        n: int | None = None,
        k: int | None = None,
        d: int | None = None,
        code: str = "msr",
        replace: bool = False,
    ) -> list[str]:
        """Stores a file on n nodes, so that any k return it. Gives their ids."""
        with await asyncio.to_thread(Path(file).open, "rb") as content:
            record = await put_file(
                self._mesh, content, name, n=n, k=k, d=d, code=code, may_replace=replace
            )
        return [slot.node for slot in record.slots]

    async def get(self, name: str, file: str | os.PathLike[str], *via: str) -> None:
        """Writes the file whole and checked, or not at all."""
        with replacing(Path(file)) as output:
            await get_file(self._mesh, name, output, Origin(via))
