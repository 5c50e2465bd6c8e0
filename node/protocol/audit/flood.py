"""Flooding: a whole packet, or an alarm, crosses every link. No one node can stop or alter it."""

import math
from collections.abc import Callable
from hashlib import blake2b
from typing import ClassVar

from anyk.common.data.packets import Packet
from anyk.common.encoding import Count, encode
from anyk.common.wire.audits import Charge, Subject
from anyk.node.protocol.audit.shares import drop_false_slices
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.bounds import Recent
from anyk.node.protocol.runtime.echo import LIFETIME_S
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.store.row_store import RowStore

_REMEMBERED_FLOODS = 8192
# Longer than an alarm takes to cross a mesh, so that none goes round in circles.
_ALARM_GAP_S = 60.0


class Flooded(Message, tag=60, gc=False):
    """To each neighbour but the one that it came from: a packet to check, store and pass on."""

    carries_payload: ClassVar[bool] = True
    attempt: Count
    raw: bytes
    # It crosses lagging links too.
    is_patient: bool


class Alarm(Message, tag=61):
    """To each neighbour: some node has found that the scheme's rows or reports were false."""


class Flood:
    """Invariant: a node stores and passes on only packets whose signatures it has checked."""

    def __init__(
        self, host: Host, rows: RowStore, account: Account, dealer_of: Callable[[int], str | None]
    ) -> None:
        """`dealer_of` names the neighbour that dealt it combinations of a generation."""
        self.on_alarm: Listeners[[]] = Listeners()
        self._host = host
        self._rows = rows
        self._account = account
        self._dealer_of = dealer_of
        self._seen = Recent[bytes](_REMEMBERED_FLOODS, LIFETIME_S)
        self._alarmed_at = -math.inf
        host.handle(Flooded, self._on_flooded)
        host.handle(Alarm, lambda neighbor, _: self.raise_alarm(neighbor))

    def send(self, packet: Packet, *, is_patient: bool = False) -> None:
        self._host.counters["packets_flooded"] += 1
        self._on_flooded(None, Flooded(self._host.random_id(), packet.raw, is_patient))

    def raise_alarm(self, informant: str | None = None) -> None:
        host = self._host
        if host.timers.now >= self._alarmed_at + _ALARM_GAP_S:
            self._alarmed_at = host.timers.now
            host.send_to_each((each for each in host.links.up if each != informant), Alarm())
            self.on_alarm.notify()

    def _on_flooded(self, neighbor: str | None, flooded: Flooded) -> None:
        host, links = self._host, self._host.links
        # Of the whole message, or a liar could send ahead another under the same key.
        if (key := blake2b(encode(flooded), digest_size=16).digest()) in self._seen:
            return
        if not (packet := host.verify_or_warn(flooded.raw, f"a packet from {neighbor!r}")):
            if neighbor:
                host.suspicions.note(neighbor, Charge.FALSE_PACKET)
            return
        self._seen.add(key, host.timers.now)
        avoided = {neighbor, *(() if flooded.is_patient else links.lag.lagging)}
        onward = (n for n in links.up if n not in avoided and not links.is_congested(n))
        host.send_to_each(onward, flooded)
        self._rows.observe(packet.generation)
        if host.profile.is_storage:
            self._store(packet)

    def _store(self, packet: Packet) -> None:
        host, generation = self._host, packet.generation
        if drop_false_slices(self._rows, packet):
            host.warn("rows_corrected", f"its combination in generation {generation} was false")
            if dealer := self._dealer_of(generation):
                host.suspicions.note(dealer, Charge.FALSE_ROWS, Subject.of(generation, packet.id))
            self.raise_alarm()
        if not (self._account.is_expired(packet.id) or self._account.is_superseded(packet.id)):
            self._rows.fold_now(generation, [packet])
