"""The healing components of one node, assembled, and when a roll call is held."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.repair.healing.roll_call import Motion, Question, RollCall, Tally
from anyk.node.protocol.repair.healing.target import Target
from anyk.node.protocol.repair.healing.thickening import Thickening
from anyk.node.protocol.repair.healing.trimming import Trimming
from anyk.node.protocol.repair.healing.voting import Voting
from anyk.node.protocol.repair.mesh_files.shares import FileShares
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import SerialTask
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

# As shares of `repair_after_s`: the usual time between two counts, and the least.
_USUAL_GAP, _LEAST_GAP = 1 / 4, 1 / 60
# Links take this long to settle after a change, and a roll call to cross a large mesh.
_SETTLING_S = 2.0


class Healing:
    """A mesh in which nobody is absent, and nobody has a surplus, holds no roll call.

    Any node with a reason begins one when it is due, after a random delay. Taking part in another's
    puts its own off, so the mesh holds about one in each gap. A motion follows only a result by
    which some node would keep less.
    """

    def __init__(
        self,
        host: Host,
        rows: RowStore,
        placement: Placement,
        new_rpc: Callable[[], RpcClient],
        anti_entropy: SerialTask | None,
        files: FileShares,
    ) -> None:
        self.target = Target(host, rows, placement.hearsay)
        self.thickening = Thickening(host, rows, placement, new_rpc, anti_entropy)
        self._trimming = Trimming(host, rows, placement.account, files)
        self._files = files
        self._roll_call = RollCall(host, self._answer)
        self._hearsay = placement.hearsay
        self._voting = Voting(host, placement.hearsay)
        # The motion that it is about to put, unless another node does first.
        self._wanted: Question | None = None
        self._moving = CoalescingTimer(host.timers, self._move)
        self._host = host
        self._rows = rows
        self._polled_at, self._due_at = -math.inf, math.inf
        self._count = 0
        self._roll_call.on_poll.append(self._on_poll)
        self._roll_call.on_result.append(self._on_result)
        self.target.on_change.append(self._on_new_target)
        host.links.on_up.append(lambda _: self._on_link_change())
        host.links.on_down.append(lambda _: self._on_link_change())
        self._plan(self._gap_s(_LEAST_GAP))

    def review(self) -> None:
        """M or the mesh's size has changed."""
        self.target.review()
        self._on_new_target()

    def _gap_s(self, share: float) -> float:
        return max(_SETTLING_S, share * self._host.parameters.repair_after_s)

    @property
    def _turn(self) -> float:
        """Drawn from the node's name, and spread widely, so that one node mostly is the first."""
        return self._rows.seed % 1024 / 1024

    def _plan(self, delay_s: float) -> None:
        timers = self._host.timers
        delay_s = max(0, delay_s) + self._gap_s(_LEAST_GAP) * self._turn
        if timers.now + delay_s < self._due_at:
            self._due_at = timers.now + delay_s
            timers.after(delay_s, self._on_due)

    def _on_link_change(self) -> None:
        """While a change is pending, each count matters: it may call the change off."""
        gap_s = self._gap_s(_LEAST_GAP if self.target.streak or not self._is_healed else _USUAL_GAP)
        self._plan(max(_SETTLING_S, self._polled_at + gap_s - self._host.timers.now))

    @property
    def _is_healed(self) -> bool:
        return self.target.state.survivors is not None

    def _is_whole(self, count: int) -> bool:
        return count >= self._host.parameters.storage_count

    @property
    def _could_trim(self) -> bool:
        return self._trimming.has_surplus(is_whole=self._is_whole(self._count))

    @property
    def _has_data_to_heal(self) -> bool:
        return self._rows.takes_slices or self._files.has_any

    def _on_poll(self, question: Question) -> None:
        if question.motion:
            is_alike = self._wanted and self._wanted.any == question.any
            if is_alike and self._voting.has_own(question.motion.nonces):
                self._wanted = None
            return
        self._polled_at, self._due_at = self._host.timers.now, math.inf
        self._plan(self._gap_s(_USUAL_GAP))
        # Its own turn may never come, while others keep beginning roll calls.
        self.thickening.go_on()

    def _on_due(self) -> None:
        host = self._host
        if host.timers.now < self._due_at - 1e-6:
            return
        self._due_at = math.inf
        self.thickening.go_on()
        has_surplus = self._trimming.has_surplus()
        is_short = host.profile.tuning.heals and self._has_data_to_heal and host.links.absent()
        is_waiting = is_short or not self._is_whole(self.thickening.reached)
        if host.links.up and (is_waiting or has_surplus or self._is_healed or self.target.streak):
            any_now = self._rows.any_now if has_surplus and self._could_trim else None
            self._roll_call.start(Question(host.parameters.amendment, any_now, self._hearsay.era))
        else:
            self._plan(self._gap_s(_USUAL_GAP))

    def _is_alike(self, question: Question) -> bool:
        """Whether this node goes by the same rules as the one that asks."""
        own = self._host.parameters.amendment, self._hearsay.era
        return (question.amendment, question.era) == own

    def _answer(self, question: Question) -> Tally:
        is_storage, state = self._host.profile.is_storage, self.target.told
        if not self._is_alike(question):
            return Tally(is_void=True)
        if question.motion:
            agrees = is_storage and self._is_true(question.motion, question.any)
            return Tally(votes=[self._voting.vote(question)] if agrees else [])
        tally = Tally(is_storage + 0, state.survivors, state.full_count)
        if question.any and is_storage:
            tally.shares = self._trimming.own_shares(question.any)
            tally.files = self._files.digest_for(question.any)
        may_trim = question.any == self._rows.any_now and self._trimming.has_surplus()
        if may_trim or self.target.is_rising:
            tally.nonces = [self._voting.new_nonce()]
        return tally

    def _is_true(self, motion: Motion, any_now: int | None) -> bool:
        if any_now is None:
            return True
        has_files = motion.files in (None, self._files.digest_for(any_now))
        return has_files and self._trimming.holds(motion.shares or {}, any_now)

    def _on_result(self, question: Question, tally: Tally, is_own: bool) -> None:
        if tally.is_void or not self._is_alike(question):
            self._trimming.stop()
        elif question.motion:
            self._on_votes(question, question.motion, tally)
        else:
            self._on_count(question, tally, is_own)

    def _on_count(self, question: Question, tally: Tally, is_own: bool) -> None:
        self._trimming.stop()
        target, count = self.target, tally.storage_count
        target.note(tally)
        if count > min(self._count, self.thickening.reached) and self.thickening.has_work:
            self.thickening.begin()
        if count > self._count and self._files.troubles:
            self._files.begin()
        self._count = count
        self._wanted = self._motion_on(question, tally)
        if self._wanted:
            self._moving.fire_within(0 if is_own else _SETTLING_S * (1 + self._turn))
        elif question.any is None and self._could_trim:
            # Its own comes first, since only those with a surplus ask what all nodes hold.
            self._plan(self._gap_s(_USUAL_GAP) / 2)
        if target.streak and not target.is_due:
            self._plan(target.due_in_s())

    def _motion_on(self, question: Question, tally: Tally) -> Question | None:
        """What it needs signed, if this result would have it keep less."""
        count, any_now = tally.storage_count, self._rows.any_now
        if not self._voting.has_own(tally.nonces):
            return None
        if self.target.is_rising and self.target.is_due:
            return replace(question, any=None, motion=Motion(tally.nonces))
        if (
            tally.shares is None
            or question.any != any_now
            or not self.target.allows_trimming(count)
        ):
            return None
        files = tally.files if tally.files == self._files.digest_for(any_now) else None
        if not self._trimming.would_trim(tally.shares, files, is_whole=self._is_whole(count)):
            return None
        return replace(question, motion=Motion(tally.nonces, tally.shares, files))

    def _move(self) -> None:
        wanted, self._wanted = self._wanted, None
        if wanted and wanted.motion and self._voting.has_own(wanted.motion.nonces):
            self._host.counters["motions_put"] += 1
            self._roll_call.start(wanted)

    def _on_votes(self, question: Question, motion: Motion, tally: Tally) -> None:
        target = self.target
        if question.any is None and target.is_rising and target.is_due:
            target.rise(self._voting.count(question, tally.votes))
        elif question.any == self._rows.any_now:
            count = self._voting.count(question, tally.votes)
            if target.allows_trimming(count):
                is_whole = self._is_whole(count)
                self._trimming.begin(motion.shares or {}, motion.files, is_whole=is_whole)

    def _on_new_target(self) -> None:
        self._trimming.stop()
        if self.thickening.has_work:
            self.thickening.begin()
        if self._trimming.has_surplus():
            self._plan(_SETTLING_S)
