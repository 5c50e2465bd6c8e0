"""The signed beacon of neighbour discovery, and the range rule for neighbours."""

import math
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common.config.schema import Peer, validate
from anyk.common.encoding import Codec, Point, encode
from anyk.common.errors import DamagedError, InputError
from anyk.common.keys import Certificate, is_signed_by
from anyk.common.wire.requests import WIRE_VERSION, version_mismatch
from anyk.node.protocol.runtime.host import Profile

_PURPOSE = b"anyk beacon\0"


class Claim(Struct, array_like=True, frozen=True):
    """What a beacon announces: a node's certificate, port, position and range."""

    certificate: Certificate
    port: Annotated[int, Meta(ge=1, le=65535)]
    position: Point | None
    range: Annotated[float, Meta(gt=0, le=1e12)] | None

    def reaches(self, other: "Claim") -> bool:
        """Uses the shorter of the two ranges, so that both nodes reach the same answer."""
        ranges = [each for each in (self.range, other.range) if each]
        if not (self.position and other.position):
            return not ranges
        return (
            math.dist(self.position, other.position) <= min(ranges, default=math.inf) * 1.000000001
        )

    def as_peer(self, host: str) -> Peer:
        fields = {
            "id": self.certificate.node,
            "address": f"{host}:{self.port}",
            "key": self.certificate.public_key.hex(),
            "position": self.position,
        }
        try:
            return validate(Peer, fields)
        except InputError as error:
            raise DamagedError(str(error)) from None


class _Beacon(Struct, array_like=True):
    version: int
    claim: Claim
    signature: bytes


_BEACON: Codec[_Beacon] = Codec(_Beacon)


def make_beacon(profile: Profile, claim: Claim) -> bytes:
    return encode(_Beacon(WIRE_VERSION, claim, profile.identity.sign(_PURPOSE + encode(claim))))


def read_beacon(data: bytes, mesh_key: bytes) -> Claim:
    """Raises DamagedError unless a node of this mesh signed it."""
    if mismatch := version_mismatch(data):
        raise DamagedError(mismatch)
    beacon = _BEACON.decode(data)
    certificate = beacon.claim.certificate
    if not certificate.is_issued_by(mesh_key):
        raise DamagedError(f"node {certificate.node[:64]!r} is not certified by this mesh")
    if not is_signed_by(certificate.public_key, _PURPOSE + encode(beacon.claim), beacon.signature):
        raise DamagedError(f"it lacks the signature of node {certificate.node!r}")
    return beacon.claim
