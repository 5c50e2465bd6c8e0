"""A node's configuration, and the services that its components share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from anyk.common.config.key_history import KeyHistory, Rulings
from anyk.common.config.settings import Parameters, Tuning
from anyk.common.data import packets
from anyk.common.encoding import Point
from anyk.common.errors import DamagedError, InputError
from anyk.common.keys import Certificate, Identity
from anyk.common.storage.store import Key, Store, Table
from anyk.node.protocol.runtime.links import Links, Message
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.suspicions import Suspicions
from anyk.node.protocol.runtime.timers import Timers

if TYPE_CHECKING:
    from random import Random

__all__ = ["Host", "Message", "Profile"]

# Lower message tags are reserved for anyk's own messages, present and future.
_FIRST_FREE_TAG = 64

MakeLinks = Callable[[Iterable[str], Tuning, Timers, "Random", Counter[str]], Links]
T = TypeVar("T")
M = TypeVar("M", bound=Message)


@dataclass(frozen=True, slots=True)
class Profile:
    """A node's immutable configuration. It names no node but itself and its neighbours."""

    id: str
    identity: Identity
    certificate: Certificate
    mesh_key: bytes
    # As configured. The host's `keys` has those in force.
    operator_key: bytes
    collector_key: bytes
    is_source: bool
    position: Point | None
    neighbors: Mapping[str, Point | None]
    parameters: Parameters
    tuning: Tuning
    allows_faults: bool = False
    # If False, the node forwards other nodes' data but stores none of it.
    is_storage: bool = True
    # If True, the driver discovers further neighbours at run time.
    discovers: bool = False
    # Those that came with the config, so that a blank card starts with them.
    rulings: Rulings = field(default_factory=Rulings)


class Host:
    """The context that all components share: store, timers, links, randomness and counters.

    It also holds the table that maps each message type to its one handler.
    """

    def __init__(
        self,
        profile: Profile,
        store: Store,
        rng: Random,
        timers: Timers,
        verify: packets.Verify = packets.verify,
        make_links: MakeLinks = Links,
    ) -> None:
        self.profile = profile
        # These two start as the profile has them, and follow the mesh as it changes.
        self.parameters = profile.parameters
        self.neighbors = dict(profile.neighbors)
        self.keys = KeyHistory(profile.operator_key, profile.collector_key)
        self.store = store
        self.rng = rng
        self.timers = timers
        self.counters: Counter[str] = Counter()
        self.links = make_links(profile.neighbors, profile.tuning, timers, rng, self.counters)
        self.send: Callable[[str, Message], None] = self.links.send
        self.send_to_each: Callable[[Iterable[str], Message], None] = self.links.send_to_each
        self.handlers: dict[type[Message], Callable[[str, Any], object]] = {}
        self.warnings: list[tuple[str, str]] = []
        self.on_damage: Listeners[[bytes]] = Listeners()
        self.suspicions = Suspicions(timers)
        # When `keys` has changed in what it accepts of the operator's.
        self.on_operator_news: Listeners[[]] = Listeners()
        # The size of the frame that is being handled, less its body.
        self.header_bytes = 0
        self._verify = verify
        self._linked: list[str] | None = None
        self.links.on_up.append(self._forget_linked)
        self.links.on_down.append(self._forget_linked)

    def handle(self, kind: type[M], handler: Callable[[str, M], object]) -> None:
        """Has `handler(neighbor, message)` called for each message of this kind."""
        tag = kind.__struct_config__.tag
        is_free = isinstance(tag, int) and tag >= _FIRST_FREE_TAG
        if not (is_free or kind.__module__.startswith("anyk.")):
            raise InputError(f"message {kind.__name__} needs a tag of {_FIRST_FREE_TAG} or more")
        self.handlers[kind] = handler

    def add_neighbor(self, name: str, position: Point | None) -> None:
        """Adds a neighbour. One that has moved is relinked, so no cache keeps its old position."""
        if self.neighbors.get(name, position) != position:
            self.remove_neighbor(name)
        if name not in self.neighbors:
            self.neighbors[name] = position
            self.links.add(name)

    def remove_neighbor(self, name: str) -> None:
        self.links.remove(name)
        del self.neighbors[name]

    def read(self, table: Table[T], key: Key = ()) -> T | None:
        """A record of this node's store. A damaged one is dropped, and counts as absent."""
        return table.get(self.store, key, self.discard_damaged)

    def random_id(self) -> int:
        """A random 62-bit id, long enough for nodes to pick ids without coordination."""
        return self.rng.getrandbits(62)

    def random_neighbor(self) -> str | None:
        """A random neighbour whose link is up, or None if there is none."""
        if self._linked is None:
            self._linked = list(self.links.up)
        return self._linked[int(self.rng.random() * len(self._linked))] if self._linked else None

    def _forget_linked(self, _: str) -> None:
        self._linked = None

    def verify(self, raw: bytes) -> packets.Packet:
        """The packet, if a source of this mesh signed it. Raises DamagedError if not."""
        packet = self._verify(raw, self.profile.mesh_key)
        # A liar could sign one in an encoding that no node can slice.
        packet.abridged()
        return packet

    def verify_or_warn(self, raw: bytes, description: str) -> packets.Packet | None:
        """As `verify`, but counts and logs an invalid packet, and returns None for it."""
        try:
            return self.verify(raw)
        except DamagedError as error:
            self.warn("packets_rejected", f"{description} was dropped: {error}")
            return None

    def warn(self, counter: str, text: str) -> None:
        """Increments a counter, and logs the text the 1st, 2nd, 4th, 8th... time."""
        self.counters[counter] += 1
        count = self.counters[counter]
        if count.bit_count() == 1:
            self.warnings.append((counter, f"{text} ({counter} = {count})"))

    def discard_damaged(self, stored_key: bytes) -> None:
        self.warn("records_damaged", f"record {stored_key.hex()} is damaged and was dropped")
        self.store.delete(stored_key)
        self.on_damage.notify(stored_key)
