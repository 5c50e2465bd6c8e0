"""A node's stored file fragments, and the queries about them that its store alone answers."""

from itertools import islice
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.codes.regenerating.code import MOST_HOLDERS, MOST_SLICES, combine
from anyk.common.data import slices
from anyk.common.encoding import Count, NodeId
from anyk.common.errors import DamagedError
from anyk.common.storage.manifest import Entry, FileKey, Manifest, Precedence
from anyk.common.storage.store import Key, OnDamage, ReadableStore, Table

_FILES_PER_LIST = 128
_SYMBOL_BYTES = 2


class HelperShare(Struct, array_like=True, frozen=True):
    """One helper's part in a repair: which combinations of its fragment's rows it sends."""

    node: NodeId
    fragment: Count
    # A β by α matrix.
    mixing: bytes


class Plan(Struct, array_like=True, frozen=True):
    """A repair's helpers and coefficients, stored so that it can resume after a crash."""

    replaced: Count
    shares: list[HelperShare]
    # An α by d·β matrix.
    mixing: bytes


class Fragment(Struct, array_like=True, frozen=True):
    """The coefficients and state of one holder's share of a file. Its data is in Stripes."""

    id: Count
    coefficients: bytes
    stripes: Count
    is_complete: bool = False
    # Some stripes are lost. The rest can still be read.
    has_gaps: bool = False
    # It has failed its fingerprints, so none of it is passed on.
    is_false: bool = False
    plan: Plan | None = None

    @classmethod
    def of_seed(cls, entry: Entry, seed: int) -> "Fragment":
        """A draft of a mesh-wide file. It has the coefficients that this seed gives readings."""
        return cls(seed, slices.coefficients(seed, entry.code.k, _SYMBOL_BYTES), entry.stripes)

    @property
    def is_readable(self) -> bool:
        return self.is_complete and not self.is_false

    @property
    def is_intact(self) -> bool:
        return self.is_readable and not self.has_gaps


class FileSummary(Struct, array_like=True, frozen=True):
    """A FileState in brief: its manifest's precedence, and the state of its fragments."""

    key: FileKey
    precedence: Precedence | None
    intact: list[Count]
    has_drafts: bool = False
    has_gaps: bool = False
    is_repairing: bool = False


class FileState(Struct, array_like=True, frozen=True, tag=9):
    """What one node stores about one file: the manifest, and its own fragments."""

    # None until the file's put is committed.
    manifest: Manifest | None = None
    fragments: Annotated[list[Fragment], Meta(max_length=MOST_SLICES)] = []

    def fragment(self, number: int) -> Fragment | None:
        return next((each for each in self.fragments if each.id == number), None)

    def readable(self, entry: Entry) -> list[Fragment]:
        """The fragments to decode from. One that a repair has replaced is still valid."""
        size_bytes = _SYMBOL_BYTES * entry.code.rows * entry.code.blocks
        return [f for f in self.fragments if f.is_readable and len(f.coefficients) == size_bytes]

    def summary(self, key: FileKey) -> FileSummary:
        intact = [each.id for each in self.fragments if each.is_intact]
        has_drafts = any(not each.is_complete for each in self.fragments)
        has_gaps = any(each.is_readable and each.has_gaps for each in self.fragments)
        return FileSummary(
            key, self.manifest.precedence if self.manifest else None, intact, has_drafts, has_gaps
        )


class Stripe(Struct, array_like=True, tag=10):
    """A fragment's rows for one stripe, or combinations of those rows."""

    rows: list[bytes]
    # What the repair had downloaded when it wrote this stripe.
    downloaded_bytes: Count = 0


class Listed(Struct, array_like=True):
    """One file in a FileList."""

    summary: FileSummary
    entry: Entry | None
    # The manifest's nodes, each with its fragment.
    holders: dict[NodeId, Count]


class FileList(Struct, array_like=True, tag=11):
    """One page of a node's files. `next` is where the next page starts, or None at the end."""

    files: list[Listed]
    next: FileKey | None


class ListFiles(Struct, array_like=True, tag=12):
    """Answered by a FileList: of all files from `start` on, or only of those with its name."""

    start: FileKey = (0, 0)
    is_one_name: bool = False


class Examine(Struct, array_like=True, tag=13):
    """Asks what a node stores about one file. Answered by a FileState."""

    key: FileKey


class Draw(Struct, array_like=True, tag=14):
    """Asks for combinations of a fragment's rows in one stripe.

    Answered by a Stripe, which is empty if the rows are lost.
    """

    key: FileKey
    fragment: Count
    stripe: Count
    mixing: Annotated[bytes, Meta(max_length=2 * MOST_HOLDERS**2)]


FileQuery = ListFiles | Examine | Draw


def _check_stripe(stripe: Stripe, _: Key) -> None:
    if len(set(map(len, stripe.rows))) != 1 or len(stripe.rows[0]) % 2:
        raise DamagedError("the rows of a stripe are misshapen")


FILE_STATES = Table(b"g", FileState, 2)  # by FileKey
STRIPES = Table(b"h", Stripe, 4, _check_stripe)  # by FileKey, fragment and stripe


def read_files(
    store: ReadableStore, query: FileQuery, on_damage: OnDamage
) -> FileList | FileState | Stripe:
    if isinstance(query, ListFiles):
        return _read_list(store, query, on_damage)
    file_state = FILE_STATES.get(store, query.key, on_damage) or FileState()
    if isinstance(query, Examine):
        return file_state
    fragment, stripe = file_state.fragment(query.fragment), None
    if fragment and fragment.is_readable:
        stripe = STRIPES.get(store, (*query.key, query.fragment, query.stripe), on_damage)
    if stripe is None:
        return Stripe([])
    count, rest = divmod(len(query.mixing), 2 * len(stripe.rows))
    is_sound = not rest and 0 < count <= len(stripe.rows)
    return Stripe(combine(query.mixing, stripe.rows) if is_sound else [])


def _read_list(store: ReadableStore, query: ListFiles, on_damage: OnDamage) -> FileList:
    found, size_bytes = FileList([], None), 0
    keys = FILE_STATES.keys(store, query.start, query.start[:1] if query.is_one_name else ())
    for count, (name, number) in enumerate(islice(keys, _FILES_PER_LIST + 1)):
        if count == _FILES_PER_LIST or size_bytes > limits.PAGE_BYTES:
            found.next = name, number
            break
        if file_state := FILE_STATES.get(store, (name, number), on_damage):
            manifest = file_state.manifest
            entry = manifest.entry if manifest else None
            holders = {slot.node: slot.fragment for slot in manifest.slots} if manifest else {}
            found.files.append(Listed(file_state.summary((name, number)), entry, holders))
            size_bytes += sum(map(len, entry.fingerprints)) + len(entry.name) if entry else 0
    return found
