"""The collector daemon's loop: syncs the archive with the mesh, and passes on new readings."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import NoReturn

from anyk.collector.archive.database import Archive
from anyk.collector.archive.queries import latest
from anyk.collector.archive.retention import expire
from anyk.collector.archive.sync import ArchiveSync
from anyk.collector.files import margins
from anyk.collector.query.crawler import crawling
from anyk.collector.query.filter import ALL_READINGS
from anyk.collector.query.survey import Survey
from anyk.common.data.packets import Reading
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh

log = logging.getLogger(__name__)

# Once one attachment node has answered, the others get this long.
_GRACE_S = 1.0
# The nearest nodes may have missed a packet, so now and then all are asked.
_THOROUGH_EVERY = 60
_MARGIN_EVERY_S = 30.0
_EXPIRE_EVERY_S = 3600.0
_STALE_VISITS, _STALE_S = 3, 60.0


class Follower:
    """Syncs an archive with the mesh periodically, and feeds new readings to each output."""

    def __init__(self, mesh: Mesh, via: Sequence[str], archive: Archive, every_s: float) -> None:
        self.archive = archive
        self.counters: Counter[str] = Counter()
        self.nodes_read = 0
        # What its outputs get. The archive gets everything, for `keep_for_s` if that is set.
        self.wanted = ALL_READINGS
        self.keep_for_s: float | None = None
        self._expires_at = 0.0
        # Of the readings on the nodes in reach, once `watch_margin` has looked.
        self.margin: margins.Margin | None = None
        self._mesh = mesh
        self._via = [mesh.member(node).id for node in dict.fromkeys(via)]
        for node in self._via:
            # So that a missing or revoked key stops it now.
            mesh.client(node).close()
        self._every_s = every_s
        self._trouble: str | None = "no visit has ended yet"
        self._reported: list[str] = []
        self._progressed_at = 0.0
        self._news = asyncio.Condition()

    def problems(self) -> list[str]:
        idle_s = asyncio.get_running_loop().time() - self._progressed_at
        is_stuck = idle_s > _STALE_VISITS * self._every_s + _STALE_S
        trouble = self._trouble or (
            f"it has made no progress for {idle_s:.0f} s" if is_stuck else None
        )
        return [trouble] if trouble else []

    async def run(self) -> NoReturn:
        while True:
            await self.visit()
            await asyncio.sleep(self._every_s)

    async def watch_margin(self) -> NoReturn:
        async def ask() -> margins.Answers:
            with contextlib.suppress(AnykError):
                async with crawling(self._mesh, self._via, _GRACE_S) as crawler:
                    while await crawler.find(len(self._mesh.members)):
                        pass
                    return crawler.descriptions
            return {}

        while True:
            _, self.margin = await margins.ask_twice(self._mesh, ask)
            await asyncio.sleep(max(self._every_s, min(_MARGIN_EVERY_S, 10 * self._every_s)))

    async def visit(self) -> None:
        if self.archive.damage:
            raise self.archive.damage
        self._expire()
        problems, trouble = await self._fetch()
        for problem in problems:
            if problem not in self._reported:
                log.warning("%s", problem, extra={"event": "problem"})
        self._reported = problems
        self.counters.update(visits=1, visits_short=bool(trouble))
        if trouble != self._trouble:
            level, event = (logging.WARNING, "cut_off") if trouble else (logging.INFO, "following")
            log.log(level, trouble or "following the mesh", extra={"event": event})
        self._trouble = trouble
        self._note_progress()
        async with self._news:
            self._news.notify_all()

    async def _fetch(self) -> tuple[list[str], str | None]:
        """Adds to the archive. Returns what went wrong on the way, and why it fell short if so."""
        needed = self._mesh.config.mesh.any
        # Without --via there may be islands, and the nearest M nodes may all be on one.
        is_thorough = not self._via or (self.counters["visits"] + 1) % _THOROUGH_EVERY == 0
        problems, trouble, nodes_read = list[str](), None, 0
        try:
            self._mesh.refresh()
            async with crawling(self._mesh, self._via, _GRACE_S, with_journals=True) as crawler:
                visit = ArchiveSync(self.archive, crawler, self._mesh)
                problems = visit.problems
                await visit.run(lambda done, total: self._note_progress(), ask_all=is_thorough)
            nodes_read = len(visit.holders_read)
            needed = Survey(self._mesh, {h.node: h.holdings for h in visit.holders_read}).any_now
            self.counters["blocks_fetched"] += visit.blocks_fetched
        except AnykError as error:
            trouble = str(error)
        self.nodes_read = nodes_read
        if not self._mesh.collector.as_of(self._mesh.keys.collector[0]):
            trouble = "collector.key has been replaced; copy the new file here"
        if trouble is None and self.nodes_read < needed:
            trouble = f"it reaches only {self.nodes_read} of the {needed} nodes it needs"
        return problems, trouble

    async def feed(self, destination: str) -> AsyncIterator[list[Reading]]:
        """Readings that this destination lacks. A batch counts as delivered when the next is asked
        for, so after a crash it may come again, and none is skipped."""
        archive = self.archive
        while True:
            for last, readings in self._news_after(archive.delivered_to(destination)):
                if readings:
                    yield readings
                archive.note_delivery(destination, last)
                await asyncio.sleep(0)
            async with self._news:
                await self._news.wait()

    def _news_after(self, delivered: int) -> Iterator[tuple[int, list[Reading]]]:
        archive, wanted = self.archive, self.wanted
        if not wanted.latest:
            yield from ((last, wanted.matching(each)) for last, each in archive.batches(delivered))
        elif (last := archive.last_reading) > delivered:
            yield last, [each for number, each in latest(archive, wanted) if number > delivered]

    def _expire(self) -> None:
        now = asyncio.get_running_loop().time()
        if self.keep_for_s and now >= self._expires_at:
            self._expires_at = now + min(_EXPIRE_EVERY_S, self.keep_for_s / 10)
            try:
                expire(self.archive, self.keep_for_s, time.time_ns() // 1000)
            except AnykError as error:
                log.warning("%s", error, extra={"event": "problem"})

    def _note_progress(self) -> None:
        self._progressed_at = asyncio.get_running_loop().time()
