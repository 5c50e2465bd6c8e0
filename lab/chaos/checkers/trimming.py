"""Watches nodes cut their slices down, and checks that the others had their share by then."""

from collections import Counter
from functools import cache

from anyk.common.data.packets import PacketId
from anyk.common.storage.records import ROWS
from anyk.common.storage.store import ReadableStore, ignore_damage
from anyk.lab.chaos.checkers.basic import BrokenPromiseError, Rows
from anyk.lab.chaos.checkers.compaction import CompactionChecker, is_rewritten
from anyk.lab.chaos.checkers.contents import Contents
from anyk.lab.sim.disk import Disk
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import Observer, World

PROMISE = "trimming keeps the margin"


class TrimmingChecker(Observer):
    """A node keeps fewer combinations of a packet only if each of its linked neighbours that stores
    has had it, and the packet would decode were all who have had it to keep that few.

    It gives up one of a packet's two codes only if no other disk has that code alone, unless that
    disk was damaged, replaced or cloned, or a segment has taken the packet's place on either.

    A neighbour that has linked within `_NEW_S` may have come after the roll call, and is exempt.
    """

    _NEW_S = 30.0

    def __init__(
        self, world: World, rows: Rows, compaction: CompactionChecker, tally: Counter[str]
    ) -> None:
        self._world = world
        self._rows = rows
        self._compaction = compaction
        self._tally = tally
        self._before: dict[Machine, dict[tuple[PacketId, int], int]] = {}
        self._evictions: Counter[Machine] = Counter()
        self._linked_at: dict[Machine, dict[str, float]] = {}

    def on_write(self, machine: Machine) -> None:
        overwritten, known = Disk(), self._linked_at.get(machine, {})
        for key, value in machine.disk.unsynced.items():
            if value and ROWS.keys_among([key]):
                overwritten.put(key, value)
        self._before[machine] = _shares(overwritten)
        linked = machine.node.host.links.up if machine.node else {}
        self._linked_at[machine] = {name: known.get(name, self._world.now) for name in linked}

    def on_sync(self, machine: Machine, written: list[bytes]) -> None:
        world, shares_in = self._world, cache(_shares)
        evictions = machine.counters["generations_evicted"]
        has_evicted, self._evictions[machine] = evictions != self._evictions[machine], evictions
        for (name, count), before in self._before.pop(machine, {}).items():
            if not (before and name in self._rows.holders):
                continue
            within = (self._rows.packet(name).generation,)
            kept = _codes(shares_in(machine.disk, within), name)
            if kept and count not in kept:
                # A generation may be evicted, and stored anew in another code, within one commit.
                is_new = has_evicted and is_rewritten(machine.disk, within[0], written)
                is_rotten = within[0] in Contents(machine).rotten
                if not (is_new or is_rotten or self._compaction.may_drop(machine, name)):
                    self._check_nobody_is_stranded(machine, name, count, within)
            after = kept.get(count, 0)
            if not 0 < after < before:
                continue
            self._tally["packets_trimmed"] += 1
            holders = self._rows.holders[name]
            lacking = [
                node
                for node, since in self._linked_at[machine].items()
                if node not in holders and since < world.now - self._NEW_S
            ]
            if lacking or len(holders) * after < count:
                evidence = (
                    f"{machine.profile.id} trimmed {name.place}, which only {list(holders)} had"
                )
                raise BrokenPromiseError(PROMISE, world, evidence)

    def _check_nobody_is_stranded(
        self, machine: Machine, name: PacketId, count: int, within: tuple[int]
    ) -> None:
        self._tally["codes_dropped"] += 1
        for node, other in self._world.machines.items():
            if other.has_lost_data or node in self._world.clones:
                continue
            has_no_other = set(_codes(_shares(other.disk, within), name)) == {count}
            if has_no_other and not self._compaction.may_drop(other, name):
                evidence = (
                    f"{machine.profile.id} dropped the only code of {name.place} that {node} has"
                )
                raise BrokenPromiseError(PROMISE, self._world, evidence)


def _codes(shares: dict[tuple[PacketId, int], int], name: PacketId) -> dict[int, int]:
    """The shares of one packet, by slice count."""
    return {count: share for (each, count), share in shares.items() if each == name}


def _shares(disk: ReadableStore, within: tuple[int, ...] = ()) -> dict[tuple[PacketId, int], int]:
    blocks = (block for _, block in ROWS.items(disk, ignore_damage, within=within))
    return {(name, block.slice_count): block.share for block in blocks for name in block.packets}
