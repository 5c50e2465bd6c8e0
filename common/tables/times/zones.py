"""From what a wall clock shows to the instants at which it does."""

from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

from anyk.common.tables.moments import microseconds
from anyk.common.tables.times.spellings import DAY_US, Written

WALL_EPOCH = datetime(1970, 1, 1, tzinfo=UTC).replace(tzinfo=None)


def instants_us(written: Written, day: int, zone: tzinfo) -> tuple[int, ...]:
    """One; two, in order, in an hour that a clock change repeats; none in one that it skips."""
    wall_us = day * DAY_US + written.clock_us
    offset_us = steady_offset_us(zone, day) if written.offset_us is None else written.offset_us
    if offset_us is not None:
        return (wall_us - offset_us,)
    early_us, late_us = _in_both_folds(wall_us, zone)
    # A date alone means the start of its day, even where the clocks change at midnight.
    if early_us == late_us or not written.has_clock:
        return (early_us,)
    return (early_us, late_us) if early_us < late_us else ()


@lru_cache(256)
def steady_offset_us(zone: tzinfo, day: int) -> int | None:
    """None if the clocks change within a day of this one."""
    walls_us = [near * DAY_US for near in range(day - 1, day + 3)]
    offsets_us = {wall - each for wall in walls_us for each in _in_both_folds(wall, zone)}
    return offsets_us.pop() if len(offsets_us) == 1 else None


def _in_both_folds(wall_us: int, zone: tzinfo) -> tuple[int, int]:
    wall = WALL_EPOCH + timedelta(microseconds=wall_us)
    return microseconds(wall, zone), microseconds(wall.replace(fold=1), zone)
