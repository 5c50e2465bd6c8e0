"""A file's manifest: the operator's signed entry, and where its fragments are.

Only a file's holders keep this, and for a mesh-wide file those are all the nodes.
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
from anyk.common.keys import SIGNATURE_BYTES, Identity, is_signed_by

_PURPOSE, _STRIPE_PURPOSE = b"anyk file\0", b"anyk stripe\0"
_LARGEST_BLOCK_BYTES = 64 * limits.KIB
# A holder's share of one stripe: one record on its disk, and one message.
_SHARE_BYTES = 256 * limits.KIB
# Of a mesh-wide file, whose stripes every node may have to decode.
_LARGEST_STRIPE_BYTES = limits.MIB

# What encryption adds to each stripe.
TAG_BYTES = 16

# A hash of the name, and a random number for each time that a file is put.
FileKey = tuple[Count, Count]


def name_hash(name: str) -> int:
    return short_digest(name)


def stripe_shape(code: Code, size_bytes: int) -> tuple[int, int]:
    """How many stripes, and how long a block. All are alike, so that little is padding."""
    most_bytes = _LARGEST_STRIPE_BYTES // code.k if code.is_mesh_wide else _SHARE_BYTES // code.rows
    longest = min(_LARGEST_BLOCK_BYTES, most_bytes) // FINGERPRINT_BYTES
    lane_bytes, overhead_bytes = code.blocks * FINGERPRINT_BYTES, _overhead_bytes(code)
    stripes = max(1, math.ceil(size_bytes / (longest * lane_bytes - overhead_bytes)))
    stripe_bytes = math.ceil(size_bytes / stripes) + overhead_bytes
    return stripes, math.ceil(stripe_bytes / lane_bytes) * FINGERPRINT_BYTES


def _overhead_bytes(code: Code) -> int:
    return TAG_BYTES + SIGNATURE_BYTES * code.is_mesh_wide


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

    @property
    def plain_bytes(self) -> int:
        """How much of the file a stripe has."""
        return self.code.blocks * self.block_bytes - _overhead_bytes(self.code)

    def stripe_of(self, index: int, encrypted: bytes, operator: Identity) -> bytes:
        """A mesh-wide file's stripes are signed, so that a node can check one that it decodes."""
        if not self.code.is_mesh_wide:
            return encrypted
        return encrypted + operator.sign(self._stripe_statement(index, encrypted))

    def encrypted_in(self, stripe: bytes) -> bytes:
        return stripe[: self.plain_bytes + TAG_BYTES]

    def is_stripe_signed(self, index: int, stripe: bytes, operator_key: bytes) -> bool:
        statement = self._stripe_statement(index, encrypted := self.encrypted_in(stripe))
        return is_signed_by(operator_key, statement, stripe[len(encrypted) :])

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

    def _stripe_statement(self, index: int, encrypted: bytes) -> bytes:
        return _STRIPE_PURPOSE + encode((self.key, index, blake2b(encrypted).digest()))


class Slot(Struct, array_like=True, frozen=True):
    """One of a file's n fragments: its holder, its id and its coefficients."""

    node: NodeId
    position: Point | None
    # A random number. A repair makes a new fragment.
    fragment: Count
    coefficients: bytes


class Manifest(Struct, array_like=True, frozen=True):
    """A file's entry, and the holder and coefficients of each fragment.

    Invariant: it has n slots on distinct nodes, or none if the file is removed or mesh-wide. Every
    holder knows every slot's coefficients, so a repair's rank check covers absent holders too.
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
        if code.is_mesh_wide and self.version:
            raise ValueError("a mesh-wide file's record has no versions")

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
