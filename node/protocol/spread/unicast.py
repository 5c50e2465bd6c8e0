"""Unicast delivery: a packet goes to random nodes, one route each, and receipts come back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from anyk.common.data.packets import Packet
from anyk.common.encoding import Count, NodeId
from anyk.common.wire.requests import Path
from anyk.node.protocol.routing.router import End, Route, Router, ToNode
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.store.row_store import OnStored

# A dispatch has at most this many bytes in flight, but always at least one packet.
_FLIGHT_BYTES = 512 * 1024


class RoutedPacket(Message, tag=9):
    """Source to a random node, hop by hop: a packet to store."""

    carries_payload: ClassVar[bool] = True
    dispatch: Count
    route: Route
    raw: bytes
    report: DeliveryReport


class Receipt(Message, tag=10):
    """A route's last node to the source, along the reverse path: whether it stored the packet."""

    dispatch: Count
    ahead: Path
    holder: NodeId | None
    report: DeliveryReport


@dataclass(slots=True)
class _Dispatch:
    """The source's state for one attempt: routes sent, receipts received and distinct holders."""

    packet: Packet
    routes: int
    holders_wanted: int
    on_end: Callable[[DeliveryReport], None]
    heard_at: float
    sent: int = 0
    answered: int = 0
    holders: set[str] = field(default_factory=set)
    report: DeliveryReport = field(default_factory=DeliveryReport)


class UnicastDelivery:
    """Sends a packet along separate routes, a window at a time, and collects the receipts.

    Invariant: each dispatch ends exactly once, when all receipts are in or by a timeout. Relays
    keep no state.
    """

    def __init__(
        self, host: Host, store: Callable[[Packet, OnStored], None], *, evenly: bool
    ) -> None:
        self._host = host
        self._store = store
        self._evenly = evenly
        self._router = Router(host)
        self._dispatches: dict[int, _Dispatch] = {}
        # Relays report no loss, so the source gives up once a dead link would have been noticed.
        self._patience_s = 2 * host.profile.tuning.dead_after_s
        host.handle(RoutedPacket, lambda _, routed: self._carry(routed))
        host.handle(Receipt, lambda _, receipt: self._pass_back(receipt))

    def dispatch(
        self,
        packet: Packet,
        routes: int,
        holders_wanted: int,
        on_end: Callable[[DeliveryReport], None],
    ) -> None:
        """Sends the packet along up to `routes` routes, until `holders_wanted` nodes have it."""
        host = self._host
        name = host.random_id()
        self._dispatches[name] = _Dispatch(packet, routes, holders_wanted, on_end, host.timers.now)
        host.timers.after(self._patience_s, partial(self._check_on, name))
        self._send_more(name)

    def _send_more(self, name: int) -> None:
        dispatch = self._dispatches[name]
        packet = dispatch.packet
        window = min(
            max(1, _FLIGHT_BYTES // len(packet.raw)),
            dispatch.holders_wanted - len(dispatch.holders),
        )
        while dispatch.sent < min(dispatch.routes, dispatch.answered + window):
            # Routes depend on the packet alone, so a second attempt goes to the same nodes.
            seed = packet.id.short_digest << 24 | dispatch.sent
            dispatch.sent += 1
            route = self._router.to_random_node(seed, evenly=self._evenly)
            self._host.timers.after(
                0, partial(self._carry, RoutedPacket(name, route, packet.raw, DeliveryReport()))
            )
        if dispatch.answered == dispatch.sent:
            self._end(name)

    def _carry(self, routed: RoutedPacket) -> None:
        # A silent neighbour of any node on the route may have diverted it from its target.
        routed.report.note_silent_neighbors(self._host)
        is_storage = self._host.profile.is_storage
        is_found = is_storage and isinstance(routed.route, ToNode)
        step = End.ARRIVED if is_found else self._router.advance(routed.route)
        if step is End.ARRIVED and not is_storage:
            routed.route = self._router.onward(routed.route.trail)
            step = self._router.advance(routed.route)
        if isinstance(step, str):
            self._host.send(step, routed)
        elif step is End.UNREACHABLE:
            self._acknowledge(routed, False)
        elif packet := self._host.verify_or_warn(routed.raw, "a routed packet"):
            self._store(packet, partial(self._on_stored, routed))
        else:
            self._acknowledge(routed, False)

    def _on_stored(self, routed: RoutedPacket, is_stored: bool) -> None:
        routed.report.met_full_store = not is_stored
        self._acknowledge(routed, is_stored)

    def _acknowledge(self, routed: RoutedPacket, is_stored: bool) -> None:
        me = self._host.profile.id
        if not is_stored:
            routed.report.name_absent((me,))
        holder = me if is_stored else None
        self._pass_back(Receipt(routed.dispatch, routed.route.trail, holder, routed.report))

    def _pass_back(self, receipt: Receipt) -> None:
        if receipt.ahead:
            if (neighbor := receipt.ahead.pop()) in self._host.links.up:
                self._host.send(neighbor, receipt)
        elif dispatch := self._dispatches.get(receipt.dispatch):
            dispatch.answered += 1
            dispatch.heard_at = self._host.timers.now
            dispatch.report.add(receipt.report)
            if receipt.holder is not None:
                dispatch.holders.add(receipt.holder)
            self._send_more(receipt.dispatch)

    def _check_on(self, name: int) -> None:
        if dispatch := self._dispatches.get(name):
            if self._host.timers.now - dispatch.heard_at >= self._patience_s:
                dispatch.report.interrupted = True
                self._end(name)
            else:
                self._host.timers.after(self._patience_s / 4, partial(self._check_on, name))

    def _end(self, name: int) -> None:
        dispatch = self._dispatches.pop(name)
        dispatch.report.holders = len(dispatch.holders)
        dispatch.on_end(dispatch.report)
