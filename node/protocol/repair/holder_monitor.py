"""Holders watch one another, and replace one that is lost.

A holder that answers without its fragment is refilled where it is. One that is out of reach may be
back, and is replaced only after `repair_after_s`. Holders pass on when they last saw each other, so
that time outlasts their own restarts without a clock. For each file, the first holder in its record
that is in reach and intact acts. If two do, across a partition, the higher record wins later.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Mapping

from msgspec.structs import replace

from anyk.common.encoding import Point, short_digest
from anyk.common.errors import AnykError
from anyk.common.storage.fragments import Holding
from anyk.common.storage.manifest import FileKey, Record, Slot
from anyk.common.wire.file_requests import Here, Holdings, Inspect, Recruit, Roll
from anyk.common.wire.requests import Done
from anyk.node.protocol.query.rpc import Caller, UnreachedError
from anyk.node.protocol.repair.holder_group import Fellows, Views
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import Chore, gather, sleep
from anyk.node.protocol.store.fragment_store import Cabinet, Card

PATROLS_PER_TIMEOUT = 12
_FIRST_POLL_S, _LAST_POLL_S = 0.05, 5.0


class Patrol:
    def __init__(
        self,
        host: Host,
        cabinet: Cabinet,
        new_caller: Callable[[], Caller],
        is_urgent: Callable[[], bool],
        repairing: Container[FileKey],
    ) -> None:
        self.chore = Chore(host.timers, self._make_round)
        # From the last round, by file.
        self.troubles: dict[FileKey, str] = {}
        self._host = host
        self._cabinet = cabinet
        self._new_caller = new_caller
        self._is_urgent = is_urgent
        self._repairing = repairing
        self._seen_at: dict[str, float] = {}
        self._missed_since: dict[str, float] = {}
        self._is_planned = False
        cabinet.on_change.append(self._plan)
        if cabinet.cards:
            host.timers.after(0, self._plan)

    def answer(self, roll: Roll) -> Here:
        now, seen_at = self._host.timers.now, self._seen_at
        cards = self._cabinet.cards
        shared = [key for key, card in cards.items() if roll.caller in card.seats]
        if shared:
            seen_at[roll.caller] = now
        sound = [key for key in shared if self._is_sound(key)]
        ages = {node: max(0, now - seen_at[node]) for node in roll.missed if node in seen_at}
        return Here(roll.digest == _digest(cards, sound), ages)

    def _plan(self) -> None:
        if not self._is_planned:
            self._is_planned, host = True, self._host
            every_s = host.parameters.repair_after_s / PATROLS_PER_TIMEOUT
            self.chore.within(every_s * host.rng.uniform(0.75, 1.25))

    async def _make_round(self) -> None:
        cabinet, caller = self._cabinet, self._new_caller()
        cabinet.expire_drafts()
        views, lost = await self._call_roll(caller)
        troubles = {}
        for key, of_file in views.items():
            if card := cabinet.cards.get(key):
                try:
                    await self._tend(key, caller, of_file, lost)
                except AnykError as error:
                    if key in cabinet.cards:
                        troubles[key] = f"file {card.name!r} is not repaired: {error}"
        self.troubles, self._is_planned = troubles, False
        if cabinet.cards:
            self._plan()

    async def _call_roll(self, caller: Caller) -> tuple[dict[FileKey, Views], set[str]]:
        """What each fellow in reach has of each file, and which fellows are lost."""
        cards, shared = dict(self._cabinet.cards), self._files_by_fellow()
        positions: dict[str, Point | None] = {
            node: cards[keys[0]].seats[node].position for node, keys in shared.items()
        }
        searches = await gather(caller.find(node, at) for node, at in positions.items())
        missed = [n for n, e in zip(shared, searches, strict=True) if isinstance(e, UnreachedError)]
        # Before it gives a node up, it searches everywhere.
        await gather(caller.find(n, positions[n], is_thorough=True) for n in self._overdue(missed))
        missed = [node for node in missed if node not in caller.paths]
        views: dict[FileKey, Views] = {key: {} for key, card in cards.items() if card.seats}

        async def greet(node: str) -> None:
            keys, now = shared[node], self._host.timers.now
            roll = Roll(self._host.profile.id, _digest(cards, keys), missed)
            here = await caller.ask(node, roll, Here)
            for other, age_s in [(node, 0.0), *here.seen_ago_s.items()]:
                self._seen_at[other] = max(now - age_s, self._seen_at.get(other, now - age_s))
            if here.agrees:
                ranks = ((key, cards[key].holding.rank) for key in keys)
                holdings = [Holding(k, rank, [cards[k].seats[node].fragment]) for k, rank in ranks]
            else:
                holdings = (
                    await caller.ask(node, Inspect(keys), Holdings, 50 * len(keys))
                ).holdings
            for holding in holdings:
                views.get(holding.key, {})[node] = holding

        await gather(greet(node) for node in shared if node in caller.paths)
        now = self._host.timers.now
        self._seen_at = {node: at for node, at in self._seen_at.items() if node in shared}
        self._missed_since = {node: self._missed_since.get(node, now) for node in missed}
        return views, set(self._overdue(missed))

    def _overdue(self, missed: list[str]) -> list[str]:
        now, since = self._host.timers.now, self._missed_since | self._seen_at
        timeout_s = 0 if self._is_urgent() else self._host.parameters.repair_after_s
        return [node for node in missed if now - since.get(node, now) >= timeout_s]

    async def _tend(self, key: FileKey, caller: Caller, views: Views, lost: set[str]) -> None:
        cabinet, me, card = self._cabinet, self._host.profile.id, self._cabinet.cards[key]
        views[me] = card.holding
        is_calm = me in card.seats and all(
            node not in lost
            if node not in views
            else views[node].rank == card.holding.rank and seat.fragment in views[node].intact
            for node, seat in card.seats.items()
        )
        if is_calm:
            return
        fellows = Fellows(cabinet, caller, key)
        await fellows.catch_up(views)
        if card.holding.has_gaps:
            # It needs no intact holder for that, and there may be none.
            for own in (slot for slot in fellows.record.slots if slot.node == me):
                await self._recruit(fellows, own)
        if card.holding.has_gaps or fellows.record.rank != card.holding.rank:
            views = await fellows.look()
        for _ in card.seats:
            record, helpers = fellows.record, fellows.helpers(views)
            await fellows.tell([n for n, view in views.items() if _is_behind(view, record)])
            vacant = [
                slot
                for slot in record.slots
                if slot not in helpers and (slot.node in views or slot.node in lost)
            ]
            if not vacant:
                self._step_down(record, len(helpers))
                return
            if me not in (slot.node for slot in record.slots) and cabinet.holding(key).intact:
                # Its old fragment is as good as a new one, and may be what makes up k.
                free = [s for s in vacant if s.node not in views or len(helpers) < card.k]
                if free:
                    await self._recruit(fellows, replace(free[-1], node=me))
                return
            if me != next((slot.node for slot in record.slots if slot in helpers), me):
                return
            if len(helpers) < card.k:
                helpers = fellows.helpers(views := await fellows.look())
            if len(helpers) < card.k:
                raise AnykError(f"{len(helpers)} fragments are in reach, and it takes {card.k}")
            # Those in reach first, since they need no spare node.
            await self._recruit(fellows, min(vacant, key=lambda s: s.node not in views))
            views = await fellows.look()
            if fellows.record.rank == record.rank and len(fellows.helpers(views)) <= len(helpers):
                raise AnykError("the newcomer gave up; see its log")

    async def _recruit(self, fellows: Fellows, slot: Slot) -> None:
        caller, record, node = fellows.caller, fellows.record, slot.node
        order = Recruit(record, slot.fragment, self._is_urgent())
        try:
            await caller.find(node, slot.position, is_thorough=True)
            await caller.ask(node, order, Done)
        except AnykError as refusal:
            taken = [each.node for each in record.slots]
            try:
                node = await caller.find_room(slot.fragment, taken, record.entry.fragment_bytes)
            except UnreachedError as error:
                raise AnykError(f"{refusal}, and {error}") from None
            await caller.ask(node, order, Done)
        wait_s = _FIRST_POLL_S
        while (holding := await fellows.inspect(replace(slot, node=node))).is_repairing:
            if self._is_urgent() and not order.is_urgent:
                await caller.ask(node, order := replace(order, is_urgent=True), Done)
            await sleep(self._host.timers, wait_s)
            wait_s = min(1.3 * wait_s, _LAST_POLL_S)
        await fellows.catch_up({node: holding})

    def _step_down(self, record: Record, intact: int) -> None:
        """A holder that was replaced keeps its fragment until the others can do without."""
        key = record.entry.key
        is_replaced = all(slot.node != self._host.profile.id for slot in record.slots)
        is_newcomer = key in self._repairing
        if is_replaced and not is_newcomer and intact >= record.entry.code.k:
            self._cabinet.forget(key)

    def _files_by_fellow(self) -> dict[str, list[FileKey]]:
        shared: dict[str, list[FileKey]] = defaultdict(list)
        for key, card in self._cabinet.cards.items():
            for node in card.seats:
                shared[node].append(key)
        shared.pop(self._host.profile.id, None)
        return shared

    def _is_sound(self, key: FileKey) -> bool:
        card = self._cabinet.cards[key]
        seat = card.seats.get(self._host.profile.id)
        return seat is not None and seat.fragment in card.holding.intact


def _digest(cards: Mapping[FileKey, Card], keys: list[FileKey]) -> int:
    return short_digest(sorted((key, cards[key].holding.rank) for key in keys))


def _is_behind(view: Holding, record: Record) -> bool:
    return view.rank < record.rank if view.rank else bool(view.intact)
