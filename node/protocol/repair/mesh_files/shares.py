"""Keeps a node's share of each mesh-wide file: after a wipe, damage, a disaster or a lower M."""

from collections.abc import Callable

from msgspec.structs import replace

from anyk.common.backoff import next_wait
from anyk.common.codes.regenerating.code import combine
from anyk.common.encoding import short_digest
from anyk.common.errors import AnykError, DamagedError
from anyk.common.storage.fragments import FileState, Fragment, Stripe
from anyk.common.storage.manifest import Entry, FileKey
from anyk.common.wire.file_requests import Repair
from anyk.common.wire.requests import NO_ROOM_TO_HEAL
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.repair.mesh_files.stripe_read import StripeRead
from anyk.node.protocol.repair.quorum_read import NearestNodes
from anyk.node.protocol.repair.scrub import Scrub
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import SerialTask
from anyk.node.protocol.store.fragment_store import NO_ROOM, FragmentStore, IndexEntry
from anyk.node.protocol.store.row_store import RowStore

# By then the node's other links are up, and a put has been committed at the other nodes.
_SETTLING_S = 2.0
_FIRST_RETRY_S, _LAST_RETRY_S = 10.0, 86_400.0


class FileShares:
    """The background task that makes the fragments which `any_now` calls for, thinnest file first.

    Invariants: it codes only from stripes whose signatures it has verified, and evicts nothing.
    What is left to do follows from the stored fragments, so a crash costs one stripe.
    """

    def __init__(
        self,
        host: Host,
        files: FragmentStore,
        rows: RowStore,
        scrub: Scrub,
        new_rpc: Callable[[], RpcClient],
        on_repair: Callable[[Repair], None],
    ) -> None:
        self.task = SerialTask(host.timers, self._work)
        # From the last run, by file.
        self.troubles: dict[FileKey, str] = {}
        self._host = host
        self._files = files
        self._rows = rows
        self._scrub = scrub
        self._new_rpc = new_rpc
        self._on_repair = on_repair
        self._retry_s = 0.0
        # So that its own changes do not set it off again, past the back-off.
        self._is_saving = False
        files.on_share_change.append(self._on_change)
        host.links.on_up.append(lambda _: self._on_link_up())
        if files.mesh_wide:
            self.task.within(_SETTLING_S + host.profile.tuning.hello_s)

    @property
    def has_any(self) -> bool:
        return bool(self._files.mesh_wide)

    def thin(self) -> list[FileKey]:
        """The files of which it lacks fragments, in the order of work."""
        thin = [(key, each) for key, each in self._files.mesh_wide.items() if self._lacking(each)]
        thin.sort(key=lambda pair: len(pair[1].summary.intact) / pair[1].k)
        return [key for key, _ in thin]

    def begin(self) -> None:
        """For when there is new work, or new hope for what failed."""
        self._retry_s = 0
        if self._files.mesh_wide:
            self.task.within(_SETTLING_S)

    def surplus(self) -> list[FileKey]:
        """The files of which it has more fragments than `any_now` calls for."""
        return [
            key
            for key, each in self._files.mesh_wide.items()
            if any(seed not in self._rows.seeds_for(each.k) for seed in each.summary.intact)
        ]

    def thick_for(self, any_now: int) -> list[FileKey]:
        """The files of which it holds its share, if that many nodes are to suffice."""
        return sorted(
            key
            for key, each in self._files.mesh_wide.items()
            if set(self._rows.seeds_for(each.k, any_now)) <= set(each.summary.intact)
        )

    def digest_for(self, any_now: int) -> int:
        return short_digest(self.thick_for(any_now))

    def trim(self, key: FileKey) -> None:
        if indexed := self._files.index.get(key):
            state, seeds = self._files.state(key), self._rows.seeds_for(indexed.k)
            self._save(key, [each for each in state.fragments if each.id in seeds], state)

    def _lacking(self, indexed: IndexEntry) -> list[int]:
        seeds = self._rows.seeds_for(indexed.k) if self._host.profile.is_storage else ()
        return [seed for seed in seeds if seed not in indexed.summary.intact]

    def _on_change(self) -> None:
        if not self._is_saving:
            self.task.within(_SETTLING_S)

    def _on_link_up(self) -> None:
        if self.troubles:
            self.task.within(min(self._retry_s, self._host.parameters.repair_after_s / 12))

    async def _work(self) -> None:
        rpc, troubles = self._new_rpc(), {}
        nearest = NearestNodes(rpc, list(self._host.links.up))
        self._drop_needless_drafts()
        for key in self.thin():
            if (manifest := self._files.state(key).manifest) and key in self._files.index:
                try:
                    await self._complete(manifest.entry, nearest)
                    self.troubles.pop(key, None)
                except AnykError as error:
                    troubles[key] = f"file {manifest.entry.name!r} is not repaired: {error}"
        self.troubles = troubles
        self._retry_s = next_wait(max(self._retry_s, _FIRST_RETRY_S / 2), _LAST_RETRY_S)
        if troubles:
            self.task.within(self._retry_s)
        else:
            self._retry_s = 0

    def _drop_needless_drafts(self) -> None:
        """Healing may have been called off half way."""
        for key, indexed in self._files.mesh_wide.items():
            if indexed.summary.has_drafts:
                state, seeds = self._files.state(key), self._rows.seeds_for(indexed.k)
                kept = [each for each in state.fragments if each.is_complete or each.id in seeds]
                self._save(key, kept, state)

    async def _complete(self, entry: Entry, nearest: NearestNodes) -> None:
        files, rpc = self._files, nearest.rpc
        lacking, state = self._lacking(files.index[entry.key]), files.state(entry.key)
        drafts = self._that_fit(entry, lacking, state)
        downloaded_before = rpc.downloaded_bytes
        read = StripeRead(self._host, files, nearest, entry)
        if drafts:
            self._put(entry.key, [each for each in drafts if not state.fragment(each.id)])
            await self._write(entry, drafts, read, rpc)
            await self._close(entry, drafts, rpc)
            downloaded_bytes = rpc.downloaded_bytes - downloaded_before
            self._on_repair(Repair(entry.name, downloaded_bytes, len(read.helpers)))
        if len(drafts) < len(lacking):
            raise AnykError(NO_ROOM_TO_HEAL if state.fragments or drafts else NO_ROOM)

    def _that_fit(self, entry: Entry, seeds: list[int], state: FileState) -> list[Fragment]:
        """A file's first fragment may fill the store. Further ones leave room for new readings."""
        drafts, new_bytes, retention = list[Fragment](), 0, self._rows.retention
        for seed in seeds:
            if not (draft := state.fragment(seed)):
                new_bytes += entry.fragment_bytes
                is_first = not (state.fragments or drafts)
                if not (retention.has_room if is_first else retention.has_room_to_heal)(new_bytes):
                    continue
            drafts.append(draft or Fragment.of_seed(entry, seed))
        return drafts

    async def _write(
        self, entry: Entry, drafts: list[Fragment], read: StripeRead, rpc: RpcClient
    ) -> None:
        files, key = self._files, entry.key
        held = {d.id: set(() if d.is_false else files.stripes_held(key, d.id)) for d in drafts}
        for index in range(entry.stripes):
            if due := [each for each in drafts if index not in held[each.id]]:
                blocks = await read.blocks(index)
                rows = combine(b"".join(each.coefficients for each in due), blocks)
                self._check_kept(key, due)
                for draft, row in zip(due, rows, strict=True):
                    if not files.write(key, draft.id, index, Stripe([row])):
                        raise AnykError(NO_ROOM)
                await rpc.pace()

    async def _close(self, entry: Entry, drafts: list[Fragment], rpc: RpcClient) -> None:
        """Reads them back, since an earlier run or an interrupted put wrote some stripes."""
        verdicts = [await self._scrub.is_true(entry, each, rpc) for each in drafts]
        self._check_kept(entry.key, drafts)
        self._put(
            entry.key,
            [
                replace(each, is_complete=True, has_gaps=is_true is None, is_false=is_true is False)
                for each, is_true in zip(drafts, verdicts, strict=True)
            ],
        )
        if not all(verdicts):
            raise DamagedError("its fragment was damaged as it was written")

    def _check_kept(self, key: FileKey, drafts: list[Fragment]) -> None:
        state = self._files.state(key)
        if not all(state.fragment(each.id) for each in drafts):
            raise AnykError("it was removed or trimmed meanwhile")

    def _put(self, key: FileKey, fragments: list[Fragment]) -> None:
        state = self._files.state(key)
        merged = {each.id: each for each in (*state.fragments, *fragments)}
        self._save(key, list(merged.values()), state)

    def _save(self, key: FileKey, fragments: list[Fragment], before: FileState) -> None:
        if fragments != before.fragments:
            self._is_saving = True
            self._files.save(key, FileState(before.manifest, fragments))
            self._is_saving = False
