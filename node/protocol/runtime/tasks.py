"""A minimal coroutine runtime on the protocol's timers, for multi-step work such as repairs.

asyncio would tie the protocol to an event loop. These resume inside the driver's calls, so the rule
of committing before sending holds for them too. A node that stops simply drops them.
"""

import math
from collections.abc import Callable, Coroutine, Generator, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

from anyk.common.errors import AnykError
from anyk.node.protocol.runtime.timers import Timers

T = TypeVar("T")

# Long enough to fall into the driver's next turn.
_NEXT_TURN_S = 0.001


class Future(Generic[T]):
    """The result of an asynchronous operation. Only the first `settle` or `fail` takes effect."""

    def __init__(self) -> None:
        self.is_done = False
        self._value: T
        self._error: AnykError | None = None
        self._waiting: list[Callable[[], None]] = []

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.is_done:
            yield self
        if self._error:
            raise self._error
        return self._value

    def settle(self, value: T) -> None:
        if not self.is_done:
            self._value = value
            self._wake()

    def fail(self, error: AnykError) -> None:
        if not self.is_done:
            self._error = error
            self._wake()

    def _wake(self) -> None:
        self.is_done = True
        waiting, self._waiting = self._waiting, []
        for resume in waiting:
            resume()


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    """Runs a coroutine. An AnykError fails the future; any other error propagates to the driver."""
    result = Future[T]()
    _resume(work, result)
    return result


def _resume(work: Coroutine[Any, Any, T], result: Future[T]) -> None:
    try:
        awaited: Future[Any] = work.send(None)
    except StopIteration as end:
        result.settle(end.value)
    except AnykError as error:
        result.fail(error)
    else:
        awaited._waiting.append(partial(_resume, work, result))


def sleep(timers: Timers, delay_s: float = 0) -> Future[None]:
    woken = Future[None]()
    timers.after(max(delay_s, _NEXT_TURN_S), partial(woken.settle, None))
    return woken


async def gather(works: Iterable[Coroutine[Any, Any, T]], at_once: int = 32) -> list[T | AnykError]:
    """Runs coroutines, `at_once` at a time. Returns each one's result or error, in order."""
    started: list[Future[T]] = []
    outcomes: list[T | AnykError] = []

    async def take_next() -> None:
        try:
            outcomes.append(await started[len(outcomes)])
        except AnykError as error:
            outcomes.append(error)

    for work in works:
        started.append(start(work))
        if len(started) - len(outcomes) >= at_once:
            await take_next()
    while len(outcomes) < len(started):
        await take_next()
    return outcomes


class SerialTask:
    """A background task that can be scheduled repeatedly. Scheduled runs are coalesced.

    Invariant: at most one run is in progress at a time.
    """

    def __init__(self, timers: Timers, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._timers = timers
        self._work = work
        self._due = math.inf
        self._running: Future[None] | None = None

    def within(self, delay_s: float) -> None:
        if (due := self._timers.now + delay_s) < self._due:
            self._due = due
            self._timers.after(delay_s, self._fire)

    async def idle(self) -> None:
        while self._running and not self._running.is_done:
            await self._running

    async def now(self) -> None:
        """Waits for any run in progress, then performs a full run."""
        await self.idle()
        self._running = start(self._work())
        await self._running

    def _fire(self) -> None:
        if -math.inf < self._due <= self._timers.now:
            start(self._when_free())

    async def _when_free(self) -> None:
        # Still due meanwhile, so that further requests join this one.
        self._due = -math.inf
        await self.idle()
        self._due = math.inf
        await self.now()
