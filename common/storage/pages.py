"""Reads a store's rows in bounded pieces, for a node's answers or off a pulled disk.

A source's own copies, and its packets that are still in its outbox, count as rows too.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import filterfalse, groupby
from typing import Annotated, TypeVar

import zstandard
from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import Block, cuts_in, names_in
from anyk.common.data.selection import Numbers, Selection, add_numbers
from anyk.common.encoding import Codec, Count, encode, inflate, short_digest
from anyk.common.keys import Certificate
from anyk.common.storage.records import (
    CERTIFICATES,
    FIRST_ORIGINAL_SLOT,
    ORIGINALS,
    OUTBOX,
    OUTBOX_SLOT,
    ROWS,
)
from anyk.common.storage.store import OnDamage, ReadableStore, ignore_damage

# So that one listing holds a node up for milliseconds only.
_LISTING_READ_BYTES, _LISTING_GENERATIONS = 1 * limits.MIB, 256
# A selective read leaves most out, so it may go further.
_SELECTIVE_READ_BYTES, _SELECTIVE_GENERATIONS = 4 * limits.MIB, 2048

Cursor = tuple[Count, Count]
T = TypeVar("T")


class Page(Struct, array_like=True, tag=2):
    """A node's rows in order of generation. `next` starts the next page, or is None at the end."""

    blocks: list[Block]
    next: Cursor | None
    damaged: Count = 0
    # By generation, on a node that evicts or expires: how old it knows the rows to be.
    ages_s: dict[Count, Annotated[float, Meta(ge=0, le=2**32)]] = {}
    # Of the sources of its slices.
    certificates: tuple[Certificate, ...] = ()
    # Packets of the selected sources that it left out, since they cannot match.
    skipped: Numbers = {}

    def whole_blocks(self) -> list[Block]:
        """Its blocks, with the certificates that it takes to verify them."""
        return [block.with_certificates(self.certificates) for block in self.blocks]


class PackedPage(Struct, array_like=True, tag=19):
    """A Page, compressed. The names of small packets outweigh their slices, and are much alike."""

    frame: bytes

    @classmethod
    def of(cls, page: Page) -> "PackedPage":
        return cls(zstandard.compress(encode(page), 1))

    def unpacked(self) -> Page:
        return _PAGE.decode(inflate(self.frame, limits.FRAME_BYTES))


_PAGE: Codec[Page] = Codec(Page)


class Listing(Struct, array_like=True, tag=4):
    """Generations, each with a digest of the packets that a node's rows name, and of the rows."""

    digests: list[tuple[Count, Count, Count]]
    next: Count | None


class Sightings(Struct, array_like=True, tag=5):
    """Packets that a node's rows name, each with its generation."""

    packets: list[tuple[Count, PacketId]]
    next: Count | None
    skipped: Numbers = {}


class Codewords(Struct, array_like=True, tag=6):
    """The codewords that a node has received lately, for a sink. `next` starts the next batch."""

    blocks: list[Block]
    next: Count


def digests_of(blocks: list[Block]) -> tuple[int, int]:
    """A digest of the packets that the blocks name and how they are sliced, and one of the rows."""
    names = [
        *(name.fields for name in sorted(names_in(blocks))),
        *((name.fields, count) for name, count in sorted(cuts_in(blocks))),
    ]
    codes = [
        (
            [name.fields for name in b.packets],
            (b.slicing.seed, b.slicing.share) if b.slicing else b.coefficients,
        )
        for b in blocks
    ]
    return short_digest(names), short_digest(codes)


def certificates_of(store: ReadableStore, source: str, on_damage: OnDamage) -> list[Certificate]:
    """There are several if its id was given to a new node."""
    return [each for _, each in CERTIFICATES.items(store, on_damage, (), (short_digest(source),))]


def certificates_for(
    store: ReadableStore, blocks: Iterable[Block], on_damage: OnDamage = ignore_damage
) -> tuple[Certificate, ...]:
    sources = sorted({name.source for block in blocks if block.slicing for name in block.packets})
    return tuple(each for source in sources for each in certificates_of(store, source, on_damage))


def read_rows(store: ReadableStore) -> list[tuple[int, Block]]:
    """All intact rows, ready to be decoded, each with its slot. For small stores."""
    rows = list(ROWS.items(store, ignore_damage))
    certificates = certificates_for(store, (block for _, block in rows))
    return [(key[-1], block.with_certificates(certificates)) for key, block in rows]


def stored_generations(store: ReadableStore, start: int) -> Iterator[int]:
    return (generation for generation, _ in groupby(key[0] for key in _cursors(store, (start, 0))))


def read_listing(store: ReadableStore, generations: Iterable[int], on_damage: OnDamage) -> Listing:
    def digest(generation: int, blocks: list[Block]) -> list[tuple[int, int, int]]:
        return [(generation, *digests_of(blocks))]

    return Listing(*_read_some(store, generations, on_damage, digest))


def read_sightings(
    store: ReadableStore,
    start: int,
    sources: Mapping[str, int] | None,
    on_damage: OnDamage,
    selection: Selection | None = None,
) -> Sightings:
    """`sources` gives, for each one sought, the first generation to look in.

    None asks for the contenders for the latest readings instead.
    """

    def sought(generation: int, blocks: list[Block]) -> list[tuple[int, PacketId]]:
        names = (name for block in blocks for name in block.packets)
        if sources is not None:
            names = (name for name in names if generation >= sources.get(name.source, 2**63))
        return [(generation, name) for name in names]

    generations = stored_generations(store, start)
    if selection is None:
        return Sightings(*_read_some(store, generations, on_damage, sought))
    budget = _SELECTIVE_READ_BYTES, _SELECTIVE_GENERATIONS
    seen, following = _read_some(store, generations, on_damage, sought, budget)
    names = [name for _, name in seen if selection.has_source(name.source)]
    if sources is None:
        kept = set.union(*selection.contenders(names))
    else:
        kept = set(filter(selection.may_match, names))
    found = Sightings([each for each in seen if each[1] in kept], following)
    add_numbers(found.skipped, (name for name in names if name not in kept))
    return found


def _read_some(
    store: ReadableStore,
    generations: Iterable[int],
    on_damage: OnDamage,
    extract: Callable[[int, list[Block]], list[T]],
    budget: tuple[int, int] = (_LISTING_READ_BYTES, _LISTING_GENERATIONS),
) -> tuple[list[T], int | None]:
    """Reads one generation at a time, since Python keeps its peak heap of small objects."""
    found: list[T] = []
    read_bytes = read_count = 0
    for generation in generations:
        if read_bytes > budget[0] or read_count == budget[1]:
            return found, generation
        slots = [*(key[-1] for key in ROWS.keys(store, within=(generation,))), OUTBOX_SLOT]
        slots += (FIRST_ORIGINAL_SLOT + k[-1] for k in ORIGINALS.keys(store, within=(generation,)))
        read = (_read_block(store, (generation, slot), on_damage) for slot in slots)
        if blocks := [block for block in read if block]:
            found += extract(generation, blocks)
            read_bytes += sum(block.size_bytes for block in blocks)
            read_count += 1
    return found, None


def newest_generation(store: ReadableStore, most: int = 2**62) -> int:
    tables = ROWS, OUTBOX, ORIGINALS
    return max((table.last_key(store, (most + 1,)) or (0,))[0] for table in tables)


def read_page(
    store: ReadableStore,
    start: Cursor,
    stop: int | None,
    on_damage: OnDamage,
    *,
    is_bare: bool = False,
    selection: Selection | None = None,
) -> Page:
    """Rows from `start` to before generation `stop`.

    Unless it `is_bare`, it has the certificates, and a source's outbox and own copies. A
    `selection` leaves out slices and own copies, but no row that may help to decode another packet.
    """
    page, size_bytes, read_bytes, read_count = Page([], None), 0, 0, 0

    def count_damage(key: bytes) -> None:
        page.damaged += 1
        on_damage(key)

    for cursor in _cursors(store, start):
        has_read_enough = read_bytes > _SELECTIVE_READ_BYTES or read_count > _SELECTIVE_GENERATIONS
        if has_read_enough or (stop is not None and cursor[0] >= stop):
            page.next = cursor
            break
        is_wanted = cursor[1] < OUTBOX_SLOT or not is_bare
        block = _read_block(store, cursor, count_damage) if is_wanted else None
        if selection and block and (block.slicing or cursor[1] >= FIRST_ORIGINAL_SLOT):
            read_bytes, read_count = read_bytes + block.size_bytes, read_count + 1
            names = (name for name in block.packets if selection.has_source(name.source))
            add_numbers(page.skipped, filterfalse(selection.may_match, names))
            block = block.only(selection.may_match)
        if block is None:
            continue
        size_bytes += block.size_bytes
        if page.blocks and size_bytes > limits.PAGE_BYTES:
            page.next = cursor
            break
        page.blocks.append(block)
    page.certificates = () if is_bare else certificates_for(store, page.blocks, on_damage)
    return page


def _cursors(store: ReadableStore, start: Cursor) -> Iterator[Cursor]:
    rows = ((key[0], key[-1]) for key in ROWS.keys(store, start))
    pending = ((key[0], OUTBOX_SLOT) for key in OUTBOX.keys(store, start[:1]))
    own = ((key[0], FIRST_ORIGINAL_SLOT + key[-1]) for key in ORIGINALS.keys(store, start[:1]))
    return (cursor for cursor in heapq.merge(rows, pending, own) if cursor >= start)


def _read_block(store: ReadableStore, cursor: Cursor, on_damage: OnDamage) -> Block | None:
    generation, slot = cursor
    if slot < OUTBOX_SLOT:
        return ROWS.get(store, cursor, on_damage)
    whole = (
        OUTBOX.get(store, (generation,), on_damage)
        if slot == OUTBOX_SLOT
        else ORIGINALS.get(store, (generation, slot - FIRST_ORIGINAL_SLOT), on_damage)
    )
    return Block.plain(Packet(whole.id, generation, whole.raw)) if whole else None
