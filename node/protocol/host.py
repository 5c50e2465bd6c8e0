"""What a node is, and the services that its parts share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from msgspec import Raw, Struct

from anyk.common import packets
from anyk.common.encoding import Point, encode
from anyk.common.keys import Certificate, Identity
from anyk.common.settings import Parameters, Tuning
from anyk.common.store import Store
from anyk.node.protocol.links import Links
from anyk.node.protocol.timers import Timers

if TYPE_CHECKING:
    from random import Random

Verify = Callable[[bytes, bytes], packets.Packet]


class Message(Struct, array_like=True):
    """Something one neighbour tells another. Each subclass has a tag; those from 64 are free."""

    carries_payload: ClassVar[bool] = False


M = TypeVar("M", bound=Message)


@dataclass(frozen=True, slots=True)
class Profile:
    """All that a node is told. It names no node but itself and its neighbours."""

    id: str
    identity: Identity
    certificate: Certificate
    mesh_key: bytes
    is_source: bool
    position: Point | None
    neighbors: Mapping[str, Point | None]
    parameters: Parameters
    tuning: Tuning
    allows_faults: bool = False


class Host:
    def __init__(
        self, profile: Profile, store: Store, rng: Random, now: float, verify: Verify
    ) -> None:
        self.profile = profile
        self.parameters = profile.parameters
        self.store = store
        self.rng = rng
        self.timers = Timers(now)
        self.counters: Counter[str] = Counter()
        self.links = Links(profile.neighbors, profile.tuning, self.timers, rng, self.counters)
        self.handlers: dict[type[Message], Callable[[str, Any], None]] = {}
        self.warnings: list[tuple[str, str]] = []
        self.on_damage: list[Callable[[], None]] = []
        self._verify = verify

    def handle(self, kind: type[M], handler: Callable[[str, M], None]) -> None:
        """Has `handler(neighbor, message)` called for each message of this kind."""
        self.handlers[kind] = handler

    def send(self, neighbor: str, message: Message) -> None:
        self.links.send(neighbor, Raw(encode(message)), message.carries_payload)

    def send_to_each(self, neighbors: Iterable[str], message: Message) -> None:
        self.links.send_to_each(neighbors, Raw(encode(message)), message.carries_payload)

    def verify(self, raw: bytes) -> packets.Packet:
        """The packet, if a source of this mesh signed it. Raises DamagedError if not."""
        return self._verify(raw, self.profile.mesh_key)

    def warn(self, counter: str, text: str) -> None:
        """Counts a mishap, and tells the log the 1st, 2nd, 4th, 8th... time."""
        self.counters[counter] += 1
        count = self.counters[counter]
        if count.bit_count() == 1:
            self.warnings.append((counter, f"{text} ({counter} = {count})"))

    def discard_damaged(self, stored_key: bytes) -> None:
        self.warn("records_damaged", f"record {stored_key.hex()} is damaged and was dropped")
        self.store.delete(stored_key)
        for listener in self.on_damage:
            listener()
