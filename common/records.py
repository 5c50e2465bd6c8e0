"""What a node keeps in its store. The node writes it; a collector reads it off a pulled disk."""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Annotated

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.discus.coding import Coding
from anyk.common.encoding import Coordinate, Count, NodeId, Point, short_digest
from anyk.common.impairments import Impairments
from anyk.common.keys import Revocation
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


# The `gaps_through` of a node that stores no rows.
FOREVER = 2**62


class Birth(Struct, array_like=True):
    # How far the mesh had counted when this store began.
    generation: Count
    # Its rows up to here may lack packets, apart from those that it has since refilled.
    gaps_through: Count
    refilled_through: Count = 0


class Retained(Struct, array_like=True):
    # How long the node has run, over all its boots, as far as it was saved.
    uptime_s: float = 0.0
    # The highest generation whose rows it has let go.
    evicted_through: Count = 0


class Size(Struct, array_like=True, frozen=True):
    """What a mesh is known to have grown to. Only a later revision can be smaller."""

    revision: Count
    storage_count: Annotated[int, Meta(ge=1, le=2**31)]
    source_count: Annotated[int, Meta(ge=1, le=limits.SOURCES)]
    region: tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None

    def merged(self, other: "Size") -> "Size":
        """The same in any order, so that all nodes come to one size."""
        if self.revision != other.revision:
            return self if self.revision > other.revision else other
        region = self.region or other.region
        if self.region and other.region:
            left, bottom, right, top = zip(self.region, other.region, strict=True)
            region = min(left), min(bottom), max(right), max(top)
        storage_count = max(self.storage_count, other.storage_count)
        return Size(
            self.revision, storage_count, max(self.source_count, other.source_count), region
        )


class Acquaintances(Struct, array_like=True):
    """Neighbours that were discovered. After a restart they count as absent, not as unknown."""

    positions: dict[NodeId, Point | None]


class Spent(Struct, array_like=True):
    """When the budget for counting the mesh was, or will be, used up."""

    wall_time: float
    # How far ahead that was, which bounds it if the clock is set back.
    ahead_s: float


class Scrubbed(Struct, array_like=True):
    """When everything was last read. If the clock is wrong, the next time only comes sooner."""

    wall_time: float
    # While a scrub is under way: the generation, and then the hash of a file's name.
    has_come_to: tuple[Count, Count] | None = None


class Latest(Struct, array_like=True):
    """A source's last reading under one topic."""

    sequence: Count
    topic: str
    data: bytes


class Written(Struct, array_like=True):
    uptime_s: float


class Batch(Struct, array_like=True):
    """Readings that are acknowledged but not all sealed."""

    count: Count
    unpacked_bytes: Count
    samples: bytes


class Upload(Struct, array_like=True):
    """How many readings of a client's upload are journalled, so that resending adds none twice."""

    received: Count
    last_reading: Count
    checksum: Count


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
# "g" and "h" are the dossiers and stripes of files.
JOURNAL = Table(b"j", Batch)  # by first reading
CODING = Table(b"k", Coding)
LATEST = Table(b"l", Latest)  # by a hash of the topic
ACQUAINTANCES = Table(b"n", Acquaintances)
OUTBOX = Table(b"o", Sealed)  # by generation
SPENT = Table(b"q", Spent)
ROWS = Table(b"r", Block)  # by generation and slot
SIZE = Table(b"s", Size)
RETENTION = Table(b"t", Retained)
UPLOADS = Table(b"u", Upload)  # by the client's token
SCRUBBED = Table(b"v", Scrubbed)
WRITTEN = Table(b"w", Written)  # by generation
REVOCATIONS = Table(b"x", Revocation)  # by a hash of the key

# A generation's slots: coded rows from 0, then whole copies of others' packets, then the originals
# that some schemes keep at the source, then a source's packet that is still in its outbox.
COPY_SLOTS, OWN_SLOTS, _OUTBOX_SLOT = range(2**30, 2**31), range(2**31, 2**32), 2**32
# So that one listing holds a node up for milliseconds only.
_LISTING_READ_BYTES, _LISTING_GENERATIONS = 1 * limits.MIB, 256

Cursor = tuple[Count, Count]


class Page(Struct, array_like=True, tag=2):
    """A node's rows in order of generation. `next` is where to go on, or None at the end."""

    blocks: list[Block]
    next: Cursor | None
    damaged: Count = 0


class Listing(Struct, array_like=True, tag=4):
    """Generations, each with a digest of the packets that a node's rows name, and of the rows."""

    digests: list[tuple[Count, Count, Count]]
    next: Count | None


class Sightings(Struct, array_like=True, tag=5):
    """Packets that a node's rows name, each with its generation."""

    packets: list[tuple[Count, PacketId]]
    next: Count | None


class Codewords(Struct, array_like=True, tag=6):
    """What a node has received lately, for a sink. `next` is where to go on."""

    blocks: list[Block]
    next: Count


def digests_of(blocks: list[Block]) -> tuple[int, int]:
    """Of the packets that they name, and of how they combine them."""
    names = sorted({name for block in blocks for name in block.packets})
    return short_digest(names), short_digest([(b.packets, b.coefficients) for b in blocks])


def stored_generations(store: ReadableStore, start: int) -> Iterator[int]:
    return (generation for generation, _ in groupby(key[0] for key in _cursors(store, (start, 0))))


def read_listing(store: ReadableStore, generations: Iterable[int], on_damage: OnDamage) -> Listing:
    blocks, following = _read_some(store, generations, on_damage)
    return Listing([(at, *digests_of(each)) for at, each in blocks.items()], following)


def read_sightings(
    store: ReadableStore, start: int, sources: Mapping[str, int], on_damage: OnDamage
) -> Sightings:
    """`sources` gives, for each one sought, the first generation to look in."""
    blocks, following = _read_some(store, stored_generations(store, start), on_damage)
    found = [(at, name) for at, each in blocks.items() for block in each for name in block.packets]
    return Sightings(
        [pair for pair in found if pair[0] >= sources.get(pair[1].source, 2**63)], following
    )


def _read_some(
    store: ReadableStore, generations: Iterable[int], on_damage: OnDamage
) -> tuple[dict[int, list[Block]], int | None]:
    blocks: dict[int, list[Block]] = {}
    read_bytes = 0
    for generation in generations:
        if read_bytes > _LISTING_READ_BYTES or len(blocks) == _LISTING_GENERATIONS:
            return blocks, generation
        cursors = [(generation, key[-1]) for key in ROWS.keys(store, within=(generation,))]
        for cursor in [*cursors, (generation, _OUTBOX_SLOT)]:
            if block := _read_block(store, cursor, on_damage):
                blocks.setdefault(generation, []).append(block)
                read_bytes += block.size_bytes
    return blocks, None


def newest_generation(store: ReadableStore) -> int:
    return max((table.last_key(store) or (0,))[0] for table in (ROWS, OUTBOX))


def read_page(store: ReadableStore, start: Cursor, stop: int | None, on_damage: OnDamage) -> Page:
    """Rows from `start` to before generation `stop`, with the packets still in the outbox."""
    page, size_bytes = Page([], None), 0

    def count_damage(key: bytes) -> None:
        page.damaged += 1
        on_damage(key)

    for cursor in _cursors(store, start):
        if stop is not None and cursor[0] >= stop:
            page.next = cursor
            break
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
