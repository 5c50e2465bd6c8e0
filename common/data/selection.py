"""Which packets a collector wants, in terms that a node can check against their names."""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import NOTHING, Ranges
from anyk.common.data.summary import Summary, TopicMark, summary_in
from anyk.common.data.topics import levels_match
from anyk.common.encoding import Count, NodeId

# Packet numbers, by source and incarnation.
Numbers = Annotated[dict[tuple[NodeId, Count], Ranges], Meta(max_length=limits.SERIES)]
Sources = Annotated[tuple[NodeId, ...], Meta(max_length=limits.SOURCES)]
# A topic filter, with its levels hashed.
Pattern = tuple[int | Literal["+", "#"], ...]
Patterns = Annotated[tuple[Pattern, ...], Meta(max_length=limits.TOPIC_FILTERS)]


def add_numbers(numbers: Numbers, names: Iterable[PacketId]) -> None:
    for name in names:
        numbers[name.series] = numbers.get(name.series, NOTHING) | name.numbers


def merge_numbers(numbers: Numbers, others: Numbers) -> None:
    for series, each in others.items():
        numbers[series] = numbers.get(series, NOTHING) | each


class Selection(Struct, array_like=True, frozen=True):
    """Invariant: it rules a packet out only if none of its readings can be wanted."""

    since_us: int | None = None
    until_us: int | None = None
    # None for all.
    sources: Sources | None = None
    # By the id of each source's key. The topics of a source that is not listed may match.
    patterns: Annotated[dict[bytes, Patterns], Meta(max_length=limits.SOURCES)] = {}
    # Packets that are known to hold no latest reading.
    outdated: Numbers = {}

    def has_source(self, source: str) -> bool:
        return self.sources is None or source in self.sources

    def may_match(self, name: PacketId) -> bool:
        if not self.has_source(name.source):
            return False
        if self.outdated and not name.numbers - self.outdated.get(name.series, NOTHING):
            return False
        summary = summary_in(name.summary)
        if summary.first_us is None:
            return True
        if self.until_us is not None and summary.first_us >= self.until_us:
            return False
        if summary.topics:
            return bool(self._marks(summary))
        return self.since_us is None or summary.first_us + summary.span_us >= self.since_us

    def contenders(self, names: Iterable[PacketId]) -> tuple[set[PacketId], set[PacketId]]:
        """Of these packets, those that may hold the latest wanted reading of a source and topic.

        Also some that do not, but rule out others. With those, the results for separate sets of
        packets can be put through again.
        """
        names = list(filter(self.may_match, names))
        found: set[PacketId] = set()
        best: dict[tuple[str, bytes], tuple[int, list[tuple[bool, PacketId]]]] = {}
        for name in names:
            summary = summary_in(name.summary)
            if summary.first_us is None or not summary.topics:
                found.add(name)
                continue
            for mark in self._marks(summary):
                time_us = summary.first_us + mark.last_us
                if self.until_us is not None and time_us >= self.until_us:
                    found.add(name)
                    continue
                key = name.source, mark.digest
                if key not in best or time_us > best[key][0]:
                    best[key] = time_us, []
                if time_us == best[key][0]:
                    best[key][1].append((mark.is_part, name))
        winners = {name for _, tied in best.values() for name in _winners_of_tie(tied)}
        # A source's word on its latest readings says nothing of those before `until_us`.
        newest = _newest_of_each_boot(names if self.until_us is None else ())
        wanted = {name for name in found | winners if not _is_out_of_reach(name, newest)}
        return wanted, (winners | set(newest.values())) - wanted

    def _marks(self, summary: Summary) -> list[TopicMark]:
        patterns, first_us = self.patterns.get(summary.key_id), summary.first_us or 0
        return [
            mark
            for mark in summary.topics
            if self.since_us is None or first_us + mark.last_us >= self.since_us
            if patterns is None or any(levels_match(each, mark.levels) for each in patterns)
        ]


EVERYTHING = Selection()
_Newest = dict[tuple[str, int, int], PacketId]


def _winners_of_tie(tied: list[tuple[bool, PacketId]]) -> list[PacketId]:
    """The last in sequence, and all that have parts, since those of one reading have one time."""
    last = max(name.place for _, name in tied)
    return [name for is_part, name in tied if is_part or name.place == last]


def _newest_of_each_boot(names: Iterable[PacketId]) -> _Newest:
    in_order = sorted(names, key=lambda name: name.sequence)
    return {(*name.series, name.boot): name for name in in_order if name.boot}


def _is_out_of_reach(name: PacketId, newest: _Newest) -> bool:
    last = newest.get((*name.series, name.boot))
    if last is None or name.boots_checksum:
        return False
    return name.sequence < last.sequence - summary_in(last.summary).reach
