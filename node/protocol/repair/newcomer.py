"""Functional repair of a regenerating code (Dimakis 2008, ch. 3).

The newcomer builds a fragment from a few combinations of each helper's, without ever holding the
file. The coefficients are drawn, rank-checked and stored before any data is downloaded, so a crash
costs one stripe.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from anyk.common.codes.regenerating.code import combine, split
from anyk.common.errors import AnykError, DamagedError
from anyk.common.storage.fragments import Draw, FileState, Fragment, HelperShare, Plan, Stripe
from anyk.common.storage.manifest import FileKey, Manifest, Slot
from anyk.common.wire.file_requests import Recruit, Repair
from anyk.common.wire.requests import Done, Refusal
from anyk.node.protocol.query.rpc import RpcClient, RpcEndpoint
from anyk.node.protocol.repair.holder_group import HolderGroup
from anyk.node.protocol.repair.scrub import Scrub
from anyk.node.protocol.runtime.tasks import SerialTask, gather, sleep
from anyk.node.protocol.store.fragment_store import NO_ROOM, FragmentStore

_DRAWS = 64
_SETS_PER_TURN = 500
_FRAGMENT_ID_BITS = 60


@dataclass(slots=True)
class _Job:
    """A queued repair of one file. `replaced` is the id of the fragment to replace."""

    replaced: int
    is_urgent: bool = False
    # The size of the Recruit requests themselves.
    downloaded_bytes: int = 0


class Newcomer:
    """Carries out the repairs that this node is recruited for, one file at a time.

    Invariant: a regenerated fragment enters the manifest only after it has passed its fingerprints,
    and a rank check against that manifest.
    """

    def __init__(
        self,
        endpoint: RpcEndpoint,
        files: FragmentStore,
        scrub: Scrub,
        on_repair: Callable[[Repair], None],
    ) -> None:
        self.jobs: dict[FileKey, _Job] = {}
        self._endpoint = endpoint
        host = self._host = endpoint.host
        self._files = files
        self._scrub = scrub
        self._on_repair = on_repair
        self._false_results: Counter[FileKey] = Counter()
        self._task = SerialTask(host.timers, self._work)
        for key, indexed in files.index.items():
            for draft in files.state(key).fragments if indexed.summary.has_drafts else ():
                if draft.plan:
                    self.jobs[key] = _Job(draft.plan.replaced)
                    # By then its links are up.
                    self._task.within(host.profile.tuning.hello_s)

    def recruit(self, order: Recruit, size_bytes: int) -> Done | Refusal:
        entry = order.manifest.entry
        if entry.code.is_mesh_wide:
            return Refusal("a mesh-wide file has no holders to replace")
        # What it has of the file already may be all the room that it needs.
        has_some = self._files.state(entry.key).fragments
        if not (has_some or self._files.has_room(entry.fragment_bytes)):
            return Refusal(NO_ROOM)
        if not self._files.adopt(order.manifest, even_if_unknown=True):
            return Refusal("the file's record lacks the operator's signature")
        job = self.jobs.setdefault(entry.key, _Job(order.replaced))
        job.is_urgent |= order.is_urgent
        job.downloaded_bytes += size_bytes
        self._task.within(0)
        return Done()

    async def _work(self) -> None:
        while self.jobs:
            key, job = next(iter(self.jobs.items()))
            rpc = RpcClient(self._endpoint, self._is_urgent)
            rpc.downloaded_bytes = job.downloaded_bytes
            try:
                await self._repair(HolderGroup(self._files, rpc, key), job.replaced)
            except AnykError as error:
                self._host.warn("repairs_failed", f"gave up the repair of a file: {error}")
            del self.jobs[key]

    def _is_urgent(self) -> bool:
        return any(job.is_urgent for job in self.jobs.values())

    async def _repair(self, group: HolderGroup, replaced: int) -> None:
        files, entry = self._files, group.manifest.entry
        held = files.state(entry.key).fragment(replaced)
        if held and held.is_false:
            files.drop_fragment(entry.key, held.id)
        if held and held.is_readable and await self._scrub.mend(group, held):
            self._on_repair(Repair(entry.name, group.rpc.downloaded_bytes, entry.code.k))
            return
        spare = next((each for each in files.state(entry.key).fragments if each.is_intact), None)
        if spare and await self._keeps_ranks(known := group.manifest, replaced, spare.coefficients):
            await group.tell(await self._commit(group, spare, replaced, known))
            self._on_repair(Repair(entry.name, group.rpc.downloaded_bytes, 0))
            return
        helpers = group.helpers(await group.look())
        helpers = [slot for slot in helpers if slot.fragment != replaced]
        draft, checked = self._resumable(entry.key, replaced, helpers), None
        if draft is None:
            draft = await self._draw_up(checked := group.manifest, replaced, helpers)
            files.put_fragment(entry.key, draft)
        assert draft.plan
        await self._download(group, draft, draft.plan)
        if not await self._scrub.is_true(entry, draft, group.rpc):
            files.drop_fragment(entry.key, draft.id)
            self._false_results[entry.key] += 1
            await gather(group.inspect(slot, is_in_doubt=True) for slot in helpers)
            raise DamagedError("a helper gave false data, so the helpers are checking theirs")
        others = await self._commit(group, draft, replaced, checked)
        self._false_results.pop(entry.key, None)
        self._host.counters["fragments_regenerated"] += 1
        helper_count = len(draft.plan.shares)
        await group.tell(others)
        self._on_repair(Repair(entry.name, group.rpc.downloaded_bytes, helper_count))

    def _resumable(self, key: FileKey, replaced: int, helpers: list[Slot]) -> Fragment | None:
        present = {slot.fragment for slot in helpers}
        for draft in self._files.state(key).fragments:
            if (plan := draft.plan) and not draft.is_complete:
                is_served = all(each.fragment in present for each in plan.shares)
                if plan.replaced == replaced and is_served:
                    return draft
                self._files.drop_fragment(key, draft.id)
        return None

    async def _draw_up(self, manifest: Manifest, replaced: int, helpers: list[Slot]) -> Fragment:
        """Plans a new fragment: draws random coefficients until they pass the rank check."""
        entry, code, rng = manifest.entry, manifest.entry.code, self._host.rng
        # A malicious helper will not report its own fragment as false, so each is left out in turn.
        if (failures := self._false_results[entry.key]) and len(helpers) > code.k:
            helpers = [slot for slot in helpers if slot is not helpers[failures % len(helpers)]]
        if len(helpers) < code.k:
            raise AnykError(f"{len(helpers)} helpers are in reach, and it takes {code.k}")
        count, share = code.repair_with(len(helpers))
        for _ in range(_DRAWS):
            shares, offered = [], b""
            for slot in helpers[:count]:
                mixing = rng.randbytes(2 * share * code.rows)
                shares.append(HelperShare(slot.node, slot.fragment, mixing))
                offered += b"".join(combine(mixing, split(slot.coefficients, code.rows)))
            plan = Plan(replaced, shares, rng.randbytes(2 * code.rows * count * share))
            coefficients = b"".join(combine(plan.mixing, split(offered, count * share)))
            if await self._keeps_ranks(manifest, replaced, coefficients):
                number = rng.getrandbits(_FRAGMENT_ID_BITS)
                return Fragment(number, coefficients, entry.stripes, plan=plan)
            self._host.counters["coefficients_redrawn"] += 1
        raise DamagedError("no coefficients keep every set of holders whole")

    async def _keeps_ranks(self, manifest: Manifest, replaced: int, coefficients: bytes) -> bool:
        # Imported late, since it needs numpy, and most daemons never repair.
        from anyk.common.codes.regenerating.ranks import check_sets

        self._index_of(manifest, replaced)
        others = [slot.coefficients for slot in manifest.slots if slot.fragment != replaced]
        verdicts = check_sets(manifest.entry.code, [coefficients, *others], only_with_first=True)
        for count, is_sound in enumerate(verdicts, 1):
            if not is_sound:
                return False
            if count % _SETS_PER_TURN == 0:
                await sleep(self._host.timers)
        return True

    async def _download(self, group: HolderGroup, draft: Fragment, plan: Plan) -> None:
        files, rpc, manifest = self._files, group.rpc, group.manifest
        entry, key = manifest.entry, manifest.entry.key
        held = set(files.stripes_held(key, draft.id))
        if held and (last := files.read(entry, draft.id, max(held))):
            rpc.count_earlier(last.downloaded_bytes)
        for index in (index for index in range(entry.stripes) if index not in held):
            received: list[bytes] = []
            for rows in await gather(
                group.draw(manifest, each.node, Draw(key, each.fragment, index, each.mixing))
                for each in plan.shares
            ):
                if isinstance(rows, AnykError):
                    raise rows
                received += rows
            stripe = Stripe(combine(plan.mixing, received), rpc.downloaded_bytes)
            if not files.state(key).fragment(draft.id):
                raise AnykError("the file is gone")
            if not files.write(key, draft.id, index, stripe):
                raise AnykError(NO_ROOM)
            await rpc.pace()

    async def _commit(
        self, group: HolderGroup, draft: Fragment, replaced: int, checked: Manifest | None
    ) -> list[str]:
        """Puts the fragment in the manifest, and returns the nodes to notify.

        If other repairs have changed the manifest meanwhile, the rank check is repeated first.
        """
        views = await group.look()
        while (manifest := group.manifest) != checked:
            if not await self._keeps_ranks(manifest, replaced, draft.coefficients):
                if not draft.is_complete:
                    self._files.drop_fragment(manifest.entry.key, draft.id)
                raise AnykError("its coefficients clash with those of another repair")
            checked = manifest
        profile, whole = self._host.profile, replace(draft, is_complete=True, plan=None)
        slot = Slot(profile.id, profile.position, draft.id, draft.coefficients)
        renewed = manifest.with_slot(self._index_of(manifest, replaced), slot)
        self._files.save(manifest.entry.key, FileState(renewed, [whole]))
        return list(views)

    def _index_of(self, manifest: Manifest, replaced: int) -> int:
        me, slots = self._host.profile.id, manifest.slots
        index = next((at for at, slot in enumerate(slots) if slot.fragment == replaced), None)
        if index is None or any(slot.node == me for slot in slots if slot is not slots[index]):
            raise AnykError("another repair has come first")
        return index
