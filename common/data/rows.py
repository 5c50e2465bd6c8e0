"""Rows: linear combinations of one generation's packets, which say what they combine."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.packets import Packet, PacketId
from anyk.common.encoding import Count
from anyk.common.errors import DamagedError
from anyk.common.gf import GF256, GF65536, Field
from anyk.common.keys import Certificate

if TYPE_CHECKING:
    from random import Random

FIELDS = {field.name: field for field in (GF256, GF65536)}
_FIELD_OF_WIDTH = {field.symbol_bytes: field for field in FIELDS.values()}


class Slicing(Struct, array_like=True, frozen=True):
    """How a block's packets were cut, and the seed of the coefficients of their slices."""

    count: Annotated[int, Meta(ge=1, le=limits.SLICES)]
    seed: Count
    # Slices leave them out. A store keeps each once, and its readers put them here.
    certificates: tuple[Certificate, ...] = ()
    # How many combinations of each packet the block has. More than one are from healing.
    share: Annotated[int, Meta(ge=1, le=limits.SLICES)] = 1

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.share)


class Block(Struct, array_like=True, frozen=True):
    """Rows over the same packets: payloads[i] = Σ coefficients[i][j] · packets[j].

    With `slicing`, there are no coefficients, and payloads[i] combines the slices of packets[i]:
    once for each seed, end to end.

    Any snapshot of a block is a set of true equations, so old and new copies can be mixed freely.
    """

    generation: Count
    symbol_bytes: Literal[1, 2]
    packets: Annotated[list[PacketId], Meta(max_length=limits.SOURCES)]
    coefficients: list[bytes]
    payloads: list[bytes]
    slicing: Slicing | None = None

    @classmethod
    def empty(cls, generation: int, field: Field) -> Block:
        return cls(generation, 1 if field is GF256 else 2, [], [], [])

    @classmethod
    def plain(cls, packet: Packet) -> Block:
        """The packet itself, as a row. A coefficient of one means the same in either field."""
        return cls(packet.generation, 1, [packet.id], [b"\1"], [packet.raw])

    @classmethod
    def sliced(
        cls, generation: int, field: Field, slicing: Slicing, parts: Mapping[PacketId, bytes]
    ) -> Block:
        width: Literal[1, 2] = 1 if field is GF256 else 2
        return cls(generation, width, list(parts), [], list(parts.values()), slicing)

    def as_packet(self) -> Packet:
        """The reverse of `plain`."""
        (name,), (raw,) = self.packets, self.payloads
        return Packet(name, self.generation, raw)

    @property
    def field(self) -> Field:
        return _FIELD_OF_WIDTH[self.symbol_bytes]

    @property
    def size_bytes(self) -> int:
        """Its encoded size, or a little more."""
        names = sum(len(name.source) + len(name.summary) + 24 for name in self.packets)
        return names + sum(map(len, self.coefficients)) + sum(map(len, self.payloads))

    @property
    def slice_count(self) -> int:
        """0 for rows that combine whole packets. Only rows of one count combine."""
        return self.slicing.count if self.slicing else 0

    @property
    def share(self) -> int:
        return self.slicing.share if self.slicing else 1

    @property
    def nodes_needed(self) -> int:
        """How many such blocks it takes to decode its packets."""
        if self.slicing:
            return -(-self.slicing.count // self.slicing.share)
        # A row that was opened late, as after M was lowered, lacks the packets before it.
        zeros = (len(row) - len(row.lstrip(b"\0")) for row in self.coefficients)
        starts = [*sorted(count // self.symbol_bytes for count in zeros)[1:], len(self.packets)]
        return max(-(-start // rows) for rows, start in enumerate(starts, 1))

    def trimmed(self, share: int) -> Block:
        """Its first `share` combinations of each packet."""
        assert self.slicing
        payloads = [each[: len(each) // self.slicing.share * share] for each in self.payloads]
        return replace(self, payloads=payloads, slicing=replace(self.slicing, share=share))

    def only(self, is_kept: Callable[[PacketId], bool]) -> Block | None:
        """It without the other packets, or None if none is left. Only slices can be taken apart."""
        places = [at for at, name in enumerate(self.packets) if is_kept(name)]
        if not (places and self.slicing) or len(places) == len(self.packets):
            return self if places else None
        names, payloads = [self.packets[at] for at in places], [self.payloads[at] for at in places]
        return replace(self, packets=names, payloads=payloads)

    def with_certificates(self, certificates: tuple[Certificate, ...]) -> Block:
        if self.slicing is None:
            return self
        return replace(self, slicing=replace(self.slicing, certificates=certificates))

    @property
    def is_codeword(self) -> bool:
        """One row, which is the XOR of its packets."""
        return self.symbol_bytes == 1 and self.coefficients == [b"\1" * len(self.packets)]

    def xor(self, other: Block) -> Block:
        """The sum of two codewords. Packets that are in both cancel."""
        names = [name for name in self.packets if name not in other.packets]
        names += [name for name in other.packets if name not in self.packets]
        shorter, longer = sorted([*self.payloads, *other.payloads], key=len)
        payload = bytearray(longer)
        GF256.fold([payload], b"\1", [shorter])
        return Block(self.generation, 1, names, [b"\1" * len(names)], [bytes(payload)])

    def plus(self, other: Block) -> Block:
        """Row by row, in one field. A row that only one of them has stays as it is."""
        width = self.symbol_bytes
        columns = {
            name: at * width for at, name in enumerate(dict.fromkeys(self.packets + other.packets))
        }
        length = max(map(len, self.payloads + other.payloads))
        count = max(len(self.payloads), len(other.payloads))
        coefficients = [bytearray(len(columns) * width) for _ in range(count)]
        payloads = [bytearray(length) for _ in range(count)]
        for block in (self, other):
            for index, (terms, payload) in enumerate(
                zip(block.coefficients, block.payloads, strict=True)
            ):
                placed = bytearray(len(columns) * width)
                for at, name in enumerate(block.packets):
                    start = columns[name]
                    placed[start : start + width] = terms[at * width : (at + 1) * width]
                GF256.fold([coefficients[index]], b"\1", [placed])
                GF256.fold([payloads[index]], b"\1", [payload])
        return Block(
            self.generation,
            width,
            list(columns),
            list(map(bytes, coefficients)),
            list(map(bytes, payloads)),
        )

    def check_shape(self) -> None:
        width = len(self.packets) * self.symbol_bytes
        longest = limits.LARGEST_PACKET_BYTES + 2 * self.slice_count
        if (
            len(self.packets if self.slicing else self.coefficients) != len(self.payloads)
            or (self.slicing and self.coefficients)
            or len(set(self.packets)) != len(self.packets)
            or any(len(row) != width for row in self.coefficients)
            or any(len(row) % (2 * self.share) or len(row) > longest for row in self.payloads)
        ):
            raise DamagedError(f"rows of generation {self.generation} are misshapen")

    def folded(self, packets: Sequence[Packet], row_limit: int, rng: Random) -> Block:
        """This block with new packets added to every row, each with a fresh random coefficient.

        Each of the first packets opens a row, up to `row_limit`: c packets never need more than c
        rows. The triangle of zeros that this leaves is what row reduction would make of a dense
        block, so it decodes just as well.
        """
        field, held = self.field, len(self.packets)
        width = field.symbol_bytes
        row_count = max(len(self.payloads), min(row_limit, held + len(packets)))
        length = max(*(len(packet.raw) for packet in packets), *map(len, self.payloads), 0)
        opened = row_count - len(self.payloads)

        added = [
            b"".join(
                rng.randrange(1, field.order).to_bytes(width, "little")
                if column >= row - len(self.payloads)
                else bytes(width)
                for column in range(len(packets))
            )
            for row in range(row_count)
        ]
        payloads = [bytearray(row.ljust(length, b"\0")) for row in self.payloads + [b""] * opened]
        field.fold(payloads, b"".join(added), [packet.raw for packet in packets])
        earlier = self.coefficients + [bytes(held * width)] * opened
        return Block(
            self.generation,
            self.symbol_bytes,
            self.packets + [packet.id for packet in packets],
            [old + new for old, new in zip(earlier, added, strict=True)],
            list(map(bytes, payloads)),
        )


def names_in(blocks: Iterable[Block]) -> set[PacketId]:
    return {name for block in blocks for name in block.packets}


def cuts_in(blocks: Iterable[Block]) -> set[tuple[PacketId, int]]:
    """The sliced packets, each with its slice count. A change of M can leave one with two."""
    return {(name, b.slicing.count) for b in blocks if b.slicing for name in b.packets}
