"""The simulated mesh: its machines, the frames between them, and the time."""

import gc
import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from random import Random

from anyk.common.config.key_history import KeyHistory
from anyk.common.config.settings import Tuning
from anyk.common.data import packets
from anyk.common.impairments import Channel, LinkModel
from anyk.common.keys import KEY_BYTES, Certificate, Identity
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.sim.machine import Arrival, Machine
from anyk.node.protocol.node import Effects
from anyk.node.protocol.runtime.host import Profile
from anyk.node.protocol.schemes import find_scheme
from anyk.node.protocol.spread.scheme import Scheme

# Time moves in whole ticks, so that it is exact, and what arrives together shares a turn.
TICKS_PER_S = 1000
GOOD_LINKS = LinkModel(delay_s=0.005)


class Observer:
    """Hooks for checkers. They are invisible to the nodes."""

    def on_write(self, machine: Machine) -> None:
        """The machine has written, and has begun to sync."""

    def on_sync(self, machine: Machine, written: list[bytes]) -> None:
        """These keys have just become durable."""

    def on_effects(self, machine: Machine, effects: Effects) -> None:
        """These are about to leave the machine."""

    def on_new_disk(self, machine: Machine) -> None:
        """It has been given a blank disk, or a copy of one."""


class World:
    """A deterministic discrete-event simulation of a mesh's machines and links."""

    def __init__(
        self,
        blueprint: Blueprint,
        seed: int,
        links: LinkModel | None = None,
        tuning: Tuning | None = None,
        machine_type: type[Machine] = Machine,
    ) -> None:
        self.blueprint = blueprint
        self.links = links or GOOD_LINKS
        # By sender and receiver: the links that differ from the rest.
        self.odd_links: dict[tuple[str, str], LinkModel] = {}
        self.now = 0.0
        self.observers: list[Observer] = []
        self.clients: dict[bytes, Callable[[bytes], None]] = {}
        # Every node would reach the same verdict on the same bytes.
        self.verify = lru_cache(maxsize=16_384)(packets.verify)
        self._tick = 0
        self._agenda: dict[int, dict[Machine, list[Arrival]]] = {}
        self._ticks: list[int] = []
        self._has_answered = False
        self._channels: dict[tuple[str, str], Channel] = defaultdict(Channel)
        self._network_rng = Random(f"network {seed}")

        rng = Random(f"machines {seed}")
        self.authority, profiles = make_profiles(blueprint, tuning or Tuning(), rng)
        self.mesh_key = self.authority.public_key
        self.operator, self.collector = _first_operator(self.authority), self.authority
        # What a mesh folder would record of revocations.
        self.keys = KeyHistory(self.operator.public_key, self.collector.public_key)
        self.machines = {node: machine_type(self, each, rng) for node, each in profiles.items()}
        # Second machines that run under a member's id, from a copy of its disk.
        self.clones: dict[str, Machine] = {}
        self.retired: dict[str, Machine] = {}
        # The machine that gets the frames for each id.
        self._receivers = dict(self.machines)
        self._machine_type, self._machines_rng = machine_type, rng
        for machine in self.machines.values():
            machine.boot()

    @property
    def scheme(self) -> type[Scheme]:
        return find_scheme(self.blueprint.parameters.scheme)

    def add_machine(self, blueprint: Blueprint, node: str, tuning: Tuning) -> Machine:
        """Starts this node of a larger blueprint. Its neighbours have yet to be told."""
        self.blueprint, rng = blueprint, self._machines_rng
        profile = _make_profile(blueprint, node, tuning, self.authority, rng)
        profile = replace(profile, rulings=self.keys.signed_by(self.authority))
        machine = self._machine_type(self, profile, rng)
        self.machines[node] = self._receivers[node] = machine
        machine.boot()
        return machine

    def clone(self, node: str) -> Machine:
        """Starts a second machine from a copy of this node's disk and config."""
        original = self.machines[node]
        clone = self.clones[node] = self._machine_type(self, original.profile, self._machines_rng)
        clone.insert(original.disk.backup())
        clone.boot()
        return clone

    def switch(self, node: str) -> None:
        """Frames for a cloned node reach the other of its two machines from now on."""
        original = self.machines[node]
        self._receivers[node] = self.clones[node] if self._receivers[node] is original else original

    def end_clone(self, node: str) -> None:
        """What only the copy held is lost with it."""
        self.clones.pop(node).cut_power()
        self._receivers[node] = self.machines[node]
        self.machines[node].has_lost_data = True

    def run_for(self, seconds: float, *, until_answered: bool = False) -> None:
        """`until_answered` stops early once a node has sent some client a result."""
        last, ticks = self._tick + math.ceil(seconds * TICKS_PER_S - 1e-6), self._ticks
        self._has_answered = False
        with rare_garbage_collection():
            while ticks and ticks[0] <= last:
                self._tick = heapq.heappop(ticks)
                self.now = self._tick / TICKS_PER_S
                for machine, arrivals in self._agenda.pop(self._tick).items():
                    machine.take_turn(arrivals)
                if until_answered and self._has_answered:
                    return
        self._tick, self.now = last, last / TICKS_PER_S

    def run_until(self, condition: Callable[[], object], patience_s: float, step_s: float) -> bool:
        """Whether the condition came to hold in time."""
        deadline = self.now + patience_s
        while self.now < deadline:
            self.run_for(step_s)
            if condition():
                return True
        return False

    def await_links(self, patience_s: float = 60.0) -> None:
        self.run_until(self.is_linked, patience_s, 0.25)

    def is_linked(self) -> bool:
        """Whether every machine that is on sees each of its neighbours that is."""
        machines = self.machines
        return all(
            each.node
            and all(
                n in each.node.host.links.up for n in each.profile.neighbors if machines[n].is_on
            )
            for each in machines.values()
            if each.is_on
        )

    def total(self, counter: str) -> int:
        return sum(machine.counters[counter] for machine in self.machines.values())

    def wake(self, machine: Machine, at: float) -> float:
        """Gives the machine a turn at that time or just after, and says when."""
        tick = max(math.ceil(at * TICKS_PER_S), self._tick + 1)
        self._turns_at(tick).setdefault(machine, [])
        return tick / TICKS_PER_S

    def call(self, node: str | Machine, client: bytes, frame: bytes) -> None:
        machine = self.machines[node] if isinstance(node, str) else node
        self._turns_at(self._tick + 1).setdefault(machine, []).append((client, frame))

    def transmit(self, machine: Machine, effects: Effects) -> None:
        for observer in self.observers:
            observer.on_effects(machine, effects)
        if effects.frames:
            self._send(machine.profile.id, effects.frames)
        for client, result in effects.results:
            if on_result := self.clients.get(client):
                self._has_answered = True
                on_result(result)

    def _send(self, sender: str, frames: list[tuple[str, bytes]]) -> None:
        machines, links, odd_links = self._receivers, self.links, self.odd_links
        if not odd_links and links == LinkModel(links.delay_s):
            turns = self._turns_after(links.delay_s)
            for receiver, frame in frames:
                turns.setdefault(machines[receiver], []).append((sender, frame))
            return
        for receiver, frame in frames:
            channel = self._channels[sender, receiver]
            model = odd_links.get((sender, receiver), links)
            for delay_s in channel.delays(model, len(frame), self.now, self._network_rng):
                turns = self._turns_after(delay_s)
                turns.setdefault(machines[receiver], []).append((sender, frame))

    def _turns_after(self, delay_s: float) -> dict[Machine, list[Arrival]]:
        return self._turns_at(self._tick + (round(delay_s * TICKS_PER_S) or 1))

    def _turns_at(self, tick: int) -> dict[Machine, list[Arrival]]:
        turns = self._agenda.get(tick)
        if turns is None:
            turns = self._agenda[tick] = {}
            heapq.heappush(self._ticks, tick)
        return turns


@contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Nodes make few cycles, and walking a whole mesh to find none takes a third of a run."""
    usual = gc.get_threshold()
    gc.set_threshold(1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def make_profiles(
    blueprint: Blueprint, tuning: Tuning, rng: Random
) -> tuple[Identity, dict[str, Profile]]:
    """The authority's key, which here is also the first collector's, and each profile."""
    authority, nodes = Identity(rng.randbytes(KEY_BYTES)), blueprint.topology.ids
    return authority, {n: _make_profile(blueprint, n, tuning, authority, rng) for n in nodes}


@lru_cache(maxsize=1)
def _first_operator(authority: Identity) -> Identity:
    return Identity(authority.seed[::-1])


def _make_profile(
    blueprint: Blueprint, node: str, tuning: Tuning, authority: Identity, rng: Random
) -> Profile:
    identity, positions = Identity(rng.randbytes(KEY_BYTES)), blueprint.topology.positions
    return Profile(
        id=node,
        identity=identity,
        certificate=Certificate.issue(authority, node, identity.public_key),
        mesh_key=authority.public_key,
        operator_key=_first_operator(authority).public_key,
        collector_key=authority.public_key,
        is_source=node in blueprint.sources,
        position=positions[node],
        neighbors={other: positions[other] for other in blueprint.topology.neighbors[node]},
        parameters=blueprint.parameters,
        tuning=tuning,
        is_storage=node not in blueprint.bare,
        allows_faults=True,
    )
