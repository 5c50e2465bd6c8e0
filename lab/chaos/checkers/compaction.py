"""Watches rows leave the disks, and checks those that go for a segment."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import names_in
from anyk.common.storage.records import ROWS
from anyk.common.storage.store import ignore_damage
from anyk.lab.chaos.checkers.basic import BrokenPromiseError, Rows
from anyk.lab.chaos.checkers.contents import Contents
from anyk.lab.sim.disk import Disk
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import Observer, World

PROMISE = "compaction loses nothing"


def is_rewritten(disk: Disk, generation: int, written: list[bytes]) -> bool:
    """Whether none of the generation's rows is older than the commit that wrote these keys."""
    return set(ROWS.keys(disk, within=(generation,))) <= set(ROWS.keys_among(written))


class CompactionChecker(Observer):
    """A node drops a packet for a segment only if it holds that segment, M disks have synced it,
    and it has all of the packet's readings. The same goes for a segment and a larger one.

    Every drop counts as one for a segment, except those of damaged records, and of whole
    generations in a commit that evicts or expires. The retention checker judges the latter.

    Two copies of a card may make different segments under the same numbers. A disk that has only
    ever had one of two such rivals cannot tell which is settled. It may drop a packet while it
    holds either, if M disks have synced the one with the packet's readings.
    """

    def __init__(self, world: World, rows: Rows, tally: Counter[str]) -> None:
        self.drops = 0
        # For each machine: what its last commit dropped for segments.
        self.replaced: dict[Machine, set[PacketId]] = {}
        self._world = world
        self._rows = rows
        self._tally = tally
        self._seen: dict[Machine, set[PacketId]] = defaultdict(set)
        self._overwritten: dict[Machine, Disk] = {}
        self._let_go_by: dict[Machine, int] = {}
        self._damaged: dict[Machine, int] = {}

    def on_new_disk(self, machine: Machine) -> None:
        self._seen[machine] = Contents(machine).held

    def on_write(self, machine: Machine) -> None:
        before = self._overwritten[machine] = Disk()
        for key, value in machine.disk.unsynced.items():
            if value and ROWS.keys_among([key]):
                before.put(key, value)

    def on_sync(self, machine: Machine, written: list[bytes]) -> None:
        counters, disk = machine.counters, machine.disk
        let_go = counters["generations_evicted"] + counters["generations_expired"]
        has_let_go, self._let_go_by[machine] = let_go != self._let_go_by.get(machine, 0), let_go
        # A fault order can damage a record in the very commit in which the node finds that.
        damaged = counters["records_damaged"] - self._damaged.get(machine, 0)
        self._damaged[machine] = counters["records_damaged"]
        replaced = self.replaced[machine] = set()
        blocks = (ROWS.get(disk, key) for key in ROWS.keys_among(written))
        self._seen[machine] |= names_in(filter(None, blocks))
        for generation, names in self._taken_out(machine).items():
            left = names_in(b for _, b in ROWS.items(disk, ignore_damage, within=(generation,)))
            gone = sorted(names - left)
            if not gone:
                continue
            faults = self._faults(machine, gone)
            is_whole = is_rewritten(disk, generation, written)
            if faults and damaged:
                damaged -= 1
                self._tally["drops_beside_damage"] += 1
            elif faults and not (has_let_go and is_whole):
                raise BrokenPromiseError(PROMISE, self._world, faults[0])
            if not faults:
                replaced.update(gone)
        self.drops += len(replaced)

    def may_drop(self, machine: Machine, name: PacketId) -> bool:
        """Whether a segment has taken the packet's place on that disk."""
        return bool(self._rows.segments_with(name)) and not self._faults(machine, [name])

    def _taken_out(self, machine: Machine) -> dict[int, set[PacketId]]:
        """By generation: the packets that an intact record named, and no longer does."""
        taken: dict[int, set[PacketId]] = {}
        for key, block in ROWS.items(self._overwritten[machine], ignore_damage):
            spoilt: list[bytes] = []
            after = ROWS.get(machine.disk, key, spoilt.append)
            if not spoilt and (names := set(block.packets) - set(after.packets if after else ())):
                taken.setdefault(key[0], set()).update(names)
        return taken

    def _faults(self, machine: Machine, gone: Iterable[PacketId]) -> list[str]:
        rows, faults, held = self._rows, [], dict[PacketId, bool]()
        enough = min(each.any for each in rows.sizes_known_to(machine))
        for name in gone:
            segments = rows.segments_with(name)
            for each in segments:
                if each not in held:
                    held[each] = self._holds(machine, each)
            if not segments:
                fault = "no segment has its readings"
            elif not (own := [each for each in segments if held[each]]):
                fault = "it holds no segment with its readings"
            elif (count := max(rows.combinations(each) for each in own)) < enough:
                fault = f"only {count} disks had synced its segment"
            else:
                continue
            is_safe = any(rows.combinations(each) >= enough for each in segments)
            if is_safe and self._is_mistaken_for_rival(machine, name):
                self._tally["rivals_dropped"] += 1
                continue
            what = f"{name.place} of level {name.level}"
            faults.append(f"{machine.profile.id} dropped {what}, though {fault}")
        return faults

    def _holds(self, machine: Machine, segment: PacketId) -> bool:
        """A record that has rotted since the node synced it counts until it is deleted."""
        rotten, within = list[bytes](), (self._rows.packet(segment).generation,)
        if segment in names_in(b for _, b in ROWS.items(machine.disk, rotten.append, (), within)):
            return True
        list(ROWS.items(self._overwritten[machine], rotten.append, (), within))
        return bool(rotten) and segment in self._seen[machine]

    def _is_mistaken_for_rival(self, machine: Machine, name: PacketId) -> bool:
        rows, rivals = self._rows, self._rows.rivals(name)
        if not rivals or any(pair <= self._seen[machine] for pair in rivals):
            return False
        held = Ranges()
        for each in (each for each in rows.segments[name.series] if each.level > name.level):
            held |= each.numbers if self._holds(machine, each) else Ranges()
        return not name.numbers - held
