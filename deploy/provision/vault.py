"""The format of a backup: named files, encrypted under a passphrase with libsodium.

    magic (12 bytes) | version (1) | passes (4) | KiB of RAM (4) | salt (16) | box | checksum (16)

Argon2id turns the passphrase into the key of a secretbox. The checksum has no key. It only tells a
damaged file from a wrong passphrase.
"""

import struct
import unicodedata
from dataclasses import dataclass
from hashlib import blake2b
from pathlib import Path

from nacl.exceptions import CryptoError
from nacl.pwhash import argon2id
from nacl.secret import SecretBox
from nacl.utils import random

from anyk.common.encoding import Codec, encode
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.limits import KIB, MIB

LARGEST_BYTES = 256 * MIB
SHORTEST_PASSPHRASE = 8

_MAGIC, _VERSION = b"anyk backup\0", 1
_HEADER = struct.Struct(f">{len(_MAGIC)}sBII{argon2id.SALTBYTES}s")
_CHECKSUM_BYTES = 16
# A 32-bit Pi with 512 MB can spare this much memory.
_PASSES, _MEMORY_KIB = 6, 128 * KIB
# What a file may ask for.
_MOST_PASSES, _MOST_MEMORY_KIB = 32, 512 * KIB
_FILES: Codec[dict[str, bytes]] = Codec(dict[str, bytes])


@dataclass(frozen=True)
class Vault:
    """A backup that is still encrypted. Invariant: what it takes to open it is within bounds."""

    passes: int
    memory_kib: int
    salt: bytes
    box: bytes

    @classmethod
    def lock(cls, files: dict[str, bytes], passphrase: str) -> "Vault":
        if len(passphrase) < SHORTEST_PASSPHRASE:
            raise InputError(f"a passphrase has at least {SHORTEST_PASSPHRASE} characters")
        if len(plain := encode(files)) > LARGEST_BYTES - KIB:
            raise InputError(f"a backup holds at most {LARGEST_BYTES // MIB} MiB")
        cost = _PASSES, _MEMORY_KIB, random(argon2id.SALTBYTES)
        return cls(*cost, bytes(_box(passphrase, *cost).encrypt(plain)))

    @classmethod
    def read(cls, path: Path) -> "Vault":
        try:
            with path.open("rb") as file:
                if file.read(len(_MAGIC)) != _MAGIC:
                    raise DamagedError("is no backup of anyk; name a file that `anyk backup` wrote")
                return cls.parse(_MAGIC + file.read(LARGEST_BYTES))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except DamagedError as error:
            raise InputError(f"{path} {error}") from None

    @classmethod
    def parse(cls, data: bytes) -> "Vault":
        body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        if len(body) < _HEADER.size or checksum != _checksum(body):
            raise DamagedError("is damaged or cut short; use another copy of it")
        _, version, passes, memory_kib, salt = _HEADER.unpack_from(body)
        if version != _VERSION:
            raise DamagedError(f"is a backup of version {version}; upgrade anyk to read it")
        if not (1 <= passes <= _MOST_PASSES and 8 <= memory_kib <= _MOST_MEMORY_KIB):
            raise DamagedError("asks for a time or memory that no backup takes; use another copy")
        return cls(passes, memory_kib, salt, body[_HEADER.size :])

    def to_bytes(self) -> bytes:
        body = _HEADER.pack(_MAGIC, _VERSION, self.passes, self.memory_kib, self.salt) + self.box
        return body + _checksum(body)

    def unlock(self, passphrase: str) -> dict[str, bytes]:
        box = _box(passphrase, self.passes, self.memory_kib, self.salt)
        try:
            return _FILES.decode(box.decrypt(self.box))
        except CryptoError:
            raise InputError("that is not this backup's passphrase; try again") from None
        except DamagedError:
            raise InputError("this backup holds no files; use another") from None


def _box(passphrase: str, passes: int, memory_kib: int, salt: bytes) -> SecretBox:
    # Keyboards differ in how they spell an accented letter.
    text = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    try:
        return SecretBox(argon2id.kdf(SecretBox.KEY_SIZE, text, salt, passes, memory_kib * KIB))
    except CryptoError:
        needed = f"{memory_kib // KIB} MiB of memory"
        raise AnykError(f"the passphrase takes {needed}; free some, and try again") from None


def _checksum(body: bytes) -> bytes:
    return blake2b(body, digest_size=_CHECKSUM_BYTES).digest()
