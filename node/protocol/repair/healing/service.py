"""The healing components of one node, assembled, and when a roll call is held."""

import math
from collections.abc import Callable

from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.query.rpc import RpcClient
from anyk.node.protocol.repair.healing.roll_call import Question, RollCall, Tally
from anyk.node.protocol.repair.healing.target import Target
from anyk.node.protocol.repair.healing.thickening import Thickening
from anyk.node.protocol.repair.healing.trimming import Trimming
from anyk.node.protocol.repair.mesh_files.shares import FileShares
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import SerialTask
from anyk.node.protocol.store.row_store import RowStore

# As shares of `repair_after_s`: the usual time between two counts, and the least.
_USUAL_GAP, _LEAST_GAP = 1 / 4, 1 / 60
# Links take this long to settle after a change, and a roll call to cross a large mesh.
_SETTLING_S = 2.0


class Healing:
    """A mesh in which nobody is absent, and nobody has a surplus, holds no roll call.

    Any node with a reason begins one when it is due, after a random delay. Taking part in another's
    puts its own off, so the mesh holds about one in each gap.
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
        self.target = Target(host, rows)
        self.thickening = Thickening(host, rows, placement, new_rpc, anti_entropy)
        self._trimming = Trimming(host, rows, placement.account, files)
        self._files = files
        self._roll_call = RollCall(host, self._answer)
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

    def _plan(self, delay_s: float) -> None:
        timers = self._host.timers
        # Drawn from the node's name, and spread widely, so that one node mostly is the first.
        delay_s = max(0, delay_s) + self._gap_s(_LEAST_GAP) * (self._rows.seed % 1024 / 1024)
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

    @property
    def _is_whole(self) -> bool:
        """By the last count."""
        return self._count >= self._host.parameters.storage_count

    @property
    def _could_trim(self) -> bool:
        return self._trimming.has_surplus(is_whole=self._is_whole)

    @property
    def _has_data_to_heal(self) -> bool:
        return self._rows.takes_slices or self._files.has_any

    def _on_poll(self) -> None:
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
        if host.links.up and (is_short or has_surplus or self._is_healed or self.target.streak):
            any_now = self._rows.any_now if has_surplus and self._could_trim else None
            self._roll_call.start(Question(host.parameters.amendment, any_now))
        else:
            self._plan(self._gap_s(_USUAL_GAP))

    def _answer(self, question: Question) -> Tally:
        host, state = self._host, self.target.state
        tally = Tally(host.profile.is_storage + 0, state.survivors, state.full_count)
        tally.is_void = question.amendment != host.parameters.amendment
        if question.any and host.profile.is_storage:
            tally.shares = self._trimming.own_shares(question.any)
            tally.files = self._files.digest_for(question.any)
        return tally

    def _on_result(self, question: Question, tally: Tally) -> None:
        self._trimming.stop()
        if tally.is_void:
            return
        target, count = self.target, tally.storage_count
        target.note(tally)
        if count > self._count and self.thickening.has_work:
            self.thickening.begin()
        if count > self._count and self._files.troubles:
            self._files.begin()
        self._count = count
        is_enough = question.any == self._rows.any_now <= min(count, target.any_for(count))
        if tally.shares is not None and is_enough:
            self._trimming.begin(tally.shares, tally.files, is_whole=self._is_whole)
        elif question.any is None and self._could_trim:
            # Its own comes first, since only those with a surplus ask what all nodes hold.
            self._plan(self._gap_s(_USUAL_GAP) / 2)
        if target.streak:
            self._plan(target.due_in_s())

    def _on_new_target(self) -> None:
        self._trimming.stop()
        if self.thickening.has_work:
            self.thickening.begin()
        if self._trimming.has_surplus():
            self._plan(_SETTLING_S)
