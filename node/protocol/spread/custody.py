"""Custody transfer, as in delay-tolerant networks (RFC 5050, §5.10), for sources that sleep.

A source that is awake for a few seconds may never see a spread to its end. So one that starts with
work left over gives its packets to a neighbour. The neighbour stores them, spreads them as it would
its own, and tells the source at the next link-up. The source keeps its copies until then.
"""

from itertools import islice
from typing import Annotated, ClassVar

from msgspec import Meta

from anyk.common.data.packets import Packet, PacketId
from anyk.common.encoding import short_digest
from anyk.common.limits import KIB
from anyk.common.storage.records import CUSTODY, CUSTODY_DELIVERIES, OUTBOX
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Message
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.spread.scheme import Scheme

_RECEIPTS = 1024
# In one run. A source that stays up spreads the rest itself.
_ENTRUSTED_PACKETS, _ENTRUSTED_BYTES = 64, 256 * KIB
# Receipts from earlier runs get this long to arrive.
_RECEIPTS_S = 0.1
Names = Annotated[list[PacketId], Meta(max_length=_RECEIPTS)]


class Entrust(Message, tag=42, gc=False):
    """Source to neighbour: spread this packet for me."""

    carries_payload: ClassVar[bool] = True
    raw: bytes


class Delivered(Message, tag=43):
    """Custodian to source: these packets are spread."""

    packets: Names


class Discharge(Message, tag=44):
    """Source to custodian: it knows these packets to be spread."""

    packets: Names


class Custody:
    """Both sides of custody transfer.

    Invariant: a source lets go of a packet only when it is spread. Receipts are kept in memory; if
    one is lost, the source entrusts that packet again.
    """

    def __init__(self, scheme: Scheme, account: Account, own: Outbox | None) -> None:
        host = self._host = scheme.host
        self.outbox = Outbox(scheme, account, CUSTODY, CUSTODY_DELIVERIES)
        # It cannot know how long it was off, so these may have been spread and have expired.
        for key in list(self.outbox.pending) if scheme.shelf.retention.knows_of_expiry else ():
            self.outbox.withdraw(key)
        self._scheme = scheme
        self._own = own
        self._receipts: dict[PacketId, None] = {}
        # By key in its own outbox: the size, and the custodian until that is discharged.
        self._entrusted: dict[int, int] = {}
        self._custodians: dict[int, str] = {}
        self._entrusts_until = 0.0
        self._entrusting = CoalescingTimer(host.timers, self._entrust)
        host.handle(Entrust, self._on_entrust)
        host.handle(Delivered, self._on_delivered)
        host.handle(Discharge, self._on_discharge)
        host.links.on_up.append(self._on_link_up)
        self.outbox.on_spread.append(lambda packet, _: self._on_spread(packet.id))
        if own:
            own.on_added.append(lambda _: self._entrust_soon())
            own.on_spread.append(lambda packet, _: self._discharge(packet))

    def entrust_for(self, seconds: float) -> None:
        """Gives the source's pending packets to a neighbour, and those sealed in this time."""
        self._entrusts_until = self._host.timers.now + seconds
        self._entrust_soon()

    def _entrust_soon(self) -> None:
        if self._host.timers.now < self._entrusts_until:
            self._entrusting.fire_within(_RECEIPTS_S)

    def _entrust(self) -> None:
        host, entrusted = self._host, self._entrusted
        custodian = min(filter(host.links.speaks_format_2, host.links.up), default=None)
        if custodian is None or self._own is None:
            return
        unsent = (key for key in list(self._own.pending) if key not in entrusted)
        for key in islice(unsent, _ENTRUSTED_PACKETS - len(entrusted)):
            if sum(entrusted.values()) < _ENTRUSTED_BYTES and (sealed := host.read(OUTBOX, (key,))):
                entrusted[key], self._custodians[key] = len(sealed.raw), custodian
                host.send(custodian, Entrust(sealed.raw))

    def _discharge(self, packet: Packet) -> None:
        """Its copy, dealt late, would pass for a fresh packet."""
        custodian = self._custodians.pop(packet.generation, None)
        if custodian and custodian in self._host.links.up:
            self._host.send(custodian, Discharge([packet.id]))

    def _on_entrust(self, neighbor: str, entrust: Entrust) -> None:
        host, rows = self._host, self._scheme.shelf
        packet = host.verify_or_warn(entrust.raw, f"a packet from {neighbor!r}")
        if packet is None or packet.id.source != neighbor:
            return
        if not self._scheme.refills:
            # The other schemes spread only from the source. A copy lets the packet outlive it.
            rows.keep(packet, lambda _: None)
        elif packet.id in self._receipts:
            host.send(neighbor, Delivered([packet.id]))
        elif not self.outbox.has(key := short_digest(packet.id)):
            has_room = self.outbox.pending_bytes < host.profile.tuning.backlog_limit / 4
            if has_room and rows.retention.make_room(len(packet.raw)):
                host.counters["packets_entrusted"] += 1
                self.outbox.add(packet, key=key)

    def _on_spread(self, name: PacketId) -> None:
        self._receipts[name] = None
        forget_oldest(self._receipts, _RECEIPTS)
        self._tell(name.source, [name])

    def _on_link_up(self, neighbor: str) -> None:
        self._entrust_soon()
        self._tell(neighbor, [name for name in self._receipts if name.source == neighbor])

    def _tell(self, source: str, names: list[PacketId]) -> None:
        if names and self._host.links.speaks_format_2(source):
            self._host.send(source, Delivered(names))

    def _on_delivered(self, neighbor: str, receipt: Delivered) -> None:
        if self._own and self._scheme.refills:
            self._own.note_spread(set(receipt.packets))
        self._host.send(neighbor, Discharge(receipt.packets))

    def _on_discharge(self, neighbor: str, discharge: Discharge) -> None:
        for name in discharge.packets:
            if name.source == neighbor:
                self._receipts.pop(name, None)
                if (key := short_digest(name)) in self.outbox.pending:
                    self.outbox.withdraw(key)
