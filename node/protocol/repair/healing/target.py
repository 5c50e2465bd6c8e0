"""Decides from the counts of a roll call how many of the nodes in reach are to suffice."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.storage.records import HEALED, Healed
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.repair.healing.roll_call import Tally
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.store.row_store import RowStore

# Healing that follows this soon on trimming shows nodes that come and go, as with the sun.
_RELAPSE_S, _LONGEST_KEEP_S = 2 * 86_400.0, 30 * 86_400.0


class _Streak(NamedTuple):
    """Consecutive counts that all call for a change in one direction."""

    is_shortage: bool
    began_at: float
    # The count that calls for the least change.
    mildest: int


class Target:
    """Keeps `any_now` at the share of the nodes in reach that M is of the whole mesh.

    Invariant: it changes only when every count for `repair_after_s` has called for that, or to
    follow a node in reach that has waited so. It is on disk before any row depends on it. No roll
    call raises it without signatures.
    """

    def __init__(self, host: Host, rows: RowStore, hearsay: Hearsay) -> None:
        self._hearsay = hearsay
        self.on_change: Listeners[[]] = Listeners()
        self.state = host.read(HEALED) or Healed()
        self.streak: _Streak | None = None
        self._host = host
        self._rows = rows
        self._relaxed_at = -math.inf
        self.review()

    def any_for(self, count: int | None) -> int:
        """How many nodes are to suffice where this many are in reach."""
        parameters = self._host.parameters
        return (
            parameters.any if count is None else parameters.any_among(count, self.state.full_count)
        )

    def with_spare(self, count: int) -> int:
        """The count to go by in keeping less. Unless it is all of them, one may be a liar."""
        is_whole = count >= max(self._host.parameters.storage_count, self.state.full_count or 0)
        return count if is_whole or self.any_for(count) < count else max(0, count - 1)

    def allows_trimming(self, count: int) -> bool:
        count = self.with_spare(count)
        return self._rows.any_now <= min(count, self.any_for(count))

    @property
    def told(self) -> Healed:
        """What it tells others of its state: nothing that a revoked node may have said."""
        return self.state if self.state.era >= self._hearsay.era else Healed()

    @property
    def is_rising(self) -> bool:
        return self.streak is not None and not self.streak.is_shortage

    @property
    def is_due(self) -> bool:
        return self.due_in_s() <= 1e-6

    def rise(self, voters: int) -> None:
        """This many nodes have signed that they are in reach."""
        if self.streak and self.is_rising and self.is_due:
            count = min(self.streak.mildest, self.with_spare(voters))
            if self.any_for(count) > self._rows.any_now:
                self._settle_on(count)

    def review(self) -> None:
        """M may have changed."""
        self._adopt(self.state)

    def due_in_s(self) -> float:
        """When the present streak will have lasted long enough."""
        if self.streak is None:
            return math.inf
        wait_s = self._host.parameters.repair_after_s
        wait_s = wait_s if self.streak.is_shortage else max(wait_s, self.state.keep_s)
        return self.streak.began_at + wait_s - self._host.timers.now

    def note(self, tally: Tally) -> None:
        count = tally.storage_count
        if self.state.era < self._hearsay.era and not self._hearsay.is_relearning:
            self._forget()
        self._adopt(replace(self.state, full_count=self._full_count(tally)))
        heals = self._host.profile.tuning.heals and count > 1
        # While nodes are returning, the count is above that for which the others have healed.
        is_still_so = self.any_for(count) <= self.any_for(tally.survivors)
        if heals and tally.survivors and is_still_so and self._is_short(tally.survivors):
            self._settle_on(tally.survivors)
        is_shortage = self._is_short(count)
        count = count if is_shortage else self.with_spare(count)
        if not (heals if is_shortage else self.any_for(count) > self._rows.any_now):
            self.streak = None
        elif self.streak and self.streak.is_shortage == is_shortage:
            mildest = (max if is_shortage else min)(self.streak.mildest, count)
            self.streak = self.streak._replace(mildest=mildest)
        else:
            self.streak = _Streak(is_shortage, self._host.timers.now, count)
        if self.streak and is_shortage and self.is_due:
            self._settle_on(self.streak.mildest)
            self.note(tally)

    def _is_short(self, count: int) -> bool:
        return self.any_for(count) < self._rows.any_now

    def _full_count(self, tally: Tally) -> int | None:
        configured, state = self._host.parameters.storage_count, self.state
        count = min(tally.storage_count, configured)
        # A node that has healed has its margin rest on this, so no neighbour's word lowers it.
        full = max(count, (state if state.survivors else tally).full_count or configured)
        if state.survivors or tally.survivors:
            # Else removing the dead nodes would have the others trim what their margin rests on.
            return full
        return None if count >= configured else min(full, configured)

    def _forget(self) -> None:
        """It falls back on the counts that no revoked node has had a say in."""
        host, state = self._host, replace(self.state, era=self._hearsay.era, keep_s=0)
        parameters, full = host.parameters, state.full_count if state.survivors else None
        # Nodes that count one another have now left out the dead, and a fixed M has not followed.
        if full and (parameters.any_follows_size or not host.profile.discovers):
            full = min(full, max(state.configured_count, parameters.storage_count))
        is_usual = (
            not state.survivors or parameters.any_among(state.survivors, full) == parameters.any
        )
        self._adopt(Healed(era=state.era) if is_usual else replace(state, full_count=full))

    def _settle_on(self, count: int) -> None:
        now, keep_s = self._host.timers.now, self.state.keep_s
        if not self._is_short(count):
            self._relaxed_at, keep_s = now, keep_s / 2
        elif now - self._relaxed_at < _RELAPSE_S:
            keep_s = min(max(4 * keep_s, 2 * (now - self._relaxed_at)), _LONGEST_KEEP_S)
        is_usual = self.any_for(count) == self._host.parameters.any
        self.streak = None
        state = replace(self.state, survivors=None if is_usual else count, keep_s=keep_s)
        if not self.state.survivors:
            state.configured_count = min(self._host.profile.parameters.storage_count, limits.NODES)
        self._adopt(state)

    def _adopt(self, state: Healed) -> None:
        host, rows, before, any_before = self._host, self._rows, self.state, self._rows.any_now
        self.state = state
        state = self.state = replace(
            state, any_now=self.any_for(state.survivors) * bool(state.survivors)
        )
        if state != before:
            if not host.store.has_room(64):
                self.state = state = before
            else:
                HEALED.put(host.store, (), state)
        rows.healed_any = state.any_now or None
        if rows.any_now != any_before:
            self.on_change.notify()
