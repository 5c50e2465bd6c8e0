"""Dealing: one echo wave takes a batch of packets down the tree, and leaves each node its slices.

A subtree with s storage nodes gets their s combinations or, from s = M on, the packets themselves.
Segments always go whole, since they replace other rows. A node checks the signature of each packet
that it gets whole. Confirmations merge on the way up.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Annotated, ClassVar

from msgspec import Meta
from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data import slices
from anyk.common.data.packets import PacketId
from anyk.common.data.rows import FIELDS, Block, Slicing
from anyk.common.encoding import Count
from anyk.common.errors import DamagedError
from anyk.common.wire.audits import Charge
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.echo import EchoProtocol, Wave
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.schemes.slices.centering import Centering
from anyk.node.protocol.schemes.slices.labels import Heading, Label, Labels
from anyk.node.protocol.schemes.slices.subtrees import Subtrees
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.store.row_store import RowStore

BATCH_PACKETS = 256
_ACTIVE_DEALS, _REMEMBERED_DECLINED, _REMEMBERED_DEALERS = 256, 1024, 1024
_ID_BITS = _DIGEST_BITS = 32
Width = Annotated[int, Meta(ge=2, le=limits.LARGEST_PACKET_BYTES, multiple_of=2)]


class Deal(Message, tag=47, gc=False):
    """Parent to child: a batch, as abridged packets or as one row for each node of its subtree."""

    carries_payload: ClassVar[bool] = True
    id: Count
    slice_count: Annotated[int, Meta(ge=1, le=limits.SLICES)]
    generation: Count
    labels: Annotated[list[Label], Meta(min_length=1, max_length=BATCH_PACKETS)]
    # For rows: the length of each packet's part of one, and the digest of the subtree's demand.
    widths: list[Width]
    demand: Count | None
    payloads: list[bytes]
    # It crosses lagging links too.
    is_patient: bool
    # The last deal missed some node, so every node is to probe its links.
    probes: bool
    # Of the tree, as Centering counts it.
    mean_depth: Count = 0


class Dealt(Message, tag=48, gc=False):
    """Child to parent: its subtree has finished with a Deal."""

    id: Count
    links_digest: Count
    report: DeliveryReport
    # By place in the batch: how many of the holders have just expired that packet, and declined it.
    declined: Annotated[dict[Count, Count], Meta(max_length=BATCH_PACKETS)]
    # The sum of the holders' depths below the sender.
    depths: Count = 0


@dataclass(slots=True)
class Batch:
    """Packets that are dealt together, and what a node has of them."""

    headings: list[Heading]
    slice_count: int
    # Abridged, where it has the packets themselves.
    packets: list[bytes] | None
    widths: list[int] = field(default_factory=list)
    rows: dict[int, bytes] = field(default_factory=dict)


@dataclass(slots=True)
class _Wave(Wave[DeliveryReport]):
    """One node's state in one deal. It holds no data, which is stored and passed on at once."""

    links_digest: int
    declined: Counter[int] = field(default_factory=Counter)
    depths: int = 0
    # The most holders below any one child.
    largest_branch: int = 0


class Dealer(EchoProtocol[_Wave]):
    """Runs deals.

    Invariants: a node confirms only what is in its store. Rows that it cannot check are never of a
    segment, never fewer than its share, and never change how it holds a packet.
    """

    def __init__(
        self, host: Host, rows: RowStore, tree: Tree, labels: Labels, *, wants_whole: bool
    ) -> None:
        super().__init__(host)
        self._rows = rows
        self._tree = tree
        self._labels = labels
        self.subtrees = Subtrees(host, tree, rows, wants_whole=wants_whole)
        # By generation: the neighbour that dealt it rows which it could not check.
        self.dealt_by: dict[int, str] = {}
        self._centering = Centering(host, tree)
        self._field = FIELDS[host.parameters.field]
        self._probes = False
        # Packets that it has just expired and turned away once.
        self._declined: dict[PacketId, None] = {}
        host.handle(Deal, self._on_deal)
        host.handle(Dealt, self._on_dealt)

    def start(
        self, batch: Batch, on_end: Callable[[list[DeliveryReport]], None], is_patient: bool = False
    ) -> None:
        """`on_end` gets a report for each packet."""

        def finish(report: DeliveryReport) -> None:
            parameters = self._host.parameters
            # A link out of the nodes reached leads to one that was passed by, or that has died.
            is_explained = report.holders + len(report.absent) == parameters.storage_count
            is_explained |= report.holders == parameters.storage_count or report.met_slow_link
            self._probes = bool(wave.links_digest) and not is_explained
            report.interrupted |= self._probes
            if not is_patient and report.needs_patience(parameters):
                self.start(batch, on_end, is_patient=True)
            else:
                on_end([_less(report, wave.declined[at]) for at in range(len(batch.headings))])

        wave = self._open(self._host.rng.getrandbits(_ID_BITS), None, is_patient)
        wave.on_end = finish
        self._deal(wave, batch, self._probes)

    def _on_deal(self, neighbor: str, deal: Deal) -> None:
        own = self.subtrees.own
        is_expected = neighbor == self._tree.place.parent and deal.id not in self._active
        is_expected &= deal.demand is None or (own is not None and deal.demand == own.digest)
        try:
            if is_expected and len(self._active) < _ACTIVE_DEALS:
                batch = self._unpack(neighbor, deal)
                if batch.packets is not None or self._takes_unchecked(batch, neighbor):
                    self._centering.mean_depth = deal.mean_depth
                    self._deal(self._open(deal.id, neighbor, deal.is_patient), batch, deal.probes)
                    return
                self.subtrees.insist_on_whole()
        except DamagedError as error:
            self._host.warn("packets_rejected", f"a batch from {neighbor!r} was dropped: {error}")
            self._host.suspicions.note(neighbor, Charge.FALSE_PACKET)
            self._labels.doubt(neighbor)
        self.subtrees.tell_parent()
        self._host.send(neighbor, Dealt(deal.id, 0, DeliveryReport(interrupted=True), {}))

    def _unpack(self, neighbor: str, deal: Deal) -> Batch:
        headings = self._labels.read(deal.labels, deal.generation, neighbor)
        if len({each.name for each in headings}) < len(headings):
            raise DamagedError("it names a packet twice")
        if deal.demand is None and len(deal.payloads) == len(headings):
            for heading, abridged in zip(headings, deal.payloads, strict=True):
                heading.verify(self._host, abridged)
            return Batch(headings, deal.slice_count, deal.payloads)
        seeds = self.subtrees.own.seeds if self.subtrees.own else ()
        lengths = [sum(deal.widths)] * len(seeds)
        is_sound = deal.demand is not None and len(deal.widths) == len(headings)
        if not is_sound or list(map(len, deal.payloads)) != lengths:
            raise DamagedError("its rows are misshapen")
        if _has_segment(headings):
            raise DamagedError("it has a segment that is not whole")
        rows = dict(zip(seeds, deal.payloads, strict=True))
        return Batch(headings, deal.slice_count, None, deal.widths, rows)

    def _takes_unchecked(self, batch: Batch, dealer: str) -> bool:
        rows, share = self._rows, len(self.subtrees.seeds)
        if share and len(rows.seeds_for(batch.slice_count)) > share:
            return False
        for name, generation, _ in batch.headings:
            if rows.holds(generation, name) and not any(
                name in each.packets
                and each.slice_count == batch.slice_count
                and each.share >= share
                for each in rows.blocks(generation).values()
            ):
                return False
            self.dealt_by[generation] = dealer
        forget_oldest(self.dealt_by, _REMEMBERED_DEALERS)
        return True

    def _open(self, number: int, parent: str | None, is_patient: bool) -> _Wave:
        digest, report = self._tree.links_digest % 2**_DIGEST_BITS, DeliveryReport()
        report.note_silent_neighbors(self._host)
        if not is_patient:
            report.note_lagging_neighbors(self._host)
        return self._add(
            _Wave(digest, id=number, parent=parent, report=report, is_patient=is_patient)
        )

    def _deal(self, wave: _Wave, batch: Batch, probes: bool) -> None:
        host, headings, count = self._host, batch.headings, batch.slice_count
        if probes:
            host.links.probe()
        lagging = () if wave.is_patient else host.links.lag.lagging
        demands = {n: each for n, each in self.subtrees.of_children.items() if n not in lagging}
        if _has_segment(headings):
            demands = dict.fromkeys(demands)
        own = self.subtrees.seeds if batch.packets is None else self._rows.seeds_for(count)
        if batch.packets is not None:
            seeds = [*own, *(s for each in demands.values() if each for s in each.seeds)]
            rows = slices.combine(batch.packets, count, seeds, self._field)
            batch.rows = dict(zip(seeds, rows, strict=True))
            batch.widths = [slices.slice_bytes(len(each), count) for each in batch.packets]
        base = min(each.generation for each in headings)
        labels = self._labels.write(headings, base, demands) if demands else []
        whole = Deal(wave.id, count, base, labels, [], None, [], wave.is_patient, probes)
        whole.mean_depth = self._centering.mean_depth
        for child, demand in demands.items():
            if demand:
                rows = [batch.rows[seed] for seed in demand.seeds]
                deal = replace(whole, widths=batch.widths, demand=demand.digest, payloads=rows)
            else:
                deal = replace(whole, payloads=batch.packets)
            host.send(child, deal)
        wave.expect(demands)
        self._rows.observe(max(each.generation for each in headings))
        if host.profile.is_storage and self._store(wave, batch, own):
            wave.report.holders += 1
            wave.report.surplus += len(own) - 1
        elif host.profile.is_storage:
            wave.report.note_full_store(host.profile.id)
        self._end_if_done(wave)

    def _store(self, wave: _Wave, batch: Batch, seeds: range) -> bool:
        rows, has_room = self._rows, True
        certificates = tuple(dict.fromkeys(each.certificate for each in batch.headings))
        slicing = Slicing(batch.slice_count, rows.seed, certificates, len(seeds))
        parts = enumerate(slices.by_piece([batch.rows[seed] for seed in seeds], batch.widths))
        for generation, group in groupby(parts, key=lambda at: batch.headings[at[0]].generation):
            by_name = {}
            for place, payload in group:
                if self._declines(generation, name := batch.headings[place].name):
                    wave.declined[place] += 1
                else:
                    by_name[name] = payload
            if by_name:
                has_room &= rows.add_slices(Block.sliced(generation, self._field, slicing, by_name))
        if not has_room:
            wave.declined.clear()
        return has_room

    def _declines(self, generation: int, name: PacketId) -> bool:
        """A copy that was under way comes once. If nodes turned a pending packet away for longer,
        they could take turns at it for ever. A segment's readings were spread, and stay expired."""
        retention = self._rows.retention
        if name not in retention.just_expired(generation):
            self._declined.pop(name, None)
        elif name in self._declined and not name.level:
            del self._declined[name]
            retention.readmit(generation, name)
        else:
            self._declined[name] = None
            forget_oldest(self._declined, _REMEMBERED_DECLINED)
        return name in self._declined

    def _on_dealt(self, neighbor: str, dealt: Dealt) -> None:
        if (wave := self._active.get(dealt.id)) and neighbor in wave.awaited:
            wave.report.add(dealt.report)
            wave.depths = min(wave.depths + dealt.depths + dealt.report.holders, 2**62)
            wave.largest_branch = max(wave.largest_branch, dealt.report.holders)
            wave.declined.update({at: n for at, n in dealt.declined.items() if at < BATCH_PACKETS})
            wave.links_digest ^= dealt.links_digest % 2**_DIGEST_BITS
            wave.count_answer(neighbor)
            self._end_if_done(wave)

    def _lose_child(self, wave: _Wave, neighbor: str) -> None:
        if neighbor in wave.awaited:
            wave.report.note_lost_neighbor(self._host, neighbor)
            wave.count_answer(neighbor)
            self._end_if_done(wave)

    def _interrupt(self, wave: _Wave) -> None:
        wave.report.interrupted = True
        wave.awaited.clear()
        self._end_if_done(wave)

    def _end_if_done(self, wave: _Wave) -> None:
        if not wave.awaited:
            self._close(wave)
            self._centering.note(wave.report, wave.depths, wave.largest_branch)
            declined = {at: min(count, limits.NODES) for at, count in wave.declined.items()}
            wave.echo(
                lambda parent, report: self._host.send(
                    parent, Dealt(wave.id, wave.links_digest, report, declined, wave.depths)
                )
            )


def _has_segment(headings: list[Heading]) -> bool:
    return any(each.name.level for each in headings)


def _less(report: DeliveryReport, decliners: int) -> DeliveryReport:
    if not decliners:
        return report
    # Their shares are not known.
    return replace(
        report, holders=max(0, report.holders - decliners), surplus=0, met_full_store=True
    )
