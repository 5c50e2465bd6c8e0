"""Solves one generation's rows for every packet that they determine, and proves each genuine."""

import math
from collections.abc import Callable, Iterable, Iterator, Set
from functools import partial
from hashlib import shake_128
from itertools import chain, islice

import numpy as np

from anyk.common.codes.decoding import Decoder, Method
from anyk.common.codes.decoding.sliced import SlicedSystem
from anyk.common.codes.decoding.suspects import each_alone, suspects
from anyk.common.data.packets import Decoded, Packet, PacketId, Verify, latest
from anyk.common.data.packets import verify as verify_packet
from anyk.common.data.rows import Block, names_in
from anyk.common.errors import DamagedError
from anyk.common.gf import GF256, GF65536

# Each costs a decode.
_TRIED_SUSPICIONS = 8


class LinearSystem:
    """The equations gathered so far for one generation.

    Invariant: `solve` returns a packet only if its signature verifies and its name matches.
    """

    def __init__(
        self, blocks: Iterable[Block] = (), method: Method = "auto", *, has_versions: bool = True
    ) -> None:
        """Without `has_versions`, no name supersedes another, since rows' names are unsigned."""
        self.payload_bytes = 0
        self._has_versions = has_versions
        self._method = method
        self._blocks: list[tuple[Block, str]] = []
        self._origins: list[str] = []
        self._columns: dict[PacketId, int] = {}
        self._decoder = Decoder(GF256, method)
        self._sliced = SlicedSystem()
        for block in blocks:
            self.add(block)

    @property
    def packets(self) -> Set[PacketId]:
        """Those that some row names, but for versions that are known to be outdated."""
        return self._folded | self._sliced.packets

    @property
    def _folded(self) -> set[PacketId]:
        """One node alone may have invented a version, so its word outdates nothing."""
        if not (self._has_versions and any(name.version for name in self._columns)):
            return set(self._columns)
        namers = self._namers(self._columns)
        is_current = _not_outdated_by([n for n, by in namers.items() if len(by) > 1 or "" in by])
        return set(filter(is_current, self._columns))

    def _namers(self, names: Iterable[PacketId]) -> dict[PacketId, set[str]]:
        namers: dict[PacketId, set[str]] = {name: set() for name in names}
        for block, origin in self._blocks:
            for name in namers.keys() & block.packets:
                namers[name].add(origin)
        return namers

    @property
    def working_bytes(self) -> int:
        """About what solving it takes, if it is dense."""
        return 2 * self.payload_bytes + 6 * len(self._columns) ** 2

    def add(self, block: Block, origin: str = "") -> None:
        self.payload_bytes += sum(map(len, block.payloads))
        if block.slicing:
            self._sliced.add(block, origin)
            return
        if block.field is GF65536 and self._decoder.field is GF256:
            self._decoder = Decoder(GF65536, self._method)
            self._origins = []
            for earlier in self._blocks:
                self._enter(*earlier)
        self._blocks.append((block, origin))
        self._enter(block, origin)

    def shortfall(self) -> int:
        """How many more independent rows it takes to determine every packet named so far."""
        return len(self._columns) - self._decoder.rank + sum(self._sliced_shortfalls().values())

    def nodes_short(self, rows_per_node: int, is_wanted: Callable[[PacketId], bool]) -> int:
        """At least how many more nodes it takes to determine the packets that are wanted."""
        rows = len(self._columns) - self._decoder.rank if any(map(is_wanted, self._columns)) else 0
        sliced = (short for name, short in self._sliced_shortfalls().items() if is_wanted(name))
        return max([math.ceil(rows / rows_per_node), *sliced])

    def _sliced_shortfalls(self) -> dict[PacketId, int]:
        found = self._sliced.shortfalls().items()
        return {name: short for name, short in found if short and name not in self._columns}

    def solve(
        self, mesh_key: bytes, verify: Verify = verify_packet, known: Set[PacketId] = frozenset()
    ) -> Decoded:
        """Leaves out `known` packets. If spare rows show a node's to be false, solves without."""
        folded = self._solve_folded(mesh_key, verify, known)
        if self._has_versions:
            is_current = _not_outdated_by([each.id for each in folded.packets])
            folded.packets[:] = [each for each in folded.packets if is_current(each.id)]
            folded.undetermined[:] = filter(is_current, folded.undetermined)
            folded.unverified[:] = filter(is_current, folded.unverified)
        if not self._sliced.packets:
            return folded
        sliced = self._sliced.solve(partial(_proven, mesh_key=mesh_key, verify=verify), known)
        found = {packet.id: packet for packet in folded.packets + sliced.packets}
        unverified = {*folded.unverified, *sliced.unverified} - found.keys()
        undetermined = {*folded.undetermined, *sliced.undetermined} - found.keys() - unverified
        return Decoded(
            # A segment follows the packet that it ends with.
            [found[name] for name in sorted(found, key=lambda n: (n.place, n.level, n))],
            sorted(undetermined),
            sorted(unverified),
            folded.liars | sliced.liars,
            sliced.slice_counts,
        )

    def _solve_folded(self, mesh_key: bytes, verify: Verify, known: Set[PacketId]) -> Decoded:
        if not self._columns:
            return Decoded([], [], [])
        decoded = self._solve(mesh_key, verify, known, self._blocks)
        if not decoded.unverified:
            return decoded

        def without(origins: set[str]) -> Decoded:
            rest = LinearSystem(method=self._method, has_versions=self._has_versions)
            for block, origin in self._blocks:
                if origin not in origins:
                    rest.add(block, origin)
            return rest._solve(mesh_key, verify, known, self._blocks)

        located = islice(self._suspicions(decoded), _TRIED_SUSPICIONS)
        alone = each_alone(self._origins, len(self._origins) - self._decoder.rank)
        for suspected in chain(located, ({each} for each in alone)):
            if cleared := self._try(suspected, without, known):
                return cleared
        return decoded

    def _try(
        self, left_out: set[str], without: Callable[[set[str]], Decoded], known: Set[PacketId]
    ) -> Decoded | None:
        cleared = without(left_out)
        if cleared.unverified or (cleared.undetermined and not cleared.packets):
            return None
        # Rows that the signed packets do not disprove may be all that is left of another packet.
        for origin in sorted(left_out - cleared.liars):
            if not (trial := without(left_out - {origin})).unverified:
                left_out, cleared = left_out - {origin}, trial
        if not cleared.undetermined:
            # All the others' rows are proven, so only these can be to blame.
            cleared.liars.update(left_out - {""})
        named = names_in(block for block, origin in self._blocks if origin not in cleared.liars)
        lacking = (named & self._folded) - known - {packet.id for packet in cleared.packets}
        return Decoded(cleared.packets, sorted(lacking), [], cleared.liars)

    def _suspicions(self, decoded: Decoded) -> Iterator[set[str]]:
        # A node can also invent a packet, and then no other row contradicts its own.
        namers = self._namers(decoded.unverified)
        inventors = {origin for each in namers.values() if len(each) == 1 for origin in each}
        for suspected in suspects(self._decoder, self._origins):
            yield suspected
            if inventors - suspected:
                yield suspected | inventors
        if inventors:
            yield inventors

    def _solve(
        self, mesh_key: bytes, verify: Verify, known: Set[PacketId], judged: list[tuple[Block, str]]
    ) -> Decoded:
        decoded, solutions = Decoded([], [], []), self._decoder.solve()
        values = {name: solutions[at] for name, at in self._columns.items() if at in solutions}
        for name in sorted(self._folded - known):
            if name not in values:
                decoded.undetermined.append(name)
            elif packet := _proven(name, values[name], mesh_key, verify):
                decoded.packets.append(packet)
            else:
                decoded.unverified.append(name)
        has_spare_rows = len(self._origins) > self._decoder.rank or judged is not self._blocks
        if has_spare_rows and not decoded.unverified:
            decoded.liars.update(self._false_origins(judged, values))
        return decoded

    def _false_origins(
        self, judged: list[tuple[Block, str]], values: dict[PacketId, bytes]
    ) -> Iterator[str]:
        checkable = [
            (block, origin)
            for block, origin in judged
            if origin and block.payloads and block.packets and values.keys() >= set(block.packets)
        ]
        if not self._agree([block for block, _ in checkable], values):
            yield from (origin for block, origin in checkable if not _holds(block, values))

    def _agree(self, blocks: list[Block], values: dict[PacketId, bytes]) -> bool:
        """One random sum of all their rows stands in for each, at a fraction of the cost."""
        field, terms = self._decoder.field, np.zeros(len(self._columns), self._decoder.field.dtype)
        payloads = [payload for block in blocks for payload in block.payloads]
        if not (payloads and values):
            return True
        noise = shake_128(b"audit").digest(len(payloads) * field.symbol_bytes)
        weights, at = np.frombuffer(noise, field.dtype) | 1, 0
        for block in blocks:
            rows = np.frombuffer(b"".join(block.coefficients), block.field.dtype).astype(
                field.dtype
            )
            its = weights[None, at : (at := at + len(block.payloads))]
            columns = [self._columns[name] for name in block.packets]
            terms[columns] ^= field.matmul(its, rows.reshape(len(block.payloads), len(columns)))[0]
        total = bytearray(max(map(len, [*payloads, *values.values()])))
        field.fold([total], weights, payloads)
        field.fold([total], terms[[self._columns[name] for name in values]], [*values.values()])
        return not any(total)

    def _enter(self, block: Block, origin: str) -> None:
        columns = self._columns
        unknowns = [columns.setdefault(name, len(columns)) for name in block.packets]
        for coefficients, payload in zip(block.coefficients, block.payloads, strict=True):
            if block.field is self._decoder.field:
                self._decoder.add(unknowns, coefficients, payload)
                self._origins.append(origin)
            elif max(coefficients, default=0) <= 1:
                # Zero and one are all that the two fields have in common.
                widened = bytearray(2 * len(coefficients))
                widened[::2] = coefficients
                self._decoder.add(unknowns, bytes(widened), payload)
                self._origins.append(origin)


def _not_outdated_by(names: list[PacketId]) -> Callable[[PacketId], bool]:
    updates = latest([name for name in names if name.version and not name.level])
    versions = {name.place: name.version for name in updates}
    return lambda name: name.version >= versions.get(name.place, 0)


def _proven(name: PacketId, raw: bytes, mesh_key: bytes, verify: Verify) -> Packet | None:
    try:
        packet = verify(raw, mesh_key)
    except DamagedError:
        return None
    return packet if packet.id == name else None


def _holds(block: Block, values: dict[PacketId, bytes]) -> bool:
    sources = [values[name] for name in block.packets]
    length = max(map(len, sources + block.payloads), default=0)
    rest = [bytearray(payload.ljust(length, b"\0")) for payload in block.payloads]
    block.field.fold(rest, b"".join(block.coefficients), sources)
    return not any(map(any, rest))
