"""Decides which rows of a file a source already has, from their digests alone.

A row that says when it was taken is a reading of its own, so such rows are simply counted. A row
like "21.5" comes again and again. It is held to be stored only as part of a run of rows that
matches a track, and only if that match is no accident. Every doubt ends in storing the row.
"""

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import compress, groupby

from anyk.common.storage.tracks import DIGEST_BYTES, Track, digest, each_digest

_PLAIN, _DATED, _HEADING = range(3)
_CLOCK = rb"\d:\d\d"
_DATE = rb"\d[-/.]\d\d?[-/.]\d\d|\d\d[-/]\d\d?[-/]\d|20\d{6}|[A-Z][a-z]{2}[-/ ] ?\d"
# A date and a time of day, in either order; or both in one word; or the seconds since 1970.
_HAS_CLOCK, _HAS_DATE = re.compile(_CLOCK).search, re.compile(_DATE).search
_HAS_STAMP = re.compile(
    rb"(?<![\d.])(20\d{6}[T_ ]?\d{6}|(1[3-9]|2[01])\d{8}(\d{3}){0,3})(?!\d)"
).search
_STAMP_WITHIN_BYTES = 1024
# Times that do not move on are serial numbers, or a stopped clock.
_FEWEST_ROWS_TO_JUDGE, _ROWS_TO_JUDGE = 16, 4096
_TIMES_IN = re.compile(rb"\d+(?:[-/.:]\d+){2,}|\d+:\d\d|\d{8,}").findall
# Files that were joined may go over the same times again, but not this often.
_MOST_RETURNS = 4

# A run's variety is the number of different windows of this many rows in it.
_WINDOW_ROWS = 8
# What a run needs if it ends where the file or the track ends, and if it does not.
_VARIETY_AT_EDGE, _VARIETY_ANYWHERE = 32, 128
# Or else this many rows that are once in the file, and at most twice at the source.
_RARE_ROWS = 3

# Rows that are spoken for are overwritten, on each side with something that matches nothing.
_TAKEN_HERE, _TAKEN_THERE = b"\xff" * DIGEST_BYTES, bytes(DIGEST_BYTES)


class Outline:
    """The digests of the rows that one file has for one source, and what kind each row is."""

    def __init__(self) -> None:
        self.digests = bytearray()
        self.kinds = bytearray()
        # Of the first dated rows: a hash of what looks like a time in each.
        self._times: list[int] = []

    def __len__(self) -> int:
        return len(self.kinds)

    def add(
        self, data: bytes, topic: str = "", is_heading: bool = False, is_timed: bool = False
    ) -> None:
        self.digests += digest(data, topic)
        head = data[:_STAMP_WITHIN_BYTES]
        is_dated = is_timed or (_HAS_CLOCK(head) and _HAS_DATE(head)) or _HAS_STAMP(head)
        self.kinds.append(_HEADING if is_heading else _DATED if is_dated else _PLAIN)
        if is_dated and not (is_timed or is_heading) and len(self._times) < _ROWS_TO_JUDGE:
            self._times.append(hash(tuple(_TIMES_IN(head))))

    @property
    def has_false_times(self) -> bool:
        """Serial numbers and addresses can look like times, but they stay, or take turns."""
        different, turns = len(set(self._times)), sum(1 for _ in groupby(self._times))
        if different == 1:
            dated = (kind == _DATED for kind in self.kinds[:_ROWS_TO_JUDGE])
            return len(set(compress(each_digest(self.digests), dated))) > 1
        return turns > _MOST_RETURNS * different

    def has(self, position: int, data: bytes, topic: str) -> bool:
        return self.digests.startswith(digest(data, topic), position * DIGEST_BYTES)

    def holds(self, track: Track) -> bool:
        """Whether the file has all of the track's rows, in the places that they had."""
        rows = memoryview(self.digests)[track.start * DIGEST_BYTES : track.stop * DIGEST_BYTES]
        is_likely = track.stop <= len(self) and rows[-DIGEST_BYTES:] == track.last
        return is_likely and zlib.crc32(rows) == track.checksum


class Overlap:
    """Marks the rows of an outline that the source has. Each stored row accounts for one."""

    def __init__(self, outline: Outline) -> None:
        self.is_new = bytearray([True]) * len(outline)
        # The tracks that the file holds whole.
        self.tracks: list[Track] = []
        self._outline = outline
        self._kinds = outline.kinds
        self._here = bytearray(outline.digests)
        self._there = bytearray()
        latest = each_digest(outline.digests[-_ROWS_TO_JUDGE * DIGEST_BYTES :])
        judged = min(len(outline), _ROWS_TO_JUDGE)
        mostly_repeats = judged >= _FEWEST_ROWS_TO_JUDGE and 2 * len(set(latest)) < judged
        if mostly_repeats or outline.has_false_times:
            self._kinds = outline.kinds.replace(bytes([_DATED]), bytes([_PLAIN]))

    @property
    def repeated(self) -> int:
        return self.is_new.count(False)

    @property
    def new_digests(self) -> bytes:
        return b"".join(self._rows(start, stop) for start, stop in self._gaps())

    def match_tracks(self, tracks: Iterable[Track], own: Track | None) -> None:
        """Needs no digests from the source. `own` is known to have come from this very file."""
        for track in sorted(tracks, key=lambda track: (track is not own, track.start - track.stop)):
            start, stop = track.start, track.stop
            if (
                self._outline.holds(track)
                and self.is_new.find(False, start, stop) < 0
                and (track is own or self._is_telling(start, stop, _VARIETY_AT_EDGE))
            ):
                self._take(start, stop)
                self.tracks.append(track)

    def match_pages(self, pages: Iterable[tuple[int, int, bytes]]) -> None:
        """Takes the other tracks' pages in order, at least those that have one of the new rows."""
        there, starts, expected = self._there, [], None
        for track, position, page in pages:
            if (track, position) != expected:
                there += _TAKEN_THERE
                starts.append(len(there) // DIGEST_BYTES)
            there += page
            expected = track, position + len(page) // DIGEST_BYTES
        if not starts:
            return
        there += _TAKEN_THERE
        ends = {start - 1 for start in starts} | {len(there) // DIGEST_BYTES - 1}
        # True overlaps begin where the file begins, or a track, or where another overlap ends.
        self._match_from_gaps(ends)
        wanted = set(each_digest(self.new_digests))
        for start in starts:
            if not wanted.isdisjoint(each_digest(_row(there, start))):
                at, length = _longest_match(there, start, self._here)
                self._take_run(at, start, length)
        self._match_from_gaps(ends)
        self._count_dated_rows()

    def _match_from_gaps(self, ends: set[int]) -> None:
        """It searches again only after a track's end, since each search reads all the pages."""
        for start, stop in list(self._gaps()):
            while start < stop:
                at, length = _longest_match(self._here, start, self._there)
                if self._take_run(start, at, length) and at + length in ends:
                    start += length
                elif self._kinds[start] == _HEADING:
                    start += 1
                else:
                    break

    def _take_run(self, start: int, there: int, length: int) -> bool:
        stop = start + length
        is_at_edge = _row(self._there, there + length) == _TAKEN_THERE
        is_at_edge |= _row(self._here, stop) in (_TAKEN_HERE, b"")
        if not (
            self._is_telling(start, stop, _VARIETY_AT_EDGE if is_at_edge else _VARIETY_ANYWHERE)
            or (is_at_edge and self._has_rare_rows(start, stop))
        ):
            return False
        self._take(start, stop)
        self._there[there * DIGEST_BYTES : (there + length) * DIGEST_BYTES] = _TAKEN_THERE * length
        return True

    def _count_dated_rows(self) -> None:
        """Headings too: one more copy of a header is no reading."""
        here = list(compress(enumerate(each_digest(self._here)), self._kinds))
        wanted = {row for position, row in here if self.is_new[position]}
        unused = Counter(filter(wanted.__contains__, each_digest(self._there)))
        for position, row in here:
            if unused.get(row):
                unused[row] -= 1
                self.is_new[position] = False

    def _is_telling(self, start: int, stop: int, variety: int) -> bool:
        if self._kinds.find(_DATED, start, stop) >= 0:
            return True
        windows = set()
        for first in range(start, stop - _WINDOW_ROWS + 1):
            windows.add(self._rows(first, first + _WINDOW_ROWS))
            if len(windows) >= variety:
                return True
        return False

    def _has_rare_rows(self, start: int, stop: int) -> bool:
        here, there = self._counts
        rows = zip(each_digest(self._rows(start, stop)), self._kinds[start:stop], strict=True)
        rare = sum(kind == _PLAIN and here[row] == 1 and there[row] <= 2 for row, kind in rows)
        return rare >= _RARE_ROWS

    @cached_property
    def _counts(self) -> tuple[Counter[int], Counter[int]]:
        wanted = set(each_digest(self.new_digests)).__contains__
        here, there = each_digest(self._outline.digests), each_digest(self._there)
        return Counter(filter(wanted, here)), Counter(filter(wanted, there))

    def _take(self, start: int, stop: int) -> None:
        self.is_new[start:stop] = bytes(stop - start)
        self._here[start * DIGEST_BYTES : stop * DIGEST_BYTES] = _TAKEN_HERE * (stop - start)

    def _gaps(self) -> Iterator[tuple[int, int]]:
        return (gap.span() for gap in re.finditer(b"\1+", self.is_new))

    def _rows(self, start: int, stop: int) -> bytes:
        return bytes(self._outline.digests[start * DIGEST_BYTES : stop * DIGEST_BYTES])


def _row(digests: bytearray, position: int) -> bytearray:
    return digests[position * DIGEST_BYTES : (position + 1) * DIGEST_BYTES]


def _longest_match(rows: bytearray, start: int, within: bytearray) -> tuple[int, int]:
    """Where `within` has most of the rows from `start` on, and how many, in one pass over it."""
    first, best, length, at = start * DIGEST_BYTES, 0, 0, 0
    while first + length < len(rows):
        at = within.find(rows[first : first + length + DIGEST_BYTES], at)
        if at < 0:
            break
        if at % DIGEST_BYTES == 0:
            best, length, step = at, length + DIGEST_BYTES, DIGEST_BYTES
            while step >= DIGEST_BYTES:
                more = rows[first + length : first + length + step]
                if more and within.startswith(more, at + length):
                    length, step = length + len(more), 2 * step
                else:
                    step //= 2
        at += 1
    return best // DIGEST_BYTES, length // DIGEST_BYTES
