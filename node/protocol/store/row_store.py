"""A storage node's coded rows, by generation and slot. Schemes change them only through this."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager

from msgspec.structs import replace

from anyk.common.data import slices
from anyk.common.data.packets import Decoded, Packet, PacketId
from anyk.common.data.rows import FIELDS, Block, Slicing, names_in
from anyk.common.encoding import encode
from anyk.common.errors import AnykError
from anyk.common.limits import MIB
from anyk.common.storage.records import (
    COPY_SLOTS,
    HEALED,
    ORIGINALS,
    OWN_SLOTS,
    ROWS,
    SLICE_SLOTS,
    Healed,
)
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.certificates import Certificates
from anyk.node.protocol.store.changes import Changes
from anyk.node.protocol.store.retention import STORE_FULL, Retention

# Called with whether the packet is in the rows. Messages that it sends leave after the commit.
OnStored = Callable[[bool], None]

_WAITING_BYTES = 4 * MIB
_INDEXED_GENERATIONS = 64
# Small slices share a record up to this size. Each addition writes all of it again.
SHARED_BYTES = 768
# The most slices in one record, which must fit a frame.
_RECORD_BYTES = 1 * MIB


class RowStore:
    """Stores rows, and folds packets into them: adds each with random coefficients.

    Folds are batched for up to `fold_delay_s`. Invariant: folding is idempotent, since a packet
    that the rows already name is skipped.
    """

    def __init__(self, host: Host, on_generation: Callable[[int], None]) -> None:
        self.on_stored: Listeners[[Block]] = Listeners()
        # With the packets that no row of some slice count names any more, and that count. Finding
        # them takes a read, so it is optional.
        self.on_dropped: Listeners[[set[PacketId], int]] = Listeners()
        # With packets that are new to their generation's rows, whether or not there is room.
        self.on_offered: Listeners[[list[PacketId]]] = Listeners()
        self.reports_drops = False
        # Whether the mesh's scheme slices packets, as all do segments.
        self.always_slices = False
        # Whether slices may replace the scheme's rows. If not, only mesh-wide files heal.
        self.takes_slices = True
        # Where healing has lowered the number of nodes that are to suffice: to how many.
        self.healed_any = (host.read(HEALED) or Healed()).any_now or None
        self.seed = slices.seed_of(host.profile.mesh_key, host.profile.id)
        self.certificates = Certificates(host)
        self.changes = Changes(host)
        self.retention = Retention(host)
        self._host = host
        self.observe = on_generation
        self._waiting: dict[int, dict[PacketId, tuple[Packet, list[OnStored]]]] = {}
        self._waiting_bytes = 0
        self._timer = CoalescingTimer(host.timers, self._fold_waiting)
        # A cache of packet ids that saves reading the rows for each offer. Folds read the rows.
        self._index: dict[int, set[PacketId]] = {}
        host.on_damage.append(lambda _: self._index.clear())
        self.retention.on_evicted.append(lambda *_: self._index.clear())

    @property
    def any_now(self) -> int:
        usual = self._host.parameters.any
        return min(self.healed_any or usual, usual)

    @property
    def is_healed(self) -> bool:
        return self.takes_slices and self.any_now < self._host.parameters.any

    def slices_level(self, level: int) -> bool:
        """Whether it stores packets of that level in slices. Only slices can be kept thicker."""
        return bool(self.always_slices or level or self.is_healed)

    def seeds_for(self, slice_count: int, any_now: int | None = None) -> range:
        """Those of the combinations that it is to keep of a packet or a file that is cut so."""
        return range(self.seed, self.seed + slices.share_for(slice_count, any_now or self.any_now))

    def holds(self, generation: int, packet: PacketId) -> bool:
        return packet in self._held(generation)

    def lacking(self, generation: int, packets: list[PacketId]) -> set[PacketId]:
        return set(packets) - self._held(generation)

    def rows_for(self, generation: int, new_packets: int) -> int:
        return self._row_limit(len(self._held(generation)) + new_packets)

    def add(self, block: Block) -> bool:
        """Adds combinations made by another node to the rows. Returns whether there was room."""
        held = self.row(block.generation, 0)
        return self.put(0, held.plus(block) if held else block)

    def fold(self, packet: Packet, on_stored: OnStored) -> None:
        """Adds a packet to the rows, unless it is in them already."""
        self.observe(packet.generation)
        waiting = self._waiting.setdefault(packet.generation, {})
        if packet.id not in waiting:
            waiting[packet.id] = (packet, [])
            self._waiting_bytes += len(packet.raw)
        waiting[packet.id][1].append(on_stored)
        is_urgent = self._waiting_bytes >= _WAITING_BYTES
        self._timer.fire_within(0 if is_urgent else self._host.profile.tuning.fold_delay_s)

    def fold_now(
        self, generation: int, packets: list[Packet], slice_counts: Mapping[PacketId, int] = {}
    ) -> bool:
        """Stores the packets without batching. Returns whether there was room for all.

        One that other nodes hold in slices must be cut as theirs was: `slice_counts` says how.
        """
        self.observe(generation)
        return self._store_in(
            generation, [(p, self._count_for(p.id, slice_counts)) for p in packets]
        )

    def drop_suspect(self, generation: int, covered: Set[PacketId], decoded: Decoded) -> None:
        """Drops the blocks that name only `covered` packets. `fold_now` must follow in this commit.

        A code that it would not choose again is stored anew, since other nodes may have no other.
        """
        blocks = {at: b for at, b in self.blocks(generation).items() if covered >= set(b.packets)}
        for slot in blocks:
            self.drop(generation, slot)
        packets = {each.id: each for each in decoded.packets}
        older = [
            (packets[name], count)
            for name, count in sorted(_codes_in(blocks.values()))
            if name in packets and count != self._count_for(name, decoded.slice_counts)
        ]
        with self.retention.rewriting():
            self._store_in(generation, older)

    def _count_for(self, name: PacketId, slice_counts: Mapping[PacketId, int]) -> int:
        """The number of slices that it stores the packet in. 0 is the scheme's rows."""
        is_sliced = self.slices_level(name.level)
        return slice_counts.get(name, self._host.parameters.any) if is_sliced else 0

    def _store_in(self, generation: int, codes: list[tuple[Packet, int]]) -> bool:
        by_count = dict[int, list[Packet]]()
        for packet, count in codes:
            by_count.setdefault(count, []).append(packet)
        whole = by_count.pop(0, [])
        has_room = [self._slice(generation, count, each) for count, each in by_count.items()]
        folded = self._fold(generation, whole) if whole else set()
        return all(has_room) and folded >= {packet.id for packet in whole}

    def add_slices(self, block: Block) -> bool:
        """Stores the combinations that it lacks, in place of fewer. False if there is no room."""
        generation, slicing = block.generation, block.slicing
        assert slicing
        self.observe(generation)
        if not all(map(self.certificates.keep, slicing.certificates)):
            self.retention.note_refusal(len(encode(slicing.certificates)))
            self._host.warn("packets_refused", STORE_FULL)
            return False
        news: Block | None = block.with_certificates(()) if slicing.certificates else block
        assert news
        slicing = news.slicing
        alike: dict[int, Block] = {}
        if not self._held(generation).isdisjoint(block.packets):
            alike = {at: b for at, b in self.blocks(generation).items() if _is_alike(b, block)}
            enough = names_in(b for b in alike.values() if b.share >= block.share)
            news = news.only(lambda name: name not in enough)
        if news is None:
            return True
        if not (expired := self.retention.just_expired(generation)).isdisjoint(news.packets):
            # The others in the batch are stored all the same.
            if news := news.only(lambda name: name not in expired):
                self.add_slices(news)
            return False
        held = self._held(generation)
        self.on_offered.notify([name for name in news.packets if name not in held])
        if not self._has_room(size_bytes := news.size_bytes, generation):
            return False
        replaced = set(news.packets)
        for slot, thinner in alike.items():
            self._shrink(slot, thinner, thinner.only(lambda name: name not in replaced))
        self._append_slices(news, size_bytes, max(alike, default=SLICE_SLOTS.start))
        self._host.counters["packets_folded"] += len(news.packets)
        return True

    def _append_slices(self, news: Block, size_bytes: int, lowest: int) -> None:
        """Slices never move to a lower slot, or a reader between two pages would miss them."""
        generation, slicing = news.generation, news.slicing
        key = ROWS.last_key(self._host.store, (generation, SLICE_SLOTS.stop))
        slot, record, last = lowest, news, None
        if key and key >= (generation, lowest):
            slot = key[-1] + 1
            last = self.row(*key) if size_bytes < SHARED_BYTES else None
        if last and last.slicing == slicing and last.size_bytes + size_bytes <= SHARED_BYTES:
            packets, payloads = last.packets + news.packets, last.payloads + news.payloads
            slot, record = slot - 1, replace(last, packets=packets, payloads=payloads)
        self._put(slot, record, news)
        self._held(generation).update(news.packets)

    def _slice(self, generation: int, count: int, packets: list[Packet]) -> bool:
        field, seeds, has_room = FIELDS[self._host.parameters.field], self.seeds_for(count), True
        longest = max(len(each.raw) for each in packets) * len(seeds) / count
        step = max(1, int(_RECORD_BYTES // (longest + 2 * len(seeds))))
        for some in (packets[at : at + step] for at in range(0, len(packets), step)):
            data = [each.abridged() for each in some]
            widths = [slices.slice_bytes(len(each), count) for each in data]
            payloads = slices.by_piece(slices.combine(data, count, seeds, field), widths)
            certificates = tuple(dict.fromkeys(each.body.certificate for each in some))
            slicing = Slicing(count, self.seed, certificates, len(seeds))
            parts = dict(zip((each.id for each in some), payloads, strict=True))
            has_room &= self.add_slices(Block.sliced(generation, field, slicing, parts))
        return has_room

    def prune(self, generations: Iterable[int], rest_of: Callable[[Block], Block | None]) -> None:
        """Cuts each block down to the rest of it. It needs no room, and changes no age."""
        gone: set[tuple[PacketId, int]] = set()
        for generation in generations:
            before = self.blocks(generation)
            after = {slot: rest_of(block) for slot, block in before.items()}
            # Other nodes may have put a source's two packets in the other slots, so a row that
            # stays can need any of these to decode.
            folded = {slot: block for slot, block in before.items() if not block.slicing}
            after |= folded if any(after[slot] for slot in folded) else {}
            if changed := [slot for slot in before if after[slot] is not before[slot]]:
                for slot in changed:
                    self._shrink(slot, before[slot], after[slot])
                gone |= _codes_in(before.values()) - _codes_in(filter(None, after.values()))
                self._index.pop(generation, None)
                self.changes.note(generation)
                self.retention.forget_if_empty(generation)
        self._report_dropped(gone)

    def trim(self, generation: int, is_spare: Callable[[PacketId, int], bool]) -> None:
        """Cuts the slices of these packets, at these slice counts, down to its share."""
        for slot, block in self.blocks(generation).items():
            count = block.slice_count
            if not count or block.share <= (share := len(self.seeds_for(count))):
                continue
            spare = {name for name in block.packets if is_spare(name, count)}
            if thick := block.only(spare.__contains__):
                self._shrink(
                    slot, block, block.only(set(block.packets).difference(spare).__contains__)
                )
                with self.retention.rewriting():
                    self._append_slices(thin := thick.trimmed(share), thin.size_bytes, slot)

    def _shrink(self, slot: int, block: Block, rest: Block | None) -> None:
        if rest is None:
            ROWS.delete(self._host.store, (block.generation, slot))
        elif rest is not block:
            ROWS.put(self._host.store, (block.generation, slot), rest)

    def _report_dropped(self, gone: set[tuple[PacketId, int]]) -> None:
        for count in sorted({count for _, count in gone}):
            self.on_dropped.notify({name for name, its in gone if its == count}, count)

    def keep(self, packet: Packet, on_stored: OnStored) -> None:
        """Stores a packet uncoded, as a row of its own."""
        generation = packet.generation
        on_stored(self.holds(generation, packet.id) or self.append(Block.plain(packet)))

    def keep_own(self, packet: Packet) -> bool:
        """Stores an original at its source, whatever the node's other rows hold."""
        return packet in self.own(packet.generation) or self.append(Block.plain(packet), OWN_SLOTS)

    def own(self, generation: int) -> list[Packet]:
        """This source's original packets of the generation, oldest first."""
        rows = (self.row(generation, slot) for slot in self.slots(generation) if slot in OWN_SLOTS)
        return [row.as_packet() for row in rows if row]

    def originals(self, generation: int) -> list[Block]:
        """The copies that this source keeps for compaction."""
        found = ORIGINALS.items(self._host.store, self._host.discard_damaged, within=(generation,))
        return [Block.plain(Packet(each.id, generation, each.raw)) for _, each in found]

    def slots(self, generation: int) -> list[int]:
        return [key[-1] for key in ROWS.keys(self._host.store, within=(generation,))]

    def row(self, generation: int, slot: int) -> Block | None:
        return self._host.read(ROWS, (generation, slot))

    def put(self, slot: int, block: Block) -> bool:
        """Writes a slot, and returns whether there was room. If not, the slot is unchanged."""
        generation = block.generation
        self.observe(generation)
        if (expired := self.retention.just_expired(generation)) and expired & set(block.packets):
            return False
        if self.reports_drops:
            self.on_offered.notify(sorted(self.lacking(generation, block.packets)))
        if has_room := self._has_room(sum(map(len, block.payloads)), generation):
            with self._replacing(generation):
                self._put(slot, block)
        return has_room

    def drop(self, generation: int, slot: int) -> None:
        with self._replacing(generation):
            ROWS.delete(self._host.store, (generation, slot))
        self.changes.note(generation)

    def append(self, block: Block, among: range = COPY_SLOTS) -> bool:
        """Stores rows as they are, in a slot of their own. Returns whether there was room."""
        used = [slot for slot in self.slots(block.generation) if slot in among]
        return self.put(used[-1] + 1 if used else among.start, block)

    def xor_in(self, slot: int, packet: Packet) -> bool:
        """XORs a packet into a codeword, unless that has some version of it already.

        Returns whether the codeword now includes this version.
        """
        row, plain = self.row(packet.generation, slot), Block.plain(packet)
        if row and any(name.place == packet.id.place for name in row.packets):
            return packet.id in row.packets
        return self.put(slot, row.xor(plain) if row else plain)

    @contextmanager
    def all_or_nothing(self, generation: int) -> Iterator[None]:
        """If replacing rows ends in an AnykError, as for lack of room, the old ones are back."""
        before = self.blocks(generation)
        try:
            yield
        except AnykError:
            if (after := self.blocks(generation)) != before:
                with self.retention.rewriting():
                    for slot in after:
                        self.drop(generation, slot)
                    for slot, block in before.items():
                        self._put(slot, block)
                self._index.pop(generation, None)
            raise

    @contextmanager
    def _replacing(self, generation: int) -> Iterator[None]:
        before = _codes_in(self.blocks(generation).values()) if self.reports_drops else None
        yield
        self._index.pop(generation, None)
        if before:
            self._report_dropped(before - _codes_in(self.blocks(generation).values()))

    def _put(self, slot: int, block: Block, news: Block | None = None) -> None:
        """`news` is the part of the block that the slot did not have, where that is known."""
        ROWS.put(self._host.store, (block.generation, slot), block)
        self.changes.note(block.generation)
        self.retention.note_write(block.generation)
        self.on_stored.notify(news or block)

    def _has_room(self, size_bytes: int, generation: int) -> bool:
        if not (has_room := self.retention.make_room(size_bytes, spared=generation)):
            self._host.warn("packets_refused", STORE_FULL)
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
        blocks = self.blocks(generation)
        parameters = host.parameters
        expired = self.retention.just_expired(generation)
        packets = [each for each in packets if each.id not in expired]
        for slot, group in self._assign_slots(self._unseen(packets, blocks), blocks).items():
            block = blocks.get(slot) or Block.empty(generation, FIELDS[parameters.field])
            named = names_in(blocks.values())
            self.on_offered.notify([packet.id for packet in group if packet.id not in named])
            row_limit = self._row_limit(len(block.packets) + len(group))
            if not self._has_room(row_limit * max(len(packet.raw) for packet in group), generation):
                continue
            blocks[slot] = block.folded(group, row_limit, host.rng)
            self._put(slot, blocks[slot])
            host.counters["packets_folded"] += len(group)
        self._remember(generation, blocks)
        return names_in(block for block in blocks.values() if not block.slicing)

    def _row_limit(self, packet_count: int) -> int:
        """The number of rows for a block of this many packets.

        More packets than k show that the estimate of k is low. Rows added then lack the earlier
        packets, but any s packets are still in ⌈s/M⌉ rows, which is all that M nodes need.
        """
        parameters = self._host.parameters
        rows = math.ceil(max(parameters.source_count, packet_count) / parameters.any)
        return min(rows, max(1, parameters.most_rows))

    def _held(self, generation: int) -> set[PacketId]:
        if generation not in self._index:
            self._remember(generation, self.blocks(generation))
        return self._index[generation]

    @staticmethod
    def _unseen(packets: list[Packet], blocks: dict[int, Block]) -> list[Packet]:
        held = names_in(block for block in blocks.values() if not block.slicing)
        return [packet for packet in packets if packet.id not in held]

    @staticmethod
    def _assign_slots(packets: list[Packet], blocks: dict[int, Block]) -> dict[int, list[Packet]]:
        """Groups packets by slot, so that no block has two packets of one source.

        A block has only enough rows for one packet per source. A second one arises when a source
        loses its disk, and cannot learn which generations it had used.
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

    def blocks(self, generation: int) -> dict[int, Block]:
        rows = ((slot, self.row(generation, slot)) for slot in self.slots(generation))
        return {slot: block for slot, block in rows if block}

    def _remember(self, generation: int, blocks: dict[int, Block]) -> set[PacketId]:
        self._index.pop(generation, None)
        held = self._index[generation] = names_in(blocks.values())
        forget_oldest(self._index, _INDEXED_GENERATIONS)
        return held


def _is_alike(block: Block, other: Block) -> bool:
    """Whether both are slices, and the combinations of one begin with those of the other."""
    mine, theirs = block.slicing, other.slicing
    return bool(mine and theirs and (mine.count, mine.seed) == (theirs.count, theirs.seed))


def _codes_in(blocks: Iterable[Block]) -> set[tuple[PacketId, int]]:
    return {(name, block.slice_count) for block in blocks for name in block.packets}
