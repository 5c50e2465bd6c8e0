"""A file's encryption. Each stripe stands alone, so nodes can repair what they cannot read."""

from dataclasses import dataclass, field

from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from anyk.common.keys import Identity


@dataclass(frozen=True)
class FileSecret:
    """A file's encryption key, and the SHA-256 of its contents."""

    # Drawn for one put, so a stripe's number will do as its nonce.
    key: bytes = field(repr=False)
    sha256: bytes = b""

    @classmethod
    def opened(cls, secret: bytes, own: Identity, other_keys: list[bytes]) -> "FileSecret":
        plain = own.decrypt(secret, *other_keys)
        return cls(plain[: SecretBox.KEY_SIZE], plain[SecretBox.KEY_SIZE :])

    def locked(self, operator: Identity, collector_key: bytes) -> bytes:
        return operator.encrypt(self.key + self.sha256, collector_key)

    def encrypt(self, stripe: int, data: bytes) -> bytes:
        return SecretBox(self.key).encrypt(data, stripe.to_bytes(SecretBox.NONCE_SIZE)).ciphertext

    def decrypt(self, stripe: int, data: bytes) -> bytes | None:
        """None if it is not what was encrypted."""
        try:
            return SecretBox(self.key).decrypt(data, stripe.to_bytes(SecretBox.NONCE_SIZE))
        except CryptoError:
            return None
