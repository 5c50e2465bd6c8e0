"""Identities and certificates. All the cryptography is libsodium's.

Each party has one Ed25519 key. It signs with it, and speaks CURVE with the X25519 key that
libsodium derives from it. The mesh's authority key certifies which key belongs to which node, so
whoever knows the authority's public key can check any packet without a member list.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from hashlib import blake2b
from itertools import product

from msgspec import Struct
from nacl.exceptions import CryptoError
from nacl.public import Box
from nacl.signing import SigningKey, VerifyKey

from anyk.common.errors import WrongKeyError

KEY_BYTES = 32
SIGNATURE_BYTES = 64

# Signed bytes start with their purpose, so that one kind of signature never passes for another.
_CERTIFICATE_PURPOSE = b"anyk certificate\0"
_REVOCATION_PURPOSE = b"anyk revocation\0"


class Identity:
    """One party's Ed25519 key pair, for signing and encrypting.

    It may have the keys that it replaced, newest first. Of its own operations, only decrypting
    uses those.
    """

    def __init__(self, seed: bytes, former: Sequence["Identity"] = ()) -> None:
        self._key = SigningKey(seed)
        self._former = tuple(former)
        self.public_key = bytes(self._key.verify_key)

    @classmethod
    def generate(cls) -> "Identity":
        return cls(bytes(SigningKey.generate()))

    @property
    def line(self) -> tuple["Identity", ...]:
        """Itself, and then the keys that it replaced."""
        return self, *self._former

    def succeeded_by(self, seed: bytes) -> "Identity":
        return Identity(seed, self.line)

    def as_of(self, public_key: bytes) -> "Identity | None":
        """The one of its line that has this key, with those before it."""
        for place, each in enumerate(self.line):
            if each.public_key == public_key:
                return Identity(each.seed, self._former[place:]) if place else self
        return None

    @property
    def seed(self) -> bytes:
        return bytes(self._key)

    @property
    def curve_secret_key(self) -> bytes:
        return bytes(self._key.to_curve25519_private_key())

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message).signature

    def encrypt(self, message: bytes, other_key: bytes) -> bytes:
        """Encrypts so that only this key and `other_key` can decrypt.

        The nonce is a keyed hash of the message, so neither a board without entropy nor a disk
        restored from a backup can make one serve two messages.
        """
        nonce = blake2b(message, digest_size=Box.NONCE_SIZE, key=self.seed, person=b"anyk nonce")
        return bytes(_box(self._key, other_key).encrypt(message, nonce.digest()))

    def keyed_hash(self, message: bytes, other_key: bytes) -> bytes:
        """A hash that only this key and `other_key` can compute."""
        shared = _box(self._key, other_key).shared_key()
        return blake2b(message, digest_size=16, key=shared, person=b"anyk hash").digest()

    def decrypt(self, data: bytes, *other_keys: bytes) -> bytes:
        """Opens what is between any key of its line and any of the others."""
        for own, other_key in product(self.line, other_keys):
            with suppress(CryptoError):
                return _box(own._key, other_key).decrypt(data)
        raise WrongKeyError("it is not encrypted to this key")


@lru_cache(maxsize=4096)
def _box(own: SigningKey, other_key: bytes) -> Box:
    return Box(own.to_curve25519_private_key(), VerifyKey(other_key).to_curve25519_public_key())


def curve_public_key(public_key: bytes) -> bytes:
    return bytes(VerifyKey(public_key).to_curve25519_public_key())


def is_public_key(public_key: bytes) -> bool:
    try:
        curve_public_key(public_key)
    except CryptoError:
        return False
    return True


def is_signed_by(public_key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        VerifyKey(public_key).verify(message, signature)
    except CryptoError:
        return False
    return True


class Certificate(Struct, array_like=True, frozen=True):
    """The authority's signed statement that `public_key` belongs to `node`."""

    node: str
    public_key: bytes
    signature: bytes

    @classmethod
    def issue(cls, authority: Identity, node: str, public_key: bytes) -> "Certificate":
        return cls(node, public_key, authority.sign(_claim(node, public_key)))

    def is_issued_by(self, mesh_key: bytes) -> bool:
        return len(self.public_key) == KEY_BYTES and is_signed_by(
            mesh_key, _claim(self.node, self.public_key), self.signature
        )


def _claim(node: str, public_key: bytes) -> bytes:
    return _CERTIFICATE_PURPOSE + public_key + node.encode()


class Revocation(Struct, array_like=True, frozen=True):
    """The authority's signed statement that a key is to be refused.

    A revoked key of a client names its successor.
    """

    public_key: bytes
    successor: bytes
    signature: bytes

    @classmethod
    def issue(cls, authority: Identity, public_key: bytes, successor: bytes = b"") -> "Revocation":
        signature = authority.sign(_REVOCATION_PURPOSE + public_key + successor)
        return cls(public_key, successor, signature)

    def is_issued_by(self, mesh_key: bytes) -> bool:
        statement = _REVOCATION_PURPOSE + self.public_key + self.successor
        is_sound = len(self.public_key) == KEY_BYTES
        return is_sound and is_signed_by(mesh_key, statement, self.signature)
