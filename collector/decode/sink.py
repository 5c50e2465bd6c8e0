"""Decodes codewords one by one as they arrive: the sink of Kamra et al., Table I."""

from dataclasses import dataclass, field

from anyk.common.codes.decoding import Method
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.data.packets import Packet, PacketId, Verify
from anyk.common.data.packets import verify as verify_packet
from anyk.common.data.rows import Block
from anyk.common.errors import DamagedError
from anyk.common.limits import MIB

# Once the open generations' codewords add up to this, the one heard from longest ago is forgotten.
_HELD_BYTES = 256 * MIB
_WAITING_CODEWORDS = 4096


@dataclass
class _Generation:
    known: dict[PacketId, Block] = field(default_factory=dict)
    # With the known packets taken out, each still has two or more. Keyed by those.
    waiting: dict[frozenset[PacketId], Block] = field(default_factory=dict)
    size_bytes: int = 0


class Sink:
    """An online decoder: it peels, then eliminates over the rest unless `method` is "peeling".

    Invariant: it returns only packets whose signatures verify.
    """

    def __init__(
        self, mesh_key: bytes, method: Method = "auto", verify: Verify = verify_packet
    ) -> None:
        self.false_codewords = 0
        self._mesh_key = mesh_key
        self._method = method
        self._size_bytes = 0
        self._verify = verify
        self._generations: dict[int, _Generation] = {}

    def absorb(self, codeword: Block) -> list[Packet]:
        """The packets that this codeword reveals, each checked against its signature."""
        generation = self._generations.pop(codeword.generation, None) or _Generation()
        self._generations[codeword.generation] = generation
        generation.size_bytes += codeword.size_bytes
        self._size_bytes += codeword.size_bytes
        while self._size_bytes > _HELD_BYTES and len(self._generations) > 1:
            self._size_bytes -= self._generations.pop(next(iter(self._generations))).size_bytes
        waited = len(generation.waiting)
        found = self._peel(generation, [codeword])
        if self._method != "peeling" and (found or len(generation.waiting) > waited):
            system = LinearSystem(generation.waiting.values(), self._method)
            solved = system.solve(self._mesh_key, self._verify).packets if system.packets else []
            found += self._peel(generation, list(map(Block.plain, solved)))
        return found

    def _peel(self, generation: _Generation, ripple: list[Block]) -> list[Packet]:
        known, waiting, found = generation.known, generation.waiting, []
        while ripple:
            codeword = ripple.pop()
            for name in codeword.packets:
                if name in known:
                    codeword = codeword.xor(known[name])
            if len(codeword.packets) > 1:
                waiting[frozenset(codeword.packets)] = codeword
                if len(waiting) > _WAITING_CODEWORDS:
                    del waiting[next(iter(waiting))]
            elif codeword.packets and (packet := self._checked(codeword.as_packet())):
                found.append(packet)
                known[packet.id] = Block.plain(packet)
                ripple += [waiting.pop(names) for names in list(waiting) if packet.id in names]
        return found

    def _checked(self, claim: Packet) -> Packet | None:
        try:
            if (packet := self._verify(claim.raw, self._mesh_key)).id == claim.id:
                return packet
        except DamagedError:
            pass
        self.false_codewords += 1
        return None
