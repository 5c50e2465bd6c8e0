"""A storage node's rows: packets are folded in, and no copy of them is kept."""

from collections.abc import Callable

from anyk.common.limits import MIB
from anyk.common.packets import Packet, PacketId
from anyk.common.records import ROWS
from anyk.common.rows import FIELDS, Block
from anyk.node.protocol.changes import Changes
from anyk.node.protocol.host import Host
from anyk.node.protocol.retention import Retention
from anyk.node.protocol.timers import Alarm

# Told whether the packet is now in the rows. It is durable before anything sent then leaves.
OnStored = Callable[[bool], None]

_WAITING_BYTES = 4 * MIB
_INDEXED_GENERATIONS = 64


class Shelf:
    def __init__(self, host: Host, on_generation: Callable[[int], None]) -> None:
        self.changes = Changes(host)
        self.retention = Retention(host)
        self._host = host
        self._on_generation = on_generation
        self._waiting: dict[int, dict[PacketId, tuple[Packet, list[OnStored]]]] = {}
        self._waiting_bytes = 0
        self._alarm = Alarm(host.timers, self._fold_waiting)
        # Spares a read of the rows for each offer. The rows themselves have the last word.
        self._index: dict[int, set[PacketId]] = {}
        host.on_damage.append(self._index.clear)
        self.retention.on_evicted.append(self._index.clear)

    def holds(self, generation: int, packet: PacketId) -> bool:
        if generation not in self._index:
            self._remember(generation, self._blocks(generation))
        return packet in self._index[generation]

    def fold(self, packet: Packet, on_stored: OnStored) -> None:
        """Adds a packet to the rows, unless it is in them already."""
        self._on_generation(packet.generation)
        waiting = self._waiting.setdefault(packet.generation, {})
        if packet.id not in waiting:
            waiting[packet.id] = (packet, [])
            self._waiting_bytes += len(packet.raw)
        waiting[packet.id][1].append(on_stored)
        is_urgent = self._waiting_bytes >= _WAITING_BYTES
        self._alarm.ring_within(0 if is_urgent else self._host.profile.tuning.fold_delay_s)

    def keep(self, packet: Packet, on_stored: OnStored) -> None:
        """Stores a packet uncoded, as a row of its own."""
        generation = packet.generation
        self._on_generation(generation)
        if not self.holds(generation, packet.id) and self._has_room(len(packet.raw), generation):
            slots = [key[-1] for key in ROWS.keys(self._host.store, within=(generation,))]
            self._put(max(slots, default=-1) + 1, Block.plain(packet))
            self._index.pop(generation, None)
        on_stored(self.holds(generation, packet.id))

    def _put(self, slot: int, block: Block) -> None:
        ROWS.put(self._host.store, (block.generation, slot), block)
        self.changes.note(block.generation)
        self.retention.note_write(block.generation)

    def _has_room(self, size_bytes: int, generation: int) -> bool:
        if not (has_room := self.retention.make_room(size_bytes, spared=generation)):
            self._host.warn("packets_refused", "the store is full; free space or raise store_bytes")
        return has_room

    def _fold_waiting(self) -> None:
        waiting, self._waiting, self._waiting_bytes = self._waiting, {}, 0
        for generation, arrivals in waiting.items():
            held = self._fold(generation, [packet for packet, _ in arrivals.values()])
            for name, (_, listeners) in arrivals.items():
                for on_stored in listeners:
                    on_stored(name in held)

    def _fold(self, generation: int, packets: list[Packet]) -> set[PacketId]:
        host = self._host
        blocks = self._blocks(generation)
        field, row_limit = FIELDS[host.parameters.field], host.parameters.rows_per_node
        for slot, group in self._assign_slots(self._unseen(packets, blocks), blocks).items():
            if not self._has_room(row_limit * max(len(packet.raw) for packet in group), generation):
                continue
            block = blocks.get(slot) or Block.empty(generation, field)
            blocks[slot] = block.folded(group, row_limit, host.rng)
            self._put(slot, blocks[slot])
            host.counters["packets_folded"] += len(group)
        return self._remember(generation, blocks)

    @staticmethod
    def _unseen(packets: list[Packet], blocks: dict[int, Block]) -> list[Packet]:
        held = {name for block in blocks.values() for name in block.packets}
        return [packet for packet in packets if packet.id not in held]

    @staticmethod
    def _assign_slots(packets: list[Packet], blocks: dict[int, Block]) -> dict[int, list[Packet]]:
        """A block has rows enough for one packet a source, so a source's second gets another.

        That happens when a source loses its disk, and cannot learn which generations it had used.
        """
        taken = {(name.source, slot) for slot, block in blocks.items() for name in block.packets}
        groups: dict[int, list[Packet]] = {}
        for packet in packets:
            slot = 0
            while (packet.id.source, slot) in taken:
                slot += 1
            taken.add((packet.id.source, slot))
            groups.setdefault(slot, []).append(packet)
        return groups

    def _blocks(self, generation: int) -> dict[int, Block]:
        found = ROWS.items(self._host.store, self._host.discard_damaged, within=(generation,))
        return {key[-1]: block for key, block in found}

    def _remember(self, generation: int, blocks: dict[int, Block]) -> set[PacketId]:
        self._index.pop(generation, None)
        if len(self._index) >= _INDEXED_GENERATIONS:
            del self._index[next(iter(self._index))]
        held = self._index[generation] = {
            name for block in blocks.values() for name in block.packets
        }
        return held
