"""What is really on a simulated disk, and which packets a set of disks determines.

Nothing here reads a node's own account of its holdings. The copies that a source keeps for
compaction are left out unless they are asked for, since they would hide a lack of rows.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from random import Random

from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import Block, names_in
from anyk.common.storage.holdings import Series
from anyk.common.storage.pages import read_rows
from anyk.common.storage.records import CERTIFICATES, ORIGINALS, OUTBOX, PROGRESS, ROWS
from anyk.common.storage.store import ignore_damage
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import World

# Large enough that coefficients drawn below it are never dependent by chance.
_PRIME = 2**61 - 1


class Contents:
    """One machine's synced disk at one instant. It is read only when it is asked about."""

    def __init__(self, machine: Machine) -> None:
        self.node = machine.profile.id
        self.tuning = machine.profile.tuning
        self.disk = machine.disk.backup()

    @cached_property
    def rows(self) -> dict[int, list[Block]]:
        """The intact ones, by generation."""
        rows: dict[int, list[Block]] = {}
        for _, block in read_rows(self.disk):
            rows.setdefault(block.generation, []).append(block)
        return rows

    @cached_property
    def rotten(self) -> set[int]:
        """Generations with damage that the node has not noticed, or it would have deleted it."""
        disk = self.disk
        rotten = {key[0] for key in ROWS.keys(disk) if ROWS.get(disk, key) is None}
        if all(CERTIFICATES.get(disk, key) for key in CERTIFICATES.keys(disk)):
            return rotten
        return rotten | {at for at, each in self.rows.items() if any(map(_is_unproven, each))}

    @cached_property
    def originals(self) -> dict[int, list[Block]]:
        found: dict[int, list[Block]] = {}
        for (at, _), each in ORIGINALS.items(self.disk, ignore_damage):
            found.setdefault(at, []).append(Block.plain(Packet(each.id, at, each.raw)))
        return found

    @cached_property
    def outbox(self) -> dict[int, Block]:
        found = OUTBOX.items(self.disk, ignore_damage)
        return {at: Block.plain(Packet(each.id, at, each.raw)) for (at,), each in found}

    @cached_property
    def held(self) -> set[PacketId]:
        """The packets that its rows name."""
        return names_in(block for blocks in self.rows.values() for block in blocks)

    @cached_property
    def named(self) -> set[PacketId]:
        originals = (block for blocks in self.originals.values() for block in blocks)
        return self.held | names_in([*self.outbox.values(), *originals])

    @cached_property
    def sealed(self) -> dict[Series, int]:
        """How many packets of each series this disk proves to have been sealed."""
        progress = PROGRESS.get(self.disk)
        counts = {(self.node, progress.incarnation): progress.packets_sealed} if progress else {}
        for name in self.named:
            counts[series_of(name)] = max(counts.get(series_of(name), 0), name.sequence + 1)
        return counts

    def blocks(self, generation: int, *, with_originals: bool = False) -> list[Block]:
        own = [self.outbox[generation]] if generation in self.outbox else []
        own += self.originals.get(generation, []) if with_originals else []
        return self.rows.get(generation, []) + own

    def has_trace_of(self, name: PacketId, *, has_namesake: bool) -> bool:
        """A later number proves an earlier one, but not that two packets bear it."""
        if has_namesake:
            return name in self.named
        return name.sequence < self.sealed.get(series_of(name), 0)


def _is_unproven(block: Block) -> bool:
    """Whether its disk lacks a certificate that it takes to verify it."""
    certified = {each.node for each in block.slicing.certificates} if block.slicing else None
    return certified is not None and any(name.source not in certified for name in block.packets)


def series_of(name: PacketId) -> Series:
    return name.source, name.incarnation


def contents_of(world: World) -> list[Contents]:
    """Of every member's disk, whether or not it is switched on."""
    return [Contents(machine) for machine in world.machines.values()]


def blocks_on(
    disks: Iterable[Contents], generation: int, *, with_originals: bool = False
) -> list[Block]:
    return [b for disk in disks for b in disk.blocks(generation, with_originals=with_originals)]


def decoded_from(world: World, blocks: Iterable[Block]) -> set[PacketId]:
    """The packets that these rows of one generation yield."""
    system = LinearSystem()
    for block in blocks:
        system.add(block)
    return {packet.id for packet in system.solve(world.mesh_key, world.verify).packets}


def all_decoded_from(
    world: World, disks: Sequence[Contents], *, with_originals: bool = False
) -> set[PacketId]:
    """Packets and segments."""
    generations = {at for disk in disks for at in (*disk.rows, *disk.outbox, *disk.originals)}
    blocks = (blocks_on(disks, at, with_originals=with_originals) for at in generations)
    return {name for each in blocks for name in decoded_from(world, each)}


def determined_but_for_chance(blocks: Iterable[Block], rng: Random) -> set[PacketId]:
    """What rows of this shape yield once every coefficient that is not zero is drawn afresh.

    Copies of one row stay copies. So what is missing here is missing for lack of rows.
    """
    equations: dict[tuple[tuple[PacketId, bytes], ...], None] = {}
    seeds: dict[tuple[PacketId, int], set[int]] = {}
    for block in blocks:
        if block.slicing:
            for name in block.packets:
                seeds.setdefault((name, block.slicing.count), set()).update(block.slicing.seeds)
        width = block.symbol_bytes
        for row in block.coefficients:
            terms = ((n, row[at * width : (at + 1) * width]) for at, n in enumerate(block.packets))
            equations[tuple(sorted(term for term in terms if any(term[1])))] = None
    reduced: dict[PacketId, dict[PacketId, int]] = {}
    for equation in equations:
        fresh = {name: rng.randrange(1, _PRIME) for name, _ in equation}
        for pivot, other in reduced.items():
            fresh = _without(pivot, fresh, other)
        if fresh:
            pivot = min(fresh)
            reduced = {name: _without(pivot, other, fresh) for name, other in reduced.items()}
            reduced[pivot] = fresh
    sliced = {name for (name, count), each in seeds.items() if len(each) >= count}
    return sliced | {name for name, left in reduced.items() if len(left) == 1}


def _without(
    pivot: PacketId, row: dict[PacketId, int], other: dict[PacketId, int]
) -> dict[PacketId, int]:
    if pivot not in row:
        return row
    mine, theirs = other[pivot], row[pivot]
    terms = ((n, (mine * row.get(n, 0) - theirs * other.get(n, 0)) % _PRIME) for n in row | other)
    return {name: value for name, value in terms if value}
