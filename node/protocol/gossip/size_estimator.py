"""Estimates the mesh's size (n, k and its region) by gossip, within a message budget.

Only a new neighbour, or a new revision in a mesh with discovery, triggers a count. So a mesh whose
topology is stable never counts. Any node may begin; where several do, one count displaces the rest.
"""

import math
from collections.abc import Callable

from anyk.common import limits
from anyk.common.storage.records import CENSUS_BUDGET, CensusBudget, Size
from anyk.common.wire.averages import Question
from anyk.node.protocol.gossip.agreement import Agreement
from anyk.node.protocol.gossip.query import AggregationQuery
from anyk.node.protocol.gossip.runs import Run, Runs
from anyk.node.protocol.gossip.termination import Ending
from anyk.node.protocol.routing.geography import Region
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer

_QUESTION = Question(None, tolerance=0.01, patience_s=20.0)
# Nodes that start together share one count.
_SOONEST_S, _LATEST_S = 1.0, 4.0
# A quiet node saves up its budget for this long.
_SAVED_MINUTES = 15


class SizeEstimator:
    """Schedules counts of the mesh, charges them to `census_budget`, and reports their results.

    Invariant: this node begins no count while its budget is overdrawn. The budget is persisted.
    """

    def __init__(self, host: Host, runs: Runs, on_size: Callable[[Size], None]) -> None:
        self._host = host
        self._runs = runs
        self._on_size = on_size
        self._per_s = host.profile.tuning.census_budget / 60
        # When the budget was, or will be, used up.
        self._spent_until = -math.inf
        if spent := host.read(CENSUS_BUDGET):
            # The driver sets the wall time only on its first turn.
            host.timers.after(0, lambda: self._recall(spent))
        self._is_due = False
        self._revision = 0
        self._timer = CoalescingTimer(host.timers, self._begin)
        # The count that was under way at the last request, and may have missed the change.
        self._stale: Run | None = None
        runs.on_end.append(self._on_run_end)

    def _recall(self, spent: CensusBudget) -> None:
        timers = self._host.timers
        self._spent_until = timers.now + min(spent.ahead_s, spent.wall_time - timers.wall_time)

    def request(self) -> None:
        if self._per_s:
            self._is_due, self._stale = True, self._runs.census
            self._plan()

    def _plan(self) -> None:
        host = self._host
        debt_s = max(0, self._spent_until - host.timers.now)
        self._timer.fire_within(debt_s + host.rng.uniform(_SOONEST_S, _LATEST_S))

    def _begin(self) -> None:
        host = self._host
        if not self._is_due or self._runs.census:
            return
        if host.timers.now < self._spent_until:
            self._plan()
        else:
            host.counters["censuses_begun"] += 1
            self._revision = host.parameters.revision
            # In case it restarts before it learns what the count has cost.
            self._save(self._after(_QUESTION.patience_s / host.profile.tuning.gossip_pause_s))
            AggregationQuery(host, self._runs, _QUESTION, self._conclude)

    def _on_run_end(self, run: Run, ending: Ending) -> None:
        if not (self._per_s and run.question and run.question.field is None):
            return
        host, sent = self._host, run.exchanges.messages_sent
        host.counters["census_messages_sent"] += sent
        self._spent_until = self._after(max(sent, ending.cost))
        self._save(self._spent_until)
        self._is_due &= run is self._stale or not ending.has_result
        if self._is_due:
            self._plan()

    def _after(self, messages: float) -> float:
        saved_since = self._host.timers.now - 60 * _SAVED_MINUTES
        return max(self._spent_until, saved_since) + messages / self._per_s

    def _save(self, spent_until: float) -> None:
        timers = self._host.timers
        ahead_s = spent_until - timers.now
        CENSUS_BUDGET.put(self._host.store, (), CensusBudget(timers.wall_time + ahead_s, ahead_s))

    def _conclude(self, query: AggregationQuery) -> None:
        if query.audit and not query.is_refused and len(query.audit.columns) == 4:
            # The revision that it began in may have been forgotten since.
            revision = min(self._revision, self._host.parameters.revision)
            self._on_size(_size(revision, query.audit))
        else:
            self.request()


def _size(revision: int, audit: Agreement) -> Size:
    """The size that an audit shows. It takes the highest estimate of k, which stores the most."""
    heads, (sources, storage, xs, ys) = max(1, round(audit.heads)), audit.columns
    source_count = min(max(1, round(sources.share.high * heads)), limits.SOURCES)
    region: Region | None = None
    is_all_located = xs.share.low > 1 - 1e-9
    if is_all_located and xs.values and ys.values and (xs.values.width or ys.values.width):
        margin = max(xs.values.width, ys.values.width) / (2 * math.sqrt(heads))
        left, bottom = xs.values.low - margin, ys.values.low - margin
        region = left, bottom, xs.values.high + margin, ys.values.high + margin
        region = region if max(map(abs, region)) <= limits.COORDINATE else None
    storage_count = min(max(1, round(storage.share.high * heads)), limits.NODES)
    return Size(revision, storage_count, source_count, region)
