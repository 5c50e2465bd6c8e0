"""Sends files and pipes as they are now: every row, or only the rows that are new."""

import io
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from anyk.client.feeding import Placer, Row, Sorter, feed
from anyk.client.sending.overlap import Outline
from anyk.client.sending.placing import NewRows, outline
from anyk.client.sending.recall import Comparison, compare, having_rows, own_track
from anyk.client.sending.stamps import id_of, stamp_of
from anyk.client.upload import Upload
from anyk.common.errors import InputError
from anyk.common.progress import OnProgress
from anyk.common.storage.tracks import REMEMBERED_ROWS, FileStamp, Place
from anyk.common.tables.text import TextFile

# Nothing depends on the look for repeats, so it does not keep the user waiting.
_WARNING_PATIENCE_S = 10.0


class Input:
    """A file, or a pipe. Only a file can be read twice, unless the pipe was spooled."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self.name = "standard input" if path == "-" else path
        self.is_file = path != "-" and Path(path).is_file()
        self.stamp = FileStamp()
        # By source. For `send_new`, it is filled on the first reading.
        self.outlines: dict[str, Outline] = {}
        self.notes: list[str] = []
        self._path, self._encoding = path, encoding
        self._spool: int | None = None
        try:
            if self.is_file:
                with Path(path).open("rb") as file:
                    self.stamp = stamp_of(file.fileno(), Path(path))
            elif path != "-":
                Path(path).stat()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def spool(self, stack: ExitStack) -> None:
        """Reads a pipe to its end, into a temporary file that lasts as long as the stack."""
        spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with open(0 if self._path == "-" else self._path, "rb", closefd=self._path != "-") as pipe:
            shutil.copyfileobj(pipe, spool)
        spool.flush()
        self._spool = spool.fileno()

    def open(self) -> TextFile:
        if self._spool is None:
            return TextFile(self._path, self._encoding)
        os.lseek(self._spool, 0, os.SEEK_SET)
        return TextFile(self._path, self._encoding, io.FileIO(self._spool, closefd=False))


class Sending:
    """One upload of several inputs, one after another."""

    def __init__(
        self, upload: Upload, sorter: Sorter, patience_s: float, on_progress: OnProgress
    ) -> None:
        # Rows that `send_new` found at their sources.
        self.left_out = 0
        self._upload = upload
        self._sorter = sorter
        self._patience_s = patience_s
        self._on_progress = on_progress

    async def send_new(self, inputs: list[Input]) -> None:
        """Each input is compared once those before it are stored, since they too may overlap."""
        for each in inputs:
            found = await self._compare(each, self._patience_s, [])
            for source, error in found.errors.items():
                self._upload.give_up(source, str(error))
            await self._feed(each, new_rows := NewRows(each.stamp, each.outlines, found))
            self.left_out += new_rows.left_out
        await self._upload.finish()

    async def send_every_row(
        self, inputs: list[Input], on_repeats: Callable[[Input, int], None]
    ) -> None:
        """Then tells how many rows of each file the sources had before, if any."""
        # They follow from the token, so a resumed upload goes on with the same tracks.
        tracks = [id_of(self._upload.token, index) for index in range(len(inputs))]
        sent = [Counter[str]() for _ in inputs]
        for each, track, counts in zip(inputs, tracks, sent, strict=True):
            await self._feed(each, _onto(track, each.stamp, counts) if each.is_file else _loosely)
        await self._upload.finish()
        for index, each in enumerate(inputs):
            if repeated := await self._count_repeats(each, sent[index], tracks[index:]):
                on_repeats(each, repeated)

    async def _count_repeats(self, file: Input, sent: Counter[str], ignored: list[int]) -> int:
        """An outline costs more than the sending, so only sources that had rows get one."""
        patience_s = min(self._patience_s, _WARNING_PATIENCE_S)
        served = [source for source in sent if not self._upload.failure_of(source)]
        if not (sources := await having_rows(self._sorter.mesh, served, patience_s, ignored)):
            return 0
        # The file may have grown since, or be gone.
        with suppress(InputError), file.open() as text:
            rows = replace(self._sorter, on_reject=lambda _: None).rows(text)
            rows = islice(rows, min(sent.total(), REMEMBERED_ROWS))
            file.outlines = outline(row for row in rows if row.source in sources)
        found = await self._compare(file, patience_s, ignored)
        return sum(overlap.repeated for overlap in found.overlaps.values())

    async def _compare(self, file: Input, patience_s: float, ignored: list[int]) -> Comparison:
        failure_of = self._upload.failure_of
        return await compare(
            self._sorter.mesh,
            {source: rows for source, rows in file.outlines.items() if not failure_of(source)},
            lambda _source, _rows, tracks: own_track(file.stamp, tracks),
            patience_s,
            set(ignored),
        )

    async def _feed(self, each: Input, placer: Placer) -> None:
        with each.open() as text:
            each.notes = text.notes
            await feed(
                self._upload,
                self._sorter.rows(text),
                placer,
                lambda: self._on_progress(text.position_bytes, text.size_bytes or 0),
            )


def _onto(track: int, stamp: FileStamp, positions: Counter[str]) -> Placer:
    def place(source: str, rows: list[Row]) -> Iterator[tuple[list[Row], Place]]:
        yield rows, Place(track, positions[source], stamp)
        positions[source] += len(rows)

    return place


def _loosely(_source: str, rows: list[Row]) -> list[tuple[list[Row], Place]]:
    return [(rows, Place())]
