"""Downsampling that keeps the peaks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Points(NamedTuple):
    """In order of `x`, which is a time in µs or a reading's number."""

    x: NDArray[np.int64]
    y: NDArray[np.float64]

    def between(self, since: int, until: int) -> "Points":
        start, stop = np.searchsorted(self.x, [since, until])
        return Points(self.x[start:stop], self.y[start:stop])

    def joined(self, x: list[int], y: list[float]) -> "Points":
        all_x, all_y = np.concatenate([self.x, x]), np.concatenate([self.y, y])
        order = np.argsort(all_x, kind="stable")
        return Points(all_x[order], all_y[order])

    def peaks(self, width: int) -> "Points":
        """The lowest and the highest in each bin of that width, and the first and last of all.

        Bins start at multiples of the width, so a chart does not flicker as its range moves.
        """
        if len(self.x) <= 2:
            return self
        bins = self.x // width
        is_start = np.concatenate([[True], bins[1:] != bins[:-1]])
        starts, bin_of = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        is_kept = np.zeros(len(bins), bool)
        is_kept[[0, -1]] = True
        for extreme in (np.minimum, np.maximum):
            hits = np.flatnonzero(self.y == extreme.reduceat(self.y, starts)[bin_of])
            is_kept[hits[np.searchsorted(hits, starts)]] = True
        return Points(self.x[is_kept], self.y[is_kept])


NO_POINTS = Points(np.empty(0, np.int64), np.empty(0, np.float64))
