"""Solves one generation's rows for every packet that they determine, and proves each genuine."""

from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass

from anyk.common.decoding import Decoder, Method
from anyk.common.errors import DamagedError
from anyk.common.gf import GF256, GF65536
from anyk.common.packets import Packet, PacketId, latest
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

    def __init__(self, blocks: Iterable[Block] = (), method: Method = "auto") -> None:
        self.payload_bytes = 0
        self._method = method
        self._blocks: list[Block] = []
        self._columns: dict[PacketId, int] = {}
        self._decoder = Decoder(GF256, method)
        for block in blocks:
            self.add(block)

    @property
    def packets(self) -> Set[PacketId]:
        """Those that some row names, in the latest version that any row does."""
        return set(latest(self._columns))

    @property
    def working_bytes(self) -> int:
        """About what solving it takes, if it is dense."""
        return 2 * self.payload_bytes + 6 * len(self._columns) ** 2

    def add(self, block: Block) -> None:
        if block.field is GF65536 and self._decoder.field is GF256:
            self._decoder = Decoder(GF65536, self._method)
            for earlier in self._blocks:
                self._enter(earlier)
        self._blocks.append(block)
        self.payload_bytes += sum(map(len, block.payloads))
        self._enter(block)

    def shortfall(self) -> int:
        """How many more independent rows it takes to determine every packet named so far."""
        return len(self._columns) - self._decoder.rank

    def solve(
        self, mesh_key: bytes, verify: Verify = verify_packet, known: Set[PacketId] = frozenset()
    ) -> Decoded:
        """`known` packets are left out of the answer."""
        decoded, solutions = Decoded([], [], []), self._decoder.solve()
        for name in sorted(self.packets - known):
            if (raw := solutions.pop(self._columns[name], None)) is None:
                decoded.undetermined.append(name)
                continue
            try:
                packet = verify(raw, mesh_key)
            except DamagedError:
                packet = None
            if packet and packet.id == name:
                decoded.packets.append(packet)
            else:
                decoded.unverified.append(name)
        return decoded

    def _enter(self, block: Block) -> None:
        columns = self._columns
        unknowns = [columns.setdefault(name, len(columns)) for name in block.packets]
        for coefficients, payload in zip(block.coefficients, block.payloads, strict=True):
            if block.field is self._decoder.field:
                self._decoder.add(unknowns, coefficients, payload)
            elif max(coefficients, default=0) <= 1:
                # Zero and one are all that the two fields have in common.
                widened = bytearray(2 * len(coefficients))
                widened[::2] = coefficients
                self._decoder.add(unknowns, bytes(widened), payload)
