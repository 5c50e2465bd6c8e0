"""Rebuilds a node's rows of readings from other nodes' rows, with no help from the sources.

A new or wiped node goes through all the generations before its time. Any node rebuilds a generation
that it finds damaged, and compares its own with those of a neighbour that has just linked.

It solves a generation and checks the signatures before it draws its own rows. Mixing the helpers'
rows unseen would download less, but would pass on a false one, and no fingerprint covers readings.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from anyk.common import limits
from anyk.common.errors import AnykError
from anyk.common.packets import PacketId
from anyk.common.records import ROWS, Cursor, Listing, Page, digests_of
from anyk.common.regenerating.requests import Repair
from anyk.common.requests import Describe, Description, Fetch, Inventory, Mark
from anyk.common.scroll import Scroll
from anyk.node.protocol.errands import Chore, gather, sleep
from anyk.node.protocol.generations import JOINING_S, Generations
from anyk.node.protocol.repair.calls import Caller
from anyk.node.protocol.repair.patrol import PATROLS_PER_TIMEOUT
from anyk.node.protocol.scheme import Scheme

if TYPE_CHECKING:
    from anyk.common.decoding.system import System

_LAST_RETRY_S = 86_400.0
# What a neighbour reads for one listing, at most.
_LISTING_BYTES = limits.MIB


class _Helper:
    def __init__(self, caller: Caller, description: Description) -> None:
        self.node = description.node
        self.description = description
        self._caller = caller

    async def page(self, start: Cursor, stop: int | None) -> Page:
        return await self._caller.ask(self.node, Fetch(start, stop), Page, 4 * limits.PAGE_BYTES)


class _Surroundings:
    """The nodes in reach, found nearest first and only as they are needed."""

    def __init__(self, caller: Caller, neighbors: list[str]) -> None:
        self.caller = caller
        self._scrolls: list[Scroll[_Helper]] = []
        self._unasked = deque(neighbors)
        self._known = {caller.me, *neighbors}
        caller.paths |= {node: [node] for node in neighbors}

    async def nearest(self, start: int, count: int) -> list[Scroll[_Helper]]:
        while self._unasked and (lacking := start + count - len(self._scrolls)) > 0:
            nodes = [self._unasked.popleft() for _ in range(min(lacking, len(self._unasked)))]
            await gather(map(self._meet, nodes))
        return self._scrolls[start : start + count]

    async def _meet(self, node: str) -> None:
        description = await self.caller.ask(node, Describe(), Description)
        self._scrolls.append(Scroll(_Helper(self.caller, description)))
        for other in description.linked:
            if other not in self._known and node in self.caller.paths:
                self._known.add(other)
                self.caller.paths[other] = [*self.caller.paths[node], other]
                self._unasked.append(other)


class Refill:
    def __init__(
        self,
        scheme: Scheme,
        generations: Generations,
        new_caller: Callable[[], Caller],
        on_repair: Callable[[Repair], None],
    ) -> None:
        host = self._host = scheme.host
        self.chore = Chore(host.timers, self._work)
        self.trouble: str | None = None
        self._scheme = scheme
        self._shelf = scheme.shelf
        self._generations = generations
        self._new_caller = new_caller
        self._on_repair = on_repair
        self._damaged: set[int] = set()
        self._to_compare: dict[str, None] = {}
        self._marks: dict[str, Mark] = {}
        self._retry_s = 0.0
        # Of the present run.
        self._packets_folded = 0
        self._helpers: set[str] = set()
        generations.on_heard.append(self._on_heard)
        host.on_damage.append(self._on_damage)

    def doubt_neighbors(self) -> None:
        self._to_compare |= self._host.links.up

    def _on_heard(self, neighbor: str) -> None:
        self._to_compare[neighbor] = None
        # Living sources bring what a node has missed for less, so they get time to.
        settled_s = 2 * self._host.parameters.lost_after_s
        self.chore.within(JOINING_S if self._generations.gaps_through else settled_s)

    def _on_damage(self, stored_key: bytes) -> None:
        for generation, _ in ROWS.keys_among([stored_key]):
            self._damaged.add(generation)
            self.chore.within(JOINING_S)

    async def _work(self) -> None:
        host, caller = self._host, self._new_caller()
        while self._generations.is_joining:
            await sleep(host.timers, JOINING_S / 10)
        around, self._packets_folded = _Surroundings(caller, list(host.links.up)), 0
        self._helpers.clear()
        was_whole = not self._generations.gaps_through
        try:
            unfinished = await self._fill_gaps(around)
            damaged, self._damaged = sorted(self._damaged), set()
            self._damaged.update([g for g in damaged if not await self._rebuild(g, around, g + 1)])
            for neighbor in [node for node in self._to_compare if node in host.links.up]:
                unfinished += await self._compare(neighbor, caller)
            unfinished += len(self._damaged)
            self.trouble = _too_few(unfinished) if unfinished else None
        except AnykError as error:
            self.trouble = f"its readings are not rebuilt: {error}"
        if self._packets_folded:
            helpers = len(self._helpers)
            self._on_repair(Repair(None, caller.downloaded_bytes, helpers, self._packets_folded))
            if was_whole:
                # Its other neighbours may lack the same.
                self._generations.announce()
        if self.trouble:
            first_s = host.parameters.repair_after_s / PATROLS_PER_TIMEOUT
            self._retry_s = min(max(2 * self._retry_s, first_s), _LAST_RETRY_S)
            self.chore.within(self._retry_s)
        else:
            self._retry_s = 0

    async def _fill_gaps(self, around: _Surroundings) -> int:
        """Returns how many generations it could not."""
        generations, failed = self._generations, list[int]()
        generation, last = generations.refilled_through + 1, generations.gaps_through
        while generation <= last:
            following = await self._rebuild(generation, around, last + 1)
            if not following:
                failed.append(generation)
            elif not failed:
                generations.note_refilled(last, min(following - 1, last))
            generation = following or generation + 1
        if last and generations.gaps_through == last:
            generations.note_refilled(max(failed, default=0), min(failed, default=1) - 1)
        return len(failed)

    async def _compare(self, neighbor: str, caller: Caller) -> int:
        """Returns how many of the neighbour's generations it still lacks something of."""
        del self._to_compare[neighbor]
        others = [node for node in self._host.links.up if node != neighbor]
        around, unfinished = _Surroundings(caller, [neighbor, *others]), 0
        try:
            mark = (await caller.ask(neighbor, Describe(), Description)).mark
            start: int | None = self._shelf.retention.evicted_through + 1
            while start is not None:
                query = Inventory(start, self._marks.get(neighbor))
                listing = await caller.ask(neighbor, query, Listing)
                for generation, names, _ in listing.digests:
                    if self._may_lack(generation, names):
                        unfinished += not await self._rebuild(generation, around, generation + 1)
                start = listing.next if listing.next and listing.next > start else None
                await caller.pace(_LISTING_BYTES if start else 0)
        except AnykError:
            unfinished += 1
        if unfinished:
            self._to_compare[neighbor] = None
        else:
            self._marks[neighbor] = mark
        return unfinished

    def _may_lack(self, generation: int, names: int) -> bool:
        if not self._scheme.reaches_every_node(self._host.parameters):
            return not self._shelf.slots(generation)
        return digests_of(list(self._shelf.blocks(generation).values()))[0] != names

    async def _rebuild(self, generation: int, around: _Surroundings, stop: int) -> int:
        """Returns the next generation that the helpers have rows of, or 0 if it fell short."""
        # Here, since it needs numpy, and most daemons never repair.
        from anyk.common.decoding.system import System

        parameters = self._host.parameters
        own = list(self._shelf.blocks(generation).values())
        held = {name for block in own for name in block.packets}
        system, asked = System(own), list[Scroll[_Helper]]()
        # Where every node gets every packet, one that was there can name them all.
        needed = 1 if self._scheme.reaches_every_node(parameters) else parameters.any
        witnesses = blanks = evicted = 0
        while True:
            shortfall = system.shortfall() if system.packets - held else 0
            lacking = max(needed - witnesses, math.ceil(shortfall / parameters.rows_per_node))
            if (not system.packets and blanks >= parameters.any) or lacking <= 0:
                break
            if not (batch := await around.nearest(len(asked), lacking)):
                break
            asked += batch
            taken = await gather(scroll.take(generation, stop) for scroll in batch)
            for scroll, blocks in zip(batch, taken, strict=True):
                if isinstance(blocks, list) and not scroll.has_failed:
                    about = scroll.holder.description
                    if generation <= about.evicted_through and not blocks:
                        evicted = max(evicted, about.evicted_through)
                    witnesses += generation > about.gaps_through and bool(blocks)
                    blanks += generation > about.gaps_through and not blocks
                    self._helpers.add(about.node)
                    for block in blocks:
                        system.add(block)
        await around.caller.pace()
        if not system.packets:
            later = min((each.next_generation or stop for each in asked), default=stop)
            if evicted:
                self._shelf.retention.note_evicted(min(evicted, max(later - 1, generation)))
            return max(later, generation + 1) if blanks else 0
        is_whole = system.packets <= held or self._fold(generation, system, held)
        if evicted and not is_whole:
            self._shelf.retention.note_evicted(generation)
        # What M nodes that were there do not determine was never spread.
        is_settled = is_whole or evicted or (witnesses >= parameters.any and system.shortfall())
        return generation + 1 if is_settled and (evicted or witnesses >= needed) else 0

    def _fold(self, generation: int, system: System, held: set[PacketId]) -> bool:
        """Whether that was every packet that the rows name."""
        host = self._host
        decoded = system.solve(host.profile.mesh_key, lambda raw, _: host.verify(raw), held)
        if decoded.unverified:
            host.warn("rows_false", f"some helper's rows of generation {generation} are false")
        packets = [packet for packet in decoded.packets if packet.generation == generation]
        if packets and not self._shelf.fold_now(generation, packets):
            raise AnykError("the store is full")
        self._packets_folded += len(packets)
        host.counters["packets_refilled"] += len(packets)
        return not (decoded.undetermined or decoded.unverified)


def _too_few(count: int) -> str:
    return f"the nodes in reach do not yield {count:,} of the generations that it lacks"
