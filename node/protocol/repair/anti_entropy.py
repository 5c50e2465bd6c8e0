"""Anti-entropy: rebuilds a node's rows from other nodes' rows, with no help from the sources.

A new or wiped node goes through all the generations that predate its store. Any node rebuilds a
generation that it finds damaged, and compares digests with a neighbour that has just linked, or
that knows of packets that its own account lacks. What it has let go, it does not fetch again.

It decodes a generation and checks the signatures before it draws its own rows. Recoding the
helpers' rows without decoding would download less, but would propagate a corrupt row, and readings
have no fingerprints to detect that.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import filterfalse

from anyk.common import limits
from anyk.common.backoff import next_wait
from anyk.common.data.packets import Decoded, PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block, names_in
from anyk.common.errors import AnykError
from anyk.common.storage.holdings import Series
from anyk.common.storage.pages import Listing, digests_of
from anyk.common.storage.records import ROWS
from anyk.common.storage.row_reader import Pages
from anyk.common.wire.file_requests import Repair
from anyk.common.wire.requests import Describe, Description, Inventory
from anyk.node.protocol.membership.generations import JOINING_S, Generations
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.repair.comparisons import Comparisons
from anyk.node.protocol.repair.holder_monitor import CHECKS_PER_TIMEOUT
from anyk.node.protocol.repair.quorum_read import NearestNodes, QuorumRead, report_liars
from anyk.node.protocol.runtime.tasks import SerialTask, sleep
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.scheme import Scheme

_LAST_RETRY_S = 86_400.0
# What a neighbour reads for one listing, at most.
_LISTING_BYTES = limits.MIB


class AntiEntropy:
    """The background task that finds missing or damaged generations and rebuilds them.

    Invariant: it folds only packets whose signatures it has verified. Unfinished work is retried
    with exponential back-off.
    """

    def __init__(
        self,
        scheme: Scheme,
        generations: Generations,
        placement: Placement,
        new_rpc: Callable[[], RpcClient],
        on_repair: Callable[[Repair], None],
    ) -> None:
        host = self._host = scheme.host
        self.task = SerialTask(host.timers, self._work)
        self.trouble: str | None = None
        self._scheme = scheme
        self._row_store = scheme.shelf
        self._generations = generations
        self._placement = placement
        self._new_rpc = new_rpc
        self._on_repair = on_repair
        self._damaged: set[int] = set()
        self._to_compare: dict[str, None] = {}
        self._comparisons = Comparisons(host)
        self._retry_s = 0.0
        # The packets that the last run left it lacking, which no handoff had brought either.
        self._short_of: dict[Series, Ranges] = {}
        # Those of them that the run before had left lacking too.
        self._unobtainable: dict[Series, Ranges] = {}
        self._gaps = CoalescingTimer(host.timers, self._look_at_gaps)
        # Of the present run.
        self._packets_folded = 0
        self._helpers: set[str] = set()
        generations.on_heard.append(self._on_heard)
        placement.frontiers.on_heard.append(self._on_frontiers)
        placement.frontiers.on_other_cuts.append(self._on_other_cuts)
        placement.account.on_gap.append(lambda: self._gaps.fire_within(JOINING_S))
        placement.account.on_contested.append(self.start_over)
        placement.write_offs.on_news.append(lambda: self.task.within(0))
        placement.hearsay.on_forget.append(self._forget)
        host.on_damage.append(self._on_damage)

    def doubt_neighbors(self) -> None:
        self._comparisons.forget_floors()
        self._to_compare |= self._host.links.up

    def doubt(self, generation: int) -> None:
        if self._row_store.slots(generation):
            self._damaged.add(generation)
            self.task.within(0)

    def _on_heard(self, neighbor: str) -> None:
        self._to_compare[neighbor] = None
        # Hinted handoff from live sources is cheaper, so it gets time to finish first.
        waits = self._scheme.hands_off and not (self._generations.gaps_through or self._short_of)
        self.task.within(2 * self._host.parameters.lost_after_s if waits else JOINING_S)

    def start_over(self) -> None:
        """It may have passed over packets that it took for compacted, or for other nodes'."""
        self._comparisons.marks.clear()
        self.doubt_neighbors()
        self.task.within(JOINING_S)

    def _forget(self) -> None:
        self._short_of, self._unobtainable = {}, {}
        if self.trouble:
            self.task.within(JOINING_S)

    def _look_at_gaps(self) -> None:
        if (
            self._placement.lacking()
            and not self.trouble
            and (near := self._host.random_neighbor())
        ):
            self._on_heard(near)

    def _on_other_cuts(self, neighbor: str) -> None:
        self._comparisons.forget(neighbor)
        self._on_heard(neighbor)

    def _on_frontiers(self, neighbor: str) -> None:
        if self._placement.lacking():
            self._on_heard(neighbor)

    def _on_damage(self, stored_key: bytes) -> None:
        for generation, _ in ROWS.keys_among([stored_key]):
            self._damaged.add(generation)
            self.task.within(JOINING_S)

    async def _work(self) -> None:
        host, rpc = self._host, self._new_rpc()
        while self._generations.is_joining:
            await sleep(host.timers, JOINING_S / 10)
        nearest, self._packets_folded = NearestNodes(rpc, list(host.links.up)), 0
        self._helpers.clear()
        was_whole = not self._generations.gaps_through
        try:
            unfilled, unfinished = await self._fill_gaps(nearest), set[int]()
            for generation in sorted(self._damaged):
                if (await self._rebuild(generation, nearest, generation + 1, is_doubted=True))[0]:
                    self._damaged.discard(generation)
            for neighbor in [node for node in self._to_compare if node in host.links.up]:
                unfinished.update(await self._compare(neighbor, rpc))
            count = unfilled.size + sum(at not in unfilled for at in unfinished | self._damaged)
            self.trouble = _too_few(count) if count else None
            self._placement.give_up_released()
        except AnykError as error:
            self.trouble = f"its readings are not rebuilt: {error}"
        self._note_shortfall()
        if self._packets_folded:
            helpers = len(self._helpers)
            self._on_repair(Repair(None, rpc.downloaded_bytes, helpers, self._packets_folded))
            if was_whole:
                # Its other neighbours may lack the same.
                self._generations.announce()
        if self.trouble or not self._to_compare.keys().isdisjoint(host.links.up):
            first_s = host.parameters.repair_after_s / CHECKS_PER_TIMEOUT
            self._retry_s = next_wait(max(self._retry_s, first_s / 2), _LAST_RETRY_S)
            self.task.within(self._retry_s)
        else:
            self._retry_s = 0

    def _note_shortfall(self) -> None:
        before, self._short_of = self._short_of, self._placement.lacking()
        again = _common(self._short_of, before)
        if again and again != self._unobtainable:
            self._comparisons.marks.clear()
            self._placement.fall_back_on_originals(again)
        self._unobtainable = again

    async def _fill_gaps(self, nearest: NearestNodes) -> Ranges:
        """Rebuilds the generations that predate this store. Returns those that failed."""
        generations, failed = self._generations, Ranges()
        generation, last = generations.refilled_through + 1, generations.gaps_through
        while generation <= last:
            is_done, following = await self._rebuild(generation, nearest, last + 1)
            if not is_done:
                failed |= Ranges.between(generation, following)
            elif not failed:
                generations.note_refilled(last, min(following - 1, last))
            generation = following
        if failed and self._may_be_invented(nearest):
            failed = Ranges()
        if last and generations.gaps_through == last:
            first, stop = (failed.bounds[0], failed.stop) if failed else (1, 1)
            generations.note_refilled(stop - 1, first - 1)
        return failed

    def _may_be_invented(self, nearest: NearestNodes) -> bool:
        """Whether to put gaps down to a revoked node: all answer, and it knows of no packet."""
        placement = self._placement
        is_all_heard = nearest.have_all_answered and not self._host.links.absent()
        lacks_none = placement.account.lists_packets and not placement.lacking()
        return bool(placement.hearsay.era) and is_all_heard and lacks_none

    async def _compare(self, neighbor: str, rpc: RpcClient) -> list[int]:
        """Compares digests with a neighbour, and rebuilds what differs. Returns the failures."""
        del self._to_compare[neighbor]
        lacked, newest = self._placement.lacking(), self._generations.followed
        unfinished: list[int] = []
        try:
            if floor := self._floor(neighbor):
                await self._compare_from(floor, neighbor, rpc, unfinished)
            if not floor or _common(lacked, self._placement.lacking()):
                await self._compare_from(0, neighbor, rpc, unfinished)
        except AnykError:
            self._to_compare[neighbor] = None
            return unfinished
        if unfinished:
            self._to_compare[neighbor] = None
        else:
            self._comparisons.note_finished(neighbor, newest)
        return unfinished

    def _floor(self, neighbor: str) -> int:
        """0 unless its account would show an older packet to be lacking. It shows no namesake."""
        account = self._placement.account
        is_exact = account.lists_packets and not account.is_counting
        is_contested = any(each.contested for each in account.by_series.values())
        if is_exact and not is_contested and self._host.links.speaks_format_2(neighbor):
            return self._comparisons.floor(neighbor)
        return 0

    async def _compare_from(
        self, floor: int, neighbor: str, rpc: RpcClient, unfinished: list[int]
    ) -> None:
        others = [node for node in self._host.links.up if node != neighbor]
        nearest, marks = NearestNodes(rpc, [neighbor, *others]), self._comparisons.marks
        mark = (await rpc.ask(neighbor, Describe(is_brief=True), Description)).mark
        # Lower generations can outlast an evicted one, but are seldom worth the listing.
        evicted = 0 if self._placement.lacking() else self._row_store.retention.evicted_through
        since = marks.get((neighbor, bool(floor)))
        async for listing in Pages(
            lambda at: rpc.ask(neighbor, Inventory(at, since), Listing), max(floor, evicted + 1)
        ):
            for generation, names, _ in listing.digests:
                if self._may_lack(generation, names):
                    is_done, _ = await self._rebuild(generation, nearest, generation + 1)
                    unfinished += [] if is_done else [generation]
            await rpc.pace(_LISTING_BYTES if listing.next else 0)
        if not unfinished:
            marks[neighbor, bool(floor)] = mark

    def _may_lack(self, generation: int, names: int) -> bool:
        # Where a node has a random part of the packets, only segments can be lacking.
        if not (
            self._scheme.in_force.reaches_every_node(self._host.parameters)
            or self._placement.lacking()
        ):
            return not self._row_store.slots(generation)
        return digests_of(list(self._row_store.blocks(generation).values()))[0] != names

    async def _rebuild(
        self, generation: int, nearest: NearestNodes, stop: int, *, is_doubted: bool = False
    ) -> tuple[bool, int]:
        """Returns whether it is done, and the next generation that the helpers may have rows of."""
        parameters, retention = self._host.parameters, self._row_store.retention
        own = list(self._row_store.blocks(generation).values())
        held, doubted = (set(), names_in(own)) if is_doubted else (names_in(own), set())
        # Where every node gets every packet, one witness lists all of the generation.
        needed = 1 if self._scheme.in_force.reaches_every_node(parameters) else parameters.any
        read = QuorumRead(self._host, nearest, generation, stop, [] if is_doubted else own)
        if any(source == self._host.profile.id for source, _ in self._short_of):
            # With only M nodes, nothing else can replace a source's own lost rows.
            read.add(self._host.profile.id, self._row_store.originals(generation))
        account, write_offs = self._placement.account, self._placement.write_offs
        own_counts = {name: set(counts) for name, counts in read.slice_counts.items()}

        def lacking_counts(name: PacketId) -> set[int]:
            """Slices combine only with those of the same count, so it keeps each that exists."""
            return read.slice_counts[name] - own_counts[name] if name in own_counts else set()

        def is_unwanted(name: PacketId) -> bool:
            """One that was pending for long is younger here than its number says."""
            is_late = (
                name in doubted and account.is_expired(name) and not account.is_superseded(name)
            )
            return account.is_unwanted(name) and not is_late

        def is_wanted(name: PacketId) -> bool:
            is_lacking = name not in held or bool(lacking_counts(name))
            return (is_lacking and not is_unwanted(name)) or self._is_left_over(name)

        share = len(self._row_store.seeds_for(parameters.any))
        # One helper alone could pass the rows off as old, and have them expire.
        dating = 2 if self._host.profile.tuning.keep_for_s else 1
        decoded = await read.gather(max(needed, dating), is_wanted, share)
        decoded.slice_counts.update((n, min(c)) for n in own_counts if (c := lacking_counts(n)))
        decoded.undetermined[:] = filterfalse(self._is_left_over, decoded.undetermined)
        for name in filter(self._is_left_over, [each.id for each in decoded.packets]):
            account.contest(name.series, name.numbers)
        # The loss of anything else up to here has been accepted too.
        is_written_off = generation <= write_offs.generation
        self._helpers.update(read.helpers)
        await nearest.rpc.pace()
        if not read.named:
            later = max(read.next_generation, generation + 1)
            if read.evicted_through:
                retention.note_evicted(min(read.evicted_through, later - 1))
            if is_written_off and not read.blanks:
                return True, min(later, write_offs.generation + 1)
            return bool(read.blanks), later
        is_whole = not (decoded.undetermined or decoded.unverified)
        # A settlement may have come meanwhile.
        decoded.packets[:] = [each for each in decoded.packets if not is_unwanted(each.id)]
        counted = {each.id for each in decoded.packets}
        if is_doubted and is_whole:
            self._require_room(decoded, own)
            needless = {n for n in read.named if account.is_superseded(n) or account.is_expired(n)}
            with self._row_store.all_or_nothing(generation):
                self._row_store.drop_suspect(generation, needless | counted, decoded)
                is_stored = self._fold(read, decoded, len(counted))
        else:
            # Doubted rows stay, so what they hold is no repair, however often it is decoded.
            is_stored = self._fold(read, decoded, len(counted - doubted))
        if is_stored:
            await report_liars(self._host, nearest.rpc, generation, decoded)
        beside = held | {each.id for each in decoded.packets}
        needless = {name for name in decoded.undetermined if account.has_other_form(name, beside)}
        missed = {*decoded.undetermined, *decoded.unverified}.difference(needless)
        if (is_written_off or needless) and all(is_written_off and n in write_offs for n in missed):
            return True, generation + 1
        if read.evicted_through and not is_whole:
            retention.note_evicted(generation)
            return True, generation + 1
        # If M witnesses cannot decode a packet, it was never spread, so stop retrying.
        # Where M is all the nodes, this one is a witness too, unless it has lost rows.
        is_witness = not is_doubted and generation > self._generations.gaps_through
        enough = min(parameters.any, max(1, parameters.storage_count - is_witness))
        is_settled = is_whole or (len(read.witnesses) >= enough and not decoded.unverified)
        is_witnessed = read.evicted_through or len(read.witnesses) >= needed
        return bool(is_settled and is_witnessed), generation + 1

    def _is_left_over(self, name: PacketId) -> bool:
        """Whether a settled segment replaces it that cannot be had. Contesting it saves it."""
        account = self._placement.account
        return (
            bool(name.numbers & self._unobtainable.get(name.series, Ranges()))
            and account.by_series[name.series].supersedes(name)
            and not (account.is_superseded(name) or account.is_expired(name))
        )

    def _require_room(self, decoded: Decoded, replaced: list[Block]) -> None:
        """Suspect rows are better than none. The packets whole are the most that new ones take."""
        host, size_bytes = self._host, sum(len(each.raw) for each in decoded.packets)
        growth = size_bytes - sum(block.size_bytes for block in replaced)
        may_grow = host.profile.tuning.when_full == "evict" or self._row_store.retention.has_room(
            growth
        )
        if not (may_grow and host.store.has_room(size_bytes)):
            raise AnykError("the store is full")

    def _fold(self, read: QuorumRead, decoded: Decoded, count: int) -> bool:
        """False if it has let the packets go instead."""
        host, retention, generation = self._host, self._row_store.retention, read.generation
        age_s = retention.presumed_age_s(
            generation,
            read.age_s(decoded.packets),
            predates_store=generation <= self._generations.born_in,
        )
        packets = [packet for packet in decoded.packets if packet.generation == generation]
        with retention.rebuilding(age_s):
            is_stored = not packets or self._row_store.fold_now(
                generation, packets, decoded.slice_counts
            )
        if not is_stored:
            if retention.is_full or host.profile.tuning.when_full != "evict":
                raise AnykError("the store is full")
            # They are older than all that it holds, so they would be the first to go.
            retention.note_evicted(generation)
            retention.on_evicted.notify([packet.id for packet in packets], False)
            return False
        self._packets_folded += count
        host.counters["packets_refilled"] += count
        return True


def _common(one: dict[Series, Ranges], other: dict[Series, Ranges]) -> dict[Series, Ranges]:
    return {s: both for s, each in one.items() if (both := each & other.get(s, Ranges()))}


def _too_few(count: int) -> str:
    return f"the nodes in reach do not yield {count:,} of the generations that it lacks"
