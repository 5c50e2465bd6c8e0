"""The top-level state machine of one node, which wires the protocol's components together.

A driver's duties, in order:

1. Hand in each event with the time: `on_frame`, `on_call`, or nothing if only time has passed.
2. Call `drain` with the time.
3. Commit the store, synced.
4. Only then send what `drain` returned, and call again by `wake_at`.
5. If the node `is_outdated`, build another on the same store.

Step 3 before step 4 is what makes an acknowledgement, or a report that a packet is stored, true.
If a commit fails, this object is ahead of its store: drop it and its effects, and build another.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce
from typing import Annotated, NamedTuple

from msgspec import Meta, Raw

from anyk.common.config.key_history import Rulings
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.storage.pages import PackedPage, read_page, read_sightings
from anyk.common.wire import requests
from anyk.common.wire.audits import Challenge
from anyk.common.wire.file_requests import FileOrder, RepairNow
from anyk.common.wire.requests import WIRE_VERSION, Describe, Description, Done, Refusal, Reply
from anyk.node.protocol.audit.challenger import Challenger
from anyk.node.protocol.audit.service import Defences
from anyk.node.protocol.audit.shares import prove
from anyk.node.protocol.compaction.service import Compaction
from anyk.node.protocol.gossip.service import AggregationService
from anyk.node.protocol.gossip.size_estimator import SizeEstimator
from anyk.node.protocol.intake.source import Source
from anyk.node.protocol.membership.amendments import Amendments
from anyk.node.protocol.membership.generations import Generations
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.membership.neighborhood import Neighborhood
from anyk.node.protocol.membership.revocations import Revocations
from anyk.node.protocol.membership.sizing import Sizing, size_of
from anyk.node.protocol.placement.service import Placement
from anyk.node.protocol.query.relay import QueryRelay
from anyk.node.protocol.query.rights import RateLimiter, Role, forbid
from anyk.node.protocol.repair.service import RepairService
from anyk.node.protocol.runtime.faults import Faults
from anyk.node.protocol.runtime.host import Host, Message, Profile
from anyk.node.protocol.runtime.stream import FRAME, SEGMENT_BYTES
from anyk.node.protocol.schemes import check_amendment, find_scheme
from anyk.node.protocol.schemes.slices.scheme import Slices
from anyk.node.protocol.spread.custody import Custody
from anyk.node.protocol.spread.keeping import keep
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.spread.scheme import Scheme
from anyk.node.protocol.spread.updates import Updates
from anyk.node.protocol.store.forecast import Forecast
from anyk.node.protocol.store.row_store import RowStore

_SEGMENT: Codec[list[Raw]] = Codec(Annotated[list[Raw], Meta(max_length=SEGMENT_BYTES)])
_BRIEFLY = Describe(is_brief=True)


class Effects(NamedTuple):
    """The output of `Node.drain`: what the driver sends and logs, and when it must call again."""

    frames: list[tuple[str, bytes]]  # to neighbours
    results: list[tuple[bytes, bytes]]  # to clients
    warnings: list[tuple[str, str]]  # each with the name of its event
    wake_at: float


class Node:
    """Owns one node's components, and dispatches neighbours' messages and clients' calls to them.

    Invariant: frames and replies leave only through `drain`, so the driver can commit first.
    """

    def __init__(
        self, host: Host, scheme: type[Scheme], row_store_type: type[RowStore] = RowStore
    ) -> None:
        configured = host.parameters.scheme
        # An amendment has changed the parameters, which its components read as they are built.
        self.is_outdated = False
        self.revocations = Revocations(host)
        self._amendments = Amendments(host, check_amendment)
        self._amendments.on_outdated.append(self._on_outdated)
        self.host, profile = host, host.profile
        if host.parameters.scheme != configured:
            scheme = find_scheme(host.parameters.scheme)
        hearsay = self._hearsay = Hearsay(host)
        self._sizing = Sizing(host, hearsay)
        self._generations = Generations(host, hearsay)
        row_store = self._rows = row_store_type(host, self._generations.observe)
        row_store.retention.is_plausible = self._generations.is_plausible
        row_store.takes_slices = scheme.takes_slices()
        self.scheme = scheme(host, row_store)
        placement = self.placement = Placement(
            host, row_store, self._generations, hearsay, self._is_dense
        )
        self.revocations.on_supplied.append(placement.write_offs.tell_all)
        self._sizing.on_change.append(self._review)
        outbox = Outbox(self.scheme, placement.account) if profile.is_source else None
        self._outbox = outbox
        custody = self._custody = Custody(self.scheme, placement.account, outbox)
        self._source: Source | None = None
        if outbox:
            retention = row_store.retention
            self._source = Source(host, self._generations, outbox, retention, placement, custody)
            self._updates = Updates(host, row_store, outbox, self._generations)
        self._carrier = self.scheme if isinstance(self.scheme, Slices) else None
        if self._carrier is None and scheme.takes_slices():
            self._carrier = self.scheme.stand_in = Slices(host, row_store, self.scheme)
        self._compaction: Compaction | None = None
        if self._carrier and host.parameters.compact_after_s:
            self._compaction = Compaction(self._carrier, placement, outbox)
        self.aggregation = AggregationService(host, self._source.latest if self._source else None)
        estimator = SizeEstimator(host, self.aggregation.runs, self._sizing.learn)
        self.neighborhood = Neighborhood(host, estimator.request)
        self._sizing.on_uncounted.append(estimator.request)
        self._sizing.on_revision.append(self.neighborhood.forget_absent)
        if profile.discovers:
            self._sizing.on_revision.append(estimator.request)
        self._forecast = Forecast(host)
        self._faults = Faults(host) if profile.allows_faults else None
        # The driver replaces this to report the problems that only it can detect.
        self.find_problems: Callable[[], list[str]] = list
        # At the end of the turn, when the driver has cut the revoked off.
        self.revocations.on_news.append(lambda: host.timers.after(0, self._review_hearsay))
        self._rate_limiter = RateLimiter(host)
        self._relay = QueryRelay(host, self.answer, self._rate_limiter, self._deliver)
        self.repair = RepairService(self.scheme, self._generations, placement, self._relay)
        self.repair.healing.target.on_change.append(self._on_new_target)
        compactor = self._compaction.compactor if self._compaction else None
        if compactor:
            self.repair.healing.thickening.recover_for(compactor)
        self._defences: Defences | None = None
        # Any other mesh may have nodes of format 1, which give no proofs.
        if self._carrier and (self._compaction or self._carrier is self.scheme):
            challenger = Challenger(host, self.revocations, self.repair.new_rpc)
            self._defences = Defences(
                challenger, self.scheme, self._carrier, placement.account, outbox, compactor
            )
            hearsay.on_forget.append(self._defences.start_afresh)
        self.message_type = reduce(operator.or_, host.handlers)
        self._messages = _codec_for(self.message_type)
        self._results: list[tuple[bytes, bytes]] = []
        self._bytes_sent_to: dict[str, int] = defaultdict(int)
        self._review_hearsay()

    def _review_hearsay(self) -> None:
        self._hearsay.review(self.revocations.by_key.values())

    def _is_dense(self) -> bool:
        scheme, parameters = self.scheme, self.host.parameters
        return scheme.any_m_suffice and (
            self._rows.is_healed or scheme.reaches_every_node(parameters)
        )

    def _on_outdated(self) -> None:
        self.is_outdated = True
        self.placement.account.save()

    def _review(self) -> None:
        """The mesh's size has changed, and perhaps M with it."""
        self.placement.account.review()
        self.repair.shares.begin()
        if self._carrier:
            self._carrier.subtrees.review()
        self.repair.healing.review()

    def _on_new_target(self) -> None:
        was_dense = self.placement.account.lists_packets
        self._review()
        if self.placement.account.lists_packets and not was_dense:
            self.repair.compare_with_neighbors()

    def on_frame(self, neighbor: str, data: bytes, now: float) -> None:
        """A frame from a neighbour whose key the transport has checked."""
        host, handlers = self.host, self.host.handlers
        host.timers.now = now
        is_cut = self._faults and neighbor in self._faults.impairments.cut
        if is_cut or neighbor not in host.neighbors:
            return
        try:
            frame = FRAME.decode(data)
            if frame.version != WIRE_VERSION:
                raise DamagedError("its wire version is wrong")
        except DamagedError as error:
            self._drop_malformed(f"node {neighbor!r}", data, error)
            return
        host.counters["bytes_received"] += len(data)
        host.header_bytes = len(data) - len(frame.body)
        for body in host.links.receive(neighbor, frame):
            try:
                messages = self._messages.decode(body)
            except DamagedError as error:
                self._drop_malformed(f"node {neighbor!r}", data, error)
                messages = self._salvage(body)
            host.counters["messages_received"] += len(messages)
            for message in messages:
                handlers[type(message)](neighbor, message)

    def _salvage(self, body: bytes) -> list[Message]:
        """A relay can push a forged message past its bounds. Those beside it must still arrive."""
        messages = []
        with suppress(DamagedError):
            for raw in _SEGMENT.decode(body):
                with suppress(DamagedError):
                    messages += self._messages.decode(encode([raw]))
        return messages

    def on_call(self, client: bytes, data: bytes, now: float, role: Role = Role.OPERATOR) -> None:
        """A frame from a client whose key the transport has checked."""
        self.host.timers.now = now
        try:
            call = requests.CALL.decode(data)
            if call.version != WIRE_VERSION:
                raise DamagedError("its wire version is wrong")
        except DamagedError as error:
            reason = self._drop_malformed("a client", data, error)
            self._deliver(client, 0, encode(Refusal(reason)))
            return
        # A role equals its name as a string. The tuple keeps it distinct from a neighbour's id.
        asker = (role,)
        refusal = forbid(role, call.request, bool(call.path)) or self._rate_limiter.hold_back(asker)
        if refusal:
            self._deliver(client, call.id, encode(refusal))
        elif isinstance(call.request, requests.Query):
            self._relay.ask(client, call.id, call.path, call.request)
        elif call.path:
            self._deliver(client, call.id, encode(Refusal("only queries are relayed")))
        else:
            self._deliver(client, call.id, encode(self.obey(call.request)))

    def reconfigure(self, profile: Profile, now: float) -> None:
        """Applies the neighbours and the node and source counts of a changed config."""
        self.host.timers.now = now
        size = size_of(profile.parameters)
        are_counted = size.revision > self.host.profile.parameters.revision
        self.neighborhood.configure(profile.neighbors, are_counted=are_counted)
        self._sizing.configure(size)

    def drain(self, now: float) -> Effects:
        host = self.host
        timers = host.timers
        timers.now = now
        timers.run_due()
        frames = host.links.drain()
        if frames:
            host.counters["frames_sent"] += len(frames)
            sent_to, total = self._bytes_sent_to, 0
            for neighbor, frame in frames:
                sent_to[neighbor] += len(frame)
                total += len(frame)
            host.counters["bytes_sent"] += total
        if self._faults:
            frames = self._faults.pass_through(frames)
        effects = Effects(frames, self._results, host.warnings, timers.deadline)
        self._results, host.warnings = [], []
        return effects

    def describe(self, query: Describe = _BRIEFLY) -> Description:
        return Description(
            node=self.host.profile.id,
            linked=list(self.host.links.up),
            newest_generation=self._generations.newest,
            source=self._source.state() if self._source else None,
            born_in_generation=self._generations.born_in,
            gaps_through=self._generations.gaps_through,
            evicted_through=self._rows.retention.evicted_through,
            store_bytes=self.host.store.used_bytes,
            problems=self._problems(),
            mark=self._rows.changes.mark,
            counters=dict(self.host.counters) if query.sources is None else {},
            impairments=self._faults.impairments if self._faults else None,
            size=size_of(self.host.parameters),
            any=self.host.parameters.any,
            files=len(self.repair.files.index),
            revocations=len(self.revocations.by_key),
            endorsements=len(self.revocations.endorsements),
            bytes_sent_to=[self._bytes_sent_to[name] for name in self.host.links.up],
            holdings=None if query.is_brief else self.placement.holdings(query.sources),
            unsealed=self._source.unsealed() if self._source and query.with_journal else None,
            packets_in_custody=len(self._custody.outbox.pending),
            packets_lacking=0 if query.is_brief else self._count_lacking(),
            days_until_full=None if query.is_brief else self._forecast.days_until_full,
            amendment=self.host.parameters.amendment,
            packets_to_heal=0 if query.is_brief else self.repair.healing.thickening.packets_left,
            any_now=self._rows.any_now,
            files_to_heal=0 if query.is_brief else len(self.repair.shares.thin()),
            suspicions=[] if query.is_brief else self.host.suspicions.all,
            floods_for_s=math.ceil(self._defences.fallback.left_s) if self._defences else 0,
        )

    def _count_lacking(self) -> int:
        return min(sum(each.size for each in self.placement.lacking().values()), 2**62)

    def _problems(self) -> list[str]:
        host, problems = self.host, self.find_problems()
        if (host.neighbors or host.profile.discovers) and not host.links.up:
            problems.append("no neighbour is linked")
        if host.parameters.rows_per_node > host.parameters.most_rows:
            problems.append("the mesh has too many sources for its `any`; raise that")
        if self._rows.retention.is_full:
            problems.append("the store is full, and refuses data")
        if self._source and (problem := self._source.problem()):
            problems.append(problem)
        for name in host.links.clones():
            problems.append(requests.cloned(name))
        return problems + self.repair.troubles()

    def answer(self, query: requests.Query) -> Reply:
        store, on_damage = self.host.store, self.host.discard_damaged
        if isinstance(query, requests.Fetch):
            span = query.start, query.stop
            page = read_page(
                store, *span, on_damage, is_bare=query.is_bare, selection=query.selection
            )
            ages_s = {
                b.generation: self._rows.retention.told_age_s(b.generation) for b in page.blocks
            }
            # A pending packet is served from the outbox, and may be younger than the rows.
            ages_s |= {at: 0.0 for at in ages_s if self._outbox and at in self._outbox.pending}
            page.ages_s = {at: age_s for at, age_s in ages_s.items() if age_s is not None}
            return PackedPage.of(page) if query.is_packed else page
        if isinstance(query, requests.Seek):
            return read_sightings(store, query.start, query.sources, on_damage, query.selection)
        if isinstance(query, requests.Inventory):
            return self._rows.changes.list(query)
        if isinstance(query, requests.ListRulings):
            return self.revocations.list_for(query.known)
        if isinstance(query, Challenge):
            return prove(self.host, self._rows, query)
        if isinstance(query, requests.Tap):
            return self.scheme.tap(query.start)
        if isinstance(query, Describe) and not query.is_brief:
            # Whoever asks is about to follow its links.
            self.host.links.wake()
            if self._defences:
                self._defences.auditor.recheck_now()
        return self.describe(query) if isinstance(query, Describe) else self.repair.answer(query)

    def obey(self, request: requests.Order) -> Reply:
        if isinstance(request, requests.Impair | requests.Corrupt):
            return self._misbehave(request)
        if isinstance(request, requests.Average):
            return self.aggregation.ask(request)
        if isinstance(request, requests.Revoke):
            reason = self.revocations.learn(Rulings(request.revocations, request.endorsements))
            return Refusal(reason) if reason else Done()
        if isinstance(request, requests.Accept):
            reason = self.placement.write_offs.learn([request.write_off])
            return Refusal(reason) if reason else Done()
        if isinstance(request, requests.Amend):
            reason = self._amendments.learn(request.amendment)
            return Refusal(reason) if reason else Done()
        if isinstance(request, requests.Keep):
            return keep(self.scheme, self.placement.account, request)
        if isinstance(request, requests.Compact):
            if self._compaction is None:
                return Refusal("its mesh does not compact (compact_after_s)")
            return self._compaction.obey(request)
        if isinstance(request, RepairNow):
            return self.repair.repair_now(request)
        if isinstance(request, FileOrder):
            return self.repair.files.obey(request)
        if self._source is None:
            return Refusal(f"node {self.host.profile.id} is not a source")
        if isinstance(request, requests.Append):
            return self._source.append(request)
        if isinstance(request, requests.ListTracks):
            return self._source.tracks.describe()
        if isinstance(request, requests.FindRows):
            return self._source.tracks.find(request)
        if isinstance(request, requests.Correlate):
            if self.scheme.updates_in_place:
                return Refusal("DISCUS does not go with a scheme that updates readings")
            self._source.correlate(request.coding)
            return Done()
        if isinstance(request, requests.Replace):
            if not self.scheme.updates_in_place:
                return Refusal(f"scheme {self.host.parameters.scheme} does not update readings")
            reply = self._updates.replace(request, self._source.state(), base := self._source.base)
            if isinstance(reply, requests.Replaced):
                self._source.latest.revise(
                    base + request.first_reading, request.data[: reply.count]
                )
            return reply
        if request.closes_for_s is not None:
            self._source.close_for(request.closes_for_s)
        self.scheme.hurry()
        self._source.seal_all()
        return self.describe()

    def _misbehave(self, order: requests.Impair | requests.Corrupt) -> Reply:
        if self._faults is None:
            return Refusal("its config does not allow fault orders (allow_faults)")
        if isinstance(order, requests.Impair):
            if order.impairments.lie != self._faults.impairments.lie:
                # The driver builds another kind of node.
                self._on_outdated()
            self._faults.impair(order.impairments)
        else:
            self._faults.corrupt(order)
        return self.describe()

    def _deliver(self, client: bytes, call: int, reply: bytes) -> None:
        self._results.append((client, encode(requests.Result(WIRE_VERSION, call, reply))))

    def _drop_malformed(self, sender: str, data: bytes, error: DamagedError) -> str:
        reason = f"dropped a message from {sender}: {requests.version_mismatch(data) or error}"
        self.host.warn("malformed_messages", reason)
        return reason


@cache
def _codec_for(message_type: type[Message]) -> Codec[list[Message]]:
    return Codec(list.__class_getitem__(message_type))
