"""What the collector needs of a place where rows are, be it a live node or a pulled disk."""

import sys
from collections.abc import Iterable
from typing import Protocol

from anyk.common.data.packets import Reading
from anyk.common.data.selection import Selection
from anyk.common.net.mesh import Mesh
from anyk.common.storage.fragments import FileQuery
from anyk.common.storage.holdings import Holdings
from anyk.common.storage.pages import Cursor, Listing, Page, Sightings
from anyk.common.wire.requests import Mark, ReplyT


class Holder(Protocol):
    """A live node or a pulled disk, from which rows and fragments can be read."""

    node: str
    newest_generation: int
    born_in_generation: int
    # Its rows up to this generation may lack packets that were spread before it was there.
    gaps_through: int
    evicted_through: int
    # None where changes cannot be told.
    mark: Mark | None
    # If it is a source: its incarnation, and how many packets that has sealed.
    sealed: tuple[int, int] | None
    # Readings that it has acknowledged but not spread.
    pending: int
    # None for format 1.
    holdings: Holdings | None

    async def page(
        self, start: Cursor, stop: int | None, selection: Selection | None = None
    ) -> Page: ...

    async def listing(self, start: int, since: Mark | None) -> Listing: ...

    async def sightings(
        self, start: int, sources: dict[str, int] | None, selection: Selection | None = None
    ) -> Sightings: ...

    async def ask(self, query: FileQuery, expected: type[ReplyT]) -> ReplyT: ...

    def unsealed_readings(self, mesh: Mesh) -> Iterable[Reading]: ...


class Holders(Protocol):
    """A supply of holders, nearest first."""

    # What went wrong on the way, for the report.
    problems: list[str]

    async def find(self, count: int) -> list[Holder]:
        """Up to `count` more holders, nearest first. None at all means there are no more."""


class AtMost:
    """Holders, limited to `count` in all if that is given."""

    def __init__(self, holders: Holders, count: int | None) -> None:
        self.problems = holders.problems
        self._holders = holders
        self._left = count or sys.maxsize

    async def find(self, count: int) -> list[Holder]:
        found = await self._holders.find(min(count, self._left)) if self._left else []
        self._left -= len(found)
        return found


class Without:
    """Holders, apart from one node."""

    def __init__(self, holders: Holders, node: str) -> None:
        self.problems = holders.problems
        self._holders = holders
        self._node = node

    async def find(self, count: int) -> list[Holder]:
        found = await self._holders.find(count)
        others = [each for each in found if each.node != self._node]
        return others if others or not found else await self._holders.find(count)


class Rewindable:
    """Holders that can be gone through again, with no second search."""

    def __init__(self, holders: Holders) -> None:
        self.problems = holders.problems
        self._holders = holders
        self._found: list[Holder] = []
        self._given = 0

    def rewind(self) -> None:
        self._given = 0

    async def find(self, count: int) -> list[Holder]:
        if self._given == len(self._found):
            self._found += await self._holders.find(count)
        found = self._found[self._given : self._given + count]
        self._given += len(found)
        return found
