"""Decides whether a packet goes by the scheme, or by flood and canvass."""

import math
from dataclasses import dataclass
from functools import partial

from anyk.common.backoff import next_wait
from anyk.common.data.packets import Packet
from anyk.node.protocol.audit.canvass import Canvass
from anyk.node.protocol.audit.challenger import Challenger
from anyk.node.protocol.audit.flood import Flood
from anyk.node.protocol.runtime.echo import LIFETIME_S
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.tasks import start
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.scheme import OnOutcome, Outcome, Scheme, Verdict
from anyk.node.protocol.store.row_store import RowStore

# In `lost_after_s`: how long the scheme may fail, and for how long a source first does without it.
_PATIENCE, _FIRST_SPELL = 4, 10
_LONGEST_SPELL_S = 86_400.0
# A lie this many first spells after the last spell is a relapse, and doubles the next.
_RELAPSE = 10
_LAST_TRIAL_GAP_S = 3600.0
# While its own links are busy, a source gives the scheme this much longer.
_BUSY_PATIENCE_S = 1800.0
# A large packet is given time to cross links of this speed.
_SLOWEST_BYTES_PER_S = 100
_NAMED_ABSENTEES = 64


@dataclass(slots=True, eq=False)
class _Attempt:
    """A packet that the scheme has been given."""

    packet: Packet
    on_outcome: OnOutcome
    overdue_at: float


class Fallback:
    """Floods a node's packets for a spell, after an alarm or when only a flood gets them spread.

    Invariants: each attempt is reported on once, even if the scheme never answers. A segment is
    reported spread only on its holders' proofs, since nodes then drop what it replaces.
    """

    def __init__(self, challenger: Challenger, rows: RowStore, flood: Flood) -> None:
        host = self._host = challenger.host
        # A flood has spread what the scheme did not, again.
        self.on_relapse: Listeners[[]] = Listeners()
        # With the scheme's report on a segment, and what its holders prove.
        self.on_canvass: Listeners[[Outcome, Canvass]] = Listeners()
        self._challenger = challenger
        self._rows = rows
        self._flood = flood
        self._attempts: dict[_Attempt, None] = {}
        self._until = self._alarmed_until = -math.inf
        self._spell_s = 0.0
        self._trial_at, self._trial_gap_s = -math.inf, 0.0
        self._rescued_at = -math.inf
        self._is_trying = False
        host.links.on_up.append(lambda _: self._allow_trial())
        self._watchdog = CoalescingTimer(host.timers, self._watch)

    @property
    def left_s(self) -> float:
        """Of the present spell."""
        return max(0.0, self._until - self._host.timers.now)

    @property
    def is_alarmed(self) -> bool:
        """Whether the present spell has seen an alarm, since which the scheme has dealt nothing."""
        return bool(self.left_s) and self._alarmed_until == self._until

    def note_alarm(self) -> None:
        self._begin_spell()
        self._alarmed_until = self._until

    def _begin_spell(self) -> bool:
        """Returns whether that is a relapse."""
        host = self._host
        if self.left_s:
            return False
        first_s = _FIRST_SPELL * host.parameters.lost_after_s
        is_relapse = host.timers.now < self._until + _RELAPSE * first_s
        self._spell_s = next_wait(self._spell_s, _LONGEST_SPELL_S) if is_relapse else first_s
        self._until = host.timers.now + self._spell_s
        text = f"a member may be lying; its packets are flooded for {self._spell_s:.0f} s"
        host.warn("floods_begun", text)
        for attempt in list(self._attempts):
            self._report(attempt, Outcome(Verdict.INTERRUPTED))
        return is_relapse

    def end_spell(self) -> None:
        self._until = -math.inf

    def spread(
        self, scheme: Scheme, packet: Packet, on_outcome: OnOutcome, pending_s: float
    ) -> None:
        """`pending_s` is for how long earlier attempts have failed."""
        if self.left_s:
            start(self._flood_and_report(packet, on_outcome))
            return
        patience_s = _PATIENCE * self._host.parameters.lost_after_s
        patience_s += float(self._host.parameters.options.get("gather_s", 0))
        patience_s += min(len(packet.raw) / _SLOWEST_BYTES_PER_S, LIFETIME_S)
        attempt = _Attempt(packet, on_outcome, self._host.timers.now + patience_s - pending_s)
        self._attempts[attempt] = None
        self._watchdog.fire_within(max(patience_s - pending_s, self._host.parameters.lost_after_s))
        scheme.spread(packet, partial(self._on_outcome, attempt))

    async def flood(self, packet: Packet) -> Outcome:
        for is_patient in (False, True):
            self._flood.send(packet, is_patient=is_patient)
            # A segment replaces nothing while some node lacks it.
            found = await self.canvass(packet, everyone=bool(packet.id.level))
            if found.is_sure or not found.lacking:
                break
        absent = found.absent[:_NAMED_ABSENTEES] if packet.id.level else ()
        verdict = Verdict.DONE if found.is_decodable else Verdict.TOO_FEW
        return Outcome(verdict, len(found.holders), absent)

    async def canvass(self, packet: Packet, *, everyone: bool) -> Canvass:
        return await Canvass(self._challenger, self._rows, packet, everyone=everyone).run()

    async def _flood_and_report(self, packet: Packet, on_outcome: OnOutcome) -> None:
        on_outcome(await self.flood(packet))

    def _on_outcome(self, attempt: _Attempt, outcome: Outcome) -> None:
        if attempt not in self._attempts:
            return
        if outcome.verdict is not Verdict.DONE:
            if self._is_trial_due(attempt):
                start(self._try_flood(attempt, outcome))
            else:
                self._report(attempt, outcome)
        elif attempt.packet.id.level:
            del self._attempts[attempt]
            start(self._confirm(attempt, outcome))
        else:
            self._allow_trial()
            self._report(attempt, outcome)

    def _report(self, attempt: _Attempt, outcome: Outcome) -> None:
        if attempt in self._attempts:
            del self._attempts[attempt]
            attempt.on_outcome(outcome)

    async def _confirm(self, attempt: _Attempt, outcome: Outcome) -> None:
        found = await self.canvass(attempt.packet, everyone=False)
        self.on_canvass.notify(outcome, found)
        is_all = found.is_decodable and len(found.holders) >= outcome.holders and not found.lacking
        attempt.on_outcome(outcome if found.is_sure or is_all else await self.flood(attempt.packet))

    def _is_trial_due(self, attempt: _Attempt) -> bool:
        host, due_at = self._host, attempt.overdue_at
        # A flood would only add to what holds a slow mesh up.
        idle_at = host.links.lag.held_up_at + _PATIENCE * host.parameters.lost_after_s
        due_at = max(due_at, min(idle_at, due_at + _BUSY_PATIENCE_S), self._trial_at)
        return host.timers.now >= due_at - 1e-6 and not self._is_trying

    def _allow_trial(self) -> None:
        """Whatever made the last trials fail may be over."""
        self._trial_gap_s = 0
        self._trial_at = min(
            self._trial_at, self._host.timers.now + self._host.parameters.lost_after_s
        )

    def _watch(self) -> None:
        if overdue := next(filter(self._is_trial_due, self._attempts), None):
            start(self._try_flood(overdue, None))
        if self._attempts:
            self._watchdog.fire_within(self._host.parameters.lost_after_s)

    async def _try_flood(self, attempt: _Attempt, failure: Outcome | None) -> None:
        """Most failures are honest, as when too few nodes are left. So trials grow rare.

        One that succeeds may only have come as the nodes returned. A second begins a spell.
        """
        host, self._is_trying = self._host, True
        outcome = await self.flood(attempt.packet)
        now, least_s, self._is_trying = host.timers.now, host.parameters.lost_after_s, False
        if outcome.verdict is not Verdict.DONE:
            self._trial_gap_s = next_wait(max(self._trial_gap_s, least_s), _LAST_TRIAL_GAP_S)
            self._trial_at = now + self._trial_gap_s
            if failure:
                self._report(attempt, failure)
            return
        self._trial_at, self._trial_gap_s = now + least_s, 0
        # Unless the scheme has got through meanwhile.
        if attempt in self._attempts:
            self._report(attempt, outcome)
            is_second, self._rescued_at = now < self._rescued_at + _FIRST_SPELL * least_s, now
            if is_second and self._begin_spell():
                self.on_relapse.notify()
