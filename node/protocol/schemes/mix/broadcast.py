"""Sends a batch of packets down the tree, and over each link no more than lies beyond it needs.

The names go down first, and each branch reports which packets it lacks and how many rows it keeps.
A branch then gets whichever is fewer: those packets, or that many random combinations of them.
Combinations are made only from packets whose signatures the node has checked, and are passed on
unchanged, each to one node. So all the mesh's rows are independent and uniformly random, whatever
its shape, and a seed stands in for a row's coefficients.

A node only ever adds to its rows. A deal that fails part of the way leaves true equations, and the
next one finds what is still lacking.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from hashlib import shake_128

from anyk.common import limits
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import FIELDS, Block
from anyk.common.errors import DamagedError
from anyk.common.limits import MIB
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import Alarm
from anyk.node.protocol.schemes.mix.messages import (
    Announce,
    CallOff,
    Dealt,
    Mixed,
    Need,
    Whole,
    bits_of,
    mask_of,
    places_in,
    row_checksum,
)
from anyk.node.protocol.schemes.mix.tree import Tree
from anyk.node.protocol.spread.delivery_report import Tally
from anyk.node.protocol.store.row_store import Shelf

BATCH_BYTES = 16 * MIB
_ACTIVE_DEALS = 256
_HELD_BYTES = 64 * MIB
_LIFETIME_S = 600.0
# Nobody can check a combination. So a generation takes them only for this long after its first
# rows, and a member that lies cannot spoil older ones.
_OPEN_S = 60.0
# As a count of rows: so many that whole packets are always the fewer.
_ONLY_WHOLE = limits.SOURCES
_ID_BITS = 62


@dataclass(slots=True)
class _Branch:
    lacking: int
    rows: int
    rows_sent: int = 0

    @property
    def wants_packets(self) -> bool:
        return self.lacking.bit_count() <= self.rows


@dataclass(slots=True)
class _Deal:
    announce: Announce
    parent: str | None
    heard_at: float
    own: _Branch
    links_digest: int
    on_end: Callable[[Tally], None] | None = None
    tally: Tally = field(default_factory=Tally)
    awaited: set[str] = field(default_factory=set)
    branches: dict[str, _Branch] = field(default_factory=dict)
    # This node with all its branches, once they have reported.
    total: _Branch | None = None
    # By their place among the names.
    packets: dict[int, Packet] = field(default_factory=dict)
    places: dict[PacketId, int] = field(default_factory=dict)
    mask: bytes = b""
    rows: list[Mixed] = field(default_factory=list)
    unserved: deque[str] = field(default_factory=deque)
    is_supplied: bool = False
    held_bytes: int = 0


class Deals:
    def __init__(self, host: Host, shelf: Shelf, tree: Tree) -> None:
        self._host = host
        self._shelf = shelf
        self._tree = tree
        self._field = FIELDS[host.parameters.field]
        self._active: dict[int, _Deal] = {}
        self._held_bytes = 0
        self._opened_at: dict[int, float] = {}
        self._expiry = Alarm(host.timers, self._expire)
        host.handle(Announce, self._on_announce)
        host.handle(Need, self._on_need)
        host.handle(Whole, self._on_whole)
        host.handle(Mixed, self._on_mixed)
        host.handle(Dealt, self._on_dealt)
        host.handle(CallOff, self._on_call_off)
        host.links.on_down.append(self._on_link_down)

    def start(self, packets: list[Packet], on_end: Callable[[Tally], None]) -> None:
        names = [packet.id for packet in packets]
        announce = Announce(self._host.rng.getrandbits(_ID_BITS), packets[0].generation, names)
        deal = self._open(announce, None)
        deal.on_end, deal.packets = on_end, dict(enumerate(packets))
        self._report_if_heard(deal)

    def _on_announce(self, neighbor: str, announce: Announce) -> None:
        is_sound = len(set(announce.names)) == len(announce.names)
        is_sound &= neighbor == self._tree.place.parent
        if announce.deal in self._active or len(self._active) >= _ACTIVE_DEALS or not is_sound:
            self._host.send(neighbor, Need(announce.deal, b"", 0, 0, Tally(interrupted=True)))
        else:
            self._report_if_heard(self._open(announce, neighbor))

    def _open(self, announce: Announce, parent: str | None) -> _Deal:
        host, generation, own = self._host, announce.generation, _Branch(0, 0)
        self._shelf.observe(generation)
        if host.profile.is_storage:
            lacking = self._shelf.lacking(generation, announce.names)
            own.lacking = sum(1 << at for at, name in enumerate(announce.names) if name in lacking)
            if lacking:
                rows = self._shelf.rows_for(generation, len(lacking))
                own.rows = rows if self._is_open(generation) else _ONLY_WHOLE
        deal = _Deal(announce, parent, host.timers.now, own, self._tree.links_digest)
        self._active[announce.deal] = deal
        self._expiry.ring_within(_LIFETIME_S)
        deal.tally.holders = int(host.profile.is_storage and not own.lacking)
        deal.tally.note_silent_neighbors(host)
        children = [name for name in self._tree.children if name != parent]
        deal.awaited.update(children)
        host.send_to_each(children, announce)
        return deal

    def _is_open(self, generation: int) -> bool:
        now, opened_at = self._host.timers.now, self._opened_at
        while opened_at and now - opened_at[oldest := next(iter(opened_at))] > _OPEN_S:
            del opened_at[oldest]
        if not self._shelf.slots(generation):
            opened_at.setdefault(generation, now)
        return generation in opened_at

    def _on_need(self, neighbor: str, need: Need) -> None:
        deal = self._active.get(need.deal)
        if deal and deal.total is None and neighbor in deal.awaited:
            deal.awaited.remove(neighbor)
            deal.tally.add(need.tally)
            deal.links_digest ^= need.links_digest
            lacking = bits_of(need.lacking) & (1 << len(deal.announce.names)) - 1
            if lacking and need.rows:
                deal.branches[neighbor] = _Branch(lacking, need.rows)
            self._report_if_heard(deal)

    def _report_if_heard(self, deal: _Deal) -> None:
        if deal.awaited:
            return
        total = deal.total = _Branch(deal.own.lacking, deal.own.rows)
        for branch in deal.branches.values():
            total.lacking, total.rows = total.lacking | branch.lacking, total.rows + branch.rows
        # More than this makes no difference, and a count must stay a Count.
        total.rows = min(total.rows, _ONLY_WHOLE)
        deal.awaited, deal.unserved = set(deal.branches), deque(deal.branches)
        if deal.parent is None:
            # A node that has just moved in the tree may have been passed by.
            deal.tally.interrupted |= deal.links_digest != 0
            for place, packet in deal.packets.items():
                self._pass_whole(deal, place, packet)
            self._mix(deal)
            return
        need = Need(
            deal.announce.deal, mask_of(total.lacking), total.rows, deal.links_digest, deal.tally
        )
        self._host.send(deal.parent, need)
        deal.tally = Tally()
        if not total.rows:
            self._close(deal)

    def _supplied_by(self, neighbor: str, number: int, size_bytes: int) -> _Deal | None:
        deal = self._active.get(number)
        if deal is None or deal.parent != neighbor or deal.total is None or deal.is_supplied:
            return None
        if self._held_bytes + size_bytes > _HELD_BYTES:
            self._reject(deal, "too many bytes are in flight")
            return None
        deal.heard_at = self._host.timers.now
        deal.held_bytes += size_bytes
        self._held_bytes += size_bytes
        return deal

    def _on_whole(self, neighbor: str, whole: Whole) -> None:
        if not (deal := self._supplied_by(neighbor, whole.deal, len(whole.raw))):
            return
        assert deal.total
        deal.places = deal.places or {name: at for at, name in enumerate(deal.announce.names)}
        try:
            packet = self._host.verify(whole.raw)
            place = deal.places.get(packet.id, len(deal.places))
            if not deal.total.lacking >> place & 1 or packet.generation != deal.announce.generation:
                raise DamagedError("it is not a packet that was asked for")
        except DamagedError as error:
            self._reject(deal, str(error))
            return
        deal.packets[place] = packet
        self._pass_whole(deal, place, packet)
        if len(deal.packets) == deal.total.lacking.bit_count():
            self._mix(deal)

    def _pass_whole(self, deal: _Deal, place: int, packet: Packet) -> None:
        branches = deal.branches.items()
        wanting = [name for name, its in branches if its.wants_packets and its.lacking >> place & 1]
        self._host.send_to_each(wanting, Whole(deal.announce.deal, packet.raw))

    def _mix(self, deal: _Deal) -> None:
        for name, branch in deal.branches.items():
            if not branch.wants_packets:
                for row in self._draw_rows(deal, branch):
                    self._host.send(name, row)
        own = [deal.packets[place] for place in places_in(deal.own.lacking)]
        self._finish_own(deal, bool(own) and self._shelf.fold_now(deal.announce.generation, own))

    def _draw_rows(self, deal: _Deal, branch: _Branch) -> Iterator[Mixed]:
        raws = [deal.packets[at].raw for at in places_in(branch.lacking)]
        mask = mask_of(branch.lacking)
        seeds = [self._host.rng.getrandbits(_ID_BITS) for _ in range(branch.rows)]
        payloads = [bytearray(max(map(len, raws))) for _ in seeds]
        self._field.fold(payloads, b"".join(self._coefficients(s, len(raws)) for s in seeds), raws)
        for index, (seed, payload) in enumerate(zip(seeds, payloads, strict=True)):
            checksum = row_checksum(mask, seed, payload)
            yield Mixed(deal.announce.deal, b"" if index else mask, seed, checksum, bytes(payload))

    def _on_mixed(self, neighbor: str, row: Mixed) -> None:
        if not (deal := self._supplied_by(neighbor, row.deal, len(row.payload))):
            return
        assert deal.total
        deal.mask = deal.mask or row.mask
        combined, wanted = bits_of(deal.mask), deal.total.lacking
        if (
            row.checksum != row_checksum(deal.mask, row.seed, row.payload)
            or deal.total.rows == _ONLY_WHOLE
            or combined & wanted != wanted
            or combined >> len(deal.announce.names)
            or len(row.payload) % 2
            or len(row.payload) > limits.LARGEST_PACKET_BYTES
        ):
            self._reject(deal, "a row is damaged")
            return
        if len(deal.rows) < deal.own.rows:
            deal.rows.append(row)
        elif deal.unserved:
            branch = deal.branches[child := deal.unserved[0]]
            row.mask = b"" if branch.rows_sent else deal.mask
            self._host.send(child, row)
            branch.rows_sent += 1
            if branch.rows_sent == branch.rows:
                deal.unserved.popleft()
        if len(deal.rows) == deal.own.rows and not deal.unserved:
            self._add_own(deal)

    def _add_own(self, deal: _Deal) -> None:
        if not deal.rows:
            self._finish_own(deal, is_stored=False)
            return
        shelf, block = self._shelf, self._block_of(deal)
        lacking = shelf.lacking(block.generation, block.packets)
        # Another deal has come between, and together they need more rows. The next try gets them.
        is_outgrown = shelf.rows_for(block.generation, len(lacking)) > len(deal.rows)
        if is_outgrown or not self._is_open(block.generation):
            deal.tally.interrupted, deal.own.rows = True, 0
        self._finish_own(deal, bool(deal.own.rows) and shelf.add(block))

    def _block_of(self, deal: _Deal) -> Block:
        names = [deal.announce.names[at] for at in places_in(bits_of(deal.mask))]
        coefficients = [self._coefficients(row.seed, len(names)) for row in deal.rows]
        empty = Block.empty(deal.announce.generation, self._field)
        payloads = [row.payload for row in deal.rows]
        return Block(empty.generation, empty.symbol_bytes, names, coefficients, payloads)

    def _coefficients(self, seed: int, count: int) -> bytes:
        return shake_128(seed.to_bytes(8)).digest(count * self._field.symbol_bytes)

    def _finish_own(self, deal: _Deal, is_stored: bool) -> None:
        deal.is_supplied, deal.packets, deal.rows = True, {}, []
        self._release(deal)
        deal.tally.holders += is_stored
        if deal.own.rows and not is_stored:
            deal.tally.note_full_store(self._host.profile.id)
        self._end_if_done(deal)

    def _on_dealt(self, neighbor: str, dealt: Dealt) -> None:
        if (deal := self._active.get(dealt.deal)) and neighbor in deal.awaited:
            deal.tally.add(dealt.tally)
            self._count_answer(deal, neighbor)

    def _count_answer(self, deal: _Deal, neighbor: str) -> None:
        deal.awaited.remove(neighbor)
        deal.heard_at = self._host.timers.now
        if deal.total is None:
            self._report_if_heard(deal)
        else:
            self._end_if_done(deal)

    def _end_if_done(self, deal: _Deal) -> None:
        if deal.is_supplied and not deal.awaited:
            self._end(deal)

    def _on_call_off(self, neighbor: str, call_off: CallOff) -> None:
        if (deal := self._active.get(call_off.deal)) and deal.parent == neighbor:
            self._interrupt(deal)

    def _on_link_down(self, neighbor: str) -> None:
        for deal in list(self._active.values()):
            if neighbor == deal.parent:
                self._interrupt(deal)
            elif neighbor in deal.awaited or neighbor in deal.branches:
                deal.tally.interrupted = True
                if deal.total is None:
                    deal.branches.pop(neighbor, None)
                if neighbor in deal.awaited:
                    self._count_answer(deal, neighbor)

    def _expire(self) -> None:
        for deal in list(self._active.values()):
            if self._host.timers.now - deal.heard_at >= _LIFETIME_S:
                self._host.warn("waves_expired", "a neighbour never finished a deal")
                self._interrupt(deal)
        if self._active:
            self._expiry.ring_within(_LIFETIME_S / 10)

    def _reject(self, deal: _Deal, reason: str) -> None:
        self._host.warn("packets_rejected", f"a deal from {deal.parent!r} was dropped: {reason}")
        self._interrupt(deal)

    def _interrupt(self, deal: _Deal) -> None:
        deal.tally.interrupted = True
        if not deal.is_supplied:
            self._host.send_to_each(
                sorted({*deal.awaited, *deal.branches}), CallOff(deal.announce.deal)
            )
        self._end(deal)

    def _end(self, deal: _Deal) -> None:
        self._close(deal)
        if deal.on_end:
            deal.on_end(deal.tally)
        elif deal.parent is not None:
            self._host.send(deal.parent, Dealt(deal.announce.deal, deal.tally))

    def _close(self, deal: _Deal) -> None:
        del self._active[deal.announce.deal]
        self._release(deal)

    def _release(self, deal: _Deal) -> None:
        self._held_bytes -= deal.held_bytes
        deal.held_bytes = 0
