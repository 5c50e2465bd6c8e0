"""Readings, and the signed packets that carry them.

    packet = length of body (4 bytes) | signature (64) | body | a zero, if needed to make it even

The length lets a decoder find the end of a packet in a zero-padded row. The body carries its
source's certificate, so a packet proves itself to anyone who knows the mesh's key.

A segment is a packet too. It holds the readings of a run of its source's earlier packets,
compressed together, and is named as a special version of the last of them.
"""

import base64
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b
from itertools import count, repeat
from typing import Annotated

import zstandard
from msgspec import Meta, Struct
from msgspec.structs import astuple, replace

from anyk.common import limits
from anyk.common.data.lineage import Boot, Lineage
from anyk.common.data.ranges import Ranges
from anyk.common.data.samples import HeaderRuns, Samples
from anyk.common.encoding import Codec, Count, NodeId, encode, inflate
from anyk.common.errors import DamagedError
from anyk.common.keys import SIGNATURE_BYTES, Certificate, Identity, is_signed_by

_PURPOSE = b"anyk packet\0"
_LENGTH_BYTES = 4
_BODY_START = _LENGTH_BYTES + SIGNATURE_BYTES
_DIGEST_BYTES = 4
SHORT_DIGEST_BITS, BOOT_BITS = 8 * _DIGEST_BYTES, 30
# Packets have level 0. A segment of level 1 holds a period, and one of level 2 many periods.
SEGMENT_LEVELS = 1, 2
# A segment's version has its level, the checksum of its boots, and the number of its packets.
_LEVEL_STEP, _CHECKSUM_STEP = 2**60, 2**30
SummaryBytes = Annotated[bytes, Meta(max_length=limits.SUMMARY_BYTES)]


class Reading(Struct, frozen=True, gc=False, repr_omit_defaults=True):
    """One reading, as it is collected.

    `sequence` counts from 0 within an incarnation, which lasts as long as the source's disk.
    """

    source: str
    incarnation: int
    sequence: int
    time_us: int
    topic: str | None
    data: bytes
    # That of its file, as `headers.packed` gives it.
    header: bytes = b""


class PacketId(Struct, array_like=True, frozen=True, order=True, gc=False, cache_hash=True):
    """The name of one version of a packet, and so of one unknown in the rows' equations."""

    source: NodeId
    incarnation: Count
    sequence: Count
    # A source restored from a backup reuses sequence numbers. Without the digest, two different
    # packets would share a name and every row that held either would be a false equation.
    # It is the start of the signature, with the packet's `boot` above that.
    digest: Count
    # An update makes a new packet, and so a new unknown: old and new rows never contradict.
    version: Count = 0
    # Where a mesh compacts: its times and topics, as `summary.summary_in` reads them.
    summary: SummaryBytes = b""

    @property
    def place(self) -> tuple[str, int, int]:
        """What all its versions have in common."""
        return self.source, self.incarnation, self.sequence

    @property
    def fields(self) -> tuple[str, int, int, int, int]:
        """Those that format 1 has. They determine the summary, which is signed with them."""
        return self.source, self.incarnation, self.sequence, self.digest, self.version

    @property
    def series(self) -> tuple[str, int]:
        return self.source, self.incarnation

    @property
    def short_digest(self) -> int:
        return self.digest % (1 << SHORT_DIGEST_BITS)

    @property
    def boot(self) -> int:
        return self.digest >> SHORT_DIGEST_BITS

    @property
    def level(self) -> int:
        return self.version and min(self.version // _LEVEL_STEP, SEGMENT_LEVELS[-1])

    @property
    def numbers(self) -> Ranges:
        """Those of the packets that it stands for: its own, unless it is a segment."""
        span = self.version % _CHECKSUM_STEP if self.level else 1
        return Ranges.between(max(0, self.sequence + 1 - span), min(self.sequence + 1, 2**62))

    @property
    def boots_checksum(self) -> int:
        """Of a segment's packets. It is 0 if all have the segment's own boot."""
        return self.version % _LEVEL_STEP // _CHECKSUM_STEP if self.level else 0

    def checksum_with(self, checksum: int, boot: int, packet_count: int) -> int:
        """Adds packets of one boot to the checksum of a segment that ends in this one's boot."""
        return (checksum + (boot - self.boot) * packet_count) % _CHECKSUM_STEP

    def lineage(self, earlier_boots: Iterable[tuple[int, int]] = ()) -> Lineage:
        """The boots of its packets, given those in its Contents."""
        boots, start = [], self.sequence + 1 - self.numbers.size
        for boot, packet_count in earlier_boots:
            boots.append(Boot(start, start + packet_count, boot))
            start += packet_count
        return Lineage((*boots, Boot(start, self.numbers.stop, self.boot)))


def segment_version(level: int, packet_count: int, boots_checksum: int = 0) -> int:
    return level * _LEVEL_STEP + boots_checksum * _CHECKSUM_STEP + packet_count


class Contents(Struct, array_like=True, frozen=True):
    """A packet's compressed readings, before encryption."""

    samples: bytes
    # For DISCUS.
    note: bytes = b""
    # In a segment: the boots before its own, in order, each with how many packets it sealed.
    earlier_boots: tuple[tuple[Count, Count], ...] = ()
    # Compressed apart from the samples, so that a collector of format 1 still reads those.
    headers: bytes = b""

    @classmethod
    def of(cls, samples: Samples, pack: Callable[[Samples], bytes] = Samples.pack) -> "Contents":
        if not samples.headers:
            return cls(pack(samples))
        headers = zstandard.compress(encode(samples.headers))
        return cls(pack(replace(samples, headers=[])), headers=headers)

    def __len__(self) -> int:
        return len(self.samples) + len(self.note) + len(self.headers)

    def unpacked(self, unpack: Callable[[bytes], Samples] = Samples.unpack) -> Samples:
        samples = unpack(self.samples)
        if not self.headers:
            return samples
        headers = _HEADERS.decode(inflate(self.headers, limits.UNPACKED_BYTES))
        try:
            return Samples(samples.data, samples.times_us, samples.topics, headers)
        except ValueError as error:
            raise DamagedError(str(error)) from None

    def encrypted(self, source: Identity, collector_key: bytes) -> bytes:
        fields = astuple(self)[: 4 if self.headers else 3 if self.earlier_boots else 2]
        return source.encrypt(encode(fields), collector_key)


class Body(Struct, array_like=True, frozen=True):
    """The signed part of a packet."""

    certificate: Certificate
    incarnation: Count
    sequence: Count
    generation: Count
    first_reading: Count
    # Encrypted, so that only the source and the collector can read them.
    contents: bytes
    version: Count = 0
    # Where a mesh compacts: a random number for the start of the source that sealed the packet, or
    # a segment's last packet. Format 1 has no such field, so 0 is left out.
    boot: Annotated[int, Meta(ge=0, lt=2**BOOT_BITS)] = 0
    # Left out if it is empty.
    summary: SummaryBytes = b""


@dataclass(frozen=True, slots=True)
class Packet:
    """A packet that this process sealed, or whose signature it checked."""

    id: PacketId
    generation: int
    raw: bytes

    @property
    def body(self) -> Body:
        return _BODY.decode(_split(self.raw)[1])

    def abridged(self) -> bytes:
        """Without its length, its padding, and what its name, generation and certificate say."""
        signature, encoded = _split(self.raw)
        start, end = _body_ends(self.id, self.generation, self.body.certificate)
        if not (encoded.startswith(start) and encoded.endswith(end)):
            raise DamagedError("a packet is not encoded in the usual way")
        return signature[_DIGEST_BYTES:] + encoded[len(start) : len(encoded) - len(end)]

    def contents(self, own: Identity, *collector_keys: bytes) -> Contents:
        """Decrypts as the collector, or as the packet's source given the collector's keys."""
        body = self.body
        other_keys = collector_keys or (body.certificate.public_key,)
        return _CONTENTS.decode(own.decrypt(body.contents, *other_keys))

    def lineage(self, collector: Identity) -> Lineage:
        """The boots of its packets. Only a segment that spans a restart has to be decrypted."""
        spans_a_restart = self.id.boots_checksum
        return self.id.lineage(self.contents(collector).earlier_boots if spans_a_restart else ())

    def readings(self, collector: Identity) -> list[Reading]:
        contents = self.contents(collector)
        if contents.note:
            raise DamagedError("its readings are coded against another source's")
        return self.readings_in(contents)

    def readings_in(self, contents: Contents) -> list[Reading]:
        samples, first = contents.unpacked(), self.body.first_reading
        return number(samples, self.id.source, self.id.incarnation, first)


@dataclass(frozen=True)
class Decoded:
    """The result of solving one generation's rows."""

    packets: list[Packet]
    # Named by some row, but the rows are too few.
    undetermined: list[PacketId]
    # The rows gave an answer that the source never signed, so one of them is false.
    unverified: list[PacketId]
    # The origins of rows that the signed packets prove false.
    liars: set[str] = field(default_factory=set)
    # For the packets that the rows hold in slices: into how many each was cut.
    slice_counts: dict[PacketId, int] = field(default_factory=dict)


# The shape of `verify`, which a simulator may replace.
Verify = Callable[[bytes, bytes], Packet]

_BODY: Codec[Body] = Codec(Body)
_CONTENTS: Codec[Contents] = Codec(Contents)
_HEADERS: Codec[HeaderRuns] = Codec(HeaderRuns)


OnReadings = Callable[[list[Reading]], None]


def as_text(data: bytes) -> tuple[str, str]:
    """A reading's data for a text format: the name of an encoding, and the data in it."""
    try:
        return "utf-8", data.decode()
    except UnicodeDecodeError:
        return "base64", base64.b64encode(data).decode()


def number(samples: Samples, source: str, incarnation: int, first: int) -> list[Reading]:
    topics = [topic or None for topic in samples.topics] or repeat(None)
    columns = repeat(source), repeat(incarnation), count(first), samples.times_us, topics
    return list(map(Reading, *columns, samples.data, samples.header_of_each()))


def latest(names: Collection[PacketId]) -> list[PacketId]:
    """The names, without those that a later version among them replaces."""
    updates = sorted(
        (name for name in names if name.version and not name.level), key=lambda name: name.version
    )
    if not (versions := {name.place: name.version for name in updates}):
        return list(names)
    return [name for name in names if name.version >= versions.get(name.place, 0)]


def seal(body: Body, identity: Identity) -> Packet:
    encoded = encode((*astuple(body)[:-2], *_last_fields(body.boot, body.summary)))
    signature = identity.sign(_statement(encoded))
    return _packet(body, signature, _join(signature, encoded))


def unabridged(abridged: bytes, name: PacketId, generation: int, source: Certificate) -> bytes:
    """The reverse of `Packet.abridged`. The result has yet to be verified."""
    rest = SIGNATURE_BYTES - _DIGEST_BYTES
    signature = name.short_digest.to_bytes(_DIGEST_BYTES, "little") + abridged[:rest]
    return _join(signature, abridged[rest:].join(_body_ends(name, generation, source)))


def verify(data: bytes, mesh_key: bytes) -> Packet:
    """The packet at the start of `data`, if a source of this mesh signed exactly those bytes."""
    signature, encoded = _split(data)
    end = _BODY_START + len(encoded)
    if len(data) % 2 or data.count(0, end) != len(data) - end:
        raise DamagedError("a packet is not padded with zeros to an even length")
    body = _BODY.decode(encoded)
    check_signature(body.certificate, _statement(encoded), signature, mesh_key)
    return _packet(body, signature, data[: end + end % 2])


def trusted(raw: bytes) -> Packet:
    """One that was verified before it was stored."""
    signature, encoded = _split(raw)
    return _packet(_BODY.decode(encoded), signature, raw)


def check_signature(source: Certificate, text: bytes, signature: bytes, mesh_key: bytes) -> None:
    if not is_certified(source, mesh_key):
        raise DamagedError(f"a packet's source {source.node!r} is not of this mesh")
    if not is_signed_by(source.public_key, text, signature):
        raise DamagedError(f"a packet lacks the signature of its source {source.node!r}")


def _statement(body: bytes) -> bytes:
    """Every node checks every packet, and BLAKE2b is twice as fast as Ed25519's own SHA-512."""
    return _PURPOSE + blake2b(body).digest()


@lru_cache(maxsize=4096)
def is_certified(certificate: Certificate, mesh_key: bytes) -> bool:
    return certificate.is_issued_by(mesh_key)


def _body_ends(name: PacketId, generation: int, source: Certificate) -> tuple[bytes, bytes]:
    """The encoding of a Body up to its generation, and from its boot. A zero takes one byte."""
    last_fields = _last_fields(name.boot, name.summary)
    zeros = (0,) * (3 + len(last_fields))
    start = encode((source, name.incarnation, name.sequence, generation, *zeros))[: -len(zeros)]
    return start, b"".join(map(encode, last_fields))


def _last_fields(boot: int, summary: bytes) -> tuple[int | bytes, ...]:
    return (boot, summary) if summary else (boot,) if boot else ()


def _join(signature: bytes, encoded: bytes) -> bytes:
    length = len(encoded).to_bytes(_LENGTH_BYTES, "little")
    return length + signature + encoded + bytes(len(encoded) % 2)


def _split(data: bytes) -> tuple[bytes, bytes]:
    end = _BODY_START + int.from_bytes(data[:_LENGTH_BYTES], "little")
    if end > len(data):
        raise DamagedError("a packet is shorter than it claims")
    return data[_LENGTH_BYTES:_BODY_START], data[_BODY_START:end]


def _packet(body: Body, signature: bytes, raw: bytes) -> Packet:
    digest = body.boot << SHORT_DIGEST_BITS | int.from_bytes(signature[:_DIGEST_BYTES], "little")
    place = body.certificate.node, body.incarnation, body.sequence
    name = PacketId(*place, digest, body.version, body.summary)
    return Packet(name, body.generation, raw)
