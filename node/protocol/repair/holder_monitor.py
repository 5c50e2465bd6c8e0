"""Failure detection among a file's holders, which triggers the repair of lost fragments.

A holder that answers without its fragment is repaired in place. One that is unreachable may come
back, and is replaced only after `repair_after_s`. Holders tell each other how long ago they saw a
missing one, so the timeout survives their own restarts without a wall clock. For each file, the
first reachable and intact holder in its manifest coordinates the repair. If two do, across a
partition, the manifest of higher precedence wins later.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Mapping

from msgspec.structs import replace

from anyk.common.backoff import waits
from anyk.common.encoding import short_digest
from anyk.common.errors import AnykError
from anyk.common.storage.fragments import FileSummary
from anyk.common.storage.manifest import FileKey, Manifest, Slot
from anyk.common.wire.file_requests import (
    FileSummaries,
    Heartbeat,
    HeartbeatReply,
    Inspect,
    Recruit,
)
from anyk.common.wire.requests import Done
from anyk.node.protocol.query.rpc import RpcClient, UnreachedError
from anyk.node.protocol.repair.holder_group import HolderGroup, Views
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import SerialTask, gather, sleep
from anyk.node.protocol.store.fragment_store import FragmentStore, IndexEntry

CHECKS_PER_TIMEOUT = 12
_FIRST_POLL_S, _LAST_POLL_S = 0.05, 5.0


class HolderMonitor:
    """Sends periodic heartbeats to the nodes that share a file with this one, and starts repairs.

    Invariant: a holder that was replaced deletes its fragment only once at least k others are
    intact.
    """

    def __init__(
        self,
        host: Host,
        files: FragmentStore,
        new_rpc: Callable[[], RpcClient],
        is_urgent: Callable[[], bool],
        repairing: Container[FileKey],
    ) -> None:
        self.task = SerialTask(host.timers, self._make_round)
        # From the last round, by file.
        self.troubles: dict[FileKey, str] = {}
        self._host = host
        self._files = files
        self._new_rpc = new_rpc
        self._is_urgent = is_urgent
        self._repairing = repairing
        self._seen_at: dict[str, float] = {}
        self._missed_since: dict[str, float] = {}
        self._is_planned = False
        files.on_change.append(self._plan)
        if files.index:
            host.timers.after(0, self._plan)

    def answer(self, heartbeat: Heartbeat) -> HeartbeatReply:
        now, seen_at = self._host.timers.now, self._seen_at
        index = self._files.index
        shared = [key for key, indexed in index.items() if heartbeat.caller in indexed.holders]
        if shared:
            seen_at[heartbeat.caller] = now
        sound = [key for key in shared if self._is_sound(key)]
        ages = {node: max(0, now - seen_at[node]) for node in heartbeat.missed if node in seen_at}
        return HeartbeatReply(heartbeat.digest == _digest(index, sound), ages)

    def _plan(self) -> None:
        if not self._is_planned:
            self._is_planned, host = True, self._host
            every_s = host.parameters.repair_after_s / CHECKS_PER_TIMEOUT
            self.task.within(every_s * host.rng.uniform(0.75, 1.25))

    async def _make_round(self) -> None:
        files, rpc = self._files, self._new_rpc()
        files.expire_drafts()
        views, lost = await self._send_heartbeats(rpc)
        troubles = {}
        for key, of_file in views.items():
            if indexed := files.index.get(key):
                try:
                    await self._check_file(key, rpc, of_file, lost)
                except AnykError as error:
                    if key in files.index:
                        troubles[key] = f"file {indexed.name!r} is not repaired: {error}"
        self.troubles, self._is_planned = troubles, False
        if files.index:
            self._plan()

    async def _send_heartbeats(self, rpc: RpcClient) -> tuple[dict[FileKey, Views], set[str]]:
        """Returns what each reachable holder has of each file, and which holders are lost."""
        index, shared = dict(self._files.index), self._files_by_peer()
        positions = {node: index[keys[0]].holders[node].position for node, keys in shared.items()}
        searches = await gather(rpc.find(node, at) for node, at in positions.items())
        missed = [n for n, e in zip(shared, searches, strict=True) if isinstance(e, UnreachedError)]
        # Search the whole mesh before declaring a node lost.
        await gather(rpc.find(n, positions[n], is_thorough=True) for n in self._overdue(missed))
        missed = [node for node in missed if node not in rpc.paths]
        views: dict[FileKey, Views] = {key: {} for key, indexed in index.items() if indexed.holders}

        async def probe(node: str) -> None:
            keys, now = shared[node], self._host.timers.now
            heartbeat = Heartbeat(self._host.profile.id, _digest(index, keys), missed)
            reply = await rpc.ask(node, heartbeat, HeartbeatReply)
            for other, age_s in [(node, 0.0), *reply.seen_ago_s.items()]:
                self._seen_at[other] = max(now - age_s, self._seen_at.get(other, now - age_s))
            if reply.agrees:
                for key in keys:
                    intact = [index[key].holders[node].fragment]
                    views[key][node] = FileSummary(key, index[key].summary.precedence, intact)
                return
            inspected = await rpc.ask(node, Inspect(keys), FileSummaries, 50 * len(keys))
            for summary in inspected.summaries:
                views.get(summary.key, {})[node] = summary

        await gather(probe(node) for node in shared if node in rpc.paths)
        now = self._host.timers.now
        self._seen_at = {node: at for node, at in self._seen_at.items() if node in shared}
        self._missed_since = {node: self._missed_since.get(node, now) for node in missed}
        return views, set(self._overdue(missed))

    def _overdue(self, missed: list[str]) -> list[str]:
        now, since = self._host.timers.now, self._missed_since | self._seen_at
        timeout_s = 0 if self._is_urgent() else self._host.parameters.repair_after_s
        return [node for node in missed if now - since.get(node, now) >= timeout_s]

    async def _check_file(self, key: FileKey, rpc: RpcClient, views: Views, lost: set[str]) -> None:
        files, me, indexed = self._files, self._host.profile.id, self._files.index[key]
        views[me] = indexed.summary
        is_healthy = me in indexed.holders and all(
            node not in lost
            if node not in views
            else views[node].precedence == indexed.summary.precedence
            and held.fragment in views[node].intact
            for node, held in indexed.holders.items()
        )
        if is_healthy:
            return
        group = HolderGroup(files, rpc, key)
        await group.catch_up(views)
        if indexed.summary.has_gaps:
            # Filling its own gaps needs no intact holder, and there may be none.
            for own in (slot for slot in group.manifest.slots if slot.node == me):
                await self._recruit(group, own)
        if indexed.summary.has_gaps or group.manifest.precedence != indexed.summary.precedence:
            views = await group.look()
        for _ in indexed.holders:
            manifest, helpers = group.manifest, group.helpers(views)
            await group.tell([n for n, view in views.items() if _is_behind(view, manifest)])
            vacant = [
                slot
                for slot in manifest.slots
                if slot not in helpers and (slot.node in views or slot.node in lost)
            ]
            if not vacant:
                self._step_down(manifest, len(helpers))
                return
            if me not in (slot.node for slot in manifest.slots) and files.summary(key).intact:
                # Its old fragment is as good as a new one, and may be what makes up k.
                free = [s for s in vacant if s.node not in views or len(helpers) < indexed.k]
                if free:
                    await self._recruit(group, replace(free[-1], node=me))
                return
            if me != next((slot.node for slot in manifest.slots if slot in helpers), me):
                return
            if len(helpers) < indexed.k:
                helpers = group.helpers(views := await group.look())
            if len(helpers) < indexed.k:
                raise AnykError(f"{len(helpers)} fragments are in reach, and it takes {indexed.k}")
            # Those in reach first, since they need no spare node.
            await self._recruit(group, min(vacant, key=lambda s: s.node not in views))
            views = await group.look()
            is_unchanged = group.manifest.precedence == manifest.precedence
            if is_unchanged and len(group.helpers(views)) <= len(helpers):
                raise AnykError("the newcomer gave up; see its log")

    async def _recruit(self, group: HolderGroup, slot: Slot) -> None:
        rpc, manifest, node = group.rpc, group.manifest, slot.node
        order = Recruit(manifest, slot.fragment, self._is_urgent())
        try:
            await rpc.find(node, slot.position, is_thorough=True)
            await rpc.ask(node, order, Done)
        except AnykError as refusal:
            taken = [each.node for each in manifest.slots]
            try:
                node = await rpc.find_room(slot.fragment, taken, manifest.entry.fragment_bytes)
            except UnreachedError as error:
                raise AnykError(f"{refusal}, and {error}") from None
            await rpc.ask(node, order, Done)
        polls = waits(_FIRST_POLL_S, _LAST_POLL_S, factor=1.3)
        while (summary := await group.inspect(replace(slot, node=node))).is_repairing:
            if self._is_urgent() and not order.is_urgent:
                await rpc.ask(node, order := replace(order, is_urgent=True), Done)
            await sleep(self._host.timers, next(polls))
        await group.catch_up({node: summary})

    def _step_down(self, manifest: Manifest, intact: int) -> None:
        """Deletes this node's fragment if it has been replaced and k others are intact."""
        key = manifest.entry.key
        is_replaced = all(slot.node != self._host.profile.id for slot in manifest.slots)
        is_newcomer = key in self._repairing
        if is_replaced and not is_newcomer and intact >= manifest.entry.code.k:
            self._files.forget(key)

    def _files_by_peer(self) -> dict[str, list[FileKey]]:
        shared: dict[str, list[FileKey]] = defaultdict(list)
        for key, indexed in self._files.index.items():
            for node in indexed.holders:
                shared[node].append(key)
        shared.pop(self._host.profile.id, None)
        return shared

    def _is_sound(self, key: FileKey) -> bool:
        indexed = self._files.index[key]
        held = indexed.holders.get(self._host.profile.id)
        return held is not None and held.fragment in indexed.summary.intact


def _digest(index: Mapping[FileKey, IndexEntry], keys: list[FileKey]) -> int:
    return short_digest(sorted((key, index[key].summary.precedence) for key in keys))


def _is_behind(view: FileSummary, manifest: Manifest) -> bool:
    return view.precedence < manifest.precedence if view.precedence else bool(view.intact)
