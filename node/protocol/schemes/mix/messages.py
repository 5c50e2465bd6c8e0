"""The messages of a coded broadcast, and helpers for their bitmasks."""

import zlib
from typing import Annotated, ClassVar

from msgspec import Meta

from anyk.common import limits
from anyk.common.data.packets import PacketId
from anyk.common.encoding import Count
from anyk.node.protocol.runtime.host import Message
from anyk.node.protocol.spread.delivery_report import DeliveryReport

# One bit for each packet id in the Announce, lowest first.
Mask = Annotated[bytes, Meta(max_length=limits.SOURCES // 8)]


class Submit(Message, tag=31, gc=False):
    """Child to parent: a packet on its way to the root."""

    carries_payload: ClassVar[bool] = True
    id: Count
    hops: Count
    raw: bytes


class Announce(Message, tag=33):
    """Parent to child: opens a broadcast, and lists the ids of its packets."""

    is_read_only: ClassVar[bool] = True
    broadcast: Count
    generation: Count
    names: Annotated[list[PacketId], Meta(min_length=1, max_length=limits.SOURCES)]
    is_patient: bool = False


class Need(Message, tag=34):
    """Child to parent: its subtree's missing packets and row count. With no rows, it is done."""

    broadcast: Count
    lacking: Mask
    rows: Count
    links_digest: Count
    report: DeliveryReport


class Whole(Message, tag=35, gc=False):
    """Parent to child: one uncoded packet that the child's subtree lacks."""

    carries_payload: ClassVar[bool] = True
    broadcast: Count
    raw: bytes


class Mixed(Message, tag=36, gc=False):
    """Parent to child: one random linear combination, whose coefficients derive from `seed`."""

    carries_payload: ClassVar[bool] = True
    broadcast: Count
    # The packets that it combines. Empty if they are those of the row before.
    mask: Mask
    seed: Count
    checksum: Count
    payload: bytes


class Confirm(Message, tag=37):
    """Child to parent: its subtree has finished or was interrupted, with the delivery report."""

    broadcast: Count
    report: DeliveryReport


class Cancel(Message, tag=38):
    """Parent to child: the broadcast is aborted."""

    broadcast: Count


def bits_of(mask: bytes) -> int:
    return int.from_bytes(mask, "little")


def mask_of(bits: int) -> bytes:
    return bits.to_bytes((bits.bit_length() + 7) // 8, "little")


def places_in(bits: int) -> list[int]:
    return [at for at, digit in enumerate(reversed(f"{bits:b}")) if digit == "1"]


def row_checksum(mask: bytes, seed: int, payload: bytes | bytearray) -> int:
    return zlib.crc32(payload, zlib.crc32(mask + seed.to_bytes(8)))
