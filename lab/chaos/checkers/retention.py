"""Watches rows leave the disks: checks eviction and expiry, and knows what was let go."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set

from anyk.common.data.packets import PacketId
from anyk.common.data.rows import names_in
from anyk.common.storage.holdings import Series
from anyk.common.storage.records import DELIVERIES, ROWS, WRITTEN
from anyk.common.storage.store import ignore_damage
from anyk.lab.chaos.checkers.basic import BrokenPromiseError, Rows
from anyk.lab.chaos.checkers.contents import Contents, series_of
from anyk.lab.sim.machine import Machine
from anyk.lab.sim.world import Observer, World
from anyk.node.protocol.schemes.growth import Growth

# A node dates a packet from its arrival, which can be this much later than the end of an outage.
_CATCHING_UP_S = 15.0
# Of a link, or of a node that is paused.
_LONGEST_OUTAGE_S = 45.0
# Clocks run up to 2% fast.
_SLOWEST_SHARE = 0.97


class RetentionChecker(Observer):
    """Nothing expires early or comes back, and nothing is evicted while much older rows stay.

    A packet that is pending is delivered however old it is. So one may come back if it is pending
    on a restored or cloned disk, whose node cannot know that it was spread. So may one whose rows
    turn out damaged as they expire, since those name nothing.
    """

    def __init__(self, world: World, rows: Rows, replaced: Mapping[Machine, Set[PacketId]]) -> None:
        """`replaced` has what each machine's last commit dropped for segments."""
        self._replaced = replaced
        self.evictions = self.expiries = 0
        self._world = world
        self._rows = rows
        self._swaps_rows = issubclass(world.scheme, Growth)
        # The spans in which any link was slow or cut, which can hold a copy back for as long.
        self._impaired: list[list[float]] = []
        self._was_impaired = False
        self._let_go_by: dict[Machine, int] = {}
        self._damaged: dict[Machine, int] = {}
        self._held: dict[Machine, dict[int, set[PacketId]]] = defaultdict(dict)
        # The generations whose age a machine has from its helpers, and not from a write.
        self._guessed: dict[Machine, set[int]] = defaultdict(set)
        self._expired_on: dict[Machine, set[PacketId]] = defaultdict(set)
        self.pending_on_copies: set[PacketId | None] = set()
        # In each series, the highest number that any node has dropped for either reason.
        self._evicted: dict[Series, int] = {}
        self._expired: dict[Series, int] = {}

    def is_let_go(self, name: PacketId, disks: Sequence[Contents]) -> bool:
        """Whether some node has expired it, or eviction has left it on too few of these disks.

        Dropping a packet gives up its source's earlier ones too. Eviction is no excuse if the
        holders would be too few even with all the nodes that evict.
        """
        if name.sequence <= self._expired.get(series_of(name), -1):
            return True
        if name.sequence > self._evicted.get(series_of(name), -1):
            return False
        parameters = self._world.blueprint.parameters
        if not self._world.scheme.reaches_every_node(parameters):
            return True
        forms = self._rows.forms(name)
        holders = max(sum(each in disk.held for disk in disks) for each in forms)
        willing = max(sum(self._combinations(each, disk) for disk in disks) for each in forms)
        # It may have been stored for another M.
        blocks = (
            b for d in disks for f in forms for b in d.blocks(self._rows.packet(f).generation)
        )
        its = [block for block in blocks if not set(forms).isdisjoint(block.packets)]
        needed = max([parameters.any, *(block.nodes_needed for block in its)])
        counts = (block.slice_count for block in its if block.slicing)
        return holders < needed and willing >= min(parameters.any, len(disks), *counts)

    def _combinations(self, name: PacketId, disk: Contents) -> int:
        """How many that disk would have, had it evicted nothing."""
        is_willing = name in disk.held or disk.tuning.when_full == "evict"
        return is_willing * self._rows.holders[name].get(disk.node, 1)

    def on_new_disk(self, machine: Machine) -> None:
        rows = Contents(machine).rows
        self._held[machine] = {at: names_in(blocks) for at, blocks in rows.items()}
        self._expired_on[machine] = set()
        deliveries = DELIVERIES.items(machine.disk, ignore_damage)
        self.pending_on_copies.update(each.packet for _, each in deliveries if not each.spread)

    def on_sync(self, machine: Machine, written: list[bytes]) -> None:
        self._look_at_links()
        tuning, disk, held = machine.profile.tuning, machine.disk, self._held[machine]
        if not (tuning.keep_for_s or tuning.when_full == "evict"):
            return
        # Damaged rows go too, but the record of their age stays.
        undated = {key[0] for key in WRITTEN.keys_among(written) if not WRITTEN.get(disk, key)}
        touched, dropped = dict.fromkeys(key[0] for key in ROWS.keys_among(written)), []
        let_go = machine.counters["generations_evicted"] + machine.counters["generations_expired"]
        has_let_go, self._let_go_by[machine] = let_go != self._let_go_by.get(machine, 0), let_go
        damaged = machine.counters["records_damaged"]
        has_found_damage, self._damaged[machine] = damaged != self._damaged.get(machine, 0), damaged
        # Unless that record was damaged as well.
        undated = undated if has_let_go or not has_found_damage else set()
        undated |= {at for at in touched if has_let_go and not WRITTEN.get(disk, (at,))}
        for generation in touched:
            before = held.pop(generation, set())
            rotten: list[bytes] = []
            blocks = ROWS.items(disk, rotten.append, within=(generation,))
            if names := names_in(block for _, block in blocks):
                held[generation] = names
                self._check_arrival(machine, names - before)
            if compacted := before & self._replaced.get(machine, set()):
                before -= compacted
                if has_let_go and not names:
                    self._note_perhaps_let_go(machine, compacted)
            is_plain = not (self._swaps_rows or has_found_damage or rotten)
            # A source's own copy may date a generation again, in the commit that evicts it.
            if generation in undated or (is_plain and (names or has_let_go)):
                dropped += [before - names] if before - names else []
            elif names and has_let_go:
                # Whether these were swapped away, damaged or let go cannot be told.
                _raise_marks(self._expired if tuning.keep_for_s else self._evicted, before - names)
        for names in dropped:
            if tuning.keep_for_s:
                self._check_expiry(machine, names, tuning.keep_for_s, is_named=not has_found_damage)
            else:
                self._check_eviction(machine, names, [at for at in held if at not in touched])
        for key in WRITTEN.keys_among(written):
            is_guessed = (record := WRITTEN.get(disk, key)) and record.is_guessed
            (self._guessed[machine].add if is_guessed else self._guessed[machine].discard)(key[0])

    def _look_at_links(self) -> None:
        now, is_impaired = self._world.now, bool(self._world.odd_links)
        if self._was_impaired:
            self._impaired[-1][1] = now
        elif is_impaired:
            self._impaired.append([now, now])
        self._was_impaired = is_impaired

    def _note_perhaps_let_go(self, machine: Machine, names: set[PacketId]) -> None:
        """The node holds their segment, but this commit has also evicted or expired something."""
        if keep_for_s := machine.profile.tuning.keep_for_s:
            latest = self._world.now - _SLOWEST_SHARE * keep_for_s
            _raise_marks(self._expired, {n for n in names if self._rows.sealed_at[n] <= latest})
        else:
            _raise_marks(self._evicted, names)

    def _check_arrival(self, machine: Machine, names: set[PacketId]) -> None:
        # A segment that is dealt a second time is pending again.
        spread = names & self._rows.spread_at.keys()
        if back := (spread & self._expired_on[machine]) - self.pending_on_copies:
            evidence = f"{machine.profile.id} stored {min(back).place} again"
            raise BrokenPromiseError("expiry is final", self._world, evidence)

    def _check_expiry(
        self, machine: Machine, names: set[PacketId], keep_for_s: float, *, is_named: bool
    ) -> None:
        self.expiries += 1
        _raise_marks(self._expired, names)
        # One that is not spread yet may be offered again, and must then be taken.
        if is_named:
            self._expired_on[machine] |= names & self._rows.spread_at.keys()
        # Neighbours tell of expiries by number, so two packets under one number go together.
        youngest = max(sorted(names), key=self._rows.first_sealed_at)
        age_s = self._world.now - self._rows.first_sealed_at(youngest)
        if age_s < _SLOWEST_SHARE * keep_for_s:
            evidence = f"{machine.profile.id} expired {youngest.place} after {age_s:.1f} s"
            raise BrokenPromiseError("nothing expires early", self._world, evidence)

    def _check_eviction(self, machine: Machine, names: set[PacketId], kept: list[int]) -> None:
        self.evictions += 1
        _raise_marks(self._evicted, names)
        # A helper may have only the older packets of a generation that was used again.
        is_guessed = self._rows.packet(min(names)).generation in self._guessed[machine]
        sealed_at = (min if is_guessed else max)(map(self._rows.sealed_at.__getitem__, names))
        # Age is running time, and rebuilt rows take theirs from any node.
        off_s = max(each.off_s for each in self._world.machines.values())
        for generation in kept:
            done_at = max(map(self._spread_at, self._held[machine][generation]))
            spans_s = (min(end, sealed_at) - max(start, done_at) for start, end in self._impaired)
            impaired_s = sum(max(0.0, each) for each in spans_s)
            latest_s = sealed_at - max(off_s, impaired_s, _LONGEST_OUTAGE_S) - _CATCHING_UP_S
            if done_at < latest_s and not self._is_renewed(generation, latest_s):
                evidence = (
                    f"{machine.profile.id} evicted a packet sealed at {sealed_at:.1f} s, and kept "
                    f"generation {generation}, which was spread by {done_at:.1f} s"
                )
                raise BrokenPromiseError("the oldest go first", self._world, evidence)

    def _spread_at(self, name: PacketId) -> float:
        is_pending = name in self.pending_on_copies
        return math.inf if is_pending else self._rows.spread_at.get(name, math.inf)

    def _is_renewed(self, generation: int, since_s: float) -> bool:
        """A generation has one age, and sources with blank cards use old generations again.

        Where rows are swapped, that goes on until the last packet of the generation has spread.
        """
        rows = self._rows
        last_s = self._spread_at if self._swaps_rows else rows.sealed_at.__getitem__
        later = (name for name in rows.sealed_at if last_s(name) >= since_s)
        return any(rows.packet(name).generation == generation for name in later)


def _raise_marks(marks: dict[Series, int], names: set[PacketId]) -> None:
    for name in names:
        marks[series_of(name)] = max(marks.get(series_of(name), -1), name.sequence)
