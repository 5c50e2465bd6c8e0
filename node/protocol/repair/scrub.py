"""Scrubbing: periodically reads all stored data, to find damage while it can still be repaired."""

from collections.abc import Callable, Coroutine
from itertools import starmap

from anyk.common.codes.regenerating.code import combine
from anyk.common.errors import AnykError
from anyk.common.storage.fragments import Draw, Fragment, Stripe
from anyk.common.storage.manifest import Entry, FileKey, Slot
from anyk.common.storage.pages import certificates_of
from anyk.common.storage.records import FOREVER, ROWS, SCRUBBED, Scrubbed
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.repair.holder_group import HolderGroup, Views
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.tasks import SerialTask, gather
from anyk.node.protocol.store.fragment_store import FragmentStore

_BYTES_PER_TURN = 256 * 1024
# A node that is due does not start at once, so that one that keeps restarting is not kept busy.
_SOONEST_S = 600.0
_SAVE_EVERY_S = 60.0


class Scrub:
    """Checks rows by checksum and fragments by fingerprint, and fills the gaps in a fragment.

    A pass is throttled, and saves its position so that it resumes after a restart.
    """

    def __init__(self, host: Host, files: FragmentStore, new_rpc: Callable[[], RpcClient]) -> None:
        # With a generation that has slices of a source whose certificate is lost.
        self.on_uncertified: Listeners[[int]] = Listeners()
        self.task = SerialTask(host.timers, self._read_everything)
        self._host = host
        self._files = files
        self._new_rpc = new_rpc
        self._doubted: dict[FileKey, None] = {}
        self._starts_over, self._saved_at = False, 0.0
        self.doubts = SerialTask(host.timers, self._check_doubted)
        host.timers.after(min(_SOONEST_S, host.profile.tuning.scrub_every_s), self._plan_first)

    def doubt(self, key: FileKey) -> None:
        if key in self._files.index:
            self._doubted[key] = None
            self.doubts.within(0)

    async def is_true(self, entry: Entry, fragment: Fragment, rpc: RpcClient) -> bool | None:
        """Whether the fragment matches its fingerprints. None if it lacks stripes."""
        found, is_whole = entry.new_fingerprints(), True
        for index in range(entry.stripes):
            if stripe := self._files.read(entry, fragment.id, index):
                found.add(index, stripe.rows)
            is_whole &= stripe is not None
            await rpc.pace(entry.fragment_bytes // entry.stripes)
        return entry.vouches_for(fragment.coefficients, found) if is_whole else None

    async def mend(self, group: HolderGroup, fragment: Fragment) -> bool:
        """Decodes only a fragment's missing stripes, if that is cheaper than regenerating it.

        It is also the only option when more than n - k holders have gaps in different stripes.
        Returns whether the fragment is now intact.
        """
        files, views = self._files, await group.look()
        entry = group.manifest.entry
        gaps = sorted({*range(entry.stripes)} - {*files.stripes_held(entry.key, fragment.id)})
        if (available := len(group.helpers(views))) >= entry.code.k:
            count, share = entry.code.repair_with(available)
            is_dearer = len(gaps) * entry.code.blocks > entry.stripes * count * share
            if is_dearer and files.has_room(entry.fragment_bytes):
                return False
        for index in gaps:
            blocks = await self._decode_stripe(group, views, index)
            files.write(
                entry.key, fragment.id, index, Stripe(combine(fragment.coefficients, blocks))
            )
            await group.rpc.pace()
        return await self._check(entry, fragment, group.rpc)

    async def _decode_stripe(self, group: HolderGroup, views: Views, index: int) -> list[bytes]:
        # Imported late, since it needs numpy, and most daemons never repair.
        from anyk.common.codes.regenerating.stripes import decode_stripe

        manifest, entry, me = group.manifest, group.manifest.entry, self._host.profile.id
        slots = [slot for slot in manifest.slots if slot.node in views and slot.node != me]

        def draw(slot: Slot, picks: bytes) -> Coroutine[None, None, list[bytes]]:
            return group.draw(manifest, slot.node, Draw(entry.key, slot.fragment, index, picks))

        if blocks := await decode_stripe(
            entry.code, slots, lambda asked: gather(starmap(draw, asked))
        ):
            return blocks
        raise AnykError(f"too few holders in reach have stripe {index}")

    async def read_all_now(self) -> None:
        self._starts_over = True
        await self.task.now()

    def _plan_first(self) -> None:
        host, every_s = self._host, self._host.profile.tuning.scrub_every_s
        last = host.read(SCRUBBED)
        age_s = host.timers.wall_time - last.wall_time if last and not last.has_come_to else every_s
        self.task.within(every_s - age_s if 0 <= age_s < every_s else 0)

    async def _read_everything(self) -> None:
        host, rpc, unpaced_bytes = self._host, self._new_rpc(), 0
        last = None if self._starts_over else host.read(SCRUBBED)
        generation, first_file = (last and last.has_come_to) or (0, 0)
        self._starts_over, self._saved_at = False, host.timers.now
        sources = set[str]()
        for key in ROWS.keys(host.store, (generation,)):
            block = host.read(ROWS, key)
            for name in block.packets if block and block.slicing else ():
                if name.source not in sources:
                    sources.add(name.source)
                    self._check_certificate(name.source, key[0])
            unpaced_bytes += block.size_bytes if block else 0
            if unpaced_bytes >= _BYTES_PER_TURN:
                await rpc.pace(unpaced_bytes)
                unpaced_bytes = 0
                self._save_now_and_then(key[0], 0)
        for file in sorted(key for key in self._files.index if key[0] >= first_file):
            self._save_now_and_then(FOREVER, file[0])
            await self._check_file(file, rpc)
        host.counters["scrubs"] += 1
        SCRUBBED.put(host.store, (), Scrubbed(host.timers.wall_time))
        self.task.within(host.profile.tuning.scrub_every_s)

    def _check_certificate(self, source: str, generation: int) -> None:
        if not certificates_of(self._host.store, source, self._host.discard_damaged):
            self.on_uncertified.notify(generation)

    def _save_now_and_then(self, generation: int, file: int) -> None:
        timers = self._host.timers
        if timers.now - self._saved_at >= _SAVE_EVERY_S:
            self._saved_at = timers.now
            SCRUBBED.put(self._host.store, (), Scrubbed(timers.wall_time, (generation, file)))

    async def _check_doubted(self) -> None:
        while self._doubted:
            del self._doubted[key := next(iter(self._doubted))]
            await self._check_file(key, self._new_rpc())

    async def _check_file(self, key: FileKey, rpc: RpcClient) -> None:
        state = self._files.state(key)
        for fragment in state.fragments:
            if state.manifest and fragment.is_readable:
                await self._check(state.manifest.entry, fragment, rpc)

    async def _check(self, entry: Entry, fragment: Fragment, rpc: RpcClient) -> bool:
        verdict = await self.is_true(entry, fragment, rpc)
        if verdict is False:
            self._host.warn("fragments_false", f"the fragment of {entry.name!r} is false")
        if not verdict or fragment.has_gaps:
            flags = {"has_gaps": verdict is None, "is_false": verdict is False}
            self._files.mark(entry.key, fragment.id, **flags)
        return bool(verdict)
