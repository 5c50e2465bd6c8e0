"""A survey: the holdings of the nodes in reach, laid side by side."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from operator import and_, or_

from msgspec import Struct

from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.net.mesh import Mesh
from anyk.common.storage.holdings import Code, Form, Holding, Holdings, Keeping, Series, WriteOff


@dataclass(frozen=True)
class Stretch:
    """Consecutive packets of one series that have the same holders."""

    series: Series
    packets: Ranges
    # Of the code that has the widest margin, since rows of different codes do not combine.
    holders: list[str]
    # Any this many of the holders decode them.
    needed: int
    # So many nodes let them go that they are gone once the holders are too few.
    is_released: bool
    # Some node has expired them, and every holder is about to follow.
    is_expiring: bool
    is_written_off: bool
    # Nodes that keep more than those which let them go are enough to decode them, if all return.
    may_be_kept: bool

    @property
    def margin(self) -> int:
        return len(self.holders) - self.needed

    @property
    def is_let_go(self) -> bool:
        return self.is_expiring or (self.margin < 0 and self.is_released and not self.may_be_kept)

    @property
    def is_promised(self) -> bool:
        """Whether the mesh still answers for them."""
        return not (self.is_let_go or (self.margin < 0 and self.is_written_off))


class Excuses(Struct, array_like=True):
    """Why packets may be absent without being missing. An archive keeps these between visits."""

    let_go: dict[Series, Ranges] = {}
    write_offs: list[WriteOff] = []
    # The last generation of which an archive has deleted a packet for its age.
    expired_through: int = 0

    def merged(self, other: "Excuses") -> "Excuses":
        let_go = {s: each | self.let_go.get(s, Ranges()) for s, each in other.let_go.items()}
        news = [each for each in other.write_offs if each not in self.write_offs]
        through = max(self.expired_through, other.expired_through)
        return Excuses(self.let_go | let_go, self.write_offs + news, through)

    def written_off(self, series: Series) -> tuple[Ranges, Ranges]:
        """The packets, and the readings."""
        packets = readings = Ranges()
        for loss in (loss for each in self.write_offs for loss in each.losses):
            if (loss.source, loss.incarnation) == series:
                packets, readings = packets | loss.packets, readings | loss.readings
        return packets, readings


class Survey:
    """Who holds which packets, by the nodes' own accounts. It counts no node for answering."""

    def __init__(self, mesh: Mesh, holdings: Mapping[str, Holdings | None] = {}) -> None:
        self.nodes: dict[str, Holdings | None] = {}
        self._mesh = mesh
        self._by_series: dict[Series, dict[str, Holding]] = {}
        self._signed = Excuses()
        self._remembered: dict[str, Keeping] = {}
        # The contested numbers of all nodes together, and those that any one says are settled.
        self._merged: dict[Series, Holding] = {}
        # The same, with the numbers that two say are settled, of which one may be a liar.
        self._agreed: dict[Series, Holding] = {}
        for node, each in holdings.items():
            self.add(node, each)

    def add(self, node: str, holdings: Holdings | None) -> None:
        """`holdings` is None for a node of format 1."""
        self.nodes[node] = holdings
        if holdings is None:
            return
        for each in holdings.series:
            self._by_series.setdefault(each.series, {})[node] = each
            if any(each.settled) or each.contested:
                merged = self._merged.setdefault(each.series, Holding(*each.series))
                agreed = self._agreed.setdefault(each.series, Holding(*each.series))
                hours, days = map(or_, agreed.settled, map(and_, merged.settled, each.settled))
                agreed.settled = hours, days
                hours, days = map(or_, merged.settled, each.settled)
                merged.settled = hours, days
                merged.contested = agreed.contested = merged.contested | each.contested
        self._remembered |= {n: each.keeping for n, each in holdings.acquainted.neighbors.items()}
        for write_off in holdings.write_offs:
            is_news = write_off not in self._signed.write_offs
            if is_news and self._mesh.keys.accepts(write_off):
                self._signed.write_offs.append(write_off)

    @property
    def write_offs(self) -> list[WriteOff]:
        return self._signed.write_offs

    @property
    def storage(self) -> list[str]:
        members = self._mesh.members
        return [node for node in self.nodes if node not in members or members[node].storage]

    @property
    def absent_storage(self) -> list[str]:
        return [node for node in self._mesh.storage if node not in self.nodes]

    @property
    def lists_packets(self) -> bool:
        """Whether the scheme is one for which holdings say who has each packet."""
        accounts = filter(None, self.nodes.values())
        return self._mesh.config.mesh.any_suffice and all(each.lists_packets for each in accounts)

    @property
    def any_now(self) -> int:
        """How many nodes suffice for what is spread now: M, or fewer once all have healed."""
        usual = self._mesh.config.mesh.any
        accounts = (self.nodes[node] for node in self.storage)
        return min(
            usual, max(((each and each.any_now) or usual for each in accounts), default=usual)
        )

    def is_superseded(self, name: PacketId) -> bool:
        said = self._agreed if len(self.nodes) > 1 else self._merged
        return name.series in said and said[name.series].supersedes(name)

    def is_known_replaced(self, name: PacketId) -> bool:
        """Whether each node that has it has also checked it against a settled segment."""
        accounts = self._by_series.get(name.series, {}).values()
        holding = [each for each in accounts if name.numbers & each.levels[name.level]]
        return self.is_superseded(name) and all(each.supersedes(name) for each in holding)

    def contested(self, series: Series) -> Ranges:
        return self._merged[series].contested if series in self._merged else Ranges()

    def known(self) -> dict[Series, int]:
        """How many packets of each series any node knows to have been sealed."""
        return {s: max(each.known for each in by.values()) for s, by in self._by_series.items()}

    def strangers(self) -> list[str]:
        """Nodes that may hold an earlier history of which those in reach know nothing.

        That is so if the nodes in reach have no packet from any other, and have a neighbour that
        they never met. They may be a new mesh, but they may also all have been given blank cards.
        """
        members, accounts = self._mesh.members, {n: h for n, h in self.nodes.items() if h}
        if self.write_offs or any(source not in self.nodes for source, _ in self._by_series):
            return []
        met = {
            other
            for node, each in accounts.items()
            for other in (members[node].neighbors if node in members else ())
            if other not in each.unmet
        }
        unmet = {other for each in accounts.values() for other in each.unmet}
        # One that has been removed since is nobody to wait for.
        unmet &= members.keys() if self._mesh.lists_all_members else unmet
        return sorted(unmet - met - self.nodes.keys())

    @property
    def may_hide_a_quorum(self) -> bool:
        """Whether the nodes out of reach are enough to hold readings by themselves."""
        mesh, parameters = self._mesh, self._mesh.config.mesh
        total = len(mesh.storage) if mesh.lists_all_members else parameters.storage_count
        return total - len(self.storage) >= parameters.any

    def excuses(self) -> Excuses:
        let_go: dict[Series, Ranges] = {}
        for series, by_node in self._by_series.items():
            released = Ranges.between(0, max(each.released for each in by_node.values()))
            contested = self.stretches(series, released & self.contested(series), of_namesakes=True)
            for stretch in chain(self.stretches(series, released), contested):
                if stretch.is_let_go:
                    let_go[series] = let_go.get(series, Ranges()) | stretch.packets
        return Excuses(let_go, list(self.write_offs))

    def stretches(
        self, series: Series, packets: Ranges, *, of_namesakes: bool = False
    ) -> Iterator[Stretch]:
        """These packets, cut wherever any node's account of them changes.

        A node that has let go of a number may still hold one of two packets that bear it. With
        `of_namesakes`, the stretches are about the other.
        """
        if not packets:
            return
        storage, by_node = self.storage, self._by_series.get(series, {})
        accounts = [(node, by_node[node]) for node in storage if node in by_node]
        written_off, _ = self._signed.written_off(series)
        bounds = {*packets.bounds, *written_off.bounds}
        for _, each in accounts:
            cuts = (*each.forms.values(), *each.dropped_shares.values())
            bounds.update(*(numbers.bounds for numbers in cuts))
            bounds.update((each.released, each.expired, each.dropped))
        any_m, usual_m = self.any_now, self._mesh.config.mesh.any
        # Where holders are not listed, one node's word that it let packets go must do.
        enough = min(usual_m, len(storage)) if self.lists_packets else 1
        absent = self._absent if self.lists_packets else []
        for start, stop in pairwise(sorted(bounds)):
            if start not in packets:
                continue
            by_code: dict[Code, dict[str, Form]] = {}
            for node, each in accounts:
                for form, numbers in each.forms.items():
                    if start in numbers and not (of_namesakes and start < each.dropped):
                        by_code.setdefault(form.code, {})[node] = form
            codes = (
                (_nodes_needed(each.values()), each)
                for _, each in sorted(by_code.items(), reverse=True)
            )
            needed, holding = max(codes, key=lambda c: len(c[1]) - c[0], default=(any_m, {}))
            let_go = [
                (n, each) for n, each in accounts if n not in holding and start < each.released
            ]
            releasers = {(self._keeping(node), start < each.expired) for node, each in let_go}
            dropped = [each.share_dropped(start) for _, each in let_go]
            shares = sum(form.share for form in holding.values())
            shares += _corroborated(dropped, holding.values())
            is_enough = shares >= max((form.needed for form in holding.values()), default=usual_m)
            expired_at_s = [
                self._keeping(node).for_s for node, each in accounts if start < each.expired
            ]
            yield Stretch(
                series,
                Ranges.between(start, stop),
                list(holding),
                needed,
                is_released=bool(let_go) and (is_enough or len(holding) + len(let_go) >= enough),
                is_expiring=self._will_follow(list(holding), expired_at_s),
                is_written_off=start in written_off,
                may_be_kept=bool(releasers)
                and _outlasting([*map(self._keeping, holding), *absent], releasers) >= needed,
            )

    @property
    def _absent(self) -> list[Keeping | None]:
        """What each storage node out of reach keeps, if one in reach remembers it."""
        return [self._remembered.get(node) for node in self.absent_storage]

    def _keeping(self, node: str) -> Keeping:
        return holdings.acquainted.own if (holdings := self.nodes[node]) else Keeping()

    def _will_follow(self, holders: list[str], expired_at_s: list[float | None]) -> bool:
        # Nodes follow only what two of them say.
        oldest_s = sorted([0, 0, *filter(None, expired_at_s)])[-2]
        ages_s = (self._keeping(node).for_s for node in holders)
        return bool(holders) and all(age_s and age_s <= oldest_s for age_s in ages_s)


def _nodes_needed(forms: Collection[Form]) -> int:
    """How many of these holders it takes, if they are those with the least shares.

    If all of them fall short, it counts further ones that are like the best of them.
    """
    shares, needed = sorted(form.share for form in forms), max(form.needed for form in forms)
    totals = list(accumulate(shares))
    if totals[-1] >= needed:
        return bisect_left(totals, needed) + 1
    return len(shares) + math.ceil((needed - totals[-1]) / shares[-1])


def _corroborated(dropped: list[int], held: Collection[Form]) -> int:
    """The sum of the shares that nodes have let go. The largest needs a second node's word."""
    most = max([1, *sorted(dropped)[-2:-1], *(form.share for form in held)])
    return sum(min(share, most) for share in dropped)


def _outlasting(nodes: list[Keeping | None], releasers: set[tuple[Keeping, bool]]) -> int:
    """How many may keep what the releasers let go. If any is known to, so may the unknown."""
    known = sum(
        all(each.outlasts(other, is_expired=is_expired) for other, is_expired in releasers)
        for each in nodes
        if each
    )
    return known and known + nodes.count(None)
