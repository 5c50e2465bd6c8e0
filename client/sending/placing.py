"""Leaves out the rows that their sources have, and gives the others their places on tracks."""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

from anyk.client.feeding import Row
from anyk.client.sending.overlap import Outline, Overlap
from anyk.client.sending.recall import Comparison
from anyk.client.sending.stamps import id_of
from anyk.common.storage.tracks import FileStamp, Place


def outline(rows: Iterable[Row]) -> defaultdict[str, Outline]:
    outlines: defaultdict[str, Outline] = defaultdict(Outline)
    for row in rows:
        outlines[row.source].add(row.data, row.topic, row.is_heading, row.time_us is not None)
    return outlines


@dataclass
class _End:
    """The end of a track that is being written."""

    track: int
    position: int


class _Plan:
    """One source's share of a file. The new rows at its end get a track that can go on growing."""

    def __init__(self, rows: Outline, overlap: Overlap, seed: object) -> None:
        self._outline, self._is_new, self._position = rows, overlap.is_new, 0
        self._tail_from = overlap.is_new.rfind(False) + 1
        grown = (track.id for track in overlap.tracks if track.stop == self._tail_from)
        self.tail = _End(next(grown, id_of(seed, "tail")), self._tail_from)
        self._gaps = _End(id_of(seed, "gaps"), max(0, overlap.is_new.find(True)))

    def end_for(self, row: Row) -> _End | None:
        """None if the source has this, the file's next row."""
        position = self._position
        self._position += 1
        if position >= self._tail_from:
            return self.tail
        # The file may have been rewritten since it was outlined.
        is_stored = not self._is_new[position] and self._outline.has(position, row.data, row.topic)
        return None if is_stored else self._gaps


class NewRows:
    """A Placer for the second reading of a file, after its outline was compared."""

    def __init__(self, stamp: FileStamp, outlines: dict[str, Outline], found: Comparison) -> None:
        self.stamp = stamp
        self.left_out = 0
        # Two sends that start from the same state choose the same track, and one is refused.
        self._plans = {
            source: _Plan(outlines[source], overlap, (stamp.inode, found.serials[source]))
            if stamp.inode
            else _Plan(outlines[source], overlap, secrets.token_bytes())
            for source, overlap in found.overlaps.items()
        }

    @property
    def tails(self) -> dict[str, int]:
        """For each source, the track that the file's last rows go on."""
        return {source: plan.tail.track for source, plan in self._plans.items()}

    def __call__(self, source: str, rows: list[Row]) -> Iterator[tuple[list[Row], Place]]:
        if source not in self._plans:
            nothing = Outline()
            self._plans[source] = _Plan(nothing, Overlap(nothing), secrets.token_bytes())
        for end, group in groupby(rows, self._plans[source].end_for):
            part = list(group)
            if end is None:
                self.left_out += len(part)
            else:
                yield part, Place(end.track, end.position, self.stamp, is_exclusive=True)
                end.position += len(part)
