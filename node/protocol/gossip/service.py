"""Serves clients' `average` requests, and supplies this node's input to every gossip run."""

from anyk.common.wire.averages import LARGEST_VALUE, WEIGHTS, Averaged, Question
from anyk.common.wire.requests import Average, Refusal
from anyk.node.protocol.gossip.query import AggregationQuery
from anyk.node.protocol.gossip.runs import MOST_RUNS, Runs
from anyk.node.protocol.intake.latest import LatestReadings
from anyk.node.protocol.runtime.host import Host

_OPEN_QUERIES = _REMEMBERED_QUERIES = 64
# For this long after its start, a node with links down refuses queries: it may still be linking.
_LINKING_S = 5.0


class AggregationService:
    """Starts an AggregationQuery for each new request token, and reports its state when polled."""

    def __init__(self, host: Host, latest: LatestReadings | None) -> None:
        self.runs = Runs(host, self._contribute)
        self._host = host
        self._latest = latest
        self._queries: dict[int, AggregationQuery] = {}
        self._linking_until = host.timers.now + _LINKING_S

    def ask(self, request: Average) -> Averaged | Refusal:
        question, queries = request.question, self._queries
        if question.method not in (None, "standard") and self._host.parameters.region is None:
            return Refusal(f"method {question.method} needs positions; use standard")
        if question.field and sum(map(len, question.field.projections)) > WEIGHTS:
            return Refusal(f"a question has at most {WEIGHTS:,} weights")
        busy = Refusal(f"a node is busy with {MOST_RUNS} other averages", temporary=True)
        if request.token not in queries:
            if self._is_linking():
                return Refusal("a node has only just started, and is still linking", temporary=True)
            answered = [token for token, each in queries.items() if each.is_final]
            if len(queries) - len(answered) >= _OPEN_QUERIES:
                return busy
            for token in answered[:-_REMEMBERED_QUERIES]:
                del queries[token]
            queries[request.token] = AggregationQuery(self._host, self.runs, question)
        query = queries[request.token]
        return busy if query.is_final and query.is_refused else query.state()

    def _is_linking(self) -> bool:
        host = self._host
        lacks_links = bool(host.links.absent()) or (host.profile.discovers and not host.links.up)
        return lacks_links and host.timers.now < self._linking_until

    def _contribute(self, question: Question) -> list[float | None]:
        profile, field = self._host.profile, question.field
        as_source = 1.0 if profile.is_source else None
        if field is None:
            return [
                as_source,
                1.0 if profile.is_storage else None,
                *(profile.position or (None, None)),
            ]
        # Imported late, since most daemons never parse a reading.
        from anyk.common.data.headers import unpacked
        from anyk.common.tables.fields import number_in

        reading = self._latest.find(field.topic) if self._latest else None
        header, is_heading = unpacked(reading.header if reading else b"")
        value = None
        if reading and not is_heading:
            value = number_in(reading.data, field.name, field.separator, header)
        if value is None or abs(value) > LARGEST_VALUE:
            return [None, as_source, *(None for _ in field.projections)]
        return [value, as_source, *(value * each.get(profile.id, 0) for each in field.projections)]
