"""A node's account of its holdings, kept in step with its rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from operator import itemgetter, or_

from msgspec.structs import replace

from anyk.common import limits
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.encoding import short_digest
from anyk.common.storage.holdings import HOLDINGS, Code, Form, Holding, Series, bounded
from anyk.common.storage.records import ROWS
from anyk.node.protocol.placement.recount import Recounter
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

_RECORD_BYTES = 256
# New slices are entered in memory, and saved once they are this old in generations or in seconds.
_UNSAVED_GENERATIONS, _UNSAVED_S = 16, 600.0


class Account:
    """For each series of packets: which of them the rows name, and which were let go.

    Invariant: the account never claims more than the rows hold, in memory or on disk. It is saved
    in the same commit as they are, except that the newest slices, which come all day long, are
    saved now and then, and entered again at a start.

    Nobody can tell what a damaged record held, so damage makes it claim nothing and read all the
    rows again, a few in each turn. A format-1 store gets its first account that way.
    """

    def __init__(self, host: Host, rows: RowStore, lists_packets: Callable[[], bool]) -> None:
        self.on_release: Listeners[[]] = Listeners()
        self.on_contested: Listeners[[]] = Listeners()
        # A packet has arrived whose forerunner it lacks, or a segment is settled that it lacks.
        self.on_gap: Listeners[[]] = Listeners()
        # It holds the replacement of rows that are no older than this generation.
        self.on_obsolete: Listeners[[int]] = Listeners()
        # The series that have changed since the neighbours were last told.
        self.changed: dict[Series, Holding] = {}
        # Whether settled segments hold this very packet, and not a namesake. None is unknown.
        self.is_in_segment: Callable[[PacketId], bool | None] = lambda _: None
        self._host = host
        self._rows = rows
        self._should_list = lists_packets
        self._saving = CoalescingTimer(host.timers, self.save)
        self._unsaved: dict[Series, Holding] = {}
        self._newest = (ROWS.last_key(host.store) or (0,))[0]
        self._unsaved_from = self._newest
        self.by_series: dict[Series, Holding] = {}
        self._recounter = Recounter(host, rows, lists_packets(), self._enter, self._release)
        host.on_damage.append(self._on_damage)
        found = [each for _, each in HOLDINGS.items(host.store, host.discard_damaged)]
        self.by_series = {each.series: each for each in found}
        self._incarnations = Counter(each.source for each in found)
        rows.retention.is_expired = self.is_expired
        rows.on_stored.append(self._on_stored)
        rows.on_offered.append(self._on_offered)
        rows.on_dropped.append(self._on_dropped)
        rows.retention.on_evicted.append(self._on_evicted)
        if self._recounter.must_start_over:
            self._start_over()
        self.review()
        self._recounter.count_some()
        if rows.reports_drops:
            recent = (max(0, self._newest - _UNSAVED_GENERATIONS),)
            for _, block in ROWS.items(host.store, host.discard_damaged, recent):
                self._enter(block)

    @property
    def lists_packets(self) -> bool:
        return self._recounter.state.lists_packets

    @property
    def is_counting(self) -> bool:
        return self._recounter.state.next_generation is not None

    def review(self) -> None:
        """As a mesh grows or shrinks, `dec` may begin or cease to give each node every packet."""
        if self.lists_packets != self._should_list():
            self._start_over()
        # Even where it lists no packets, compaction needs their forms, and they show namesakes.
        self._rows.reports_drops = self.lists_packets or self._rows.takes_slices

    def to_heal(self) -> dict[Series, Holding]:
        """The holdings that healing looks after."""
        is_listed = self.lists_packets or self._host.parameters.compact_after_s
        return self.by_series if self._rows.takes_slices and is_listed else {}

    def holdings(self) -> list[Holding]:
        """Where it has a random part of the packets, it tracks them only for itself."""
        found = self.by_series.values()
        if self.lists_packets:
            return list(found)
        return [replace(h, forms={f: n for f, n in h.forms.items() if f.level}) for h in found]

    def cuts_digest(self) -> int:
        """Of how it has cut the packets that it holds in another number of slices than M."""
        usual, cuts = self._host.parameters.any, dict[tuple[Series, Code], Ranges]()
        for series, holding in self.by_series.items():
            sliced = [each for each in holding.forms.items() if each[0].is_sliced]
            others = [Ranges()] * len(holding.levels)
            for form, numbers in sliced:
                if form.needed != usual:
                    others[form.level] |= numbers - holding.superseded(form.level)
            for form, numbers in sliced:
                if numbers := numbers & others[form.level]:
                    cuts[series, form.code] = cuts.get((series, form.code), Ranges()) | numbers
        return short_digest(sorted(cuts.items(), key=itemgetter(0))) if cuts else 0

    def known(self, series: Series) -> int:
        return holding.known if (holding := self.by_series.get(series)) else 0

    def is_unwanted(self, name: PacketId) -> bool:
        """Whether it was let go or compacted, so that no repair or handoff may bring it back."""
        if (holding := self.by_series.get(name.series)) is None:
            return False
        evicts = self._host.profile.tuning.when_full == "evict"
        kept_from = max(holding.dropped * evicts, holding.expired)
        return name.sequence < kept_from or holding.supersedes(name)

    def is_superseded(self, name: PacketId) -> bool:
        """Whether a segment that it holds replaces this one."""
        holding = self.by_series.get(name.series)
        return holding is not None and not name.numbers - holding.obsolete(name.level)

    def has_other_form(self, name: PacketId, beside: Iterable[PacketId]) -> bool:
        """Whether it holds the same readings at other levels, settled or not.

        Contested numbers count only if one that it holds `beside` it ends with the same packet, or
        a settlement has that packet's boot.
        """
        if (holding := self.by_series.get(name.series)) is None:
            return False
        others = reduce(or_, (held for at, held in enumerate(holding.levels) if at != name.level))
        is_akin = any((each.place, each.boot) == (name.place, name.boot) for each in beside)
        is_akin = is_akin or bool(self.is_in_segment(name))
        return not name.numbers - (others if is_akin else others - holding.contested)

    def is_expired(self, name: PacketId) -> bool:
        holding = self.by_series.get((name.source, name.incarnation))
        return holding is not None and name.sequence < holding.expired

    def lacking(self) -> dict[Series, Ranges]:
        """The packets that it knows of, and has neither stored nor let go."""
        if self.is_counting or not self._host.profile.is_storage:
            return {}
        return {s: gaps for s, each in self.by_series.items() if (gaps := self._gaps(each))}

    def _gaps(self, holding: Holding) -> Ranges:
        kept, gaps = Ranges.between(holding.released, holding.known), Ranges()
        for level, due in enumerate((kept if self.lists_packets else Ranges(), *holding.settled)):
            gaps |= (due & kept) - holding.held_from(level) if due else due
        return gaps

    def settle(self, series: Series, level: int, numbers: Ranges, first_generation: int) -> None:
        """The source has said that its segments of these numbers are spread."""
        if numbers.stop > limits.PACKETS_IN_SERIES or (holding := self._holding(series)) is None:
            return
        settled = list(holding.settled)
        news, settled[level - 1] = (
            numbers - settled[level - 1],
            bounded(settled[level - 1] | numbers),
        )
        if news:
            is_next = len(news.bounds) == 2 and news.bounds[0] <= holding.settled[level - 1].stop
            holding.settled, holding.known = (settled[0], settled[1]), max(holding.known, news.stop)
            self._save_if_room(holding)
            self.on_release.notify()
            self.on_obsolete.notify(first_generation if is_next else 0)
            if news - holding.held_from(level):
                self.on_gap.notify()

    def contest(self, series: Series, numbers: Ranges) -> None:
        if numbers and (holding := self._holding(series)) and numbers - holding.contested:
            bounds = (holding.contested | numbers).bounds
            # Too many ranges are joined into one, which is safe.
            is_long = len(bounds) > 2 * limits.HELD_RANGES
            holding.contested = Ranges((bounds[0], bounds[-1]) if is_long else bounds)
            self._save(holding)
            self.on_contested.notify()

    def learn(self, series: Series, known: int = 0, released: int = 0, expired: int = 0) -> None:
        """Raises these counts of a series. They fall only when hearsay is forgotten."""
        is_sound = max(known, released, expired) <= limits.PACKETS_IN_SERIES
        if not is_sound or (holding := self._holding(series)) is None:
            return
        before = holding.known, holding.released, holding.expired
        holding.expired = max(holding.expired, expired)
        holding.released = max(holding.released, released, expired)
        holding.known = max(holding.known, known, holding.released)
        if (holding.released, holding.expired) != before[1:]:
            self._save(holding)
            self.on_release.notify()
        elif holding.known != before[0]:
            self._save_if_room(holding)

    def forget_hearsay(self) -> None:
        """Falls back on what its own rows, and signed settlements, show."""
        for series, holding in list(self.by_series.items()):
            holding.known, holding.released = holding.witnessed, holding.dropped
            holding.expired = min(holding.expired, holding.dropped)
            if not self.is_counting:
                holding.contested &= Ranges.between(0, holding.known)
            self._save(holding)
            if not (holding.known or holding.contested):
                del self.by_series[series], self.changed[series]
                self._incarnations[holding.source] -= 1
                HOLDINGS.delete(self._host.store, (short_digest(series),))
        if not self._rows.reports_drops:
            # It has not kept track of what its rows show.
            self._start_over()

    def _holding(self, series: Series) -> Holding | None:
        has_room = self._incarnations[series[0]] < limits.INCARNATIONS
        if series not in self.by_series and len(self.by_series) < limits.SERIES and has_room:
            self._incarnations[series[0]] += 1
            self.by_series[series] = Holding(*series)
        return self.by_series.get(series)

    def _save(self, holding: Holding) -> None:
        self.changed[holding.series] = holding
        self._unsaved.pop(holding.series, None)
        HOLDINGS.put(self._host.store, (short_digest(holding.series),), holding)

    def _save_if_room(self, holding: Holding) -> None:
        """For what neighbours will tell it again. On a full disk, a write stops the node."""
        if self._host.store.has_room(_RECORD_BYTES):
            self._save(holding)
        else:
            self.changed[holding.series] = holding

    def save(self) -> None:
        for holding in list(self._unsaved.values()):
            self._save(holding)
        self._unsaved_from = self._newest

    def _on_offered(self, names: list[PacketId]) -> None:
        together: dict[tuple[Series, int], list[PacketId]] = {}
        for name in () if self._host.parameters.has_versions else names:
            # Two copies of a card may have their packets in one batch.
            others = together.setdefault((name.series, name.level), [])
            for other in others:
                self.contest(name.series, name.numbers & other.numbers)
            others.append(name)
            holding = self.by_series.get(name.series)
            if holding and (name.level or name.sequence < holding.known):
                self.contest(name.series, name.numbers & holding.levels[name.level])
                settled = name.numbers & reduce(or_, holding.settled[name.level :], Ranges())
                if settled and self.is_in_segment(name):
                    self.on_obsolete.notify(0)
                else:
                    self.contest(name.series, settled)
                if name.level and name.numbers & holding.settled[name.level - 1]:
                    self.on_obsolete.notify(0)

    def _on_stored(self, block: Block) -> None:
        generation = block.generation
        self._recounter.note_entered(generation)
        self._newest = max(self._newest, generation)
        self._unsaved_from = min(self._unsaved_from, generation)
        self._enter(block, may_wait=block.slicing is not None)
        if self._unsaved_from <= self._newest - _UNSAVED_GENERATIONS:
            self.save()

    def _enter(self, block: Block, *, may_wait: bool = False) -> None:
        slicing = block.slicing
        needed = slicing.count if slicing else max(block.nodes_needed, self._host.parameters.any)
        of_packets = Form(0, slicing is not None, needed, block.share)
        for name in block.packets:
            number, level, holding = name.sequence, name.level, self._holding(name.series)
            if holding is None or number >= limits.PACKETS_IN_SERIES:
                continue
            if not (self.lists_packets or self._rows.takes_slices):
                self.learn(holding.series, known=number + 1)
                continue
            form = replace(of_packets, level=level) if level else of_packets
            held = holding.forms.get(form)
            if held and number in held and not level:
                continue
            if may_wait and number > holding.known and not level:
                self.on_gap.notify()
            # Trimmed slices replace others, so they cannot wait.
            is_routine = may_wait and held and not level and number >= holding.levels[0].stop
            holding.add(form, name.numbers)
            holding.known = max(holding.known, number + 1)
            if is_routine:
                self.changed[holding.series] = self._unsaved[holding.series] = holding
                self._saving.fire_within(_UNSAVED_S)
            else:
                self._save(holding)

    def _on_dropped(self, names: Iterable[PacketId], slice_count: int | None = None) -> None:
        for (series, level), numbers in _by_series(names).items():
            if (holding := self.by_series.get(series)) and holding.drop(
                level, slice_count, numbers
            ):
                self._save(holding)

    def _on_evicted(self, names: list[PacketId], is_expired: bool) -> None:
        gone = _by_series(names)
        for (series, level), numbers in gone.items():
            if holding := self.by_series.get(series):
                holding.note_shares_dropped(level, numbers)
        self._on_dropped(names)
        for (series, _), numbers in gone.items():
            self._release(series, numbers.stop, is_expired)

    def _release(self, series: Series, stop: int, is_expired: bool) -> None:
        holding = self._holding(series) if stop <= limits.PACKETS_IN_SERIES else None
        if holding and stop > holding.dropped:
            holding.dropped = stop
            self._save(holding)
            self.on_release.notify()
        self.learn(series, released=stop, expired=stop * is_expired)

    def _on_damage(self, stored_key: bytes) -> None:
        is_entered = any(self._recounter.has_entered(at) for at, _ in ROWS.keys_among([stored_key]))
        if (is_entered and self._rows.reports_drops) or HOLDINGS.keys_among([stored_key]):
            self._start_over()

    def _start_over(self) -> None:
        self._recounter.start_over(self._should_list())
        for holding in self.by_series.values():
            if holding.forms:
                holding.forms = {}
                self._save(holding)


def _by_series(names: Iterable[PacketId]) -> Mapping[tuple[Series, int], Ranges]:
    """Their numbers, by series and level."""
    packets: dict[Series, list[int]] = {}
    found: dict[tuple[Series, int], Ranges] = {}
    for name in names:
        if name.level:
            key = name.series, name.level
            found[key] = found.get(key, Ranges()) | name.numbers
        else:
            packets.setdefault(name.series, []).append(min(name.sequence, limits.PACKETS_IN_SERIES))
    return found | {(series, 0): Ranges.of(numbers) for series, numbers in packets.items()}
