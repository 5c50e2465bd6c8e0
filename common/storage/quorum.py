"""The quorum read: ask further nodes, nearest first, until a generation decodes.

It does no I/O. The caller passes in how to ask, so the collector and a repairing node share it.
"""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from anyk.common.data.packets import Decoded, PacketId
from anyk.common.data.rows import Block, cuts_in, names_in

if TYPE_CHECKING:
    from anyk.common.codes.decoding import Method
    from anyk.common.codes.decoding.system import LinearSystem

# Asks this many more nodes, and says whether there was any to ask.
Ask = Callable[[int], Awaitable[bool]]


async def ask_while(lacking: Callable[[], int], ask: Ask) -> None:
    """Asks as many nodes as are lacking, until none is or none is left."""
    while (count := lacking()) > 0 and await ask(count):
        pass


async def outvote_false_rows(decoded: Decoded, solve: Callable[[], Decoded], ask: Ask) -> Decoded:
    """A packet that fails its signature shows that some row is false. Spare rows tell which."""
    spare = 2
    while decoded.unverified and await ask(spare):
        decoded, spare = solve(), 2 * spare
    return decoded


class Quorum:
    """The rows of one generation that have been read so far.

    A witness is a node that has rows of the generation and was there when it began. Only witnesses
    count towards M, since a later node may lack packets that nobody has told it of.
    """

    def __init__(self, generation: int, method: Method = "auto", versions: bool = False) -> None:
        self.generation = generation
        self.witnesses: set[str] = set()
        self.named: set[PacketId] = set()
        self.slice_counts: dict[PacketId, set[int]] = {}
        self._method, self._versions = method, versions
        self._unentered: list[tuple[Block, str]] = []
        self._system: LinearSystem | None = None

    def add(self, node: str, blocks: list[Block], gaps_through: float = math.inf) -> None:
        self.named |= names_in(blocks)
        for name, count in cuts_in(blocks):
            self.slice_counts.setdefault(name, set()).add(count)
        self._unentered += [(block, node) for block in blocks]
        if blocks and self.generation > gaps_through:
            self.witnesses.add(node)

    @property
    def system(self) -> LinearSystem:
        # Only now, since numpy takes 15 MB, and most of a node's reads find nothing lacking.
        from anyk.common.codes.decoding.system import LinearSystem

        self._system = self._system or LinearSystem((), self._method, has_versions=self._versions)
        for block, node in self._unentered:
            self._system.add(block, node)
        self._unentered.clear()
        return self._system

    def nodes_short(
        self, rows_per_node: int, is_wanted: Callable[[PacketId], bool] = lambda _: True
    ) -> int:
        """At least how many more nodes it takes to determine the packets that are wanted."""
        has_wanted = any(map(is_wanted, self.named))
        return self.system.nodes_short(rows_per_node, is_wanted) if has_wanted else 0
