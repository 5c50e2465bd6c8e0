"""The root gathers packets into batches, since a deal costs three frames on every link."""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from msgspec.structs import replace

from anyk.common.limits import KIB, MIB
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.schemes.slices.dealing import BATCH_PACKETS, Batch, Dealer
from anyk.node.protocol.schemes.slices.labels import Heading
from anyk.node.protocol.spread.convergecast import OnReport, refuse
from anyk.node.protocol.spread.delivery_report import DeliveryReport

# Each deal costs every node a commit, so batches grow while earlier ones are still under way.
_BATCH_BYTES, _LARGEST_BATCH_BYTES = 128 * KIB, 768 * KIB
_WAITING_BYTES = 64 * MIB
_DEALS_AT_ONCE = 16
# Packets that were sealed together get this long to arrive.
_ARRIVING_S = 0.1


@dataclass(slots=True)
class _Waiting:
    """A packet at the root, and those who await its report."""

    abridged: bytes
    listeners: list[OnReport] = field(default_factory=list)


class Batches:
    """Deals at most once in `gather_s`, unless a batch is full or someone waits for it."""

    def __init__(self, host: Host, dealer: Dealer, gather_s: float) -> None:
        self._host = host
        self._dealer = dealer
        self._gather_s = gather_s
        self._waiting: dict[Heading, _Waiting] = {}
        self._waiting_bytes = self._in_flight = 0
        self._due_at, self._dealt_at = math.inf, -math.inf
        self._timer = CoalescingTimer(host.timers, self._deal_due)

    def admit(
        self, heading: Heading, abridged: bytes, is_urgent: bool, on_report: OnReport
    ) -> None:
        if self._waiting_bytes > _WAITING_BYTES:
            refuse(self._host, on_report)
            return
        if heading not in self._waiting:
            self._waiting[heading] = _Waiting(abridged)
            self._waiting_bytes += len(abridged)
        self._waiting[heading].listeners.append(on_report)
        now = self._host.timers.now
        turn_at = now if is_urgent else self._dealt_at + self._gather_s
        self._due_at = min(self._due_at, max(now + _ARRIVING_S, turn_at))
        self._timer.fire_within(0 if self._is_full else max(self._due_at - now, 0))

    @property
    def _full_bytes(self) -> int:
        return min(_BATCH_BYTES * (1 + self._in_flight), _LARGEST_BATCH_BYTES)

    @property
    def _is_full(self) -> bool:
        return self._waiting_bytes >= self._full_bytes or len(self._waiting) >= BATCH_PACKETS

    def _deal_due(self) -> None:
        now = self._host.timers.now
        while self._waiting and self._in_flight < _DEALS_AT_ONCE:
            if self._due_at > now + 1e-6 and not self._is_full:
                self._timer.fire_within(self._due_at - now)
                return
            self._deal()

    def _deal(self) -> None:
        taken, size_bytes = dict[Heading, _Waiting](), 0
        for heading in list(islice(self._waiting, BATCH_PACKETS)):
            if size_bytes < self._full_bytes:
                taken[heading] = self._waiting.pop(heading)
                size_bytes += len(taken[heading].abridged)
        self._waiting_bytes -= size_bytes
        self._in_flight += 1
        self._dealt_at = self._host.timers.now
        if not self._waiting:
            self._due_at = math.inf
        headings = sorted(taken, key=lambda each: each.generation)
        batch = Batch(headings, self._host.parameters.any, [taken[h].abridged for h in headings])
        listeners = [taken[heading].listeners for heading in headings]
        self._dealer.start(batch, partial(self._on_end, listeners))

    def _on_end(self, listeners: list[list[OnReport]], reports: list[DeliveryReport]) -> None:
        self._in_flight -= 1
        if reports[0].interrupted:
            # The sources try again, and have waited long enough.
            self._dealt_at = -math.inf
        for report, waiting in zip(reports, listeners, strict=True):
            for listener in waiting:
                listener(replace(report))
        if self._waiting:
            self._timer.fire_within(0)
