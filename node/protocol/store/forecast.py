"""Forecasts when the store will be full, from how it has grown over the last days."""

from anyk.common.storage.records import GROWTH, Growth
from anyk.node.protocol.runtime.host import Host

_DAY_S = 86_400.0
_FIRST_SAMPLE_S, _SAMPLE_EVERY_S = 600.0, 3600.0
# Whole days, since compaction makes the size rise and fall with each.
_SAMPLES = 3 * 24


class Forecast:
    """Samples the store's size every hour, and fits a line to the samples.

    Time spent switched off counts if the clock puts it at a day or less, and otherwise not at all.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._growth = host.read(GROWTH) or Growth(0.0, [])
        samples = self._growth.samples
        since_s = host.timers.wall_time - self._growth.wall_time
        since_s = since_s if 0 <= since_s <= _DAY_S else 0
        self._offset_s = (samples[-1][0] + since_s if samples else 0) - host.timers.now
        self._at_start = self._now()
        first_s = max(_SAMPLE_EVERY_S - since_s, 0) if samples else _FIRST_SAMPLE_S
        host.timers.after(first_s, self._sample)

    @property
    def days_until_full(self) -> float | None:
        """None in the first ten minutes, and if the store is not growing."""
        if not self._growth.samples:
            return None
        points = [*self._growth.samples, self._now()]
        mean_s, mean_bytes = (sum(column) / len(points) for column in zip(*points, strict=True))
        rise = sum((at - mean_s) * (size - mean_bytes) for at, size in points)
        if rise <= 0:
            return None
        bytes_per_s = rise / sum((at - mean_s) ** 2 for at, _ in points)
        store, limit = self._host.store, self._host.profile.tuning.store_bytes
        room = max(0.0, min(limit - store.used_bytes, store.free_bytes))
        return round(room / bytes_per_s / _DAY_S, 2)

    def _now(self) -> tuple[float, int]:
        return self._host.timers.now + self._offset_s, self._host.store.used_bytes

    def _sample(self) -> None:
        host, samples = self._host, self._growth.samples or [self._at_start]
        self._growth = Growth(host.timers.wall_time, [*samples, self._now()][-_SAMPLES:])
        if host.store.has_room(16 * _SAMPLES):
            GROWTH.put(host.store, (), self._growth)
        host.timers.after(_SAMPLE_EVERY_S, self._sample)
