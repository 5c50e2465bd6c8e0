"""Reads another node's rows in order of generation."""

from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, Generic, Protocol, TypeVar

from anyk.common.data.rows import Block
from anyk.common.errors import AnykError, DamagedError
from anyk.common.storage.pages import Cursor, Page


class Paged(Protocol):
    """A node or disk whose rows can be fetched a page at a time."""

    node: str

    async def page(self, start: Cursor, stop: int | None) -> Page: ...


class Continued(Protocol):
    """One page of a listing. `next` is where the following one starts, or None at the end."""

    next: Any


H = TypeVar("H", bound=Paged)
P = TypeVar("P", bound=Continued)


class Pages(Generic[P]):
    """The pages of a node's listing, for `async for`.

    Invariant: each page starts after the last, so a node cannot keep its reader in a loop. It is no
    generator, since asyncio would finalise one that a node's own coroutine has dropped.
    """

    def __init__(self, fetch: Callable[[Any], Awaitable[P]], start: object) -> None:
        self._fetch = fetch
        self._start = start
        self._is_stuck = False

    def __aiter__(self) -> "Pages[P]":
        return self

    async def __anext__(self) -> P:
        if self._start is None:
            raise StopAsyncIteration
        if self._is_stuck:
            raise DamagedError("it sends the same page again and again")
        page = await self._fetch(self._start)
        self._is_stuck = page.next is not None and page.next <= self._start
        self._start = page.next
        return page


class RowReader(Generic[H]):
    """Reads one holder's rows a page at a time. Going back fetches a page again."""

    def __init__(
        self, holder: H, page: Callable[[Cursor, int | None], Awaitable[Page]] | None = None
    ) -> None:
        """`page` takes the place of the holder's own."""
        self.holder = holder
        self._page = page or holder.page
        self.has_failed = False
        self.damaged_records = 0
        self._blocks: deque[Block] = deque()
        self._taken_through = 0
        self._next: Cursor | None = (0, 0)

    @property
    def next_generation(self) -> int | None:
        """After `take`: the first later generation that it has rows of."""
        return self._blocks[0].generation if self._blocks else self._next[0] if self._next else None

    async def take(self, generation: int, stop: int | None = None) -> list[Block]:
        """The rows of one generation. It reads ahead, but not into generation `stop`."""
        # Past the end, there may be more by now.
        is_fresh_look = generation <= self._taken_through or (stop and self.next_generation is None)
        if is_fresh_look and not self.has_failed:
            self._blocks.clear()
            self._next = generation, 0
        self._taken_through = generation
        taken: list[Block] = []
        while True:
            while self._blocks and self._blocks[0].generation <= generation:
                if (block := self._blocks.popleft()).generation == generation:
                    taken.append(block)
            if self._blocks or self._next is None or self._next[0] > generation:
                return taken
            try:
                await self._turn_page(max(self._next, (generation, 0)), stop)
            except AnykError:
                self.has_failed, self._next = True, None
                raise

    async def _turn_page(self, start: Cursor, stop: int | None) -> None:
        page = await self._page(start, stop)
        if page.next is not None and page.next <= start:
            raise DamagedError(f"node {self.holder.node} sends the same rows again and again")
        for block in page.blocks:
            block.check_shape()
        self.damaged_records += page.damaged
        self._blocks.extend(page.whole_blocks())
        self._next = page.next
