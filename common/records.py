"""What a node keeps in its store. The node writes it; a collector reads it off a pulled disk."""

import heapq
from collections.abc import Iterator

from msgspec import Struct

from anyk.common import limits
from anyk.common.encoding import Count, NodeId
from anyk.common.impairments import Impairments
from anyk.common.packets import Packet, PacketId
from anyk.common.rows import Block
from anyk.common.store import OnDamage, ReadableStore, Table


class Owner(Struct, array_like=True):
    mesh_key: bytes
    node: NodeId


class Progress(Struct, array_like=True):
    """How far a source has come. Sealing a packet and moving these on is one transaction."""

    incarnation: Count
    readings_journalled: Count = 0
    readings_sealed: Count = 0
    packets_sealed: Count = 0
    last_generation: Count = 0


class Birth(Struct, array_like=True):
    """How far the mesh had counted when this store began. Its rows up to there may lack packets."""

    generation: Count


class Batch(Struct, array_like=True):
    """Readings that are acknowledged but not all sealed."""

    count: Count
    unpacked_bytes: Count
    samples: bytes


class Upload(Struct, array_like=True):
    """How many readings of a client's upload are journalled, so that resending adds none twice."""

    received: Count
    last_reading: Count


class Sealed(Struct, array_like=True):
    id: PacketId
    raw: bytes


class Delivery(Struct, array_like=True):
    """Where a sealed packet stands. It is small, so updating it does not rewrite the packet."""

    first_reading: Count
    reading_count: Count
    size_bytes: Count
    spread: bool = False
    holders: Count = 0
    owed_to: tuple[NodeId, ...] = ()


OWNER = Table(b"a", Owner)
PROGRESS = Table(b"b", Progress)
BIRTH = Table(b"c", Birth)
DELIVERIES = Table(b"d", Delivery)  # by generation
IMPAIRMENTS = Table(b"f", Impairments)
JOURNAL = Table(b"j", Batch)  # by first reading
OUTBOX = Table(b"o", Sealed)  # by generation
ROWS = Table(b"r", Block)  # by generation and slot
UPLOADS = Table(b"u", Upload)  # by the client's token

# Where a source's own copy of a packet sorts among its rows.
_OUTBOX_SLOT = 2**32

Cursor = tuple[Count, Count]


class Page(Struct, array_like=True, tag=2):
    """A node's rows in order of generation. `next` is where to go on, or None at the end."""

    blocks: list[Block]
    next: Cursor | None
    damaged: Count = 0


def newest_generation(store: ReadableStore) -> int:
    return max((table.last_key(store) or (0,))[0] for table in (ROWS, OUTBOX))


def read_page(store: ReadableStore, start: Cursor, on_damage: OnDamage) -> Page:
    """Rows from `start` on, with the packets that this node still holds as their source."""
    page, size_bytes = Page([], None), 0

    def count_damage(key: bytes) -> None:
        page.damaged += 1
        on_damage(key)

    for cursor in _cursors(store, start):
        block = _read_block(store, cursor, count_damage)
        if block is None:
            continue
        size_bytes += block.size_bytes
        if page.blocks and size_bytes > limits.PAGE_BYTES:
            page.next = cursor
            break
        page.blocks.append(block)
    return page


def _cursors(store: ReadableStore, start: Cursor) -> Iterator[Cursor]:
    rows = ((key[0], key[-1]) for key in ROWS.keys(store, start))
    own = ((key[0], _OUTBOX_SLOT) for key in OUTBOX.keys(store, start[:1]))
    return heapq.merge(rows, own)


def _read_block(store: ReadableStore, cursor: Cursor, on_damage: OnDamage) -> Block | None:
    generation, slot = cursor
    if slot != _OUTBOX_SLOT:
        return ROWS.get(store, cursor, on_damage)
    sealed = OUTBOX.get(store, (generation,), on_damage)
    return Block.plain(Packet(sealed.id, generation, sealed.raw)) if sealed else None
