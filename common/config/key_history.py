"""Which of the operator's and the collector's keys are in force, and which came before them.

Whoever steals the operator's key can date a signature as they like. So when that key is replaced,
the authority lists the signatures that are to stay valid, and no other counts from then on.
"""

from collections.abc import Iterable
from hashlib import blake2b
from itertools import islice
from typing import Annotated, Protocol

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.encoding import Count, short_digest
from anyk.common.keys import Identity, Revocation, is_signed_by

_PURPOSE = b"anyk endorsement\0"
DIGEST_BYTES = 16
_ENDORSEMENT_BYTES = DIGEST_BYTES * limits.ENDORSED


class Signed(Protocol):
    """What an operator signs: a file's entry, a write-off or an amendment."""

    @property
    def signature(self) -> bytes: ...

    def is_signed_by(self, operator_key: bytes) -> bool: ...


class Endorsement(Struct, array_like=True, frozen=True):
    """The authority's signed statement that some signatures of a revoked operator stay valid."""

    # Of those signatures, one after another.
    digests: Annotated[bytes, Meta(max_length=_ENDORSEMENT_BYTES)]
    signature: bytes

    @classmethod
    def issue(cls, authority: Identity, digests: bytes) -> "Endorsement":
        return cls(digests, authority.sign(_PURPOSE + digests))

    @property
    def id(self) -> int:
        return short_digest(self.digests)

    def is_issued_by(self, mesh_key: bytes) -> bool:
        return is_signed_by(mesh_key, _PURPOSE + self.digests, self.signature)


RevocationList = Annotated[list[Revocation], Meta(max_length=limits.REVOCATIONS)]
EndorsementList = Annotated[list[Endorsement], Meta(max_length=limits.REVOCATIONS)]
EndorsementIds = Annotated[list[Count], Meta(max_length=limits.REVOCATIONS)]


class Rulings(Struct, array_like=True, tag=26):
    """Revocations and endorsements, whose signatures have yet to be checked."""

    revocations: RevocationList = []
    endorsements: EndorsementList = []


def digests_of(signed: Iterable[Signed]) -> list[bytes]:
    """The contents of as many endorsements as these take."""
    digests, joined = iter(sorted(set(map(_digest, signed)))), []
    while some := b"".join(islice(digests, limits.ENDORSED)):
        joined.append(some)
    return joined


class KeyHistory:
    """The revocations and endorsements that a node or a client knows.

    Invariant: it only grows, and the order in which it learns makes no difference.
    """

    def __init__(self, operator_key: bytes, collector_key: bytes) -> None:
        """Any key of each role will do, since revocations lead both ways from it."""
        # By revoked key. Empty for one that has none.
        self.successors: dict[bytes, bytes] = {}
        # The digests of each endorsement, by its id.
        self.endorsed: dict[int, bytes] = {}
        self._operator_key, self._collector_key = operator_key, collector_key
        self._predecessors: dict[bytes, bytes] = {}
        self._digests: set[bytes] = set()

    @property
    def operator(self) -> list[bytes]:
        return self.line_of(self._operator_key)

    @property
    def collector(self) -> list[bytes]:
        return self.line_of(self._collector_key)

    def line_of(self, key: bytes) -> list[bytes]:
        """All the keys of this one's role: the one in force, and then the former, newest first."""
        return [*_walk(self.successors, key)[::-1], key, *_walk(self._predecessors, key)]

    def revoke(self, key: bytes, successor: bytes) -> None:
        if key not in self.successors:
            self.successors[key] = successor
            if successor:
                self._predecessors[successor] = key

    def endorse(self, digests: bytes) -> None:
        self.endorsed[short_digest(digests)] = digests
        starts = range(0, len(digests), DIGEST_BYTES)
        self._digests.update(digests[at : at + DIGEST_BYTES] for at in starts)

    def merge(self, other: "KeyHistory") -> None:
        for key, successor in other.successors.items():
            self.revoke(key, successor)
        for digests in other.endorsed.values():
            self.endorse(digests)

    def learn(self, rulings: Rulings, mesh_key: bytes) -> tuple[Rulings, bool]:
        """Returns the news, and whether all were genuine. It stops at the first that is not."""
        news = Rulings()
        for endorsement in rulings.endorsements:
            if endorsement.id not in self.endorsed:
                if not endorsement.is_issued_by(mesh_key):
                    return news, False
                self.endorse(endorsement.digests)
                news.endorsements.append(endorsement)
        for each in rulings.revocations:
            if each.public_key not in self.successors:
                if not each.is_issued_by(mesh_key):
                    return news, False
                self.revoke(each.public_key, each.successor)
                news.revocations.append(each)
        return news, True

    def signed_by(self, authority: Identity) -> Rulings:
        return Rulings(
            [Revocation.issue(authority, *pair) for pair in self.successors.items()],
            [Endorsement.issue(authority, each) for each in self.endorsed.values()],
        )

    def is_endorsed(self, signed: Signed) -> bool:
        """Its signature is, which says nothing of whether that fits it."""
        return _digest(signed) in self._digests

    def accepts(self, signed: Signed) -> bool:
        """Whether the operator in force signed it, or a former one did and that is endorsed."""
        keys = self.operator if self.is_endorsed(signed) else self.operator[:1]
        return any(map(signed.is_signed_by, keys))

    def still_accepts(self, signed: Signed) -> bool:
        """As `accepts`, for what was accepted once. It costs nothing until a key is replaced."""
        return len(self.operator) == 1 or self.is_endorsed(signed) or self.accepts(signed)

    def signer_of(self, signed: Signed) -> bytes | None:
        """The operator's key that signed it, whether or not that still counts."""
        return next(filter(signed.is_signed_by, self.operator), None)


def _digest(signed: Signed) -> bytes:
    return blake2b(signed.signature, digest_size=DIGEST_BYTES).digest()


def _walk(steps: dict[bytes, bytes], key: bytes) -> list[bytes]:
    """Bounded, since a mesh.toml that was edited by hand may have a circle."""
    found: list[bytes] = []
    while (key := steps.get(key, b"")) and len(found) < limits.REVOCATIONS:
        found.append(key)
    return found
