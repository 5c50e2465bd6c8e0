"""Collects the readings that pass a filter, from as few packets as their names allow."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncGenerator

from msgspec.structs import replace

from anyk.collector.decode.quorum_collector import QuorumCollector
from anyk.collector.decode.report import Report
from anyk.collector.query.filter import Filter, Latest
from anyk.collector.query.holders import Holder, Holders, Rewindable
from anyk.common import limits
from anyk.common.codes.decoding import Method
from anyk.common.data.packets import OnReadings, PacketId, Reading
from anyk.common.data.selection import Numbers, add_numbers, merge_numbers
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.quorum import ask_while
from anyk.common.storage.row_reader import Pages


class FilteredCollector:
    """Invariant: `report` is complete only if no reading that passes the filter is missing."""

    def __init__(
        self,
        holders: Holders,
        mesh: Mesh,
        wanted: Filter,
        *,
        ask_all: bool = False,
        method: Method = "auto",
    ) -> None:
        self._holders = Rewindable(holders)
        self._mesh = mesh
        self._wanted = wanted
        self._ask_all, self._method = ask_all, method
        self._selection = wanted.selection(mesh)
        self.report = Report(mesh, self._selection)

    async def readings(
        self, on_progress: OnProgress = ignore_progress
    ) -> AsyncGenerator[list[Reading]]:
        given: Counter[str] = Counter()
        batches = (self._latest if self._wanted.latest else self._matching)(on_progress)
        async with contextlib.aclosing(batches):
            async for readings in batches:
                given.update(each.source for each in (readings if self._wanted else ()))
                yield readings
        if self._wanted:
            self.report.note_given(given)

    async def _matching(
        self, on_progress: OnProgress, on_stored: OnReadings = lambda _: None
    ) -> AsyncGenerator[list[Reading]]:
        def picked(stored: list[Reading]) -> list[Reading]:
            on_stored(matching := self._wanted.matching(stored))
            return matching

        self._holders.rewind()
        how = self._holders, self._mesh, self.report
        collector = QuorumCollector(*how, ask_all=self._ask_all, method=self._method)
        async with contextlib.aclosing(collector.readings(on_progress, picked)) as batches:
            async for readings in batches:
                if readings:
                    yield readings

    async def _latest(self, on_progress: OnProgress) -> AsyncGenerator[list[Reading]]:
        contenders, outdated = await self._find_contenders()
        for _ in range(2):
            self.report, found = (
                Report(self._mesh, replace(self._selection, outdated=outdated)),
                Latest(),
            )
            async for readings in self._matching(on_progress, found.note_stored):
                found.note(readings)
            # If a source's newest packet gives no value, the next best may be in any other.
            failed = {name.source for name in contenders if not self.report.has_packet(name)}
            failed |= {*self.report.sources_with_gaps, *self.report.sources_written_off}
            failed |= found.hidden_sources()
            if not any(source in failed for source, _ in outdated):
                break
            outdated = {
                series: each for series, each in outdated.items() if series[0] not in failed
            }
        yield found.readings()

    async def _find_contenders(self) -> tuple[set[PacketId], Numbers]:
        """The packets to read, and those that the nearest nodes show to be outdated."""
        names: set[PacketId] = set()
        outdated: Numbers = {}
        asked: list[Holder] = []

        async def list_names(holder: Holder) -> None:
            with contextlib.suppress(AnykError):
                async for page in Pages(lambda at: holder.sightings(at, None, self._selection), 0):
                    names.update(name for _, name in page.packets)
                    merge_numbers(outdated, page.skipped)

        async def ask(count: int) -> bool:
            asked.extend(found := await self._holders.find(count))
            await asyncio.gather(*map(list_names, found))
            return bool(found)

        # Elsewhere names say nothing. A packet that these nodes lack is not taken for outdated.
        if self._mesh.config.mesh.compact_after_s and not self._mesh.config.references:
            enough = limits.NODES if self._ask_all else self._mesh.config.mesh.any
            await ask_while(lambda: enough - len(asked), ask)
        contenders, _ = self._selection.contenders(names)
        add_numbers(outdated, names)
        for name in contenders:
            outdated[name.series] -= name.numbers
        return contenders, outdated
