"""The root of `mix`'s tree batches the packets that reach it by generation."""

import math
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.packets import Packet, PacketId
from anyk.common.limits import MIB
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.schemes.mix.broadcast import BATCH_BYTES, CodedBroadcast
from anyk.node.protocol.spread.convergecast import OnReport, refuse
from anyk.node.protocol.spread.delivery_report import DeliveryReport

_WAITING_BYTES = 64 * MIB
_BROADCASTS_AT_ONCE = 32
_REMEMBERED_GENERATIONS = 64
# A batch that keeps growing is broadcast after this many times the usual wait.
_LONGEST_WAIT = 5
# Where broadcasts are slow, packets come far apart too. The wait is at least this share of one.
_WAIT_PER_BROADCAST = 0.2


@dataclass(slots=True, eq=False)
class _Batch:
    """Packets of one generation that the root will broadcast together, and their callbacks."""

    generation: int
    opened_at: float
    due_at: float = math.inf
    longest: int = 0
    packets: dict[PacketId, Packet] = field(default_factory=dict)
    listeners: list[OnReport] = field(default_factory=list)

    @property
    def size_bytes(self) -> int:
        """As rows, each of which is as long as the longest packet."""
        return len(self.packets) * self.longest

    def has_room(self, size_bytes: int) -> bool:
        count = len(self.packets) + 1
        return count <= limits.SOURCES and count * max(self.longest, size_bytes) <= BATCH_BYTES


class Batches:
    """Batches packets at the root, and starts their broadcast.

    Invariant: the root verifies a packet's signature before it adds the packet to a batch. A batch
    takes packets until it is full or its broadcast starts, so a busy root makes fewer broadcasts.
    """

    def __init__(self, host: Host, broadcasts: CodedBroadcast, wait_s: float) -> None:
        self._host = host
        self._broadcasts = broadcasts
        self._least_wait_s = wait_s
        # How long a broadcast takes, smoothed.
        self._broadcast_s = 0.0
        # Batches that await their broadcast, oldest first, and each generation's newest of them.
        self._waiting: dict[_Batch, None] = {}
        self._open: dict[int, _Batch] = {}
        self._waiting_bytes = self._in_flight_bytes = self._in_flight = 0
        self._sources_in: dict[int, set[str]] = {}
        self._timer = CoalescingTimer(host.timers, self._broadcast_due)

    def admit(self, raw: bytes, on_report: OnReport) -> None:
        if self._waiting_bytes > _WAITING_BYTES:
            refuse(self._host, on_report)
            return
        if (packet := self._host.verify_or_warn(raw, "a gathered packet")) is None:
            on_report(DeliveryReport(interrupted=True))
            return
        generation, now = packet.generation, self._host.timers.now
        batch = self._open.get(generation)
        if batch and not batch.has_room(len(raw)):
            batch.due_at = now
            self._timer.fire_within(0)
            batch = None
        if batch is None:
            batch = self._open[generation] = _Batch(generation, now)
            self._waiting[batch] = None
        batch.listeners.append(on_report)
        self._waiting_bytes -= batch.size_bytes
        batch.packets[packet.id], batch.longest = packet, max(batch.longest, len(raw))
        self._waiting_bytes += batch.size_bytes
        wait_s = max(self._least_wait_s, _WAIT_PER_BROADCAST * self._broadcast_s)
        if self._is_complete(batch) or batch.due_at <= now:
            batch.due_at = now
        else:
            batch.due_at = min(now + wait_s, batch.opened_at + _LONGEST_WAIT * wait_s)
        self._timer.fire_within(max(batch.due_at - now, 0))

    def _is_complete(self, batch: _Batch) -> bool:
        """Notes the newest packet's source, and returns whether the batch need wait no longer.

        That is when it is full, or when it is its generation's first batch and has every source of
        the previous generation.
        """
        generation, seen = batch.generation, self._sources_in
        sources = seen.setdefault(generation, set())
        sources.add(next(reversed(batch.packets)).source)
        forget_oldest(seen, _REMEMBERED_GENERATIONS)
        is_first = len(sources) == len(batch.packets)
        return (
            len(batch.packets) >= self._host.parameters.source_count
            or batch.size_bytes >= BATCH_BYTES
            or (is_first and generation - 1 in seen and sources >= seen[generation - 1])
        )

    def _broadcast_due(self) -> None:
        now = self._host.timers.now
        for batch in list(self._waiting):
            if self._in_flight >= _BROADCASTS_AT_ONCE or self._in_flight_bytes >= BATCH_BYTES:
                return
            if batch.due_at <= now:
                self._broadcast(batch)
            else:
                self._timer.fire_within(max(batch.due_at - now, 1e-3))

    def _broadcast(self, batch: _Batch) -> None:
        del self._waiting[batch]
        if self._open.get(batch.generation) is batch:
            del self._open[batch.generation]
        self._waiting_bytes -= batch.size_bytes
        self._in_flight_bytes += batch.size_bytes
        self._in_flight += 1
        on_end = partial(self._on_confirm, batch, self._host.timers.now)
        self._broadcasts.start(list(batch.packets.values()), on_end)

    def _on_confirm(self, batch: _Batch, started_at: float, report: DeliveryReport) -> None:
        self._in_flight_bytes -= batch.size_bytes
        self._in_flight -= 1
        if not report.interrupted:
            self._broadcast_s += (self._host.timers.now - started_at - self._broadcast_s) / 4
        for listener in batch.listeners:
            listener(replace(report))
        if self._waiting:
            self._timer.fire_within(0)
