"""A node's files and repairs, assembled, and the requests that concern them."""

from collections import deque
from itertools import islice

from msgspec.structs import replace

from anyk.common.encoding import encode
from anyk.common.storage.fragments import FileQuery, read_files
from anyk.common.wire.file_requests import (
    Adopt,
    FellowRequest,
    Holdings,
    Inspect,
    Mend,
    Mending,
    Recheck,
    Recruit,
    Repair,
    Roll,
)
from anyk.common.wire.requests import Done, Refusal, Reply
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.query.relay import Queries
from anyk.node.protocol.query.rpc import Caller, Switchboard
from anyk.node.protocol.repair.anti_entropy import Refill
from anyk.node.protocol.repair.holder_monitor import Patrol
from anyk.node.protocol.repair.newcomer import Newcomer
from anyk.node.protocol.repair.scrub import Scrub
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.tasks import Pending, sleep, start
from anyk.node.protocol.spread.scheme import Scheme
from anyk.node.protocol.store.fragment_store import Cabinet

_REMEMBERED_REPAIRS = 4096
_REMEMBERED_ORDERS = 16
_NAMED_TROUBLES = 8


class Mender:
    def __init__(self, scheme: Scheme, generations: Generations, queries: Queries) -> None:
        host = self._host = scheme.host
        cabinet = self.cabinet = Cabinet(host, scheme.shelf.retention)
        self._switchboard = Switchboard(host, queries, cabinet.has_room)
        self._orders: dict[int, Pending[None]] = {}
        self._urgent_orders = 0
        self._repairs: deque[Repair] = deque(maxlen=_REMEMBERED_REPAIRS)
        self._scrub = Scrub(host, cabinet, self._new_caller)
        self._newcomer = Newcomer(self._switchboard, cabinet, self._scrub, self._note)
        self._patrol = Patrol(host, cabinet, self._new_caller, self._is_urgent, self._newcomer.jobs)
        self._refill: Refill | None = None
        if scheme.refills and host.profile.is_storage:
            self._refill = Refill(scheme, generations, self._new_caller, self._note)

    def troubles(self) -> list[str]:
        cards, trouble = self.cabinet.cards, self._refill and self._refill.trouble
        files = (text for key, text in self._patrol.troubles.items() if key in cards)
        return [*islice(files, _NAMED_TROUBLES), *([trouble] if trouble else [])]

    def answer(self, request: FileQuery | FellowRequest) -> Reply:
        host, cabinet = self._host, self.cabinet
        if isinstance(request, Roll):
            return self._patrol.answer(request)
        if isinstance(request, Adopt):
            is_genuine = cabinet.adopt(request.record)
            return Done() if is_genuine else Refusal("the record lacks the operator's signature")
        if isinstance(request, Recruit):
            return self._newcomer.recruit(request, len(encode(request)) + host.header_bytes)
        if isinstance(request, Recheck):
            if self._refill:
                self._refill.doubt(request.generation)
            return Done()
        if isinstance(request, Inspect):
            for key in request.keys if request.is_in_doubt else ():
                self._scrub.doubt(key)
            jobs, holdings = self._newcomer.jobs, map(cabinet.holding, request.keys)
            return Holdings([replace(each, is_repairing=each.key in jobs) for each in holdings])
        return read_files(host.store, request, host.discard_damaged)

    def mend(self, order: Mend) -> Mending:
        orders, count = self._orders, self._host.counters["repairs"]
        if order.token not in orders:
            orders[order.token] = start(self._mend_now(order.scrubs))
            forget_oldest(orders, _REMEMBERED_ORDERS)
        known = count if order.repairs_known is None else order.repairs_known
        # Fewer than are known means that this node has restarted.
        news = count - known if known <= count else count
        repairs = list(self._repairs)[-news:] if news else []
        return Mending(orders[order.token].is_done, count, repairs, self.troubles())

    async def _mend_now(self, scrubs: bool) -> None:
        self._urgent_orders += 1
        await sleep(self._host.timers)
        if scrubs:
            await self._scrub.read_all_now()
        else:
            await self._scrub.doubts.now()
            await self._patrol.chore.now()
            if self._refill:
                self._refill.doubt_neighbors()
                await self._refill.chore.now()
        self._urgent_orders -= 1

    def _is_urgent(self) -> bool:
        return self._urgent_orders > 0

    def _new_caller(self) -> Caller:
        return Caller(self._switchboard, self._is_urgent)

    def _note(self, repair: Repair) -> None:
        self._repairs.append(repair)
        self._host.counters["repairs"] += 1
        self._host.counters["repair_bytes_downloaded"] += repair.downloaded_bytes
