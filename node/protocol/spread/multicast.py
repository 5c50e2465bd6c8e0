"""Multicast by the echo algorithm: a packet reaches many nodes, and its source learns how many.

Small offers explore the mesh. The first one to reach a node makes its sender that node's parent.
That offer is answered once all the offers it caused are answered, so the last answer at the source
ends the wave (Dijkstra and Scholten's diffusing computation). The packet itself is sent only on
request, from parent to child: it enters each node once, and a repeated wave that finds it
everywhere transfers nothing. A storage node that forwards it also folds it into its rows.

Waves live in memory only. Any failure ends one as interrupted, and its source starts another.
Only a patient wave makes offers over a lagging link, so other floods go round it.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, ClassVar

from msgspec import Meta
from msgspec.structs import replace

from anyk.common.data.packets import Packet, PacketId
from anyk.common.encoding import Count, NodeId, Point
from anyk.common.errors import DamagedError
from anyk.common.limits import MIB, NEIGHBORS
from anyk.node.protocol.routing.geography import GeometryCache
from anyk.node.protocol.runtime.bounds import Recent
from anyk.node.protocol.runtime.echo import LIFETIME_S, EchoProtocol, Wave
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.store.row_store import RowStore

CERTAIN = 1 << 16
MOST_POINTS = 4096
_ACTIVE_WAVES = 16_384
_REMEMBERED_WAVES = 8192
_HELD_BYTES = 64 * MIB


class Offer(Message, tag=2, gc=False):
    """Node to neighbour: advertises a packet by its id, and extends the wave to the receiver."""

    wave: Count
    packet: PacketId
    generation: Count
    # Out of CERTAIN: how likely each node is to be one of those chosen to hold the packet.
    chance: Annotated[int, Meta(ge=0, le=CERTAIN)]
    # None floods the whole mesh. Otherwise the wave heads for these points, and is offered to the
    # chosen nodes next to its routes.
    points: Annotated[list[Point], Meta(max_length=MOST_POINTS)] | None = None
    # The chosen among the sender's neighbours, who need no second offer.
    covered: Annotated[tuple[NodeId, ...], Meta(max_length=NEIGHBORS)] = ()
    is_patient: bool = False


class Want(Message, tag=3, gc=False):
    """Child to parent: requests the offered packet."""

    wave: Count


class Give(Message, tag=4, gc=False):
    """Parent to child: the requested packet."""

    carries_payload: ClassVar[bool] = True
    wave: Count
    raw: bytes


class Echo(Message, tag=5, gc=False):
    """Node to the sender of an Offer: done, with its subtree's report if it is a child."""

    wave: Count
    report: DeliveryReport | None = None


class Abandon(Message, tag=6, gc=False):
    """Parent to child: the requested packet will not come, so the wave is interrupted."""

    wave: Count


@dataclass(slots=True)
class _Wave(Wave[DeliveryReport]):
    """One node's state in one multicast: the offer, the packet, and the children that want it."""

    offer: Offer
    packet: Packet | None = None
    has_asked: bool = False
    is_storing: bool = False
    has_fanned_out: bool = False
    wanting: tuple[str, ...] = ()


class EchoMulticast(EchoProtocol[_Wave]):
    """Runs multicast waves, which either flood the mesh or follow greedy routes to given points.

    Invariant: a received packet is stored or forwarded only after its signature is verified and it
    matches the offer.
    """

    def __init__(self, host: Host, row_store: RowStore) -> None:
        self._geometry = GeometryCache(host)  # first, so that it forgets a lost link first
        super().__init__(host)
        self._row_store = row_store
        self._me = [(host.profile.id, zlib.crc32(host.profile.id.encode()))]
        self._hashed_neighbors: list[tuple[str, int]] = []
        # Ended waves. Their sources give up within LIFETIME_S, so no offer comes later.
        self._ended = Recent[int](_REMEMBERED_WAVES, LIFETIME_S)
        host.handle(Offer, self._on_offer)
        host.handle(Want, self._on_want)
        host.handle(Give, self._on_give)
        host.handle(Echo, self._on_echo)
        host.handle(Abandon, lambda neighbor, abandon: self._interrupt_for(neighbor, abandon.wave))
        host.links.on_up.append(lambda _: self._hashed_neighbors.clear())

    def start(
        self,
        packet: Packet,
        chance: int,
        points: list[Point] | None,
        on_end: Callable[[DeliveryReport], None],
        is_patient: bool = False,
    ) -> None:
        wave_id = self._host.random_id()
        offer = Offer(wave_id, packet.id, packet.generation, chance, points, (), is_patient)
        wave = self._open(offer, None)
        wave.on_end = on_end
        wave.packet = packet
        self._hold(wave, len(packet.raw))
        self._take_part(wave)

    def _open(self, offer: Offer, parent: str | None) -> _Wave:
        wave = _Wave(offer, id=offer.wave, parent=parent, report=DeliveryReport())
        wave.is_patient = offer.is_patient
        return self._add(wave)

    def _on_offer(self, neighbor: str, offer: Offer) -> None:
        wave = self._active.get(offer.wave)
        if wave is not None:
            if offer.points is None and neighbor in wave.awaited:
                # In a flood, two offers that cross answer each other.
                self._count_answer(wave, neighbor)
                return
            if offer.points:
                self._follow_points(wave, offer.points)
            self._host.send(neighbor, Echo(offer.wave))
        elif offer.wave in self._ended and not offer.points:
            self._host.send(neighbor, Echo(offer.wave))
        elif len(self._active) >= _ACTIVE_WAVES:
            self._host.warn("waves_refused", "too many packets are in flight")
            self._host.send(neighbor, Echo(offer.wave, DeliveryReport(interrupted=True)))
        else:
            self._take_part(self._open(offer, neighbor))

    def _take_part(self, wave: _Wave) -> None:
        host, offer = self._host, wave.offer
        is_chosen = offer.chance == CERTAIN or bool(_chosen(self._me, offer))
        if not host.profile.is_storage:
            self._row_store.observe(offer.generation)
        elif offer.wave not in self._ended:
            wave.report.counted += is_chosen or offer.points is None
            if self._row_store.holds(offer.generation, offer.packet):
                wave.report.holders += 1
            elif wave.packet:
                self._store(wave, wave.packet)
            elif is_chosen or offer.points:
                self._ask(wave)
        if offer.points is None:
            self._offer(wave, [name for name in host.links.up if name != wave.parent], offer)
            wave.report.note_silent_neighbors(host)
        elif offer.points:
            self._follow_points(wave, offer.points)
        self._end_if_done(wave)

    def _follow_points(self, wave: _Wave, points: list[Point]) -> None:
        branches: dict[str, list[Point]] = {}
        view = self._geometry.view
        for point in points:
            if (neighbor := view.closer_neighbor(point)) is not None:
                branches.setdefault(neighbor, []).append(point)
        hashed, up = self._hashed_neighbors, self._host.links.up
        if not hashed:
            hashed += [(name, zlib.crc32(name.encode())) for name in self._host.neighbors]
        chosen = [name for name in _chosen(hashed, wave.offer) if name in up]
        for neighbor, onward in branches.items():
            self._offer(wave, [neighbor], replace(wave.offer, points=onward, covered=tuple(chosen)))
        if not wave.has_fanned_out:
            wave.has_fanned_out = True
            served = {wave.parent, *branches, *wave.offer.covered}
            left = [name for name in chosen if name not in served]
            self._offer(wave, left, replace(wave.offer, points=[], covered=()))
            wave.report.note_silent_neighbors(self._host)

    def _offer(self, wave: _Wave, neighbors: list[str], offer: Offer) -> None:
        if (lagging := self._host.links.lag.lagging) and not wave.is_patient:
            neighbors = [name for name in neighbors if name not in lagging]
            wave.report.note_lagging_neighbors(self._host)
        wave.expect(neighbors)
        self._host.send_to_each(neighbors, offer)

    def _ask(self, wave: _Wave) -> None:
        if not wave.has_asked and wave.parent is not None:
            wave.has_asked = True
            self._host.send(wave.parent, Want(wave.id))

    def _on_want(self, neighbor: str, want: Want) -> None:
        wave = self._active.get(want.wave)
        if wave is None:
            self._host.send(neighbor, Abandon(want.wave))
        elif wave.packet:
            self._host.send(neighbor, Give(want.wave, wave.packet.raw))
        elif neighbor not in wave.wanting:
            wave.wanting += (neighbor,)
            self._ask(wave)

    def _on_give(self, neighbor: str, give: Give) -> None:
        host, wave = self._host, self._active.get(give.wave)
        if wave is None or neighbor != wave.parent or wave.packet:
            return
        if self._held_bytes > _HELD_BYTES:
            host.warn("waves_refused", "too many bytes are in flight")
            self._interrupt(wave)
            return
        try:
            packet = host.verify(give.raw)
            if (packet.id, packet.generation) != (wave.offer.packet, wave.offer.generation):
                raise DamagedError("it is not the packet that was offered")
        except DamagedError as error:
            host.warn("packets_rejected", f"a packet from {neighbor!r} was dropped: {error}")
            self._interrupt(wave)
            return
        wave.packet = packet
        self._hold(wave, len(packet.raw))
        if wave.wanting:
            host.send_to_each(wave.wanting, give)
        if not host.profile.is_storage or self._row_store.holds(packet.generation, packet.id):
            self._end_if_done(wave)
        else:
            self._store(wave, packet)

    def _store(self, wave: _Wave, packet: Packet) -> None:
        wave.is_storing = True
        self._row_store.fold(packet, partial(self._on_stored, wave))

    def _on_stored(self, wave: _Wave, is_stored: bool) -> None:
        wave.is_storing = False
        if is_stored:
            wave.report.holders += 1
        else:
            wave.report.note_full_store(self._host.profile.id)
        if self._active.get(wave.id) is wave:
            self._end_if_done(wave)

    def _on_echo(self, neighbor: str, echo: Echo) -> None:
        wave = self._active.get(echo.wave)
        if wave is not None and neighbor in wave.awaited:
            if echo.report:
                wave.report.add(echo.report)
            self._count_answer(wave, neighbor)

    def _count_answer(self, wave: _Wave, neighbor: str) -> None:
        wave.count_answer(neighbor)
        self._end_if_done(wave)

    def _lose_child(self, wave: _Wave, neighbor: str) -> None:
        if wave.awaited.pop(neighbor, 0):
            wave.report.note_lost_neighbor(self._host, neighbor)
            self._end_if_done(wave)

    def _interrupt(self, wave: _Wave) -> None:
        wave.report.interrupted = True
        # Children that have the packet carry on, since every copy helps.
        if not wave.packet:
            self._host.send_to_each(wave.wanting, Abandon(wave.id))
        self._end(wave)

    def _end_if_done(self, wave: _Wave) -> None:
        if not (wave.awaited or wave.is_storing or (wave.has_asked and not wave.packet)):
            self._end(wave)

    def _end(self, wave: _Wave) -> None:
        self._close(wave)
        self._ended.add(wave.id, self._host.timers.now)
        wave.echo(lambda parent, report: self._host.send(parent, Echo(wave.id, report)))


def _chosen(nodes: list[tuple[str, int]], offer: Offer) -> list[str]:
    """The nodes chosen to hold the offered packet. `nodes` pairs each id with its hash.

    The choice is a hash of node and packet, so every node computes the same one on every attempt.
    """
    digest, bound = offer.packet.short_digest, offer.chance << 16
    return [
        name
        for name, name_hash in nodes
        if ((mixed := (name_hash ^ digest) * 0x9E3779B1 & 0xFFFFFFFF) ^ mixed >> 15) * 0x85EBCA6B
        & 0xFFFFFFFF
        < bound
    ]
