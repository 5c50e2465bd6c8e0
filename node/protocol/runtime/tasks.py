"""Coroutines on the protocol's own clock, for work that asks, waits and asks again.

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
    """A result to come. The first outcome counts."""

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
    """An AnykError is kept for whoever awaits the result. Any other error is the driver's."""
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
    """In order, with the error in the place of each that fails."""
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
    """Work that runs once at a time, however often it is asked for."""

    def __init__(self, timers: Timers, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._timers = timers
        self._work = work
        self._due = math.inf
        self._running: Future[None] | None = None

    def within(self, delay_s: float) -> None:
        if (due := self._timers.now + delay_s) < self._due:
            self._due = due
            self._timers.after(delay_s, self._fire)

    async def now(self) -> None:
        """A whole run, after any that is under way."""
        while self._running and not self._running.is_done:
            await self._running
        self._running = start(self._work())
        await self._running

    def _fire(self) -> None:
        if -math.inf < self._due <= self._timers.now:
            start(self._when_free())

    async def _when_free(self) -> None:
        # Still due meanwhile, so that further requests join this one.
        self._due = -math.inf
        while self._running and not self._running.is_done:
            await self._running
        self._due = math.inf
        await self.now()
