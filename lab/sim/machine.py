"""A simulated computer: it drives one node's protocol by the same rules as the daemon."""

from __future__ import annotations

import math
from collections import Counter
from random import Random
from typing import TYPE_CHECKING

from anyk.lab.faults.lies import LIARS
from anyk.lab.sim.disk import Disk, DiskFullError
from anyk.node.protocol.node import Effects, Node
from anyk.node.protocol.runtime.faults import ordered_lie
from anyk.node.protocol.runtime.host import Host, Profile
from anyk.node.protocol.runtime.timers import Timers
from anyk.node.protocol.schemes import find_scheme

if TYPE_CHECKING:
    from anyk.lab.sim.world import World

# From a neighbour's id, or from a client's.
Arrival = tuple[str | bytes, bytes]

WALL_START_S = 1_800_000_000.0
# What the sockets of a stalled daemon would hold.
_INBOX_FRAMES = 4096
_RECOVERY_PAUSE_S = 2.0


class Machine:
    def __init__(self, world: World, profile: Profile, rng: Random) -> None:
        self.profile = profile
        self.disk = Disk()
        self.node: Node | None = None
        self.is_on = False
        self.is_paused = False
        # For checkers: its disk was wiped or damaged at some time.
        self.has_lost_data = False
        self.memories_lost = 0
        self._off_s, self._off_since = 0.0, math.inf
        self.sync_s = 0.002
        # The time of day at the start of the run, and how fast this machine's clocks tick.
        self.wall_start_s = WALL_START_S
        self.clock_rate = 1.0
        self._world = world
        self._rng = rng
        self._booted_at = 0.0
        self._inbox: list[Arrival] = []
        self._syncing: Effects | None = None
        self._busy_until = 0.0
        self._wake_at = math.inf
        self._must_reload = False
        self._earlier_counters: Counter[str] = Counter()

    @property
    def counters(self) -> Counter[str]:
        """The node's counters, summed over all its boots."""
        return (
            self._earlier_counters + self.node.host.counters
            if self.node
            else self._earlier_counters
        )

    @property
    def off_s(self) -> float:
        """How long all its power cuts have lasted."""
        return self._off_s + max(0.0, self._world.now - self._off_since)

    def boot(self) -> None:
        if not self.is_on:
            self._off_s, self._off_since = self.off_s, math.inf
            self.is_on, self._busy_until = True, 0.0
            self._world.wake(self, self._world.now)

    def cut_power(self) -> None:
        self._drop_protocol()
        self.is_on = self.is_paused = False
        self._off_since = min(self._off_since, self._world.now)

    def wipe(self) -> None:
        self.insert(Disk())

    def insert(self, disk: Disk) -> None:
        """Switches it off, and puts this disk in the place of its own."""
        self.cut_power()
        self.disk = disk
        self.has_lost_data = True
        for observer in self._world.observers:
            observer.on_new_disk(self)

    def reload(self, profile: Profile) -> None:
        """As a daemon on SIGHUP: neighbours and counts apply now, and the rest at the next boot."""
        self.profile, self._must_reload = profile, True
        self._world.wake(self, self._world.now)

    def pause(self) -> None:
        self.is_paused = self.is_on

    def resume(self) -> None:
        self.is_paused = False
        self._world.wake(self, self._world.now)

    def notice_death_of(self, neighbor: str) -> None:
        """Takes the link to a dead neighbour down at once, without waiting for its timeout."""
        if self.node and neighbor in (links := self.node.host.links).up:
            self.node.host.timers.now = (self._world.now - self._booted_at) * self.clock_rate
            links.remove(neighbor)
            links.add(neighbor)
            self._world.wake(self, self._world.now)

    def take_turn(self, arrivals: list[Arrival]) -> None:
        if not self.is_on:
            return
        world = self._world
        if self.is_paused or world.now < self._busy_until:
            self._inbox += arrivals[: _INBOX_FRAMES - len(self._inbox)]
            return
        if self._syncing is not None and not (self._finish_sync(self._syncing) and self.node):
            return
        if self._inbox:
            arrivals, self._inbox = self._inbox + arrivals, []
        node = self.node or self._start_protocol()
        now = (world.now - self._booted_at) * self.clock_rate
        if self._must_reload:
            self._must_reload = False
            node.reconfigure(self.profile, now)
        for sender, data in arrivals:
            if isinstance(sender, str):
                node.on_frame(sender, data, now)
            else:
                node.on_call(sender, data, now)
        effects = node.drain(now)
        if self.disk.unsynced:
            self._begin_sync(effects)
        else:
            self._carry_out(effects)

    def _start_protocol(self) -> Node:
        world = self._world
        self._booted_at, self._must_reload = world.now, False
        rng = Random(self._rng.getrandbits(64))
        timers = Timers(0)
        timers.wall_offset_s = self.wall_start_s + world.now
        scheme = find_scheme(self.profile.parameters.scheme)
        host = Host(self.profile, self.disk, rng, timers, world.verify)
        self.node = (LIARS[lie] if (lie := ordered_lie(host)) else Node)(host, scheme)
        return self.node

    def _drop_protocol(self) -> None:
        self._earlier_counters = self.counters
        self.memories_lost += self.node is not None
        self.disk.lose_unsynced()
        self.node, self._syncing, self._inbox, self._wake_at = None, None, [], math.inf

    def _begin_sync(self, effects: Effects) -> None:
        self._syncing = effects
        self._stall(self.sync_s)
        for observer in self._world.observers:
            observer.on_write(self)

    def _finish_sync(self, effects: Effects) -> bool:
        self._syncing, written = None, list(self.disk.unsynced)
        try:
            self.disk.sync()
        except DiskFullError:
            self._drop_protocol()
            self._stall(_RECOVERY_PAUSE_S)
            return False
        for observer in self._world.observers:
            observer.on_sync(self, written)
        self._carry_out(effects)
        return True

    def _stall(self, seconds: float) -> None:
        self._busy_until = self._world.wake(self, self._world.now + seconds)

    def _carry_out(self, effects: Effects) -> None:
        world = self._world
        world.transmit(self, effects)
        if self.node and self.node.is_outdated:
            self._drop_protocol()
            world.wake(self, world.now)
            return
        wake_at = self._booted_at + effects.wake_at / self.clock_rate
        if wake_at < self._wake_at or self._wake_at <= world.now:
            self._wake_at = world.wake(self, wake_at)
