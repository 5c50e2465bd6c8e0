"""Reads a store's rows in bounded pieces, for a node's answers or off a pulled disk.

A source's packets that are still in its outbox count as rows too.
"""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

from msgspec import Struct

from anyk.common import limits
from anyk.common.encoding import Count, short_digest
from anyk.common.packets import Packet, PacketId
from anyk.common.records import OUTBOX, OUTBOX_SLOT, ROWS
from anyk.common.rows import Block, names_in
from anyk.common.store import OnDamage, ReadableStore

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
    names = sorted(names_in(blocks))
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
        for cursor in [*cursors, (generation, OUTBOX_SLOT)]:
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
    own = ((key[0], OUTBOX_SLOT) for key in OUTBOX.keys(store, start[:1]))
    return heapq.merge(rows, own)


def _read_block(store: ReadableStore, cursor: Cursor, on_damage: OnDamage) -> Block | None:
    generation, slot = cursor
    if slot != OUTBOX_SLOT:
        return ROWS.get(store, cursor, on_damage)
    sealed = OUTBOX.get(store, (generation,), on_damage)
    return Block.plain(Packet(sealed.id, generation, sealed.raw)) if sealed else None
