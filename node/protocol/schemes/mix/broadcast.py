"""Network-coded broadcast of a batch of packets from the root of the spanning tree.

The packet ids go down first, and each subtree reports which packets it lacks and how many rows it
stores. It is then sent whichever is fewer: those packets, or that many random linear combinations
of them. Combinations are made only from packets whose signatures the node has checked, and are
forwarded unchanged, each to one node. So all the mesh's rows are independent and uniformly random,
whatever the topology, and a seed can stand in for a row's coefficients.

A node only ever adds to its rows. A broadcast that fails midway leaves valid equations, and the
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
from anyk.node.protocol.runtime.echo import EchoProtocol, Wave
from anyk.node.protocol.runtime.host import Host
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
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.store.row_store import RowStore

BATCH_BYTES = 16 * MIB
_ACTIVE_BROADCASTS = 256
_HELD_BYTES = 64 * MIB
# A combination has no signature. So a generation accepts them only for this long after its first
# rows, and a malicious member cannot corrupt older generations.
_OPEN_S = 60.0
# A row count so high that the subtree is always sent whole packets, never combinations.
_ONLY_WHOLE = limits.SOURCES


@dataclass(slots=True)
class _Branch:
    """A node's or subtree's demand: a bitmask of the packets it lacks, and its row count."""

    lacking: int
    rows: int
    rows_sent: int = 0

    @property
    def wants_packets(self) -> bool:
        return self.lacking.bit_count() <= self.rows


@dataclass(slots=True)
class _Wave(Wave[DeliveryReport]):
    """One node's state in one broadcast: its own and its subtrees' demand, and data received."""

    announce: Announce
    own: _Branch
    links_digest: int
    announced_at: float
    branches: dict[str, _Branch] = field(default_factory=dict)
    # This node with all its branches, once they have reported.
    total: _Branch | None = None
    # Keyed by their index in `announce.names`.
    packets: dict[int, Packet] = field(default_factory=dict)
    places: dict[PacketId, int] = field(default_factory=dict)
    mask: bytes = b""
    rows: list[Mixed] = field(default_factory=list)
    unserved: deque[str] = field(default_factory=deque)
    is_supplied: bool = False


class CodedBroadcast(EchoProtocol[_Wave]):
    """Runs a broadcast as two echo waves: Announce and Need, then the data and Confirm.

    Invariant: a node combines only verified packets, and a combination that it receives is either
    kept or forwarded to one child, never both.
    """

    def __init__(self, host: Host, row_store: RowStore, tree: Tree) -> None:
        super().__init__(host)
        self._row_store = row_store
        self._tree = tree
        self._field = FIELDS[host.parameters.field]
        self._opened_at: dict[int, float] = {}
        # How long data has lately taken to follow its Announce, at worst.
        self._supply_s = 0.0
        host.handle(Announce, self._on_announce)
        host.handle(Need, self._on_need)
        host.handle(Whole, self._on_whole)
        host.handle(Mixed, self._on_mixed)
        host.handle(Confirm, self._on_confirm)
        host.handle(
            Cancel, lambda neighbor, cancel: self._interrupt_for(neighbor, cancel.broadcast)
        )

    def start(
        self,
        packets: list[Packet],
        on_end: Callable[[DeliveryReport], None],
        is_patient: bool = False,
    ) -> None:
        def finish(report: DeliveryReport) -> None:
            if not is_patient and report.needs_patience(self._host.parameters):
                self.start(packets, on_end, is_patient=True)
            else:
                on_end(report)

        names = [packet.id for packet in packets]
        announce = Announce(self._host.random_id(), packets[0].generation, names, is_patient)
        wave = self._open(announce, None)
        wave.on_end, wave.packets = finish, dict(enumerate(packets))
        self._report_if_heard(wave)

    def _on_announce(self, neighbor: str, announce: Announce) -> None:
        is_sound = len(set(announce.names)) == len(announce.names)
        is_sound &= neighbor == self._tree.place.parent and announce.broadcast not in self._active
        if not is_sound or len(self._active) >= _ACTIVE_BROADCASTS:
            refusal = Need(announce.broadcast, b"", 0, 0, DeliveryReport(interrupted=True))
            self._host.send(neighbor, refusal)
        else:
            self._report_if_heard(self._open(announce, neighbor))

    def _open(self, announce: Announce, parent: str | None) -> _Wave:
        host, generation, own = self._host, announce.generation, _Branch(0, 0)
        self._row_store.observe(generation)
        # A link to a dead node would spoil the digest for as long as it slept.
        host.links.probe()
        if host.profile.is_storage:
            lacking = self._row_store.lacking(generation, announce.names)
            own.lacking = sum(1 << at for at, name in enumerate(announce.names) if name in lacking)
            if lacking:
                rows = self._row_store.rows_for(generation, len(lacking))
                # Combinations that came after the generation had closed would be wasted.
                is_in_time = self._open_for_s(generation) > 2 * self._supply_s
                own.rows = rows if is_in_time else _ONLY_WHOLE
        report = DeliveryReport(holders=int(host.profile.is_storage and not own.lacking))
        report.note_silent_neighbors(host)
        digest, now = self._tree.links_digest, host.timers.now
        wave = self._add(
            _Wave(announce, own, digest, now, id=announce.broadcast, parent=parent, report=report)
        )
        wave.is_patient = announce.is_patient
        children = [name for name in self._tree.children if name != parent]
        if not wave.is_patient:
            children = [name for name in children if name not in host.links.lag.lagging]
            report.note_lagging_neighbors(host)
        wave.expect(children)
        host.send_to_each(children, announce)
        return wave

    def _open_for_s(self, generation: int) -> float:
        """For how long the generation still accepts combinations, which cannot be verified."""
        now, opened_at = self._host.timers.now, self._opened_at
        while opened_at and now - opened_at[oldest := next(iter(opened_at))] > _OPEN_S:
            del opened_at[oldest]
        if not self._row_store.slots(generation):
            opened_at.setdefault(generation, now)
        return opened_at[generation] + _OPEN_S - now if generation in opened_at else 0.0

    def _on_need(self, neighbor: str, need: Need) -> None:
        wave = self._active.get(need.broadcast)
        if wave and wave.total is None and neighbor in wave.awaited:
            wave.count_answer(neighbor)
            wave.report.add(need.report)
            wave.links_digest ^= need.links_digest
            lacking = bits_of(need.lacking) & (1 << len(wave.announce.names)) - 1
            if lacking and need.rows:
                wave.branches[neighbor] = _Branch(lacking, need.rows)
            self._report_if_heard(wave)

    def _report_if_heard(self, wave: _Wave) -> None:
        if wave.awaited:
            return
        total = wave.total = _Branch(wave.own.lacking, wave.own.rows)
        for branch in wave.branches.values():
            total.lacking, total.rows = total.lacking | branch.lacking, total.rows + branch.rows
        # More than this makes no difference, and a count must stay a Count.
        total.rows = min(total.rows, _ONLY_WHOLE)
        wave.expect(wave.branches)
        wave.unserved = deque(wave.branches)
        if wave.parent is None:
            # A node that has just moved in the tree may have been passed by. Past a lagging link
            # that cannot be told, but the source then keeps the packet, and counts its holders.
            wave.report.interrupted |= wave.links_digest != 0 and not wave.report.met_slow_link
            for place, packet in wave.packets.items():
                self._pass_whole(wave, place, packet)
            self._mix(wave)
            return
        need = Need(wave.id, mask_of(total.lacking), total.rows, wave.links_digest, wave.report)
        self._host.send(wave.parent, need)
        wave.report = DeliveryReport()
        if not total.rows:
            self._close(wave)

    def _supplied_by(self, neighbor: str, number: int, size_bytes: int) -> _Wave | None:
        wave = self._active.get(number)
        if wave is None or wave.parent != neighbor or wave.total is None or wave.is_supplied:
            return None
        if self._held_bytes + size_bytes > _HELD_BYTES:
            self._reject(wave, "too many bytes are in flight")
            return None
        wave.heard_at = self._host.timers.now
        self._hold(wave, size_bytes)
        return wave

    def _on_whole(self, neighbor: str, whole: Whole) -> None:
        if not (wave := self._supplied_by(neighbor, whole.broadcast, len(whole.raw))):
            return
        assert wave.total
        wave.places = wave.places or {name: at for at, name in enumerate(wave.announce.names)}
        try:
            packet = self._host.verify(whole.raw)
            place = wave.places.get(packet.id, len(wave.places))
            if not wave.total.lacking >> place & 1 or packet.generation != wave.announce.generation:
                raise DamagedError("it is not a packet that was asked for")
        except DamagedError as error:
            self._reject(wave, str(error))
            return
        wave.packets[place] = packet
        self._pass_whole(wave, place, packet)
        if len(wave.packets) == wave.total.lacking.bit_count():
            self._mix(wave)

    def _pass_whole(self, wave: _Wave, place: int, packet: Packet) -> None:
        branches = wave.branches.items()
        wanting = [name for name, its in branches if its.wants_packets and its.lacking >> place & 1]
        self._host.send_to_each(wanting, Whole(wave.id, packet.raw))

    def _mix(self, wave: _Wave) -> None:
        for name, branch in wave.branches.items():
            if not branch.wants_packets:
                for row in self._draw_rows(wave, branch):
                    self._host.send(name, row)
        own = [wave.packets[place] for place in places_in(wave.own.lacking)]
        self._finish_own(
            wave, bool(own) and self._row_store.fold_now(wave.announce.generation, own)
        )

    def _draw_rows(self, wave: _Wave, branch: _Branch) -> Iterator[Mixed]:
        raws = [wave.packets[at].raw for at in places_in(branch.lacking)]
        mask = mask_of(branch.lacking)
        seeds = [self._host.random_id() for _ in range(branch.rows)]
        payloads = [bytearray(max(map(len, raws))) for _ in seeds]
        self._field.fold(payloads, b"".join(self._coefficients(s, len(raws)) for s in seeds), raws)
        for index, (seed, payload) in enumerate(zip(seeds, payloads, strict=True)):
            checksum = row_checksum(mask, seed, payload)
            yield Mixed(wave.id, b"" if index else mask, seed, checksum, bytes(payload))

    def _on_mixed(self, neighbor: str, row: Mixed) -> None:
        if not (wave := self._supplied_by(neighbor, row.broadcast, len(row.payload))):
            return
        assert wave.total
        wave.mask = wave.mask or row.mask
        combined, wanted = bits_of(wave.mask), wave.total.lacking
        if (
            row.checksum != row_checksum(wave.mask, row.seed, row.payload)
            or wave.total.rows == _ONLY_WHOLE
            or combined & wanted != wanted
            or combined >> len(wave.announce.names)
            or len(row.payload) % 2
            or len(row.payload) > limits.LARGEST_PACKET_BYTES
        ):
            self._reject(wave, "a row is damaged")
            return
        if len(wave.rows) < wave.own.rows:
            wave.rows.append(row)
        elif wave.unserved:
            branch = wave.branches[child := wave.unserved[0]]
            row.mask = b"" if branch.rows_sent else wave.mask
            self._host.send(child, row)
            branch.rows_sent += 1
            if branch.rows_sent == branch.rows:
                wave.unserved.popleft()
        if len(wave.rows) == wave.own.rows and not wave.unserved:
            self._add_own(wave)

    def _add_own(self, wave: _Wave) -> None:
        if not wave.rows:
            self._finish_own(wave, is_stored=False)
            return
        row_store, block = self._row_store, self._block_of(wave)
        lacking = row_store.lacking(block.generation, block.packets)
        # Another broadcast intervened, and together they need more rows. The retry gets them.
        is_outgrown = row_store.rows_for(block.generation, len(lacking)) > len(wave.rows)
        if is_outgrown or not self._open_for_s(block.generation):
            wave.report.interrupted, wave.own.rows = True, 0
        self._finish_own(wave, bool(wave.own.rows) and row_store.add(block))

    def _block_of(self, wave: _Wave) -> Block:
        names = [wave.announce.names[at] for at in places_in(bits_of(wave.mask))]
        coefficients = [self._coefficients(row.seed, len(names)) for row in wave.rows]
        empty = Block.empty(wave.announce.generation, self._field)
        payloads = [row.payload for row in wave.rows]
        return Block(empty.generation, empty.symbol_bytes, names, coefficients, payloads)

    def _coefficients(self, seed: int, count: int) -> bytes:
        return shake_128(seed.to_bytes(8)).digest(count * self._field.symbol_bytes)

    def _finish_own(self, wave: _Wave, is_stored: bool) -> None:
        wave.is_supplied, wave.packets, wave.rows = True, {}, []
        self._hold(wave, -wave.held_bytes)
        self._supply_s = max(self._host.timers.now - wave.announced_at, 0.9 * self._supply_s)
        wave.report.holders += is_stored
        if wave.own.rows and not is_stored:
            wave.report.note_full_store(self._host.profile.id)
        self._end_if_done(wave)

    def _on_confirm(self, neighbor: str, confirm: Confirm) -> None:
        if (wave := self._active.get(confirm.broadcast)) and neighbor in wave.awaited:
            wave.report.add(confirm.report)
            self._count_answer(wave, neighbor)

    def _count_answer(self, wave: _Wave, neighbor: str) -> None:
        wave.count_answer(neighbor)
        wave.heard_at = self._host.timers.now
        if wave.total is None:
            self._report_if_heard(wave)
        else:
            self._end_if_done(wave)

    def _end_if_done(self, wave: _Wave) -> None:
        if wave.is_supplied and not wave.awaited:
            self._end(wave)

    def _lose_child(self, wave: _Wave, neighbor: str) -> None:
        if neighbor in wave.awaited or neighbor in wave.branches:
            wave.report.note_lost_neighbor(self._host, neighbor)
            if wave.total is None:
                wave.branches.pop(neighbor, None)
                self._host.send(neighbor, Cancel(wave.id))
            if neighbor in wave.awaited:
                self._count_answer(wave, neighbor)

    def _reject(self, wave: _Wave, reason: str) -> None:
        self._host.warn(
            "packets_rejected", f"a broadcast from {wave.parent!r} was dropped: {reason}"
        )
        self._interrupt(wave)

    def _interrupt(self, wave: _Wave) -> None:
        wave.report.interrupted = True
        if not wave.is_supplied:
            self._host.send_to_each(sorted({*wave.awaited, *wave.branches}), Cancel(wave.id))
        self._end(wave)

    def _end(self, wave: _Wave) -> None:
        self._close(wave)
        wave.echo(lambda parent, report: self._host.send(parent, Confirm(wave.id, report)))
