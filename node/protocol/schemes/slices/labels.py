"""Short labels for packets on a link: a number stands for the source and its certificate.

A node introduces each of its numbers once in each session with a neighbour, before it first uses
it there.
"""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.packets import (
    BOOT_BITS,
    SHORT_DIGEST_BITS,
    Packet,
    PacketId,
    SummaryBytes,
    is_certified,
    unabridged,
)
from anyk.common.encoding import Count
from anyk.common.errors import DamagedError
from anyk.common.keys import Certificate
from anyk.node.protocol.runtime.host import Host, Message

Alias = Annotated[int, Meta(ge=0, lt=limits.SERIES)]
# Each start of a source takes a new alias. All are dropped at twice the sources and this many.
_SPARE_ALIASES = 64


class Introduce(Message, tag=52):
    """To a neighbour: the series of packets, and the boot, that the sender means by this alias."""

    alias: Alias
    certificate: Certificate
    incarnation: Count
    boot: Annotated[int, Meta(ge=0, lt=2**BOOT_BITS)]


class Reintroduce(Message, tag=53):
    """To a neighbour: a label of its made no sense, so it is to introduce its aliases again."""


class Summarized(Struct, array_like=True, gc=False):
    """Takes the place of a label's version, so that a packet with no summary pays for none."""

    # No plain tuple, since msgspec 0.23 crashes on a union of one with a bounded number.
    version: Count
    summary: SummaryBytes


class Label(Struct, array_like=True, gc=False):
    """A Heading as it is sent."""

    alias: Alias
    sequence: Count
    short_digest: Annotated[int, Meta(ge=0, lt=2**SHORT_DIGEST_BITS)]
    version: Count | Summarized
    # Counted from a generation that the message gives.
    generation: Count


class Heading(NamedTuple):
    """All that an abridged packet leaves out."""

    name: PacketId
    generation: int
    certificate: Certificate

    @classmethod
    def of(cls, packet: Packet) -> "Heading":
        return cls(packet.id, packet.generation, packet.body.certificate)

    def verify(self, host: Host, abridged: bytes) -> None:
        """Raises DamagedError unless the source signed this very packet."""
        if host.verify(unabridged(abridged, *self)).id != self.name:
            raise DamagedError("it is not the packet that it names")


class Labels:
    """Turns headings into labels and back. Invariant: it accepts only the mesh's certificates."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._aliases: dict[tuple[Certificate, int, int], int] = {}
        # By neighbour, for its present session.
        self._introduced: dict[str, set[int]] = {}
        self._heard: dict[str, dict[int, Introduce]] = {}
        host.handle(Introduce, self._on_introduce)
        host.handle(Reintroduce, lambda neighbor, _: self._introduced.pop(neighbor, None))
        host.links.on_down.append(self._forget)

    def write(self, headings: list[Heading], base: int, neighbors: Iterable[str]) -> list[Label]:
        """Labels that these neighbours can read, once they have what is sent to them now."""
        most = 2 * self._host.parameters.source_count + _SPARE_ALIASES
        if len(self._aliases) > min(most, limits.SERIES - len(headings)):
            self._aliases, self._introduced = {}, {}
        aliases, labels = self._aliases, []
        known = [
            (n, self._introduced.setdefault(n, set()))
            for n in neighbors
            if n in self._host.links.up
        ]
        for name, generation, certificate in headings:
            alias = aliases.setdefault((certificate, name.incarnation, name.boot), len(aliases))
            for neighbor, introduced in known:
                if alias not in introduced:
                    introduced.add(alias)
                    message = Introduce(alias, certificate, name.incarnation, name.boot)
                    self._host.send(neighbor, message)
            version = Summarized(name.version, name.summary) if name.summary else name.version
            label = Label(alias, name.sequence, name.short_digest, version, generation - base)
            labels.append(label)
        return labels

    def read(self, labels: list[Label], base: int, neighbor: str) -> list[Heading]:
        heard, headings = self._heard.get(neighbor, {}), []
        for each in labels:
            if (series := heard.get(each.alias)) is None or base + each.generation > 2**62:
                raise DamagedError("it names a packet of no known source")
            source, digest = (
                series.certificate,
                series.boot << SHORT_DIGEST_BITS | each.short_digest,
            )
            rest = Summarized(each.version, b"") if isinstance(each.version, int) else each.version
            name = PacketId(
                source.node, series.incarnation, each.sequence, digest, rest.version, rest.summary
            )
            headings.append(Heading(name, base + each.generation, source))
        return headings

    def doubt(self, neighbor: str) -> None:
        """Else one wrong alias would spoil all that it sends for as long as the link lasts."""
        self._host.send(neighbor, Reintroduce())

    def _on_introduce(self, neighbor: str, message: Introduce) -> None:
        if is_certified(message.certificate, self._host.profile.mesh_key):
            self._heard.setdefault(neighbor, {})[message.alias] = message

    def _forget(self, neighbor: str) -> None:
        self._introduced.pop(neighbor, None)
        self._heard.pop(neighbor, None)
