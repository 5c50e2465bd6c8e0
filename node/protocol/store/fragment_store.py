"""Local storage of file fragments and their manifests.

A fragment counts only once a manifest names it, so an interrupted put or repair is never visible.
The fragments that it leaves are garbage-collected after a timeout.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.codes.regenerating.code import MOST_SLICES
from anyk.common.encoding import Point, encode
from anyk.common.storage.fragments import (
    FILE_STATES,
    STRIPES,
    FileState,
    FileSummary,
    Fragment,
    Stripe,
)
from anyk.common.storage.manifest import Entry, FileKey, Manifest
from anyk.common.wire.file_requests import Deposit, FileOrder, Reserve
from anyk.common.wire.requests import Done, Refusal
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.tasks import SerialTask, sleep
from anyk.node.protocol.store.retention import Retention

# A whole fragment waits longer, since its put may have been committed at a node that is now away.
_UNFINISHED_S, _UNCOMMITTED_S = 3600.0, 7 * 86_400.0
_DELETED_AT_ONCE = 16
NO_ROOM = "its store has no room for the fragment; free space or raise store_bytes"


class HolderSlot(NamedTuple):
    """A holder's entry in a manifest: its fragment's id and its position."""

    fragment: int
    position: Point | None


class IndexEntry(NamedTuple):
    """The part of a file's state that is cached in memory."""

    summary: FileSummary
    name: str
    k: int
    # In the order of the manifest's slots. Empty before a put is committed, or after a removal.
    holders: dict[str, HolderSlot]
    # Committed, and without fixed holders.
    is_mesh_wide: bool = False


class FragmentStore:
    """Stores each file's manifest and fragments, and executes clients' orders to put a file.

    Invariant: `adopt` takes a manifest only if the operator signed its entry, and never replaces
    one of equal or higher precedence. An entry of a revoked key that is not endorsed makes its file
    dormant: it keeps its fragments, but is out of the index, and yields to any valid manifest.
    """

    def __init__(self, host: Host, retention: Retention) -> None:
        self.on_change: Listeners[[]] = Listeners()
        # When a mesh-wide file is added or removed, and when it is added or its fragments change.
        self.on_catalog_change: Listeners[[]] = Listeners()
        self.on_share_change: Listeners[[]] = Listeners()
        # When a file's record is found damaged, so that the node no longer knows of the file.
        self.on_record_lost: Listeners[[]] = Listeners()
        self._host = host
        self._retention = retention
        # When each fragment that no manifest names was last written to.
        self._touched_at: dict[tuple[FileKey, int], float] = {}
        self._removed: dict[FileKey, None] = {}
        self._clearing = SerialTask(host.timers, self._clear_away)
        host.on_damage.append(self._on_damage)
        host.on_operator_news.append(self._review)
        if STRIPES.last_key(host.store):
            self._clearing.within(0)

    @cached_property
    def index(self) -> dict[FileKey, IndexEntry]:
        """The in-memory index of files, loaded on first use. It omits the removed and dormant."""
        index, host = {}, self._host
        for (name, number), state in FILE_STATES.items(host.store, host.discard_damaged):
            if state.manifest and state.manifest.entry.is_removed:
                self._removed[name, number] = None
            elif not self._is_dormant(state):
                index[name, number] = _index_entry((name, number), state)
        return index

    @property
    def mesh_wide(self) -> dict[FileKey, IndexEntry]:
        return {key: indexed for key, indexed in self.index.items() if indexed.is_mesh_wide}

    def state(self, key: FileKey) -> FileState:
        return self._host.read(FILE_STATES, key) or FileState()

    def summary(self, key: FileKey) -> FileSummary:
        if indexed := self.index.get(key):
            return indexed.summary
        state = self.state(key)
        return (replace(state, manifest=None) if self._is_dormant(state) else state).summary(key)

    def has_room(self, size_bytes: int) -> bool:
        has_place = self._host.profile.is_storage and len(self.index) < limits.FILES
        return has_place and self._retention.has_room(size_bytes)

    def obey(self, order: FileOrder) -> Done | Refusal:
        state = self.state(order.key)
        if state.manifest:
            return Refusal("that put is committed already")
        if isinstance(order, Reserve):
            if order.fragment.plan:
                return Refusal("only a node's own repair has a plan")
            return self._reserve(order, state)
        if not isinstance(order, Deposit):
            self.forget(order.key)
        elif not (fragment := state.fragment(order.fragment)):
            return Refusal("it has lost the fragment that was begun; put the file again")
        elif not fragment.is_complete and order.stripe < fragment.stripes:
            is_written = self.write(order.key, fragment.id, order.stripe, Stripe(order.rows))
            return Done() if is_written else Refusal(NO_ROOM)
        return Done()

    def adopt(self, manifest: Manifest, *, even_if_unknown: bool = False) -> bool:
        """Returns whether the manifest is authentic, and stores it if it is newer.

        One for an unknown file is stored only if it is a removal, if the file is mesh-wide and
        there is room, or with `even_if_unknown`.
        """
        entry, state = manifest.entry, self.state(manifest.entry.key)
        own = None if self._is_dormant(state) else state.manifest
        if not ((own and own.entry == entry) or self._host.keys.accepts(entry)):
            self._host.warn("records_rejected", "a file's record lacks the operator's signature")
            return False
        is_news = own is None or own.precedence < manifest.precedence
        is_wanted = state != FileState() or entry.is_removed or even_if_unknown
        if is_news and (is_wanted or self._takes_unknown(manifest)):
            self.save(entry.key, FileState(manifest, [] if entry.is_removed else state.fragments))
        return True

    def _is_dormant(self, state: FileState) -> bool:
        return state.manifest is not None and not self._host.keys.still_accepts(
            state.manifest.entry
        )

    def _review(self) -> None:
        vars(self).pop("index", None)
        if self.index:
            self.on_change.notify()
        self.on_share_change.notify()
        self.on_catalog_change.notify()

    def _takes_unknown(self, manifest: Manifest) -> bool:
        has_place = manifest.entry.code.is_mesh_wide and len(self.index) < limits.FILES
        return has_place and self._retention.has_room(len(encode(manifest)))

    def put_fragment(self, key: FileKey, fragment: Fragment) -> None:
        state = self.state(key)
        others = [each for each in state.fragments if each.id != fragment.id]
        self.save(key, FileState(state.manifest, [*others, fragment]))

    def mark(self, key: FileKey, number: int, **flags: bool) -> None:
        if fragment := self.state(key).fragment(number):
            self.put_fragment(key, replace(fragment, **flags))

    def drop_fragment(self, key: FileKey, number: int) -> None:
        state = self.state(key)
        self.save(key, replace(state, fragments=[f for f in state.fragments if f.id != number]))

    def forget(self, key: FileKey) -> None:
        self.save(key, FileState())

    def save(self, key: FileKey, state: FileState) -> None:
        store, index = self._host.store, self.index
        if any(not state.fragment(each.id) for each in self.state(key).fragments):
            self._clearing.within(0)
        before = index.pop(key, None)
        if state == FileState():
            FILE_STATES.delete(store, key)
            return
        FILE_STATES.put(store, key, state)
        if state.manifest and state.manifest.entry.is_removed:
            self._removed[key] = None
            for oldest in forget_oldest(self._removed, limits.FILES):
                FILE_STATES.delete(store, oldest)
        elif not self._is_dormant(state):
            index[key] = _index_entry(key, state)
            self.on_change.notify()
        if is_mesh_wide := key in index and index[key].is_mesh_wide:
            self.on_share_change.notify()
        if is_mesh_wide != bool(before and before.is_mesh_wide):
            self.on_catalog_change.notify()

    def write(self, key: FileKey, fragment: int, index: int, stripe: Stripe) -> bool:
        """Stores a stripe, and returns whether there was room. It never evicts readings."""
        if has_room := self._retention.has_room(sum(map(len, stripe.rows))):
            STRIPES.put(self._host.store, (*key, fragment, index), stripe)
            self._touched_at[key, fragment] = self._host.timers.now
        return has_room

    def read(self, entry: Entry, fragment: int, index: int) -> Stripe | None:
        host = self._host
        stripe = host.read(STRIPES, (*entry.key, fragment, index))
        return stripe if stripe and entry.fits(stripe.rows, entry.code.rows) else None

    def stripes_held(self, key: FileKey, fragment: int) -> Iterator[int]:
        return (each[-1] for each in STRIPES.keys(self._host.store, within=(*key, fragment)))

    def expire_drafts(self) -> None:
        now, touched_at, self._touched_at = self._host.timers.now, self._touched_at, {}
        for key, indexed in list(self.index.items()):
            if indexed.is_mesh_wide or (indexed.holders and not indexed.summary.has_drafts):
                continue
            for draft in self.state(key).fragments:
                if indexed.holders and draft.is_complete:
                    continue
                since = self._touched_at[key, draft.id] = touched_at.get((key, draft.id), now)
                if now - since > (_UNCOMMITTED_S if draft.is_complete else _UNFINISHED_S):
                    self.drop_fragment(key, draft.id)

    def _reserve(self, order: Reserve, state: FileState) -> Done | Refusal:
        key, fragment = order.key, order.fragment
        if fragment.is_complete:
            if sum(1 for _ in self.stripes_held(key, fragment.id)) != fragment.stripes:
                return Refusal("it has lost part of the fragment; put the file again")
        elif state.fragment(fragment.id):
            return Done()
        elif len(state.fragments) >= MOST_SLICES:
            return Refusal(f"a node holds at most {MOST_SLICES} fragments of a file")
        elif key not in self.index and len(self.index) >= limits.FILES:
            return Refusal(f"it holds {limits.FILES:,} files, which is the limit; remove some")
        elif not (self._host.profile.is_storage and self._retention.has_room(order.size_bytes)):
            return Refusal(NO_ROOM)
        self.put_fragment(key, fragment)
        return Done()

    def _on_damage(self, stored_key: bytes) -> None:
        for name, number, fragment, _ in STRIPES.keys_among([stored_key]):
            self.mark((name, number), fragment, has_gaps=True)
        for name, number in FILE_STATES.keys_among([stored_key]):
            # The index may be loading right now, so this must not trigger a load.
            self.__dict__.get("index", {}).pop((name, number), None)
            self._clearing.within(0)
            self.on_record_lost.notify()

    async def _clear_away(self) -> None:
        """Deletes the stripes of fragments that no FileState lists, a few in each commit."""
        store, start = self._host.store, (0, 0, 0)
        while found := next(STRIPES.keys(store, start), None):
            name, number, fragment, _ = found
            if self.state((name, number)).fragment(fragment):
                start = name, number, fragment + 1
            else:
                for key in list(islice(STRIPES.keys(store, within=found[:3]), _DELETED_AT_ONCE)):
                    STRIPES.delete(store, key)
            await sleep(self._host.timers)


def _index_entry(key: FileKey, state: FileState) -> IndexEntry:
    if (manifest := state.manifest) is None:
        return IndexEntry(state.summary(key), "", 0, {})
    holders = {slot.node: HolderSlot(slot.fragment, slot.position) for slot in manifest.slots}
    name, code = manifest.entry.name, manifest.entry.code
    return IndexEntry(state.summary(key), name, code.k, holders, code.is_mesh_wide)
