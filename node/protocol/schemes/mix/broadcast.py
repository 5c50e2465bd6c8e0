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
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.schemes.mix.messages import (
    Announce,
    Cancel,
    Confirm,
    Mixed,
    Need,
    Whole,
    bits_of,
    mask_of,
    places_in,
    row_checksum,
)
from anyk.node.protocol.schemes.mix.tree import Tree
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.store.row_store import RowStore

BATCH_BYTES = 16 * MIB
_ACTIVE_BROADCASTS = 256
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
class _Broadcast:
    announce: Announce
    parent: str | None
    heard_at: float
    own: _Branch
    links_digest: int
    on_end: Callable[[DeliveryReport], None] | None = None
    report: DeliveryReport = field(default_factory=DeliveryReport)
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


class CodedBroadcast:
    def __init__(self, host: Host, row_store: RowStore, tree: Tree) -> None:
        self._host = host
        self._row_store = row_store
        self._tree = tree
        self._field = FIELDS[host.parameters.field]
        self._active: dict[int, _Broadcast] = {}
        self._held_bytes = 0
        self._opened_at: dict[int, float] = {}
        self._expiry = CoalescingTimer(host.timers, self._expire)
        host.handle(Announce, self._on_announce)
        host.handle(Need, self._on_need)
        host.handle(Whole, self._on_whole)
        host.handle(Mixed, self._on_mixed)
        host.handle(Confirm, self._on_confirm)
        host.handle(Cancel, self._on_cancel)
        host.links.on_down.append(self._on_link_down)

    def start(self, packets: list[Packet], on_end: Callable[[DeliveryReport], None]) -> None:
        names = [packet.id for packet in packets]
        announce = Announce(self._host.rng.getrandbits(_ID_BITS), packets[0].generation, names)
        broadcast = self._open(announce, None)
        broadcast.on_end, broadcast.packets = on_end, dict(enumerate(packets))
        self._report_if_heard(broadcast)

    def _on_announce(self, neighbor: str, announce: Announce) -> None:
        is_sound = len(set(announce.names)) == len(announce.names)
        is_sound &= neighbor == self._tree.place.parent
        if (
            announce.broadcast in self._active
            or len(self._active) >= _ACTIVE_BROADCASTS
            or not is_sound
        ):
            self._host.send(
                neighbor, Need(announce.broadcast, b"", 0, 0, DeliveryReport(interrupted=True))
            )
        else:
            self._report_if_heard(self._open(announce, neighbor))

    def _open(self, announce: Announce, parent: str | None) -> _Broadcast:
        host, generation, own = self._host, announce.generation, _Branch(0, 0)
        self._row_store.observe(generation)
        if host.profile.is_storage:
            lacking = self._row_store.lacking(generation, announce.names)
            own.lacking = sum(1 << at for at, name in enumerate(announce.names) if name in lacking)
            if lacking:
                rows = self._row_store.rows_for(generation, len(lacking))
                own.rows = rows if self._is_open(generation) else _ONLY_WHOLE
        broadcast = _Broadcast(announce, parent, host.timers.now, own, self._tree.links_digest)
        self._active[announce.broadcast] = broadcast
        self._expiry.fire_within(_LIFETIME_S)
        broadcast.report.holders = int(host.profile.is_storage and not own.lacking)
        broadcast.report.note_silent_neighbors(host)
        children = [name for name in self._tree.children if name != parent]
        broadcast.awaited.update(children)
        host.send_to_each(children, announce)
        return broadcast

    def _is_open(self, generation: int) -> bool:
        now, opened_at = self._host.timers.now, self._opened_at
        while opened_at and now - opened_at[oldest := next(iter(opened_at))] > _OPEN_S:
            del opened_at[oldest]
        if not self._row_store.slots(generation):
            opened_at.setdefault(generation, now)
        return generation in opened_at

    def _on_need(self, neighbor: str, need: Need) -> None:
        broadcast = self._active.get(need.broadcast)
        if broadcast and broadcast.total is None and neighbor in broadcast.awaited:
            broadcast.awaited.remove(neighbor)
            broadcast.report.add(need.report)
            broadcast.links_digest ^= need.links_digest
            lacking = bits_of(need.lacking) & (1 << len(broadcast.announce.names)) - 1
            if lacking and need.rows:
                broadcast.branches[neighbor] = _Branch(lacking, need.rows)
            self._report_if_heard(broadcast)

    def _report_if_heard(self, broadcast: _Broadcast) -> None:
        if broadcast.awaited:
            return
        total = broadcast.total = _Branch(broadcast.own.lacking, broadcast.own.rows)
        for branch in broadcast.branches.values():
            total.lacking, total.rows = total.lacking | branch.lacking, total.rows + branch.rows
        # More than this makes no difference, and a count must stay a Count.
        total.rows = min(total.rows, _ONLY_WHOLE)
        broadcast.awaited, broadcast.unserved = set(broadcast.branches), deque(broadcast.branches)
        if broadcast.parent is None:
            # A node that has just moved in the tree may have been passed by.
            broadcast.report.interrupted |= broadcast.links_digest != 0
            for place, packet in broadcast.packets.items():
                self._pass_whole(broadcast, place, packet)
            self._mix(broadcast)
            return
        need = Need(
            broadcast.announce.broadcast,
            mask_of(total.lacking),
            total.rows,
            broadcast.links_digest,
            broadcast.report,
        )
        self._host.send(broadcast.parent, need)
        broadcast.report = DeliveryReport()
        if not total.rows:
            self._close(broadcast)

    def _supplied_by(self, neighbor: str, number: int, size_bytes: int) -> _Broadcast | None:
        broadcast = self._active.get(number)
        if (
            broadcast is None
            or broadcast.parent != neighbor
            or broadcast.total is None
            or broadcast.is_supplied
        ):
            return None
        if self._held_bytes + size_bytes > _HELD_BYTES:
            self._reject(broadcast, "too many bytes are in flight")
            return None
        broadcast.heard_at = self._host.timers.now
        broadcast.held_bytes += size_bytes
        self._held_bytes += size_bytes
        return broadcast

    def _on_whole(self, neighbor: str, whole: Whole) -> None:
        if not (broadcast := self._supplied_by(neighbor, whole.broadcast, len(whole.raw))):
            return
        assert broadcast.total
        broadcast.places = broadcast.places or {
            name: at for at, name in enumerate(broadcast.announce.names)
        }
        try:
            packet = self._host.verify(whole.raw)
            place = broadcast.places.get(packet.id, len(broadcast.places))
            if (
                not broadcast.total.lacking >> place & 1
                or packet.generation != broadcast.announce.generation
            ):
                raise DamagedError("it is not a packet that was asked for")
        except DamagedError as error:
            self._reject(broadcast, str(error))
            return
        broadcast.packets[place] = packet
        self._pass_whole(broadcast, place, packet)
        if len(broadcast.packets) == broadcast.total.lacking.bit_count():
            self._mix(broadcast)

    def _pass_whole(self, broadcast: _Broadcast, place: int, packet: Packet) -> None:
        branches = broadcast.branches.items()
        wanting = [name for name, its in branches if its.wants_packets and its.lacking >> place & 1]
        self._host.send_to_each(wanting, Whole(broadcast.announce.broadcast, packet.raw))

    def _mix(self, broadcast: _Broadcast) -> None:
        for name, branch in broadcast.branches.items():
            if not branch.wants_packets:
                for row in self._draw_rows(broadcast, branch):
                    self._host.send(name, row)
        own = [broadcast.packets[place] for place in places_in(broadcast.own.lacking)]
        self._finish_own(
            broadcast, bool(own) and self._row_store.fold_now(broadcast.announce.generation, own)
        )

    def _draw_rows(self, broadcast: _Broadcast, branch: _Branch) -> Iterator[Mixed]:
        raws = [broadcast.packets[at].raw for at in places_in(branch.lacking)]
        mask = mask_of(branch.lacking)
        seeds = [self._host.rng.getrandbits(_ID_BITS) for _ in range(branch.rows)]
        payloads = [bytearray(max(map(len, raws))) for _ in seeds]
        self._field.fold(payloads, b"".join(self._coefficients(s, len(raws)) for s in seeds), raws)
        for index, (seed, payload) in enumerate(zip(seeds, payloads, strict=True)):
            checksum = row_checksum(mask, seed, payload)
            yield Mixed(
                broadcast.announce.broadcast, b"" if index else mask, seed, checksum, bytes(payload)
            )

    def _on_mixed(self, neighbor: str, row: Mixed) -> None:
        if not (broadcast := self._supplied_by(neighbor, row.broadcast, len(row.payload))):
            return
        assert broadcast.total
        broadcast.mask = broadcast.mask or row.mask
        combined, wanted = bits_of(broadcast.mask), broadcast.total.lacking
        if (
            row.checksum != row_checksum(broadcast.mask, row.seed, row.payload)
            or broadcast.total.rows == _ONLY_WHOLE
            or combined & wanted != wanted
            or combined >> len(broadcast.announce.names)
            or len(row.payload) % 2
            or len(row.payload) > limits.LARGEST_PACKET_BYTES
        ):
            self._reject(broadcast, "a row is damaged")
            return
        if len(broadcast.rows) < broadcast.own.rows:
            broadcast.rows.append(row)
        elif broadcast.unserved:
            branch = broadcast.branches[child := broadcast.unserved[0]]
            row.mask = b"" if branch.rows_sent else broadcast.mask
            self._host.send(child, row)
            branch.rows_sent += 1
            if branch.rows_sent == branch.rows:
                broadcast.unserved.popleft()
        if len(broadcast.rows) == broadcast.own.rows and not broadcast.unserved:
            self._add_own(broadcast)

    def _add_own(self, broadcast: _Broadcast) -> None:
        if not broadcast.rows:
            self._finish_own(broadcast, is_stored=False)
            return
        row_store, block = self._row_store, self._block_of(broadcast)
        lacking = row_store.lacking(block.generation, block.packets)
        # Another deal has come between, and together they need more rows. The next try gets them.
        is_outgrown = row_store.rows_for(block.generation, len(lacking)) > len(broadcast.rows)
        if is_outgrown or not self._is_open(block.generation):
            broadcast.report.interrupted, broadcast.own.rows = True, 0
        self._finish_own(broadcast, bool(broadcast.own.rows) and row_store.add(block))

    def _block_of(self, broadcast: _Broadcast) -> Block:
        names = [broadcast.announce.names[at] for at in places_in(bits_of(broadcast.mask))]
        coefficients = [self._coefficients(row.seed, len(names)) for row in broadcast.rows]
        empty = Block.empty(broadcast.announce.generation, self._field)
        payloads = [row.payload for row in broadcast.rows]
        return Block(empty.generation, empty.symbol_bytes, names, coefficients, payloads)

    def _coefficients(self, seed: int, count: int) -> bytes:
        return shake_128(seed.to_bytes(8)).digest(count * self._field.symbol_bytes)

    def _finish_own(self, broadcast: _Broadcast, is_stored: bool) -> None:
        broadcast.is_supplied, broadcast.packets, broadcast.rows = True, {}, []
        self._release(broadcast)
        broadcast.report.holders += is_stored
        if broadcast.own.rows and not is_stored:
            broadcast.report.note_full_store(self._host.profile.id)
        self._end_if_done(broadcast)

    def _on_confirm(self, neighbor: str, confirm: Confirm) -> None:
        if (broadcast := self._active.get(confirm.broadcast)) and neighbor in broadcast.awaited:
            broadcast.report.add(confirm.report)
            self._count_answer(broadcast, neighbor)

    def _count_answer(self, broadcast: _Broadcast, neighbor: str) -> None:
        broadcast.awaited.remove(neighbor)
        broadcast.heard_at = self._host.timers.now
        if broadcast.total is None:
            self._report_if_heard(broadcast)
        else:
            self._end_if_done(broadcast)

    def _end_if_done(self, broadcast: _Broadcast) -> None:
        if broadcast.is_supplied and not broadcast.awaited:
            self._end(broadcast)

    def _on_cancel(self, neighbor: str, cancel: Cancel) -> None:
        if (broadcast := self._active.get(cancel.broadcast)) and broadcast.parent == neighbor:
            self._interrupt(broadcast)

    def _on_link_down(self, neighbor: str) -> None:
        for broadcast in list(self._active.values()):
            if neighbor == broadcast.parent:
                self._interrupt(broadcast)
            elif neighbor in broadcast.awaited or neighbor in broadcast.branches:
                broadcast.report.interrupted = True
                if broadcast.total is None:
                    broadcast.branches.pop(neighbor, None)
                if neighbor in broadcast.awaited:
                    self._count_answer(broadcast, neighbor)

    def _expire(self) -> None:
        for broadcast in list(self._active.values()):
            if self._host.timers.now - broadcast.heard_at >= _LIFETIME_S:
                self._host.warn("waves_expired", "a neighbour never finished a deal")
                self._interrupt(broadcast)
        if self._active:
            self._expiry.fire_within(_LIFETIME_S / 10)

    def _reject(self, broadcast: _Broadcast, reason: str) -> None:
        self._host.warn(
            "packets_rejected", f"a deal from {broadcast.parent!r} was dropped: {reason}"
        )
        self._interrupt(broadcast)

    def _interrupt(self, broadcast: _Broadcast) -> None:
        broadcast.report.interrupted = True
        if not broadcast.is_supplied:
            self._host.send_to_each(
                sorted({*broadcast.awaited, *broadcast.branches}),
                Cancel(broadcast.announce.broadcast),
            )
        self._end(broadcast)

    def _end(self, broadcast: _Broadcast) -> None:
        self._close(broadcast)
        if broadcast.on_end:
            broadcast.on_end(broadcast.report)
        elif broadcast.parent is not None:
            self._host.send(
                broadcast.parent, Confirm(broadcast.announce.broadcast, broadcast.report)
            )

    def _close(self, broadcast: _Broadcast) -> None:
        del self._active[broadcast.announce.broadcast]
        self._release(broadcast)

    def _release(self, broadcast: _Broadcast) -> None:
        self._held_bytes -= broadcast.held_bytes
        broadcast.held_bytes = 0
