"""Thickening: a node decodes the packets that it holds too thinly, and stores more of them."""

from collections.abc import Callable
from itertools import islice
from typing import Protocol

from anyk.common.backoff import next_wait
from anyk.common.data.packets import Decoded, Packet, PacketId
from anyk.common.data.ranges import NOTHING, Ranges
from anyk.common.data.rows import Block, names_in
from anyk.common.errors import AnykError
from anyk.common.storage.holdings import Series
from anyk.common.storage.records import ROWS
from anyk.common.wire.requests import NO_ROOM_TO_HEAL
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.repair.healing.forms import too_thin
from anyk.node.protocol.repair.quorum_read import Manner, NearestNodes, QuorumRead, report_liars
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import SerialTask, sleep
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

_RECORDS_PER_WINDOW = 512
_FIRST_RETRY_SHARE, _LAST_RETRY_S = 1 / 12, 7 * 86_400.0
# What all the nodes in reach could not decode is tried again this late, or when there are more.
_UNDECODABLE_S = 86_400.0

# By series and level.
_Numbers = dict[tuple[Series, int], Ranges]


class Recoverer(Protocol):
    """A component that wants some packets decoded, whatever form the node holds them in."""

    def to_recover(self) -> tuple[Series, Ranges] | None: ...

    def recover(self, packets: list[Packet]) -> None: ...


class Thickening:
    """The background task that brings every packet to the form that `any_now` calls for.

    Invariants: it codes only from packets whose signatures it has verified. A row goes only in the
    commit that stores a thicker one, and nothing is evicted. What is left to do follows from the
    account, so it goes on after a crash.
    """

    def __init__(
        self,
        host: Host,
        rows: RowStore,
        placement: Placement,
        new_rpc: Callable[[], RpcClient],
        after: SerialTask | None,
    ) -> None:
        """It yields to the task `after`, since what a node lacks is thinner still."""
        self.task = SerialTask(host.timers, self._work)
        self.trouble: str | None = None
        self._host = host
        self._rows = rows
        self._placement = placement
        self._new_rpc = new_rpc
        self._after = after
        self._retry_s = 0.0
        self._recoverer: Recoverer | None = None
        self._undecodable: _Numbers = {}
        self._reached = 0
        self._trying_again = CoalescingTimer(host.timers, self.begin)

    @property
    def packets_left(self) -> int:
        """Without the segments that their sources had only begun to deal when they died."""
        merged: _Numbers = {}
        groups = self._thin(with_undecodable=True).values()
        for key, numbers in (pair for group in groups for pair in group.items()):
            if (level := key[1]) and key in self._undecodable:
                settled = self._placement.account.by_series[key[0]].settled[level - 1]
                numbers -= self._undecodable[key] - settled
            merged[key] = merged.get(key, NOTHING) | numbers
        return min(sum(each.size for each in merged.values()), 2**62)

    @property
    def reached(self) -> int:
        """How many storage nodes could not decode what it has given up. All, if that is nothing."""
        return self._reached if self._undecodable else self._host.parameters.storage_count

    def recover_for(self, recoverer: Recoverer) -> None:
        self._recoverer = recoverer

    def begin(self) -> None:
        """For when there is new work, or new hope for what failed."""
        self._retry_s, self._undecodable = 0, {}
        self.task.within(0)

    async def now(self) -> None:
        await self.task.idle()
        self._undecodable = {}
        await self.task.now()

    @property
    def has_work(self) -> bool:
        return bool(self._thin(with_undecodable=True))

    def go_on(self) -> None:
        if not self._retry_s and self._thin():
            self.task.within(0)

    def _thin(self, *, with_undecodable: bool = False) -> dict[int, _Numbers]:
        """By how many nodes it now takes to decode them. Those that are only wanted are under 0."""
        found: dict[int, _Numbers] = {}
        for series, holding in self._placement.account.to_heal().items():
            for form, numbers in too_thin(holding, self._rows).items():
                key = series, form.level
                numbers -= NOTHING if with_undecodable else self._undecodable.get(key, NOTHING)
                if numbers := numbers - self._placement.write_offs.packets_of(series):
                    group = found.setdefault(form.nodes_needed, {})
                    group[key] = group.get(key, NOTHING) | numbers
        if (wanted := self._recoverer and self._recoverer.to_recover()) and (
            numbers := wanted[1] - self._placement.write_offs.packets_of(wanted[0])
        ):
            found[0] = {(wanted[0], 0): numbers}
        return found

    async def _work(self) -> None:
        host, rpc = self._host, self._new_rpc()
        while self._placement.account.is_counting:
            await sleep(host.timers, 1.0)
        self.trouble = None
        # A source's own copies and other nodes' certificates are fetched only if need be.
        sources = {source for source, _ in self._placement.account.by_series}
        is_bare = not self._retry_s and all(map(self._rows.certificates.of, sources))
        for needed in sorted(self._thin(), reverse=True):
            nearest = NearestNodes(rpc, list(host.links.up), Manner(is_bare, is_packed=True))
            try:
                await self._thicken_all(needed, nearest)
            except AnykError as error:
                self.trouble = str(error)
        host.counters["healing_bytes_downloaded"] += rpc.downloaded_bytes
        if not self._thin():
            self._retry_s = 0
        else:
            first_s = _FIRST_RETRY_SHARE * host.parameters.repair_after_s
            self._retry_s = next_wait(max(self._retry_s, first_s / 2), _LAST_RETRY_S)
            self.task.within(min(self._retry_s, 12 * first_s) if self.trouble else self._retry_s)

    async def _thicken_all(self, needed: int, nearest: NearestNodes) -> None:
        """Goes through the rows in windows, so that helpers send little else."""
        start = 0
        while (thin := self._thin().get(needed)) and (
            keys := list(islice(ROWS.keys(self._host.store, (start,)), _RECORDS_PER_WINDOW))
        ):
            due = {}
            for generation in dict.fromkeys(key[0] for key in keys):
                blocks = self._rows.blocks(generation).values()
                if names := {
                    n
                    for n in names_in(blocks)
                    if n.sequence in thin.get((n.series, n.level), NOTHING)
                }:
                    due[generation] = names
            await sleep(self._host.timers)
            for generation, names in due.items():
                if self._after:
                    await self._after.idle()
                await self._thicken(generation, names, nearest, max(due) + 1)
            start = keys[-1][0] + 1

    async def _thicken(
        self, generation: int, names: set[PacketId], nearest: NearestNodes, stop: int
    ) -> None:
        host, rows = self._host, self._rows
        own = list(rows.blocks(generation).values())
        self._check_room(own, names)
        certificates = tuple(
            c for s in sorted({n.source for n in names}) for c in rows.certificates.of(s)
        )
        own = [block.with_certificates(certificates) for block in own]
        own += rows.originals(generation)
        # The others in a block of whole packets must be decoded too, for that block to go.
        wanted = names | names_in(b for b in own if not b.slicing and names & set(b.packets))
        read = QuorumRead(host, nearest, generation, stop, own)
        decoded = await read.gather(
            0, wanted.__contains__, len(rows.seeds_for(host.parameters.any))
        )
        await report_liars(host, nearest.rpc, generation, decoded)
        self._store(generation, decoded)
        if nearest.have_all_answered and not decoded.unverified:
            self._note_undecodable(names - {each.id for each in decoded.packets}, nearest)
        await sleep(host.timers)

    def _note_undecodable(self, names: set[PacketId], nearest: NearestNodes) -> None:
        """A source in reach has its own copy, or is still spreading the packet."""
        for name in (each for each in names if not nearest.includes(each.source)):
            key = name.series, name.level
            self._undecodable[key] = self._undecodable.get(key, NOTHING) | name.numbers
            self._reached = nearest.storage_count + 1
            self._trying_again.fire_within(_UNDECODABLE_S)

    def _check_room(self, own: list[Block], names: set[PacketId]) -> None:
        rows = self._rows
        blocks = (block for block in own if not names.isdisjoint(block.packets))
        size_bytes = sum(b.size_bytes * -(-b.nodes_needed // rows.any_now) for b in blocks)
        if not rows.retention.has_room_to_heal(size_bytes):
            raise AnykError(NO_ROOM_TO_HEAL)

    def _store(self, generation: int, decoded: Decoded) -> None:
        rows = self._rows
        # Meanwhile some may have been compacted or evicted.
        blocks = rows.blocks(generation)
        held = names_in(blocks.values())
        packets = [each for each in decoded.packets if each.id in held]
        self._check_room(list(blocks.values()), names := {each.id for each in packets})
        with rows.all_or_nothing(generation), rows.retention.rewriting():
            for slot, block in blocks.items() if not rows.slices_level(0) else ():
                if not block.slicing and names >= set(block.packets):
                    rows.drop(generation, slot)
            if packets and not rows.fold_now(generation, packets, decoded.slice_counts):
                raise AnykError(NO_ROOM_TO_HEAL)
            if self._recoverer:
                self._recoverer.recover(packets)
        self._host.counters["packets_healed"] += len(packets)
