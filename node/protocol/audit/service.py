"""The components of one node that guard against liars, assembled."""

from anyk.common.data.packets import Packet
from anyk.common.storage.records import ORIGINALS
from anyk.common.wire.audits import Charge, Subject
from anyk.node.protocol.audit.auditor import Auditor
from anyk.node.protocol.audit.challenger import Challenger
from anyk.node.protocol.audit.fallback import Fallback
from anyk.node.protocol.audit.flood import Flood
from anyk.node.protocol.compaction.compactor import Compactor
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.tasks import SerialTask, sleep
from anyk.node.protocol.schemes.slices.scheme import Slices
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.spread.scheme import Scheme

# After an alarm, packets up to this many periods of compaction old are spread again.
_DOUBTED_PERIODS = 2


class Defences:
    """Every node proves, floods and falls back. One with an `outbox` audits too."""

    def __init__(
        self,
        challenger: Challenger,
        scheme: Scheme,
        carrier: Slices,
        account: Account,
        outbox: Outbox | None,
        compactor: Compactor | None,
    ) -> None:
        host = self._host = scheme.host
        flood = Flood(host, scheme.shelf, account, carrier.dealer.dealt_by.get)
        fallback = self.fallback = Fallback(challenger, scheme.shelf, flood)
        self.auditor = Auditor(challenger, scheme, flood, fallback, self._suspect_parent)
        self._tree = carrier.tree
        self._compactor = compactor
        self._respreading = SerialTask(host.timers, self._spread_again)
        # Its originals up to this generation have been flooded.
        self._flooded_through = 0
        scheme.guard = carrier.guard = fallback.spread
        flood.on_alarm.append(self._on_alarm)
        fallback.on_relapse.append(lambda: self._suspect_parent(Charge.NO_PROGRESS, None))
        fallback.on_canvass.append(self.auditor.judge_report)
        if outbox:
            outbox.on_spread.append(self.auditor.note_spread)

    def start_afresh(self) -> None:
        """A node has been revoked, which is most likely the liar."""
        self.fallback.end_spell()
        self.auditor.acquit_all()

    def _suspect_parent(self, charge: Charge, subject: Subject | None) -> None:
        if parent := self._tree.place.parent:
            self._host.suspicions.note(parent, charge, subject)

    def _on_alarm(self) -> None:
        if self._compactor and not self.fallback.is_alarmed:
            self._respreading.within(0)
        self.fallback.note_alarm()

    async def _spread_again(self) -> None:
        """One segment costs far less than its packets. What it leaves out goes as it is."""
        host, compactor = self._host, self._compactor
        assert compactor
        compactor.compact_now()
        while compactor.is_busy:
            await sleep(host.timers, 1.0)
        oldest = host.timers.wall_time - _DOUBTED_PERIODS * (host.parameters.compact_after_s or 0)
        last = (ORIGINALS.last_key(host.store) or (0,))[0]
        for key in ORIGINALS.keys(host.store, (self._flooded_through + 1,)):
            if key[0] > last:
                break
            original = None if key[1] else host.read(ORIGINALS, key)
            if original and original.wall_time >= oldest:
                await self.fallback.flood(Packet(original.id, key[0], original.raw))
            await sleep(host.timers)
        self._flooded_through = last
