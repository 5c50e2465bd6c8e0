"""Solves one generation's rows for every packet that they determine, and proves each genuine."""

from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from anyk.common.errors import DamagedError
from anyk.common.gf import GF256, GF65536
from anyk.common.packets import Packet, PacketId
from anyk.common.packets import verify as verify_packet
from anyk.common.rows import Block

Verify = Callable[[bytes, bytes], Packet]


@dataclass(frozen=True)
class Decoded:
    packets: list[Packet]
    # Named by some row, but the rows are too few.
    undetermined: list[PacketId]
    # The rows gave an answer that the source never signed, so one of them is false.
    unverified: list[PacketId]


class System:
    """The equations gathered so far for one generation."""

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self._blocks: list[Block] = []
        self._columns: dict[PacketId, int] = {}
        self._field = GF256
        self._row_count = 0
        for block in blocks:
            self.add(block)

    def add(self, block: Block) -> None:
        self._blocks.append(block)
        self._row_count += len(block.payloads)
        if block.field is GF65536:
            self._field = GF65536
        for name in block.packets:
            self._columns.setdefault(name, len(self._columns))

    @property
    def packets(self) -> Set[PacketId]:
        """Those that some row names."""
        return self._columns.keys()

    def shortfall(self) -> int:
        """How many more independent rows it takes to determine every packet named so far."""
        if not self._row_count:
            return len(self._columns)
        matrix = self._coefficients(extra_columns=0)
        rank = len(self._field.eliminate(matrix, len(self._columns)))
        return len(self._columns) - rank

    def solve(
        self, mesh_key: bytes, verify: Verify = verify_packet, known: Set[PacketId] = frozenset()
    ) -> Decoded:
        """`known` packets are left out of the answer."""
        found, unverified = [], []
        solutions = self._solutions() if self._row_count and self._columns else {}
        for name, raw in sorted(item for item in solutions.items() if item[0] not in known):
            try:
                packet = verify(bytes(raw), mesh_key)
            except DamagedError:
                packet = None
            if packet and packet.id == name:
                found.append(packet)
            else:
                unverified.append(name)
        return Decoded(found, sorted(self._columns.keys() - solutions.keys()), unverified)

    def _solutions(self) -> dict[PacketId, bytearray]:
        """Reduces [coefficients | identity], so that payloads are touched once, at the end."""
        names, width = list(self._columns), len(self._columns)
        matrix = self._coefficients(extra_columns=self._row_count)
        np.fill_diagonal(matrix[:, width:], 1)
        pivots = self._field.eliminate(matrix, width)
        # A reduced row that mentions one packet alone is the recipe for that packet.
        solved = np.flatnonzero(np.count_nonzero(matrix[: len(pivots), :width], axis=1) == 1)
        payloads = [payload for block in self._blocks for payload in block.payloads]
        length = max(map(len, payloads))
        results = [bytearray(length) for _ in solved]
        self._field.fold(results, matrix[solved, width:].tobytes(), payloads)
        return {names[pivots[row]]: raw for row, raw in zip(solved.tolist(), results, strict=True)}

    def _coefficients(self, extra_columns: int) -> NDArray[np.uint8 | np.uint16]:
        shape = self._row_count, len(self._columns) + extra_columns
        matrix = np.zeros(shape, f"<u{self._field.symbol_bytes}")
        top = 0
        for block in self._blocks:
            height = len(block.coefficients)
            values = np.frombuffer(b"".join(block.coefficients), f"<u{block.symbol_bytes}")
            # Zero and one are all that the two fields have in common.
            if block.field is self._field or values.max(initial=0) <= 1:
                columns = [self._columns[name] for name in block.packets]
                matrix[top : top + height, columns] = values.reshape(height, len(columns))
            top += height
        return matrix
