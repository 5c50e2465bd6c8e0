"""Decodes packets from combinations of their slices. Each packet is a system of its own."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import suppress
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from anyk.common.codes.decoding import Decoder
from anyk.common.codes.decoding.dense import Dense
from anyk.common.codes.decoding.equations import Array
from anyk.common.codes.decoding.suspects import each_alone, suspects
from anyk.common.data import slices
from anyk.common.data.packets import Decoded, Packet, PacketId, unabridged
from anyk.common.data.rows import Block
from anyk.common.errors import DamagedError
from anyk.common.gf import Field
from anyk.common.keys import Certificate

# Each costs a decode.
_TRIED_SUSPICIONS = 8

# Gives the packet, if these bytes are the genuine packet of that name.
Prove = Callable[[PacketId, bytes], Packet | None]


class _Code(NamedTuple):
    """A packet, and one way in which it was cut. Only rows of one code combine."""

    name: PacketId
    generation: int
    slice_count: int
    field: Field
    width: int


class _Rows(NamedTuple):
    """The combinations of one code, in columns."""

    seeds: list[int]
    payloads: list[bytes]
    origins: list[str]


class SlicedSystem:
    """The combinations gathered so far for the sliced packets of one generation.

    Invariant: `solve` returns a packet only if its signature verifies and its name matches.
    """

    def __init__(self) -> None:
        self.packets: set[PacketId] = set()
        self._rows: dict[_Code, _Rows] = {}
        self._certificates: dict[str, dict[Certificate, None]] = defaultdict(dict)
        self._last_certificates: tuple[Certificate, ...] = ()

    def add(self, block: Block, origin: str) -> None:
        slicing = block.slicing
        assert slicing
        if slicing.certificates != self._last_certificates:
            self._last_certificates = slicing.certificates
            for each in slicing.certificates:
                self._certificates[each.node][each] = None
        self.packets.update(block.packets)
        generation, field = block.generation, block.field
        for name, payload in zip(block.packets, block.payloads, strict=True):
            code = _Code(name, generation, slicing.count, field, len(payload) // slicing.share)
            if (rows := self._rows.get(code)) is None:
                rows = self._rows[code] = _Rows([], [], [])
            if slicing.share == 1:
                rows.seeds.append(slicing.seed)
                rows.payloads.append(payload)
                rows.origins.append(origin)
            else:
                rows.seeds.extend(slicing.seeds)
                rows.payloads.extend(slices.split(payload, [code.width] * slicing.share))
                rows.origins.extend([origin] * slicing.share)

    def shortfalls(self) -> dict[PacketId, int]:
        """For each packet, how many more independent combinations it takes."""
        found: dict[PacketId, int] = {}
        for code, rows in self._rows.items():
            short = code.slice_count - _reduced(tuple(rows.seeds), code.slice_count, code.field)[0]
            found[code.name] = min(short, found.get(code.name, short))
        return found

    def solve(self, prove: Prove, known: Set[PacketId]) -> Decoded:
        """Leaves out `known` packets."""
        decoded, found, false = Decoded([], [], []), dict[PacketId, Packet](), set[PacketId]()
        alike: dict[tuple[tuple[int, ...], int, Field], list[_Code]] = defaultdict(list)
        # The code that most nodes have comes last, and so gives the count.
        for code, rows in sorted(self._rows.items(), key=lambda item: len(item[1].seeds)):
            if code.name not in known:
                alike[tuple(rows.seeds), code.slice_count, code.field].append(code)
                decoded.slice_counts[code.name] = code.slice_count
        for codes in alike.values():
            for code, (data, agree) in zip(codes, self._solve_alike(codes), strict=False):
                packet = self._proven(code, data, prove) or self._outvoted(code, prove)
                if packet is None:
                    false.add(code.name)
                    continue
                found[code.name] = packet
                if not agree:
                    decoded.liars.update(self._false_origins(code, packet))
        decoded.packets.extend(found.values())
        decoded.unverified.extend(false - found.keys())
        decoded.undetermined.extend(self.packets - known - false - found.keys())
        return decoded

    def _solve_alike(self, codes: list[_Code]) -> Iterator[tuple[Sequence[bytes], bool]]:
        """For packets on the same nodes: the slices of each, and whether all rows agree."""
        count, field = codes[0].slice_count, codes[0].field
        rank, recipes, checks = _reduced(tuple(self._rows[codes[0]].seeds), count, field)
        if rank < count:
            return
        columns = zip(*(self._rows[code].payloads for code in codes), strict=True)
        payloads, widths = list(map(b"".join, columns)), [code.width for code in codes]
        values = [bytearray(sum(widths)) for _ in range(count + 1)]
        field.fold(values, np.vstack([recipes, checks]), payloads)
        for *data, check in zip(*(slices.split(bytes(v), widths) for v in values), strict=True):
            yield data, check.count(0) == len(check)

    def _proven(self, code: _Code, data: Sequence[bytes], prove: Prove) -> Packet | None:
        with suppress(DamagedError):
            abridged = slices.unpadded(data)
            for source in self._certificates[code.name.source]:
                raw = unabridged(abridged, code.name, code.generation, source)
                if packet := prove(code.name, raw):
                    return packet
        return None

    def _outvoted(self, code: _Code, prove: Prove) -> Packet | None:
        """Solves without the rows that spare ones suggest are false."""
        seeds, payloads, origins = self._rows[code]

        def without(left_out: Set[int]) -> Decoder:
            decoder = Decoder(code.field, "elimination")
            for place in set(range(len(seeds))) - left_out:
                terms = slices.coefficients(seeds[place], code.slice_count, code.field.symbol_bytes)
                decoder.add(range(code.slice_count), terms, payloads[place])
            return decoder

        places = range(len(seeds))
        located = islice(suspects(without(set()), places), _TRIED_SUSPICIONS)
        alone = each_alone(origins, len(seeds) - code.slice_count)
        for suspected in chain(located, ({at for at in places if origins[at] == o} for o in alone)):
            values = without(suspected).solve()
            if packet := self._proven(code, [values[at] for at in sorted(values)], prove):
                return packet
        return None

    def _false_origins(self, code: _Code, packet: Packet) -> Iterator[str]:
        seeds, payloads, origins = self._rows[code]
        true = slices.combine([packet.abridged()], code.slice_count, seeds, code.field)
        return (o for o, its, due in zip(origins, payloads, true, strict=True) if o and its != due)


@lru_cache(maxsize=64)
def _reduced(seeds: tuple[int, ...], count: int, field: Field) -> tuple[int, Array, Array]:
    """The rank, how to get the slices from the rows, and a sum that true rows bring to zero."""
    terms = b"".join(slices.coefficients(seed, count, field.symbol_bytes) for seed in seeds)
    matrix, dense = np.frombuffer(terms, field.dtype).reshape(len(seeds), count), Dense(field)
    dense.extend(matrix)
    recipes = dense.recipes[np.argsort(dense.pivots)]
    if dense.rank < count:
        return dense.rank, recipes, recipes[:0]
    noise = slices.coefficients(0, len(seeds), field.symbol_bytes)
    weights = np.frombuffer(noise, field.dtype)[None, :] | 1
    return count, recipes, weights ^ field.matmul(field.matmul(weights, matrix), recipes)
