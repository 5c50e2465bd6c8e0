"""Collects generation by generation, from as few nodes as will do.

A generation is done once M nodes that were there when it began have given rows of it, and the rows
determine every packet that they name. Until then the collector asks further nodes. It holds one
generation's rows, and one page for each node that it has read.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Iterator

from anyk.collector.decode import System
from anyk.collector.holders import Holder, Holders, Scroll
from anyk.collector.report import Report
from anyk.common.errors import AnykError, DamagedError
from anyk.common.packets import Packet, Reading
from anyk.common.rows import Block
from anyk.common.settings import Parameters

OnProgress = Callable[[int, int], None]

_STRAGGLERS_S = 2.0


def ignore_progress(done: int, total: int) -> None:
    pass


class Gathering:
    def __init__(
        self,
        holders: Holders,
        parameters: Parameters,
        mesh_key: bytes,
        report: Report,
        *,
        ask_all: bool = False,
    ) -> None:
        self._holders = holders
        self._parameters = parameters
        self._mesh_key = mesh_key
        self._report = report
        self._quorum = 2**31 if ask_all or not parameters.any_suffice else parameters.any
        self._scrolls: list[Scroll] = []
        self._newest = 0

    async def readings(self, on_progress: OnProgress) -> AsyncIterator[list[Reading]]:
        """A packet's worth at a time. `on_progress` gets the generations done, and all of them."""
        # A node with no rows may have been wiped, so it is no witness that there are none.
        while (lacking := self._quorum - self._nodes_with_rows()) > 0:
            if not await self._recruit(lacking):
                break
        generation = 1
        while generation <= self._newest:
            on_progress(generation - 1, self._newest)
            system = await self._gather(generation)
            if system is None:
                generation = self._skip_gap(generation)
                continue
            for readings in self._decode(generation, system):
                yield readings
            generation += 1
        on_progress(self._newest, self._newest)
        async for readings in self._overlooked():
            yield readings
        for scroll in self._scrolls:
            for reading in self._salvage(scroll):
                yield [reading]
        self._close_report()

    def _decode(
        self, generation: int, system: System, is_again: bool = False
    ) -> Iterator[list[Reading]]:
        report = self._report
        known = set(filter(report.has_packet, system.packets)) if is_again else set()
        decoded = system.solve(self._mesh_key, known=known)
        report.unverified_packets += len(decoded.unverified)
        for name in decoded.undetermined + decoded.unverified:
            if name not in known:
                report.note_undecoded(generation, name)
        yield from map(self._unpack, decoded.packets)

    async def _overlooked(self) -> AsyncIterator[list[Reading]]:
        """The nodes read may all have been away, or full, when some packet was spread.

        Live sources can say whether anything of theirs is lacking. For the rest, the nodes not
        read are asked for the names of their packets, and only for rows if a name is new.
        """
        others = await self._meet_the_rest() if self._report.open_questions() else []
        sought = self._report.open_questions()
        found = await asyncio.gather(*(self._sightings(each, sought) for each in others if sought))
        if generations := sorted(set().union(*found)):
            self._scrolls += map(Scroll, others)
            self._scrolls = [
                each if each.has_failed else Scroll(each.holder) for each in self._scrolls
            ]
        for generation in generations:
            taken = await asyncio.gather(
                *(self._take(each, generation, generation + 1) for each in self._scrolls)
            )
            self._report.reopen(generation)
            system = System(block for blocks in taken for block in blocks)
            for readings in self._decode(generation, system, is_again=True):
                yield readings

    async def _meet_the_rest(self) -> list[Holder]:
        others: list[Holder] = []
        # A node that has only just died would take many seconds to be known as dead.
        with contextlib.suppress(TimeoutError):
            while found := await asyncio.wait_for(self._holders.find(2**31), _STRAGGLERS_S):
                others += found
        for holder in others:
            # What a source sealed after the reading began is not missing.
            if holder.sealed and not holder.pending and holder.newest_generation <= self._newest:
                self._report.note_source(holder.node, *holder.sealed, holder.pending)
        return others

    async def _sightings(self, holder: Holder, sought: dict[str, int]) -> set[int]:
        """The generations in which it has a packet that is lacking."""
        generations: set[int] = set()
        start: int | None = min(sought.values())
        with contextlib.suppress(AnykError):
            while start is not None:
                seen = await holder.sightings(start, sought)
                generations.update(
                    at for at, name in seen.packets if not self._report.has_packet(name)
                )
                start = seen.next if seen.next and seen.next > start else None
        return generations

    def _nodes_with_rows(self) -> int:
        return len({s.holder.node for s in self._scrolls if s.holder.newest_generation})

    async def _recruit(self, count: int) -> bool:
        found = await self._holders.find(count)
        for holder in found:
            self._scrolls.append(Scroll(holder))
            self._newest = max(self._newest, holder.newest_generation)
            self._report.evicted_through = max(self._report.evicted_through, holder.evicted_through)
            if holder.sealed:
                self._report.note_source(holder.node, *holder.sealed, holder.pending)
        return bool(found)

    async def _gather(self, generation: int) -> System | None:
        system, asked = System(), 0
        has_rows = False
        givers: set[str] = set()
        while (wanted := self._quorum - len(givers)) > 0 or (
            wanted := math.ceil(system.shortfall() / self._parameters.rows_per_node)
        ):
            if asked == len(self._scrolls) and not await self._recruit(wanted):
                break
            batch = self._scrolls[asked : asked + wanted]
            asked += len(batch)
            taken = await asyncio.gather(*(self._take(scroll, generation) for scroll in batch))
            for scroll, blocks in zip(batch, taken, strict=True):
                for block in blocks:
                    system.add(block)
                    has_rows = True
                    if generation > scroll.holder.born_in_generation:
                        givers.add(scroll.holder.node)
        return system if has_rows else None

    async def _take(self, scroll: Scroll, generation: int, stop: int | None = None) -> list[Block]:
        try:
            return await scroll.take(generation, stop)
        except AnykError as error:
            self._report.problems.append(f"stopped reading node {scroll.holder.node}: {error}")
            return []

    def _skip_gap(self, generation: int) -> int:
        later = [scroll.next_generation or math.inf for scroll in self._scrolls]
        following = int(min([*later, self._newest + 1]))
        self._report.note_absent_generations(generation, following - 1)
        return following

    def _unpack(self, packet: Packet) -> list[Reading]:
        try:
            readings = packet.readings()
        except DamagedError as error:
            self._report.problems.append(f"node {packet.id.source} signed a bad packet: {error}")
            self._report.note_undecoded(packet.generation, packet.id)
            return []
        first = readings[0].sequence if readings else 0
        self._report.note_packet(packet.generation, packet.id, first, len(readings))
        return readings

    def _salvage(self, scroll: Scroll) -> Iterator[Reading]:
        """Readings that never left a dead source are still in its journal."""
        try:
            for reading in scroll.holder.unsealed_readings():
                if not self._report.has(reading):
                    self._report.note_readings(
                        reading.source, reading.incarnation, reading.sequence, 1
                    )
                    yield reading
        except DamagedError as error:
            self._report.problems.append(f"node {scroll.holder.node}'s journal: {error}")

    def _close_report(self) -> None:
        report = self._report
        report.problems[:0] = self._holders.problems
        parameters, holders = self._parameters, [scroll.holder for scroll in self._scrolls]
        if not parameters.any_suffice and len(holders) < parameters.storage_count:
            report.doubt(
                f"with scheme {parameters.scheme}, only all nodes together hold everything"
            )
        elif sum(not each.born_in_generation for each in holders) < parameters.any <= len(holders):
            report.doubt("some of the nodes read began with an empty disk after data was spread")
        for scroll in self._scrolls:
            if not scroll.has_failed:
                report.nodes_read[scroll.holder.node] = None
            if scroll.damaged_records:
                report.problems.append(
                    f"node {scroll.holder.node} has {scroll.damaged_records} damaged records"
                )
