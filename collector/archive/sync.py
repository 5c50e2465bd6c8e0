"""One sync of an archive with a mesh, which fetches only what the archive lacks.

Nodes list a digest of the packets in each generation that changed since the last sync. Rows are
fetched only for digests that are new, and are kept if they do not decode yet.
"""

import asyncio
from collections import defaultdict

from anyk.collector.archive.database import Archive
from anyk.collector.decode.references import why_unread
from anyk.collector.query.holders import Holder, Holders
from anyk.collector.query.survey import Survey
from anyk.common.data.packets import Packet
from anyk.common.data.rows import Block
from anyk.common.errors import AnykError, DamagedError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.pages import digests_of
from anyk.common.storage.quorum import ask_while
from anyk.common.storage.records import FOREVER
from anyk.common.storage.row_reader import Pages, RowReader


class _Changes:
    """A holder, and the digests of each generation in which it has something new."""

    def __init__(self, holder: Holder) -> None:
        self.holder = holder
        self.reader = RowReader(holder)
        self.news: dict[int, tuple[int, int]] = {}
        self.has_failed = False
        self._run_end = 0

    async def rows_of(self, generation: int) -> list[Block]:
        self._run_end = max(self._run_end, generation)
        while self._run_end in self.news:
            self._run_end += 1
        return await self.reader.take(generation, stop=self._run_end)


class ArchiveSync:
    """One pass over the holders, which adds what is new to an archive.

    Invariant: a digest is noted as fetched in the transaction that stores its packets or rows, so
    an interrupted sync can be run again.
    """

    def __init__(self, archive: Archive, holders: Holders, mesh: Mesh) -> None:
        self.holders_read: list[Holder] = []
        self.problems: list[str] = []
        self.blocks_fetched = 0
        self._has_kept_rows = False
        self._unverified: dict[int, int] = {}
        self._archive = archive
        self._holders = holders
        self._parameters = mesh.config.mesh
        self._mesh = mesh

    async def run(
        self, on_progress: OnProgress = ignore_progress, *, ask_all: bool = False
    ) -> None:
        self._archive.open_locked_packets()
        known = self._archive.newest_generation
        await self._read(await self._witnesses(), on_progress)
        if ask_all or not self._parameters.any_suffice or self._has_kept_rows:
            others: list[Holder] = []
            while found := await self._holders.find(self._parameters.storage_count):
                others += found
            await self._read(others, on_progress)
        with self._archive.transaction():
            nodes = {each.node for each in self.holders_read if each.gaps_through != FOREVER}
            self._archive.note_witnesses(nodes, self._parameters.any)
            survey = Survey(self._mesh, {each.node: each.holdings for each in self.holders_read})
            self._archive.note_excuses(survey.excuses())
            if self._parameters.compact_after_s:
                self._archive.drop_replaced_rows(survey)
        for generation, count in self._unverified.items():
            if count:
                self.problems.append(
                    f"{count} packets of generation {generation} fail their signature"
                )
        gone = min((holder.evicted_through for holder in self.holders_read), default=0)
        if 0 < known < gone:
            self.problems.append(f"generations {known + 1} to {gone} were let go before this visit")
        self.problems[:0] = self._holders.problems

    async def _witnesses(self) -> list[Holder]:
        """The nearest nodes, until M of them have been there for all that the archive lacks."""
        # A liar's packet in the last generation must not make witnesses of nodes that store none.
        known = min(self._archive.newest_generation, FOREVER - 1)
        needed, holders = self._parameters.any, list[Holder]()

        async def ask(count: int) -> bool:
            holders.extend(found := await self._holders.find(count))
            return bool(found)

        await ask_while(lambda: needed - sum(h.gaps_through <= known for h in holders), ask)
        return holders

    async def _read(self, holders: list[Holder], on_progress: OnProgress) -> None:
        archive, changed = self._archive, list(map(_Changes, holders))
        await asyncio.gather(*map(self._list, changed))
        changed_in: dict[int, list[_Changes]] = defaultdict(list)
        for changes in changed:
            for generation in changes.news:
                changed_in[generation].append(changes)
        for done, generation in enumerate(sorted(changed_in)):
            on_progress(done, len(changed_in))
            await self._fetch(generation, changed_in[generation])
        for holder in (changes.holder for changes in changed if not changes.has_failed):
            self.holders_read.append(holder)
            with archive.transaction():
                if holder.mark is None or holder.mark != archive.mark_of(holder.node):
                    archive.note_visit(holder.node, holder.mark, holder.evicted_through)
                try:
                    archive.add_readings(holder.unsealed_readings(self._mesh))
                except DamagedError as error:
                    self.problems.append(f"node {holder.node}'s journal: {error}")

    async def _list(self, changes: _Changes) -> None:
        holder, since = changes.holder, self._archive.mark_of(changes.holder.node)
        start = None if since and since == holder.mark else 0
        try:
            async for listing in Pages(lambda at: holder.listing(at, since), start):
                for generation, names, rows in listing.digests:
                    if not self._archive.has_fetched(generation, (names, rows)):
                        changes.news[generation] = names, rows
        except AnykError as error:
            self._give_up(changes, error)

    async def _fetch(self, generation: int, changed: list[_Changes]) -> None:
        archive, enough = self._archive, self._parameters.any
        while changed := [
            changes
            for changes in changed
            if not changes.has_failed
            and not archive.has_fetched(generation, changes.news[generation])
        ]:
            batch, changed = changed[:enough], changed[enough:]
            taken = await asyncio.gather(*(self._rows_of(changes, generation) for changes in batch))
            with archive.transaction():
                self._absorb(generation, [changes.holder.node for changes in batch], taken)

    async def _rows_of(self, changes: _Changes, generation: int) -> list[Block]:
        try:
            return await changes.rows_of(generation)
        except AnykError as error:
            self._give_up(changes, error)
            return []

    def _absorb(self, generation: int, nodes: list[str], taken: list[list[Block]]) -> None:
        archive = self._archive
        blocks = [(block, node) for node, each in zip(nodes, taken, strict=True) for block in each]
        self.blocks_fetched += len(blocks)
        system, decoded = archive.equations(generation)
        for block, node in blocks:
            system.add(block, node)
        solved = system.solve(self._mesh.key, known=decoded)
        self._unverified[generation] = len(solved.unverified)
        self.problems += (
            f"node {n} gave false rows of generation {generation}" for n in solved.liars
        )
        for packet in solved.packets:
            self._add(packet)
            decoded.add(packet.id)
        if not (solved.undetermined or solved.unverified):
            archive.drop_rows(generation)
        else:
            self._has_kept_rows = True
            archive.keep_rows(each for each in blocks if not decoded.issuperset(each[0].packets))
        for its_blocks in taken:
            names, rows = digests_of(its_blocks)
            is_decoded = all(decoded.issuperset(block.packets) for block in its_blocks)
            archive.note_fetched(generation, names if is_decoded else rows)

    def _add(self, packet: Packet) -> None:
        try:
            self._archive.add_packet(packet)
        except DamagedError as error:
            if (problem := why_unread(packet.id.source, error)) not in self.problems:
                self.problems.append(problem)

    def _give_up(self, changes: _Changes, error: AnykError) -> None:
        changes.has_failed = True
        self.problems.append(f"stopped reading node {changes.holder.node}: {error}")
