"""The protocol's clock and timers. Time advances only when the driver sets it."""

import heapq
import math
from collections.abc import Callable

Action = Callable[[], None]


class Timers:
    """The current time, and a priority queue of scheduled actions.

    Invariant: actions run in order of deadline, and in the order scheduled where deadlines tie.
    """

    def __init__(self, now: float) -> None:
        # Seconds on a clock that never steps. Every timeout uses it.
        self.now = now
        # Added to get wall time, which may be wrong or jump: for timestamps and alignment only.
        self.wall_offset_s = 0.0
        # A clock error on top of that, from fault injection.
        self.wall_error_s = 0.0
        self._queue: list[tuple[float, int, Action]] = []
        self._serial = 0

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def wall_time(self) -> float:
        return self.now + self.wall_offset_s + self.wall_error_s

    @property
    def deadline(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def after(self, delay_s: float, action: Action) -> None:
        self._serial += 1
        heapq.heappush(self._queue, (self.now + delay_s, self._serial, action))

    def run_due(self) -> None:
        queue = self._queue
        while queue and queue[0][0] <= self.now:
            heapq.heappop(queue)[2]()


class CoalescingTimer:
    """A timer for one action. Pending requests merge into one firing, at the earliest deadline."""

    def __init__(self, timers: Timers, action: Action) -> None:
        self._timers = timers
        self._action = action
        self._due = math.inf

    def fire_within(self, delay_s: float) -> None:
        due = self._timers.now + delay_s
        if due < self._due:
            self._due = due
            self._timers.after(delay_s, self._fire)

    def _fire(self) -> None:
        if self._due <= self._timers.now:
            self._due = math.inf
            self._action()
