"""A mesh, for programs."""

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from anyk.collector.collect import Origin, collect_once
from anyk.common.errors import AnykError
from anyk.common.packets import Reading
from anyk.common.samples import Samples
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

    async def collect(self, via: str, *more: str) -> Collection:
        """All the readings that can be had through these nodes."""
        readings: list[Reading] = []
        report = await collect_once(self._mesh, Origin([via, *more]), readings.extend)
        return Collection(readings, report.is_complete)
