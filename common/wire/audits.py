"""Challenges to prove that a packet is held, their proofs, and what a node suspects of others."""

from enum import IntEnum
from hashlib import blake2b
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.packets import PacketId, is_certified
from anyk.common.encoding import Count, NodeId, encode
from anyk.common.keys import Certificate, Identity, is_signed_by

NONCE_BYTES, DIGEST_BYTES = 12, 8
MOST_SUBJECTS, MOST_SHARES = 8, 4
MOST_SUSPICIONS = 64
_PURPOSE = b"anyk proof\0"


class Subject(Struct, array_like=True, frozen=True):
    """A packet that a challenge asks about. Its name goes without the summary."""

    generation: Count
    name: PacketId

    @classmethod
    def of(cls, generation: int, name: PacketId) -> "Subject":
        return cls(generation, PacketId(*name.fields))


class Challenge(Struct, array_like=True, frozen=True, tag=32):
    """Answered by a Proof. The nonce is new each time, so only the stored rows can answer it."""

    nonce: Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
    subjects: Annotated[tuple[Subject, ...], Meta(max_length=MOST_SUBJECTS)]

    def pick(self, share: int) -> int:
        """Which of a holder's combinations is to be shown."""
        return int.from_bytes(self.nonce) % share

    def digest(self, combination: bytes) -> bytes:
        return blake2b(combination, digest_size=DIGEST_BYTES, key=self.nonce).digest()


class Share(Struct, array_like=True, frozen=True):
    """What a node has of one packet in one code. Rows of whole packets have the defaults."""

    slice_count: Annotated[int, Meta(ge=0, le=limits.SLICES)] = 0
    combinations: Annotated[int, Meta(ge=1, le=limits.SLICES)] = 1
    digest: Annotated[bytes, Meta(max_length=DIGEST_BYTES)] = b""
    # Only where it is not the holder's own.
    seed: Count | None = None


Shares = Annotated[tuple[Share, ...], Meta(max_length=MOST_SHARES)]
Neighbors = Annotated[tuple[NodeId, ...], Meta(max_length=limits.NEIGHBORS)]


class Proof(Struct, array_like=True, frozen=True, tag=22):
    """A node's shares of each subject. It is signed, so no relay can answer in its name."""

    certificate: Certificate
    # None from a node that stores nothing.
    shares: Annotated[tuple[Shares, ...], Meta(max_length=MOST_SUBJECTS)] | None
    # Its neighbours.
    linked: Neighbors
    absent: Neighbors
    signature: bytes = b""

    def signed(self, holder: Identity, challenge: Challenge) -> "Proof":
        return replace(self, signature=holder.sign(self._statement(challenge)))

    def answers(self, challenge: Challenge, node: str, mesh_key: bytes) -> bool:
        """Whether that member gave it, to this very challenge."""
        signer = self.certificate
        return (
            signer.node == node
            and (self.shares is None or len(self.shares) == len(challenge.subjects))
            and is_certified(signer, mesh_key)
            and is_signed_by(signer.public_key, self._statement(challenge), self.signature)
        )

    def _statement(self, challenge: Challenge) -> bytes:
        return _PURPOSE + encode((challenge, self.shares, self.linked, self.absent))


class Charge(IntEnum):
    """What a node has seen another do."""

    # In an audit.
    FALSE_PROOF = 1
    NO_SHARE = 2
    # A parent in the tree, which may only have passed on what it was given.
    FALSE_ROWS = 3
    FALSE_REPORT = 4
    NO_PROGRESS = 5
    # A neighbour.
    FALSE_PACKET = 6
    TERM = 7
    GENERATION = 8
    RANGE = 9
    COUNT = 10


class Suspicion(Struct, array_like=True, frozen=True):
    """One node's word against another. It proves nothing, since either of them may lie."""

    node: NodeId
    # A Charge, or one that a later release has added.
    charge: Count
    times: Count
    # Of the last time: the packet, or the number that was claimed.
    subject: Subject | None = None
    number: Count = 0


Suspicions = Annotated[list[Suspicion], Meta(max_length=MOST_SUSPICIONS)]
