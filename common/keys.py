"""Identities and certificates. All the cryptography is libsodium's.

Each party has one Ed25519 key. It signs with it, and speaks CURVE with the X25519 key that
libsodium derives from it. The mesh's authority key certifies which key belongs to which node, so
whoever knows the authority's public key can check any packet without a member list.
"""

from msgspec import Struct
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

KEY_BYTES = 32
SIGNATURE_BYTES = 64

# Signed bytes start with their purpose, so that one kind of signature never passes for another.
_CERTIFICATE_PURPOSE = b"anyk certificate\0"


class Identity:
    """A secret key."""

    def __init__(self, seed: bytes) -> None:
        self._key = SigningKey(seed)
        self.public_key = bytes(self._key.verify_key)

    @classmethod
    def generate(cls) -> "Identity":
        return cls(bytes(SigningKey.generate()))

    @property
    def seed(self) -> bytes:
        return bytes(self._key)

    @property
    def curve_secret_key(self) -> bytes:
        return bytes(self._key.to_curve25519_private_key())

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message).signature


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
    """The authority's word that `public_key` speaks for `node`."""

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
