"""A file's manifest: the operator's signed entry, and where its fragments are.

Only a file's holders keep this. There is no index of the mesh's files anywhere.
"""

import math
from hashlib import blake2b
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.codes.regenerating.code import MOST_HOLDERS, Code, combine
from anyk.common.codes.regenerating.fingerprints import FINGERPRINT_BYTES, Fingerprints
from anyk.common.encoding import Count, NodeId, Point, encode, short_digest
from anyk.common.keys import Identity, is_signed_by

_PURPOSE = b"anyk file\0"
_LARGEST_BLOCK_BYTES = 64 * limits.KIB
# A holder's share of one stripe: one record on its disk, and one message.
_SHARE_BYTES = 256 * limits.KIB

# What encryption adds to each stripe.
TAG_BYTES = 16

# A hash of the name, and a random number for each time that a file is put.
FileKey = tuple[Count, Count]


def name_hash(name: str) -> int:
    return short_digest(name)


def stripe_shape(code: Code, size_bytes: int) -> tuple[int, int]:
    """How many stripes, and how long a block. All are alike, so that little is padding."""
    longest = min(_LARGEST_BLOCK_BYTES, _SHARE_BYTES // code.rows) // FINGERPRINT_BYTES
    lane_bytes = code.blocks * FINGERPRINT_BYTES
    stripes = max(1, math.ceil(size_bytes / (longest * lane_bytes - TAG_BYTES)))
    stripe_bytes = math.ceil(size_bytes / stripes) + TAG_BYTES
    return stripes, math.ceil(stripe_bytes / lane_bytes) * FINGERPRINT_BYTES


class Entry(Struct, array_like=True, frozen=True):
    """The operator's signed description of one put of a file. Repairs never change it."""

    name: Annotated[str, Meta(min_length=1, max_length=limits.FILE_NAME_BYTES)]
    id: Count
    # By the operator's clock. Of two puts of one name, the later is listed under the bare name.
    put_at_s: Count
    # The ids of the earlier puts of this name that this put saw, and so replaces.
    replaces: list[Count]
    size_bytes: Count
    # The file's key and its SHA-256, which only the operator and the collector can read.
    secret: bytes
    code: Code
    # Of the B blocks. A removed file has none.
    fingerprints: list[bytes]
    is_removed: bool = False
    signature: bytes = b""

    @property
    def key(self) -> FileKey:
        return name_hash(self.name), self.id

    @property
    def stripes(self) -> int:
        return stripe_shape(self.code, self.size_bytes)[0]

    @property
    def block_bytes(self) -> int:
        return stripe_shape(self.code, self.size_bytes)[1]

    @property
    def fragment_bytes(self) -> int:
        return self.code.rows * self.stripes * self.block_bytes

    def signed(self, operator: Identity) -> "Entry":
        return replace(self, signature=operator.sign(self._statement()))

    def is_signed_by(self, operator_key: bytes) -> bool:
        return is_signed_by(operator_key, self._statement(), self.signature)

    def new_fingerprints(self) -> Fingerprints:
        """An empty accumulator for the fingerprints of one fragment."""
        return Fingerprints(self.id, self.code.rows, self.block_bytes)

    def vouches_for(self, coefficients: bytes, found: Fingerprints) -> bool:
        return combine(coefficients, self.fingerprints) == found.result()

    def fits(self, rows: list[bytes], count: int) -> bool:
        return len(rows) == count and set(map(len, rows)) == {self.block_bytes}

    def _statement(self) -> bytes:
        return _PURPOSE + blake2b(encode(replace(self, signature=b""))).digest()


class Slot(Struct, array_like=True, frozen=True):
    """One of a file's n fragments: its holder, its id and its coefficients."""

    node: NodeId
    position: Point | None
    # A random number. A repair makes a new fragment.
    fragment: Count
    coefficients: bytes


class Manifest(Struct, array_like=True, frozen=True):
    """A file's entry, and the holder and coefficients of each fragment.

    Invariant: it has n slots on distinct nodes, or none if the file is removed. Every holder knows
    every fragment's coefficients, so a repair's rank check covers absent holders too.
    """

    entry: Entry
    # How many repairs there have been.
    version: Count
    slots: Annotated[list[Slot], Meta(max_length=MOST_HOLDERS)]

    def __post_init__(self) -> None:
        code, nodes = self.entry.code, {slot.node for slot in self.slots}
        if not len(nodes) == len(self.slots) == (0 if self.entry.is_removed else code.n) or any(
            len(slot.coefficients) != 2 * code.rows * code.blocks for slot in self.slots
        ):
            raise ValueError("a file's record does not fit its code")

    @property
    def precedence(self) -> "Precedence":
        """The higher manifest wins. The digest breaks ties between concurrent repairs."""
        return self.entry.is_removed, self.version, short_digest([s.fragment for s in self.slots])

    def with_slot(self, index: int, slot: Slot) -> "Manifest":
        slots = [*self.slots[:index], slot, *self.slots[index + 1 :]]
        return Manifest(self.entry, self.version + 1, slots)


Precedence = tuple[bool, Count, Count]


def removal_of(entry: Entry, operator: Identity) -> Manifest:
    return Manifest(replace(entry, is_removed=True, fingerprints=[]).signed(operator), 0, [])
