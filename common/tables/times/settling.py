"""Chooses between the meanings of a time, from the order and spacing of the rows around it."""

from collections.abc import Sequence
from itertools import pairwise

from anyk.common.tables.times.spellings import DAY_US, SECOND_US, Written

# Rows that go back by no more than this are only a little out of order.
_JITTER_US = 60 * SECOND_US
# Fewer dates than this are in order by chance too often.
_DATES_IN_ORDER = 5


def likely_orders(times: Sequence[Written], orders: list[int], now_us: int | None) -> list[int]:
    """Those of the date orders that the rows speak for. Each order gives every row a date.

    `now_us` is when the last row was written, if that is known.
    """
    walls = {
        order: [(each.days[order] or 0) * DAY_US + each.clock_us for each in times]
        for order in orders
    }
    # Rows that come once a day could as well come once a month.
    is_frequent = any(a.days == b.days and a.clock_us != b.clock_us for a, b in pairwise(times))
    for likely in (
        [order for order in orders if is_frequent and _passes_midnight(walls[order])],
        [order for order in orders if now_us and abs(walls[order][-1] - now_us) < DAY_US],
        [order for order in orders if _is_sorted(walls[order])],
    ):
        if likely and all(walls[order] == walls[likely[0]] for order in likely):
            return likely
    return orders


def _passes_midnight(walls_us: list[int]) -> bool:
    return any(a // DAY_US != b // DAY_US and abs(b - a) < DAY_US for a, b in pairwise(walls_us))


def _is_sorted(walls_us: list[int]) -> bool:
    days = [wall_us // DAY_US for wall_us in walls_us]
    return len(set(days)) >= _DATES_IN_ORDER and sorted(days) in (days, days[::-1])


def repeated_hour(
    before: list[int], run: list[int], after: list[int], shift_us: int, now_us: int | None
) -> list[int] | None:
    """The instants of one source's consecutive rows in an hour that comes twice, if they show.

    `run` has them as if all were in its first pass; the second is `shift_us` later. `before` and
    `after` are the instants of a few rows on either side.
    """
    steps = [b - a for part in (before, run, after) for a, b in pairwise(part)]
    trend = sum((step > 0) - (step < 0) for step in steps)
    if (after[0] - before[-1] if before and after else trend) < 0:
        found = _rising(after[::-1], run[::-1], before[::-1], shift_us, None)
        return found and found[::-1]
    return _rising(before, run, after, shift_us, now_us)


def _rising(
    before: list[int], run: list[int], after: list[int], shift_us: int, now_us: int | None
) -> list[int] | None:
    late = [each + shift_us for each in run]
    backs = [at for at in range(1, len(run)) if run[at] < run[at - 1] - _JITTER_US]
    if backs:
        return None if backs[1:] else run[: backs[0]] + late[backs[0] :]
    steps = [b - a for part in (before, run, after) for a, b in pairwise(part) if b > a]
    pace_us = sorted(steps)[len(steps) // 2] if steps else 0
    if len(run) == 2 and run[1] - run[0] <= _JITTER_US and pace_us > shift_us / 2:
        return [run[0], late[1]]

    def gaps(times: list[int]) -> list[int]:
        return [times[0] - each for each in before[-1:]] + [each - times[-1] for each in after[:1]]

    def keeps_pace(gap_us: int) -> bool:
        if pace_us > shift_us / 2:
            return abs(gap_us - pace_us) < shift_us / 4
        return gap_us <= max(1.5 * pace_us, shift_us / 4)

    possible = [times for times in (run, late) if min(gaps(times), default=0) >= -_JITTER_US]
    for likely in (
        possible,
        [times for times in possible if now_us and abs(times[-1] - now_us) < shift_us / 4],
        [times for times in possible if any(map(keeps_pace, gaps(times)))],
    ):
        if len(likely) == 1:
            return likely[0]
    return None
