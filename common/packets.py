"""Readings, and the signed packets that carry them.

    packet = length of body (4 bytes) | signature (64) | body | a zero, if needed to make it even

The length lets a decoder find the end of a packet in a zero-padded row. The body carries its
source's certificate, so a packet proves itself to anyone who knows the mesh's key.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from itertools import accumulate, pairwise
from typing import Annotated

import zstandard
from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.encoding import Codec, Count, NodeId, encode
from anyk.common.errors import DamagedError
from anyk.common.keys import SIGNATURE_BYTES, Certificate, Identity, is_signed_by

_PURPOSE = b"anyk packet\0"
_LENGTH_BYTES = 4
_BODY_START = _LENGTH_BYTES + SIGNATURE_BYTES
# Higher levels save little on sensor text, and need megabytes of tables on a Pi.
_COMPRESSION_LEVEL = 6

# Microseconds since 1970, within the years 1 to 9999.
Time = Annotated[int, Meta(ge=-62_135_596_800_000_000, le=253_402_300_799_999_999)]


class Sample(Struct, array_like=True, frozen=True, gc=False):
    """A reading before its source has numbered it."""

    data: bytes
    time_us: Time
    topic: str | None = None


class Reading(Struct, frozen=True, gc=False):
    """`sequence` counts from 0 within an incarnation, which lasts as long as the source's disk."""

    source: str
    incarnation: int
    sequence: int
    time_us: int
    topic: str | None
    data: bytes


class PacketId(Struct, array_like=True, frozen=True, order=True, gc=False, cache_hash=True):
    source: NodeId
    incarnation: Count
    sequence: Count
    # A source restored from a backup reuses sequence numbers. Without the digest, two different
    # packets would share a name and every row that held either would be a false equation.
    digest: Count


class Body(Struct, array_like=True, frozen=True):
    certificate: Certificate
    incarnation: Count
    sequence: Count
    generation: Count
    first_reading: Count
    samples: bytes


@dataclass(frozen=True, slots=True)
class Packet:
    """A packet that this process sealed, or whose signature it checked."""

    id: PacketId
    generation: int
    raw: bytes

    def readings(self) -> list[Reading]:
        body = _BODY.decode(_split(self.raw)[1])
        samples = unpack_samples(body.samples)
        return number(samples, self.id.source, body.incarnation, body.first_reading)


class _Columns(Struct, array_like=True):
    """Like stands beside like, which compresses better than one reading after another."""

    time_steps_us: list[int]
    topics: list[str | None]
    data: list[bytes]


_BODY: Codec[Body] = Codec(Body)
_COLUMNS: Codec[_Columns] = Codec(_Columns)


def unpacked_size(sample: Sample) -> int:
    """At least what the sample adds to a packet before compression."""
    return len(sample.data) + (len(sample.topic.encode()) if sample.topic else 0) + 20


def pack_samples(samples: Sequence[Sample], level: int = _COMPRESSION_LEVEL) -> bytes:
    times = [0, *(sample.time_us for sample in samples)]
    columns = _Columns(
        [later - earlier for earlier, later in pairwise(times)],
        [sample.topic for sample in samples],
        [sample.data for sample in samples],
    )
    return zstandard.compress(encode(columns), level)


def unpack_samples(packed: bytes) -> list[Sample]:
    try:
        if not 0 <= zstandard.frame_content_size(packed) <= limits.UNPACKED_BYTES:
            raise DamagedError(f"readings unpack to more than {limits.UNPACKED_BYTES} bytes")
        columns = _COLUMNS.decode(zstandard.decompress(packed))
    except zstandard.ZstdError as error:
        raise DamagedError(f"readings do not decompress: {error}") from None
    if not len(columns.time_steps_us) == len(columns.topics) == len(columns.data):
        raise DamagedError("the columns of a batch of readings differ in length")
    return list(map(Sample, columns.data, accumulate(columns.time_steps_us), columns.topics))


def number(samples: Sequence[Sample], source: str, incarnation: int, first: int) -> list[Reading]:
    return [
        Reading(source, incarnation, sequence, sample.time_us, sample.topic, sample.data)
        for sequence, sample in enumerate(samples, first)
    ]


def seal(body: Body, identity: Identity) -> Packet:
    encoded = encode(body)
    signature = identity.sign(_statement(encoded))
    length = len(encoded).to_bytes(_LENGTH_BYTES, "little")
    return _packet(body, signature, length + signature + encoded + bytes(len(encoded) % 2))


def verify(data: bytes, mesh_key: bytes) -> Packet:
    """The packet at the start of `data`, if a source of this mesh signed exactly those bytes."""
    signature, encoded = _split(data)
    end = _BODY_START + len(encoded)
    if len(data) % 2 or data.count(0, end) != len(data) - end:
        raise DamagedError("a packet is not padded with zeros to an even length")
    body = _BODY.decode(encoded)
    if not _is_certified(body.certificate, mesh_key):
        raise DamagedError(f"a packet's source {body.certificate.node!r} is not of this mesh")
    if not is_signed_by(body.certificate.public_key, _statement(encoded), signature):
        raise DamagedError(f"a packet lacks the signature of its source {body.certificate.node!r}")
    return _packet(body, signature, data[: end + end % 2])


def _statement(body: bytes) -> bytes:
    """Every node checks every packet, and BLAKE2b is twice as fast as Ed25519's own SHA-512."""
    return _PURPOSE + blake2b(body).digest()


@lru_cache(maxsize=4096)
def _is_certified(certificate: Certificate, mesh_key: bytes) -> bool:
    return certificate.is_issued_by(mesh_key)


def _split(data: bytes) -> tuple[bytes, bytes]:
    end = _BODY_START + int.from_bytes(data[:_LENGTH_BYTES], "little")
    if end > len(data):
        raise DamagedError("a packet is shorter than it claims")
    return data[_LENGTH_BYTES:_BODY_START], data[_BODY_START:end]


def _packet(body: Body, signature: bytes, raw: bytes) -> Packet:
    digest = int.from_bytes(signature[:4], "little")
    name = PacketId(body.certificate.node, body.incarnation, body.sequence, digest)
    return Packet(name, body.generation, raw)
