"""The entry point for file and repair requests, which wires the repair components together."""

from collections import deque
from itertools import islice

from msgspec.structs import replace

from anyk.common.encoding import encode
from anyk.common.storage.fragments import FileQuery, read_files
from anyk.common.wire import file_requests
from anyk.common.wire.file_requests import Repair, RepairNow, RepairProgress
from anyk.common.wire.requests import Done, Refusal, Reply
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.query.relay import QueryRelay
from anyk.node.protocol.query.rpc import RpcClient, RpcEndpoint
from anyk.node.protocol.repair.anti_entropy import AntiEntropy
from anyk.node.protocol.repair.healing.service import Healing
from anyk.node.protocol.repair.holder_monitor import HolderMonitor
from anyk.node.protocol.repair.mesh_files.catalog import Catalog
from anyk.node.protocol.repair.mesh_files.shares import FileShares
from anyk.node.protocol.repair.newcomer import Newcomer
from anyk.node.protocol.repair.scrub import Scrub
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.tasks import Future, sleep, start
from anyk.node.protocol.spread.scheme import Scheme
from anyk.node.protocol.store.fragment_store import FragmentStore

_REMEMBERED_REPAIRS = 4096
_REMEMBERED_ORDERS = 16
_NAMED_TROUBLES = 8


class RepairService:
    """Owns the fragment store and the repair tasks, dispatches requests, and logs repairs."""

    def __init__(
        self, scheme: Scheme, generations: Generations, placement: Placement, relay: QueryRelay
    ) -> None:
        host = self._host = scheme.host
        files = self.files = FragmentStore(host, scheme.shelf.retention)
        self._endpoint = RpcEndpoint(host, relay, files.has_room)
        self._orders: dict[int, Future[None]] = {}
        self._urgent_orders: list[RepairNow] = []
        self._repairs: deque[Repair] = deque(maxlen=_REMEMBERED_REPAIRS)
        self._scrub = Scrub(host, files, self.new_rpc)
        self._newcomer = Newcomer(self._endpoint, files, self._scrub, self._note)
        self._monitor = HolderMonitor(
            host, files, self.new_rpc, self._is_urgent, self._newcomer.jobs
        )
        self._catalog = Catalog(host, files, self.new_rpc)
        self.shares = FileShares(host, files, scheme.shelf, self._scrub, self.new_rpc, self._note)
        self._anti_entropy: AntiEntropy | None = None
        if scheme.refills and host.profile.is_storage:
            self._anti_entropy = AntiEntropy(
                scheme, generations, placement, self.new_rpc, self._note
            )
            # Rebuilt slices bring their certificates.
            self._scrub.on_uncertified.append(self._anti_entropy.doubt)
        after = self._anti_entropy.task if self._anti_entropy else None
        self.healing = Healing(host, scheme.shelf, placement, self.new_rpc, after, self.shares)

    def troubles(self) -> list[str]:
        index, tasks = self.files.index, (self._anti_entropy, self.healing.thickening)
        by_file = self._monitor.troubles | self.shares.troubles
        files = (text for key, text in by_file.items() if key in index)
        return [
            *islice(files, _NAMED_TROUBLES),
            *(each.trouble for each in tasks if each and each.trouble),
        ]

    def compare_with_neighbors(self) -> None:
        if self._anti_entropy:
            self._anti_entropy.start_over()

    def answer(self, request: FileQuery | file_requests.HolderRequest) -> Reply:
        host, files = self._host, self.files
        if isinstance(request, file_requests.Heartbeat):
            return self._monitor.answer(request)
        if isinstance(request, file_requests.Adopt):
            is_genuine = files.adopt(request.manifest)
            return Done() if is_genuine else Refusal("the record lacks the operator's signature")
        if isinstance(request, file_requests.Recruit):
            return self._newcomer.recruit(request, len(encode(request)) + host.header_bytes)
        if isinstance(request, file_requests.Recheck):
            if self._anti_entropy:
                self._anti_entropy.doubt(request.generation)
            return Done()
        if isinstance(request, file_requests.Inspect):
            for key in request.keys if request.is_in_doubt else ():
                self._scrub.doubt(key)
            jobs, found = self._newcomer.jobs, map(files.summary, request.keys)
            return file_requests.FileSummaries(
                [replace(each, is_repairing=each.key in jobs) for each in found]
            )
        return read_files(host.store, request, host.discard_damaged)

    def repair_now(self, order: RepairNow) -> RepairProgress:
        orders, count = self._orders, self._host.counters["repairs"]
        if order.token not in orders:
            orders[order.token] = start(self._repair_now(order))
            forget_oldest(orders, _REMEMBERED_ORDERS)
        known = count if order.repairs_known is None else order.repairs_known
        # Fewer than are known means that this node has restarted.
        news = count - known if known <= count else count
        repairs = list(self._repairs)[-news:] if news else []
        return RepairProgress(orders[order.token].is_done, count, repairs, self.troubles())

    async def _repair_now(self, order: RepairNow) -> None:
        self._urgent_orders.append(order)
        try:
            await sleep(self._host.timers)
            if order.scrubs:
                await self._scrub.read_all_now()
                return
            if not order.only_rows:
                await self._scrub.doubts.now()
                await self._monitor.task.now()
            await self._catalog.reading.now()
            await self.shares.task.now()
            if self._anti_entropy:
                self._anti_entropy.doubt_neighbors()
                await self._anti_entropy.task.now()
            await self.healing.thickening.now()
        finally:
            self._urgent_orders.remove(order)

    def _is_urgent(self) -> bool:
        return any(not order.only_rows for order in self._urgent_orders)

    def new_rpc(self) -> RpcClient:
        return RpcClient(self._endpoint, lambda: bool(self._urgent_orders))

    def _note(self, repair: Repair) -> None:
        self._repairs.append(repair)
        self._host.counters["repairs"] += 1
        self._host.counters["repair_bytes_downloaded"] += repair.downloaded_bytes
