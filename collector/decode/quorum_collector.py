"""Collects generation by generation, from as few nodes as will do.

A generation is done once M nodes that were there when it began have given rows of it, and the rows
determine every packet that they name. Until then the collector asks further nodes. It holds the
rows of one generation for each core, and one page for each node that it has read.
"""

import asyncio
import math
import os
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Set
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import starmap

from anyk.collector.decode.cross_check import overlooked
from anyk.collector.decode.parts import Parts
from anyk.collector.decode.references import References, temporary_database, why_unread
from anyk.collector.decode.repeats import Repeats
from anyk.collector.decode.report import Report
from anyk.collector.query.holders import Holder, Holders
from anyk.common.codes.decoding import Method
from anyk.common.data.packets import SEGMENT_LEVELS, Decoded, Packet, PacketId, Reading
from anyk.common.errors import AnykError, DamagedError
from anyk.common.limits import KIB, MIB
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress
from anyk.common.storage.pages import Cursor, Page
from anyk.common.storage.quorum import Quorum, ask_while, outvote_false_rows
from anyk.common.storage.records import FOREVER
from anyk.common.storage.row_reader import RowReader

# The kernel, the hashes and the signatures all release the GIL, so threads use every core.
_WORTH_A_THREAD_BYTES = 256 * KIB
_DECODING_BYTES = 256 * MIB
# As a count: more than any mesh has.
_ALL_NODES = 2**31


class _Read(Quorum):
    # How many nodes have been asked, with or without success.
    asked = 0
    decoding: Future[Decoded] | None = None


class QuorumCollector:
    """Makes a quorum read of each generation, yields its readings, and fills in a Report."""

    def __init__(
        self,
        holders: Holders,
        mesh: Mesh,
        report: Report,
        *,
        ask_all: bool = False,
        method: Method = "auto",
    ) -> None:
        self._holders = holders
        parameters = self._parameters = mesh.config.mesh
        self._mesh, self._mesh_key = mesh, mesh.key
        self._repeats = Repeats()
        self._report = report
        self._quorum = _ALL_NODES if ask_all or not parameters.any_suffice else parameters.any
        self._new_read = partial(_Read, method=method, versions=parameters.has_versions)
        self._database = temporary_database()
        self._references = References(self._database, mesh)
        self._readers: list[RowReader[Holder]] = []
        self._newest = 0
        # How many of the readers were asked for every generation.
        self._always_asked = _ALL_NODES

    async def readings(
        self, on_progress: OnProgress, picked: Callable[[list[Reading]], list[Reading]] = list
    ) -> AsyncGenerator[list[Reading]]:
        """A packet's worth at a time. `on_progress` gets the generations done, and all of them.

        `picked` chooses among the readings before the parts of large ones are joined.
        """
        with closing(self._database):
            parts = Parts(self._database)
            async for readings in self._readings_and_parts(on_progress):
                for joined in parts.joined(picked(readings)):
                    yield joined
            self._report.note_parts(parts)
        self._close_report()

    async def _readings_and_parts(self, on_progress: OnProgress) -> AsyncIterator[list[Reading]]:
        # A node with no rows may have been wiped, so it is no witness that there are none.
        await ask_while(lambda: self._quorum - self._nodes_with_rows(), self._recruit)
        async for read in self._decoded_ahead():
            for readings in self._account(read.generation, await self._finish(read)):
                yield readings
            on_progress(read.generation, self._newest)
        for readings in self._correlated():
            yield readings
        async for readings in self._second_look():
            yield readings
        for readings in self._correlated():
            yield readings
        for number, name, problem in self._references.undecoded():
            self._report.note_undecoded(number, name)
            self._report.problems.append(problem)
        for reader in self._readers:
            is_selected = self._report.selection.has_source(reader.holder.node)
            if is_selected and (readings := self._salvage(reader)):
                yield readings
        if readings := await self._without_repeats():
            yield readings

    async def _decoded_ahead(self) -> AsyncIterator[_Read]:
        """In order, while the next few are fetched and decoded."""
        cores, number = len(os.sched_getaffinity(0)), 1
        ahead: deque[_Read] = deque()
        with ThreadPoolExecutor(cores) as threads:
            while number <= self._newest or ahead:
                held_bytes = sum(each.system.working_bytes for each in ahead)
                if number > self._newest or len(ahead) > cores or held_bytes > _DECODING_BYTES:
                    yield ahead.popleft()
                    continue
                read = self._new_read(number)
                while await self._ask_more(read, self._quorum - len(read.witnesses)):
                    pass
                self._always_asked = min(self._always_asked, read.asked)
                if not read.system.packets:
                    number = self._skip_gap(read)
                    continue
                if read.system.working_bytes >= _WORTH_A_THREAD_BYTES:
                    read.decoding = threads.submit(read.system.solve, self._mesh_key)
                ahead.append(read)
                number += 1

    async def _finish(self, read: _Read) -> Decoded:
        asked = read.asked
        # Blocking, because a thread cannot wake the simulator's loop at a repeatable moment.
        decoded = read.decoding.result() if read.decoding else None
        ask = partial(self._ask_more, read)

        def solve() -> Decoded:
            return read.system.solve(self._mesh_key)

        def lacking() -> int:
            # Each round costs a look at all the rows, so rounds that do not help grow larger.
            short = read.nodes_short(self._parameters.rows_per_node, self._is_needed)
            return short and max(short, (read.asked - asked) // 2)

        await ask_while(lacking, ask)
        if not decoded or asked != read.asked:
            decoded = solve()
        return await outvote_false_rows(decoded, solve, ask)

    def _is_needed(self, name: PacketId) -> bool:
        """Nodes drop what a segment replaces at different times. What is left is not chased."""
        return self._report.selection.may_match(name) and not self._report.survey.is_superseded(
            name
        )

    async def _ask_more(self, read: _Read, count: int, stop: int | None = None) -> bool:
        """Reads the generation from up to `count` more nodes. False if there was none to ask."""
        if count <= 0 or (read.asked == len(self._readers) and not await self._recruit(count)):
            return False
        batch = self._readers[read.asked : read.asked + count]
        read.asked += len(batch)
        takes = (reader.take(read.generation, stop) for reader in batch)
        outcomes = await asyncio.gather(*takes, return_exceptions=True)
        for reader, taken in zip(batch, outcomes, strict=True):
            if isinstance(taken, AnykError):
                self._report.problems.append(f"stopped reading node {reader.holder.node}: {taken}")
            elif isinstance(taken, BaseException):
                raise taken
            else:
                holder = reader.holder
                read.add(holder.node, taken, holder.gaps_through)
                # Compaction leaves most generations empty, so having no rows is testimony too.
                was_there = holder.gaps_through < read.generation <= holder.newest_generation
                if was_there and self._parameters.compact_after_s:
                    read.witnesses.add(holder.node)
        return True

    async def _second_look(self) -> AsyncIterator[list[Reading]]:
        partly_read = [
            each.holder for each in self._readers[self._always_asked :] if not each.has_failed
        ]
        others, numbers = await overlooked(self._holders, partly_read, self._report, self._newest)
        self._readers += map(self._reader, others if numbers else ())
        for number in numbers:
            read = self._new_read(number)
            await self._ask_more(read, len(self._readers), stop=number + 1)
            self._report.reopen(number)
            known: Set[PacketId] = set(filter(self._report.has_packet, read.system.packets))
            decoded = read.system.solve(self._mesh_key, known=known)
            for readings in self._account(number, decoded):
                yield readings

    def _account(self, generation: int, decoded: Decoded) -> Iterator[list[Reading]]:
        self._report.liars.update(sorted(decoded.liars))
        if decoded.unverified:
            self._report.unverified_in[generation] = len(decoded.unverified)
        for name in filter(self._report.is_selected, decoded.undetermined + decoded.unverified):
            self._report.note_undecoded(generation, name)
        taken = (each for each in decoded.packets if self._report.takes(generation, each.id))
        return map(self._unpack, taken)

    def _reader(self, holder: Holder) -> RowReader[Holder]:
        async def page(start: Cursor, stop: int | None) -> Page:
            found = await holder.page(start, stop, self._report.selection_for_nodes)
            self._report.note_skipped(found.skipped)
            return found

        return RowReader(holder, page)

    def _nodes_with_rows(self) -> int:
        holders = (reader.holder for reader in self._readers)
        return len({h.node for h in holders if h.newest_generation and h.gaps_through != FOREVER})

    async def _recruit(self, count: int) -> bool:
        found = await self._holders.find(count)
        for holder in found:
            self._readers.append(self._reader(holder))
            self._newest = max(self._newest, holder.newest_generation)
            self._report.note_holder(holder)
            self._report.note_source(holder)
        self._report.note_evictions(each.holder.evicted_through for each in self._readers)
        return bool(found)

    def _skip_gap(self, read: _Read) -> int:
        """Only the nodes that were asked have come this far, and each knows up to its newest."""
        generation, asked = read.generation, self._readers[: read.asked]
        later = [reader.next_generation or math.inf for reader in asked]
        ends = (reader.holder.newest_generation + 1 for reader in asked)
        later += (end for end in ends if end > generation)
        following = int(min([*later, self._newest + 1]))
        self._report.note_absent_generations(generation, following - 1)
        return following

    def _unpack(self, packet: Packet) -> list[Reading]:
        try:
            readings = self._references.unpack(packet)
        except DamagedError as error:
            if (problem := why_unread(packet.id.source, error)) not in self._report.problems:
                self._report.problems.append(problem)
            self._report.note_undecoded(packet.generation, packet.id)
            return []
        return [] if readings is None else self._noted(packet, readings)

    def _correlated(self) -> Iterator[list[Reading]]:
        return starmap(self._noted, self._references.decode_waiting())

    def _noted(self, packet: Packet, readings: list[Reading]) -> list[Reading]:
        report, repeats, whole = self._report, self._repeats, readings
        if readings and report.has_any(readings):
            readings = repeats.without_copies(readings) if packet.id.level else readings
            if any(map(report.has, readings)):
                repeats.packets.add(packet.id)
                repeats.set_aside(readings)
                readings = whole = []
        first = whole[0].sequence if whole else 0
        lineage = packet.lineage(self._mesh.collector)
        report.note_packet(packet.generation, packet.id, lineage, first, len(whole))
        if whole:
            repeats.note_written(packet.generation, packet.id, whole)
            report.note_last_reading(packet.generation, packet.id.source, whole[-1].time_us)
            if self._parameters.compact_after_s and packet.id.level < SEGMENT_LEVELS[-1]:
                repeats.note_replaceable(whole)
        return readings

    def _salvage(self, reader: RowReader[Holder]) -> list[Reading]:
        """Readings that never left their source are still in its journal."""
        readings: list[Reading] = []
        try:
            readings.extend(reader.holder.unsealed_readings(self._mesh))
        except DamagedError as error:
            self._report.problems.append(f"node {reader.holder.node}'s journal: {error}")
        if any(map(self._report.has, readings)):
            self._repeats.set_aside(readings)
            return []
        self._repeats.recall(readings, keeps_all=True)
        for reading in readings:
            self._report.note_reading(reading)
        return readings

    async def _without_repeats(self) -> list[Reading]:
        """Reads again the generations that have the names which the readings set aside claim."""
        repeats, report = self._repeats, self._report
        repeats.seek(report.has)
        number = repeats.first_generation() if repeats.sought else 0
        while repeats.sought and number <= report.newest_generation:
            read = self._new_read(number)
            await self._ask_more(read, len(self._readers), stop=number + 1)
            sources = {source for source, _, _ in repeats.sought}
            for packet in read.system.solve(self._mesh_key).packets:
                if packet.id.source in sources and packet.id not in repeats.packets:
                    with suppress(DamagedError):
                        repeats.recall(self._references.unpack(packet) or [])
            for _, readings in self._references.decode_waiting():
                repeats.recall(readings)
            later = [each.next_generation or math.inf for each in self._readers]
            number = max(number + 1, int(min([*later, report.newest_generation + 1])))
        found = list(repeats.resolve(has_versions=self._parameters.has_versions))
        for reading, is_renamed in found:
            (report.note_renamed if is_renamed else report.note_reading)(reading)
        return [reading for reading, _ in found]

    def _close_report(self) -> None:
        report = self._report
        report.problems[:0] = self._holders.problems
        parameters, holders = self._parameters, [reader.holder for reader in self._readers]
        holders = [each for each in holders if each.gaps_through != FOREVER]
        if not parameters.any_suffice and len(holders) < parameters.storage_count:
            report.doubt(
                f"with scheme {parameters.scheme}, only all nodes together hold everything"
            )
        elif sum(not each.gaps_through for each in holders) < parameters.any <= len(holders):
            report.doubt("some of the nodes read began with an empty disk after data was spread")
        for reader in self._readers:
            if not reader.has_failed and reader.holder.gaps_through != FOREVER:
                report.nodes_read[reader.holder.node] = None
            if reader.damaged_records:
                report.problems.append(
                    f"node {reader.holder.node} has {reader.damaged_records} damaged records"
                )
