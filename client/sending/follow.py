"""Sends a log's rows as they are written, across rotations, restarts and a source's absence.

The follower keeps nothing on disk. Each file is first compared with what the sources remember, and
then read on. A restart, a rotation and a source's return are all met in that one way.
"""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from anyk.client.feeding import Row, Sorter, feed
from anyk.client.sending.overlap import Outline
from anyk.client.sending.placing import NewRows, outline
from anyk.client.sending.recall import RemembersNothingError, compare, own_track
from anyk.client.sending.rotation import (
    LogFile,
    Tail,
    TruncatedError,
    Version,
    rotated_files,
    version_at,
)
from anyk.client.upload import Upload
from anyk.common.backoff import next_wait
from anyk.common.errors import AnykError, InputError
from anyk.common.storage.tracks import Place, Track
from anyk.common.tables.text import TextFile
from anyk.common.tables.times.timeline import AmbiguousDatesError
from anyk.common.wire.requests import Describe, Description

_POLL_S = 0.2
# A logger may write to a renamed file a little longer, and a copy takes time to be made.
_QUIET_S, _LOOK_AROUND_S = 1.0, 5.0
# The other sources wait for an absent one no longer than this.
_PATIENCE_S = 10.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 300.0
# Rotated files that are kept open for an absent source, in case they are deleted meanwhile.
_HELD_FILES = 64


class _InterruptedError(Exception):
    """Ends the reading of a file that is not finished."""


class Follower:
    """Follows one log.

    Invariant: a file is done only when every source that is not absent has all its rows. When an
    absent source returns, no file is done any more.
    """

    def __init__(
        self,
        log: Path,
        sorter: Sorter,
        encoding: str | None,
        patience_s: float,
        say: Callable[[str], None],
    ) -> None:
        self.stored = 0
        self._log, self._sorter, self._encoding, self._say = log, sorter, encoding, say
        self._patience_s = min(patience_s, _PATIENCE_S)
        self._is_stopping, self._has_returned = threading.Event(), threading.Event()
        self._done: set[Version] = set()
        self._held: list[LogFile] = []
        # The inode that each source's track has been put down to, so that no other file takes it.
        self._claims: dict[tuple[str, int], int] = {}
        self._was_emptied = False
        self._absent: dict[str, asyncio.Task[None]] = {}
        # When each source last failed, and how long it was then left alone.
        self._failures: dict[str, tuple[float, float]] = {}
        self._looked_around_at = 0.0

    def stop(self) -> None:
        """Has `run` return once the rows that were read are stored."""
        self._is_stopping.set()

    async def run(self) -> None:
        if version_at(self._log) is None:
            self._say(f"{self._log} does not exist yet. Waiting for it.")
        try:
            while not self._is_stopping.is_set():
                if self._has_returned.is_set():
                    self._begin_again()
                if file := self._open_next():
                    await self._send_and_close(file)
                else:
                    await asyncio.sleep(_POLL_S)
        finally:
            for task in self._absent.values():
                task.cancel()

    def _begin_again(self) -> None:
        self._has_returned.clear()
        self._absent = {source: task for source, task in self._absent.items() if not task.done()}
        self._done, self._claims = set(), {}

    def _unsent(self) -> list[tuple[Path, Version]]:
        """The rotated files that are not done. One that was compressed since keeps its time."""
        times_ns = {version.modified_ns for version in self._done}
        return [
            (path, version)
            for path, version in rotated_files(self._log)
            if version.size_bytes
            and version not in self._done
            and not (path.suffix == ".gz" and version.modified_ns in times_ns)
        ]

    def _open_next(self) -> LogFile | None:
        for file in self._held:
            if file.version not in self._done:
                self._held.remove(file)
                return file
        unsent = self._unsent()
        if not unsent and version_at(self._log) is None:
            return None
        try:
            return LogFile(unsent[0][0] if unsent else self._log, self._log)
        except FileNotFoundError:
            pass
        except PermissionError as error:
            # logrotate makes a file first, and only then gives it its owner.
            if (version := unsent[0][1] if unsent else version_at(self._log)) is None:
                return None
            if unsent and _age_s(version) >= _LOOK_AROUND_S:
                self._say(f"Skipped {error.filename}: {error.strerror}")
                self._done.add(version)
            elif not unsent and version.size_bytes:
                raise
        return None

    async def _send_and_close(self, file: LogFile) -> None:
        try:
            await self._send(file)
        except TruncatedError:
            # Its track is now that of the copy, if there is one.
            self._claims = {key: at for key, at in self._claims.items() if at != file.stamp.inode}
            self._was_emptied |= self._is_current(file)
            file.close()
            return
        except _InterruptedError:
            pass
        except InputError as error:
            if self._is_current(file):
                raise
            self._say(f"Skipped {file.name}: {error}")
            self._done.add(file.version)
        else:
            self._done.add(file.version_read)
        if self._is_current(file) or (file.version in self._done and not self._absent):
            file.close()
        else:
            self._held.append(file)
            if len(self._held) > _HELD_FILES:
                self._held.pop(0).close()
        self._forget_deleted()

    def _forget_deleted(self) -> None:
        versions = [version for _, version in rotated_files(self._log)]
        times_ns = {version.modified_ns for version in versions + [f.version for f in self._held]}
        self._done = {version for version in self._done if version.modified_ns in times_ns}
        self._claims = dict(
            list(self._claims.items())[-_HELD_FILES * len(self._sorter.mesh.sources) :]
        )

    async def _send(self, file: LogFile) -> None:
        sorter = self._sorter
        outlines = await asyncio.to_thread(self._outline, file)
        new_rows = await self._compare(file, outlines)
        upload = Upload(sorter.mesh, None, self._patience_s, is_bulk=False, on_trouble=self._say)
        tail = Tail(file, self._check, partial(self._is_over, file))

        def place(source: str, rows: list[Row]) -> Iterable[tuple[list[Row], Place]]:
            new_rows.stamp = file.stamp
            for part in new_rows(source, rows):
                if source not in self._absent and not upload.failure_of(source):
                    yield part

        def keep_up() -> None:
            while text.notes:
                self._say(text.notes.pop(0))
            for source in new_rows.tails if upload.failures else ():
                if failure := upload.failure_of(source):
                    self._miss(source, failure)

        with closing(upload), TextFile(file.name, self._encoding, tail) as text:
            try:
                await feed(upload, sorter.rows(text), place, keep_up)
            finally:
                keep_up()
                self.stored += upload.stored
                self._claims |= dict.fromkeys(new_rows.tails.items(), file.stamp.inode)

    def _outline(self, file: LogFile) -> dict[str, Outline]:
        """Faults are told on the second reading, which waits for whole lines."""
        sorter = replace(self._sorter, on_reject=lambda _: None)

        def rows() -> Iterable[Row]:
            tail = Tail(file, self._check, lambda _: True)
            with TextFile(file.name, self._encoding, tail) as text:
                try:
                    yield from sorter.rows(text)
                except AmbiguousDatesError:
                    # The second reading may get further, and would take stored rows for new.
                    raise
                except InputError:
                    pass

        outlines = outline(rows())
        if sorter.node:
            outlines.setdefault(sorter.node, Outline())
        return outlines

    async def _compare(self, file: LogFile, outlines: dict[str, Outline]) -> NewRows:
        present = {source: rows for source, rows in outlines.items() if source not in self._absent}
        find_own = partial(self._own_track, file, self._is_current(file))
        found = await compare(self._sorter.mesh, present, find_own, self._patience_s)
        self._was_emptied &= not self._is_current(file)
        for source, error in found.errors.items():
            if isinstance(error, RemembersNothingError):
                raise error
            self._miss(source, str(error))
        return NewRows(file.stamp, outlines, found)

    def _own_track(
        self, file: LogFile, is_current: bool, source: str, rows: Outline, tracks: list[Track]
    ) -> Track | None:
        """A rotated file may be a copy, with an inode that no track has."""
        stamp = file.stamp

        def is_free(track: Track) -> bool:
            return self._claims.get((source, track.id), stamp.inode) == stamp.inode

        own = own_track(stamp, tracks)
        if is_current:
            return own if own and is_free(own) and not self._was_emptied else None
        if own and rows.holds(own):
            return own
        of_log = [track for track in tracks if track.file.path == stamp.path]
        if not of_log:
            return None
        latest = of_log[-1]
        if stamp.modified_ns <= latest.file.modified_ns:
            whole = (track for track in of_log if track.stop == len(rows) and is_free(track))
            if track := next(filter(rows.holds, whole), None):
                return track
        return latest if is_free(latest) and stamp.modified_ns >= latest.file.modified_ns else None

    def _is_current(self, file: LogFile) -> bool:
        current = version_at(self._log)
        return current is not None and current.inode == file.version.inode

    def _check(self) -> None:
        if self._is_stopping.is_set() or self._has_returned.is_set():
            raise _InterruptedError

    def _is_over(self, file: LogFile, idle_s: float) -> bool:
        """Whether the logger has moved on from this file."""
        if self._is_current(file):
            self._look_around()
            return False
        if not file.is_compressed and max(idle_s, _age_s(file.version)) < _QUIET_S:
            return False
        others = [version_at(self._log), *(version for _, version in self._unsent())]
        has_successor = any(
            each and each.size_bytes and each.inode != file.version.inode for each in others
        )
        return file.is_compressed or (has_successor and file.version == file.version_read)

    def _look_around(self) -> None:
        """A rotated file may get late rows, or be the only sign of a truncation."""
        if time.monotonic() - self._looked_around_at >= _LOOK_AROUND_S:
            self._looked_around_at = time.monotonic()
            if any(_age_s(version) >= _LOOK_AROUND_S for _, version in self._unsent()):
                raise _InterruptedError

    def _miss(self, source: str, cause: str) -> None:
        if source in self._absent:
            return
        self._say(f"{cause}. Its rows wait in {self._log} meanwhile.")
        # A source that answers and still takes nothing must not have the log read without end.
        failed_at, wait_s = self._failures.get(source, (-math.inf, 0.0))
        is_again = time.monotonic() - failed_at < wait_s + _LONGEST_RETRY_S
        wait_s = next_wait(wait_s, _LONGEST_RETRY_S) if is_again else _FIRST_RETRY_S
        self._failures[source] = time.monotonic(), wait_s
        self._absent[source] = asyncio.create_task(self._await_return(source, wait_s))

    async def _await_return(self, source: str, wait_s: float) -> None:
        mesh = self._sorter.mesh
        await asyncio.sleep(wait_s)
        while True:
            with contextlib.suppress(AnykError):
                mesh.refresh()
                if mesh.may_be_up(source):
                    with closing(mesh.client(source, only_sends=True)) as client:
                        await client.call(Describe(is_brief=True), Description)
                    self._has_returned.set()
                    return
            await asyncio.sleep(_FIRST_RETRY_S)


def _age_s(version: Version) -> float:
    return abs(time.time() - version.modified_ns / 1e9)
