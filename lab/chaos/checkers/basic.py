"""Watches a simulated mesh from outside, and stops the run when a promise is broken.

Access control is up to the transport, which the simulator lacks. The protocol's part in it is
checked: rows hold only packets that a source sealed.
"""

from collections import defaultdict
from collections.abc import Iterable
from hashlib import blake2b

from anyk.common import limits
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.codes.segments import samples_in
from anyk.common.config.settings import Parameters
from anyk.common.data import slices
from anyk.common.data.packets import Packet, PacketId, Reading, number
from anyk.common.data.rows import Block
from anyk.common.errors import AnykError, DamagedError
from anyk.common.storage.holdings import Series
from anyk.common.storage.pages import certificates_for
from anyk.common.storage.records import (
    DELIVERIES,
    ORIGINALS,
    OUTBOX,
    PROGRESS,
    ROWS,
    SEGMENT_OUTBOX,
)
from anyk.common.storage.store import ignore_damage, is_intact
from anyk.common.wire.requests import REPLY, RESULT, Stored
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import Observer, World
from anyk.node.protocol.node import Effects
from anyk.node.protocol.schemes import find_scheme


class BrokenPromiseError(AnykError):
    def __init__(self, promise: str, world: World, evidence: str) -> None:
        super().__init__(f"{promise}: at {world.now:.3f} s, {evidence}")


class Trace(Observer):
    """A digest of everything that any node said, and when."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._digest = blake2b(digest_size=8)

    def __str__(self) -> str:
        return self._digest.hexdigest()

    def on_effects(self, machine: Machine, effects: Effects) -> None:
        for receiver, data in (*effects.frames, *effects.results):
            self._digest.update(
                f"{self._world.now} {machine.profile.id} {receiver!r}".encode() + data
            )


class Traffic(Observer):
    """Checks a node's output: frames are bounded and go to neighbours, and acks follow a sync."""

    def __init__(self, world: World) -> None:
        self._world = world

    def on_effects(self, machine: Machine, effects: Effects) -> None:
        world, node = self._world, machine.profile.id
        for receiver, frame in effects.frames:
            is_neighbor = receiver in world.blueprint.topology.neighbors[node]
            # A node that is stalled hears late that its neighbour was retired.
            if not (is_neighbor or receiver in world.retired):
                raise BrokenPromiseError("neighbours only", world, f"{node} sent to {receiver}")
            if len(frame) > limits.FRAME_BYTES:
                raise BrokenPromiseError("bounded", world, f"{node} sent {len(frame)} bytes")
        for _, result in effects.results:
            reply = REPLY.decode(RESULT.decode(result).reply)
            if isinstance(reply, Stored) and not self._is_synced(machine, reply):
                evidence = f"{node} acknowledged readings that it had not synced"
                raise BrokenPromiseError("acknowledged means on disk", world, evidence)

    @staticmethod
    def _is_synced(machine: Machine, receipt: Stored) -> bool:
        damaged: list[bytes] = []
        progress = PROGRESS.get(machine.disk.synced(), (), damaged.append)
        return bool(damaged or (progress and progress.readings_journalled >= receipt.next_reading))


class Rows(Observer):
    """Checks that every stored row is true, and that a packet called spread is on enough disks.

    It knows which segments hold a packet by opening both, and not from their names.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        # Segments too.
        self.packets: dict[PacketId, bytes] = {}
        self.segments: dict[Series, list[PacketId]] = defaultdict(list)
        # For each spread packet, the nodes that had synced it when its source said so.
        self.spread: dict[PacketId, list[str]] = {}
        # The nodes that have ever synced it, each with the most combinations that it has had.
        self.holders: dict[PacketId, dict[str, int]] = defaultdict(dict)
        # A segment is as old as its last packet.
        self.sealed_at: dict[PacketId, float] = {}
        self.spread_at: dict[PacketId, float] = {}
        self._by_place: dict[tuple[str, int, int], set[PacketId]] = {}
        self._in_outbox: dict[tuple[Machine, int], PacketId] = {}
        self._in_segment_outbox: dict[tuple[Machine, int], PacketId] = {}
        self._rivals: dict[Series, list[tuple[PacketId, PacketId]]] = defaultdict(list)
        self._readings: dict[PacketId, frozenset[Reading]] = {}

    def packet(self, name: PacketId) -> Packet:
        return self._world.verify(self.packets[name], self._world.mesh_key)

    def readings(self, name: PacketId) -> frozenset[Reading]:
        if name not in self._readings:
            packet = self.packet(name)
            samples = samples_in(name, packet.contents(self._world.collector))
            found = number(samples, *name.series, packet.body.first_reading)
            self._readings[name] = frozenset(found)
        return self._readings[name]

    def segments_with(self, name: PacketId) -> list[PacketId]:
        """Those of a higher level that have all its readings, the highest first."""
        found = [
            each
            for each in self.segments.get(name.series, ())
            if each.level > name.level and self.readings(name) <= self.readings(each)
        ]
        return sorted(found, key=lambda each: -each.level)

    def forms(self, name: PacketId) -> list[PacketId]:
        """Any one of these gives its readings."""
        return [*self.segments_with(name), name]

    def sizes_known_to(self, machine: Machine) -> tuple[Parameters, Parameters]:
        """A node may not have heard yet that the mesh has changed."""
        assert machine.node
        return self._world.blueprint.parameters, machine.node.host.parameters

    def combinations(self, name: PacketId) -> int:
        """How many have been synced. A lone holder counts as one, however many it keeps."""
        shares = self.holders[name].values()
        return sum(shares) if len(shares) > 1 else len(shares)

    def has_namesake(self, name: PacketId) -> bool:
        """Whether a copy of its source's disk sealed another packet under the same number."""
        return len(self._by_place[name.place]) > 1

    def rivals(self, name: PacketId) -> list[set[PacketId]]:
        """Pairs of packets, or of segments of one level, that both claim some of its numbers."""
        pairs = self._rivals.get(name.series, ())
        return [{a, b} for a, b in pairs if a.numbers & b.numbers & name.numbers]

    def first_sealed_at(self, name: PacketId) -> float:
        """When its number was first used."""
        return min(self.sealed_at[each] for each in self._by_place[name.place])

    def on_new_disk(self, machine: Machine) -> None:
        self._in_outbox = {key: n for key, n in self._in_outbox.items() if key[0] is not machine}
        for (key,), sealed in OUTBOX.items(machine.disk, ignore_damage):
            self._in_outbox[machine, key] = sealed.id
        for (key,), sealed in SEGMENT_OUTBOX.items(machine.disk, ignore_damage):
            self._in_segment_outbox[machine, key] = sealed.id

    def on_sync(self, machine: Machine, written: list[bytes]) -> None:
        disk = machine.disk
        for key in OUTBOX.keys_among(written):
            if sealed := OUTBOX.get(disk, key):
                self._note_sealed(sealed.id, sealed.raw)
                self._in_outbox[machine, key[0]] = sealed.id
        for key in SEGMENT_OUTBOX.keys_among(written):
            if sealed := SEGMENT_OUTBOX.get(disk, key):
                self._note_segment(sealed.id, sealed.raw)
                self._in_segment_outbox[machine, key[0]] = sealed.id
                # One that is dealt a second time is pending again.
                self.spread_at.pop(sealed.id, None)
            elif segment := self._in_segment_outbox.pop((machine, key[0]), None):
                self.spread_at[segment] = self._world.now
        for key in ORIGINALS.keys_among(written):
            # A source that needs no other node floods and settles it in one transaction.
            if (kept := ORIGINALS.get(disk, key)) and kept.id.level and kept.id not in self.packets:
                self._note_segment(kept.id, kept.raw)
                self.spread_at[kept.id] = self._world.now
        for stored_key in written:
            if ROWS.keys_among([stored_key]) and (value := disk.get(stored_key)):
                self._check_record(machine, stored_key, value)
        for key in DELIVERIES.keys_among(written):
            delivery = DELIVERIES.get(disk, key)
            # A node also drops a packet whose record is damaged.
            is_spread = delivery.spread if delivery else not machine.counters["records_damaged"]
            if is_spread and (sealed_id := self._in_outbox.get((machine, key[0]))):
                self._check_spread(sealed_id, machine)

    def _check_record(self, machine: Machine, stored_key: bytes, value: bytes) -> None:
        node = machine.profile.id
        if block := ROWS.get(machine.disk, ROWS.keys_among([stored_key])[0]):
            if block.packets and block.packets[0] not in self.packets:
                block = block.with_certificates(certificates_for(machine.disk, [block]))
            self._check_block(node, block)
            for name in block.packets:
                self.holders[name][node] = max(block.share, self.holders[name].get(node, 0))
        elif is_intact(stored_key, value):
            evidence = f"{node} stored a row that is misshapen, or repeats a packet"
            raise BrokenPromiseError("exact or absent", self._world, evidence)

    def _note_sealed(self, name: PacketId, raw: bytes) -> None:
        if name not in self.packets:
            self._note_rivals(name, self._by_place.get(name.place, ()))
        self.packets[name] = raw
        self.sealed_at.setdefault(name, self._world.now)
        self._by_place.setdefault(name.place, set()).add(name)

    def _note_segment(self, name: PacketId, raw: bytes) -> None:
        if name not in self.packets:
            self.packets[name] = raw
            self.sealed_at[name] = self.first_sealed_at(name)
            self._note_rivals(name, self.segments[name.series])
            self.segments[name.series].append(name)

    def _note_rivals(self, name: PacketId, others: Iterable[PacketId]) -> None:
        self._rivals[name.series] += [
            (name, each)
            for each in others
            if each.level == name.level and each.numbers & name.numbers
        ]

    def _check_block(self, node: str, block: Block) -> None:
        try:
            block.check_shape()
            # A source that needs no other node seals, stores and releases in one transaction.
            if block.coefficients == [b"\1"] and block.packets[0] not in self.packets:
                packet = self._world.verify(block.payloads[0], self._world.mesh_key)
                self._note_sealed(packet.id, packet.raw)
            elif len(block.packets) == 1 and block.packets[0] not in self.packets:
                for packet in LinearSystem([block]).solve(self._world.mesh_key).packets:
                    self._note_sealed(packet.id, packet.raw)
            sources = [self.packets[name] for name in block.packets]
        except (DamagedError, KeyError):
            evidence = f"{node} stored a row that repeats a packet, or names one nobody sealed"
            raise BrokenPromiseError("exact or absent", self._world, evidence) from None
        if not self._is_true(block, sources):
            evidence = f"{node} stored a false row in generation {block.generation}"
            raise BrokenPromiseError("exact or absent", self._world, evidence)

    def _is_true(self, block: Block, sources: list[bytes]) -> bool:
        if slicing := block.slicing:
            packets = list(map(self.packet, block.packets))
            data = [each.abridged() for each in packets]
            rows = slices.combine(data, slicing.count, slicing.seeds, block.field)
            widths = [slices.slice_bytes(len(each), slicing.count) for each in data]
            # A slice leaves the generation out, so it decodes only under its own.
            is_in_place = all(each.generation == block.generation for each in packets)
            return is_in_place and slices.by_piece(rows, widths) == block.payloads
        expected = [bytearray(len(payload)) for payload in block.payloads]
        for sums, coefficients in zip(expected, block.coefficients, strict=True):
            block.field.fold([sums], coefficients, sources)
        return expected == block.payloads

    def _check_spread(self, name: PacketId, source: Machine) -> None:
        self.spread_at.setdefault(name, self._world.now)
        # Its record changes again during hinted handoff, when M may be another.
        if name in self.spread:
            return
        holders = self.spread[name] = list(self.holders[name])
        least = (find_scheme(p.scheme).least_holders(p) for p in self.sizes_known_to(source))
        if max(len(holders), self.combinations(name)) < min(least):
            evidence = f"{name.source} called a packet spread that {len(holders)} nodes had synced"
            raise BrokenPromiseError("spread means it outlives its source", self._world, evidence)
