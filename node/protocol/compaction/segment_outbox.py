"""Spreads a source's segments, and decides when each may replace the packets that it holds."""

from functools import partial

from anyk.common.data.packets import SEGMENT_LEVELS, Packet
from anyk.common.storage.records import (
    ORIGINALS,
    SEGMENT_DELIVERIES,
    SEGMENT_OUTBOX,
    UNSETTLED,
    Unsettled,
)
from anyk.node.protocol.compaction.settlements import Settlements
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.spread.scheme import Outcome, Scheme

_PENDING_SEGMENTS = 4
# After a start, the other nodes get this long to link, whatever the clock says.
_LEAST_WAIT_S = 120.0

# A segment's generation and level.
_Key = tuple[int, int]


class SegmentOutbox:
    """Invariant: a segment is settled only in the commit that learns that M nodes hold it.

    If it missed some node, that is not enough: the node still holds the old rows, which need those
    of the others. The source then waits `repair_after_s`, and deals the segment once more.
    """

    def __init__(self, carrier: Scheme, account: Account, settlements: Settlements) -> None:
        host = self._host = carrier.host
        self.on_progress: Listeners[[]] = Listeners()
        self.outbox = Outbox(carrier, account, SEGMENT_OUTBOX, SEGMENT_DELIVERIES)
        self.outbox.on_spread.append(self._on_spread)
        self._account = account
        self._settlements = settlements
        found = UNSETTLED.items(host.store, host.discard_damaged)
        self.unsettled: dict[_Key, Unsettled] = {(key[0], key[1]): each for key, each in found}
        # They may have come with a backup, and have been replaced by a larger segment since.
        self._inherited = set(self.unsettled)
        self._interrupted = [key for key in self.unsettled if self.outbox.has(_outbox_key(key))]
        for key, each in self.unsettled.items():
            if key in self._interrupted:
                self.outbox.withdraw(_outbox_key(key))
            else:
                self._deal_later(key, each)

    @property
    def is_congested(self) -> bool:
        return len(self.outbox.pending) >= _PENDING_SEGMENTS

    def first_unsettled(self, level: int) -> int:
        found = (each.first_generation for key, each in self.unsettled.items() if key[1] == level)
        return min(found, default=2**62)

    def add(self, segment: Packet, first_generation: int) -> None:
        key = segment.generation, segment.id.level
        self._save(key, Unsettled(first_generation))
        self.outbox.add(segment, key=_outbox_key(key))

    def resume(self) -> None:
        """Goes on with the deals that a restart cut short. Called once it has the settlements."""
        while self._interrupted:
            self._deal_again(self._interrupted.pop(0), is_last=False)

    def deal_waiting(self) -> None:
        """Tries whether the segments that missed some node reach them all by now."""
        for key in list(self.unsettled):
            self._deal_again(key, is_last=False)

    def _on_spread(self, segment: Packet, outcome: Outcome) -> None:
        key, host = (segment.generation, segment.id.level), self._host
        unsettled = self.unsettled.get(key) or Unsettled(0)
        is_everywhere = not outcome.absent or outcome.holders >= host.parameters.storage_count
        if is_everywhere or unsettled.has_waited:
            self._settlements.issue(segment.id, unsettled.first_generation)
            self._forget(key)
        elif unsettled.wall_time is None:
            unsettled.wall_time = host.timers.wall_time
            self._save(key, unsettled)
            self._deal_later(key, unsettled)
        # Once the outbox has let go of it.
        host.timers.after(0, self.on_progress.notify)

    def _deal_later(self, key: _Key, unsettled: Unsettled) -> None:
        host = self._host
        wait_s = host.parameters.repair_after_s
        left_s = remaining_s(host, unsettled.wall_time, wait_s) if unsettled.wall_time else wait_s
        host.timers.after(
            max(left_s, min(wait_s, _LEAST_WAIT_S)), partial(self._deal_again, key, is_last=True)
        )

    def _deal_again(self, key: _Key, *, is_last: bool) -> None:
        if (unsettled := self.unsettled.get(key)) is None:
            return
        if is_last:
            unsettled.has_waited = True
            self._save(key, unsettled)
        if self.outbox.has(_outbox_key(key)):
            return
        original = self._host.read(ORIGINALS, key)
        holding = original and self._account.by_series.get(original.id.series)
        if original and not (
            key in self._inherited and holding and holding.supersedes(original.id)
        ):
            self.outbox.add(Packet(original.id, key[0], original.raw), key=_outbox_key(key))
        else:
            self._forget(key)
            self.on_progress.notify()

    def _save(self, key: _Key, unsettled: Unsettled) -> None:
        self.unsettled[key] = unsettled
        UNSETTLED.put(self._host.store, key, unsettled)

    def _forget(self, key: _Key) -> None:
        self.unsettled.pop(key, None)
        self._inherited.discard(key)
        UNSETTLED.delete(self._host.store, key)


def remaining_s(host: Host, wall_time: float, span_s: float) -> float:
    """What is left of a span that began then. Nothing, if the clock has been set back."""
    age_s = host.timers.wall_time - wall_time
    return span_s - age_s if -1 < age_s < span_s else 0.0


def _outbox_key(key: _Key) -> int:
    return key[0] * (len(SEGMENT_LEVELS) + 1) + key[1]
