"""The same nodes as in a World, with the link layer and the disk left out.

Links here never lose, delay unevenly or reorder, and rows stay in memory and are never
compacted. That is the papers' model, and it runs their experiments of millions of messages several
times as fast.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from random import Random

from anyk.common.config.settings import Tuning
from anyk.common.data import packets
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.encoding import Codec, encode
from anyk.common.errors import AnykError
from anyk.common.storage.pages import certificates_for
from anyk.common.wire.requests import Append, Refusal, Seal
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.sim.disk import Disk
from anyk.lab.sim.world import GOOD_LINKS, make_profiles, rare_garbage_collection
from anyk.node.protocol.node import Node
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.lag import LagDetector
from anyk.node.protocol.runtime.links import Links
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import Timers
from anyk.node.protocol.schemes import find_scheme
from anyk.node.protocol.store.row_store import RowStore

# Arrival time, sender, receiver, message.
_Transit = tuple[float, str, str, Message]


class _PerfectLinks(Links):
    def __init__(self, world: "BareWorld", me: str, neighbors: Iterable[str], *_: object) -> None:
        self.on_up, self.on_down = Listeners(), Listeners()
        self.up, self.boot = dict.fromkeys(neighbors), 1
        self.lag = LagDetector(world.timers, lambda *_: None)
        self._lost: dict[str, float] = {}
        self._world = world
        self._me = me

    def absent(self) -> dict[str, float]:
        return {name: self._world.now - since for name, since in self._lost.items()}

    def speaks_format_2(self, neighbor: str) -> bool:
        return False

    def probe(self) -> None:
        """These links never sleep."""

    def clones(self) -> list[str]:
        return []

    def is_congested(self, neighbor: str) -> bool:
        return False

    def send(self, neighbor: str, message: Message) -> None:
        if neighbor in self.up:
            world = self._world
            world.transmissions += message.carries_payload
            # A trip through the encoding keeps nodes from sharing anything that can change.
            if not message.is_read_only:
                message = world.decode(encode(message))
            world.in_transit.append((world.timers.now + world.hop_s, self._me, neighbor, message))

    def send_to_each(self, neighbors: Iterable[str], message: Message) -> None:
        for neighbor in neighbors:
            self.send(neighbor, message)

    def lose(self, neighbor: str) -> None:
        if self.up.pop(neighbor, False) is None:
            self._lost[neighbor] = self._world.now
            self.on_down.notify(neighbor)


class _MemoryRowStore(RowStore):
    def __init__(self, host: Host, on_generation: Callable[[int], None]) -> None:
        super().__init__(host, on_generation)
        self._rows: dict[int, dict[int, Block]] = defaultdict(dict)

    def slots(self, generation: int) -> list[int]:
        return sorted(self._rows[generation])

    def row(self, generation: int, slot: int) -> Block | None:
        return self._rows[generation].get(slot)

    def drop(self, generation: int, slot: int) -> None:
        self._rows[generation].pop(slot, None)
        self._index.pop(generation, None)

    def _put(self, slot: int, block: Block, news: Block | None = None) -> None:
        self._rows[block.generation][slot] = block

    def _has_room(self, size_bytes: int, generation: int) -> bool:
        return True


class BareWorld:
    """A simulated mesh with perfect links and rows in memory."""

    def __init__(self, blueprint: Blueprint, seed: int) -> None:
        self.timers = Timers(0)
        self.hop_s = GOOD_LINKS.delay_s
        self.in_transit: deque[_Transit] = deque()
        # One-hop sends: all of them, and those that carry payload.
        self.messages = self.transmissions = 0
        self.verify = lru_cache(maxsize=16_384)(packets.verify)
        rng, scheme = Random(f"machines {seed}"), find_scheme(blueprint.parameters.scheme)
        self.authority, profiles = make_profiles(blueprint.compacting_after(None), Tuning(), rng)
        self.mesh_key = self.authority.public_key
        self.nodes: dict[str, Node] = {}
        with rare_garbage_collection():
            for name, profile in profiles.items():
                links, dice = partial(_PerfectLinks, self, name), Random(rng.getrandbits(64))
                host = Host(profile, Disk(), dice, self.timers, self.verify, links)
                self.nodes[name] = Node(host, scheme, _MemoryRowStore)
        self._hosts = {name: node.host for name, node in self.nodes.items()}
        self.decode = Codec[Message](next(iter(self.nodes.values())).message_type).decode

    @property
    def now(self) -> float:
        return self.timers.now

    def total(self, counter: str) -> int:
        return sum((host.counters for host in self._hosts.values()), Counter())[counter]

    def rows_of(self, node: str) -> dict[int, Block]:
        """By slot, in the first generation."""
        blocks = self.nodes[node].scheme.shelf.blocks(1)
        certificates = certificates_for(self._hosts[node].store, blocks.values())
        return {slot: block.with_certificates(certificates) for slot, block in blocks.items()}

    def journal(self, readings: dict[str, bytes]) -> None:
        for source, data in readings.items():
            token = self.nodes[source].host.rng.getrandbits(60)
            if isinstance(
                reply := self.nodes[source].obey(Append(token, 0, Samples([data]))), Refusal
            ):
                raise AnykError(f"node {source} refused: {reply.reason}")

    def sense(self, readings: dict[str, bytes]) -> None:
        """Each of these sources seals its reading now."""
        self.journal(readings)
        for source in readings:
            self.nodes[source].obey(Seal())

    def is_spread(self) -> bool:
        states = (node.describe().source for node in self.nodes.values())
        return not any(state and state.readings_pending for state in states)

    def destroy(self, nodes: Iterable[str]) -> None:
        """Their neighbours notice at once."""
        for name in nodes:
            dead = self.nodes.pop(name).host
            for neighbor in list(dead.links.up):
                for here, there in ((self._hosts[neighbor], name), (dead, neighbor)):
                    assert isinstance(here.links, _PerfectLinks)
                    here.links.lose(there)

    def run_for(self, seconds: float) -> None:
        timers, in_transit, hosts = self.timers, self.in_transit, self._hosts
        end = timers.now + seconds
        with rare_garbage_collection():
            while True:
                now = min(timers.deadline, in_transit[0][0]) if in_transit else timers.deadline
                if now > end:
                    break
                timers.now = now
                while in_transit and in_transit[0][0] <= now:
                    _, sender, receiver, message = in_transit.popleft()
                    if sender in (host := hosts[receiver]).links.up:
                        self.messages += 1
                        host.handlers[type(message)](sender, message)
                timers.run_due()
        timers.now = end
