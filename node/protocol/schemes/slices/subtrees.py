"""What each subtree needs: the combinations of each node that stores, or else whole packets."""

import math
from typing import Annotated, NamedTuple

from msgspec import Meta

from anyk.common import limits
from anyk.common.encoding import Count, short_digest
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.store.row_store import RowStore

_COALESCING_S, _INSISTING_S = 0.02, 60.0


class Members(Message, tag=46):
    """Child to parent: the seeds of its subtree's storage nodes. None if they are M or more."""

    seeds: Annotated[tuple[Count, ...], Meta(max_length=limits.SLICES)] | None


class Demand(NamedTuple):
    """The seeds of the combinations that a subtree wants, in order, and a check on that list."""

    seeds: tuple[int, ...]
    digest: int

    @classmethod
    def of(cls, seeds: tuple[int, ...]) -> "Demand":
        return cls(seeds, short_digest(seeds) % 2**32)


class Subtrees:
    """Keeps the parent told of this node's demand, which costs nothing while the tree is steady.

    A demand of None is for whole packets, which serve any subtree. A child that has not reported
    gets those.
    """

    def __init__(self, host: Host, tree: Tree, rows: RowStore, *, wants_whole: bool) -> None:
        self.own: Demand | None = None
        # This node's own part of that demand.
        self.seeds = range(0)
        self.of_children: dict[str, Demand | None] = {}
        self._host = host
        self._tree = tree
        self._rows = rows
        self._wants_whole = wants_whole
        self._insists_until = -math.inf
        self._relenting = CoalescingTimer(host.timers, self.review)
        self._reports: dict[str, Demand | None] = {}
        self._told: tuple[str | None, Demand | None] = None, None
        self._telling = CoalescingTimer(host.timers, self._tell)
        host.handle(Members, self._on_members)
        host.links.on_down.append(self._on_link_down)
        tree.on_change.append(self.review)

    def tell_parent(self) -> None:
        """Also after a deal that it could not use, in case the parent has it wrong."""
        if parent := self._tree.place.parent:
            self._told = parent, self.own
            self._host.send(parent, Members(self.own.seeds if self.own else None))

    def insist_on_whole(self) -> None:
        """For a while, since it was dealt rows that it may take only from checked packets."""
        self._insists_until = self._host.timers.now + _INSISTING_S
        self.review()

    def review(self) -> None:
        self.of_children = {name: self._reports.get(name) for name in self._tree.children}
        host, rows, demands = self._host, self._rows, self.of_children.values()
        self.seeds = rows.seeds_for(host.parameters.any) if host.profile.is_storage else range(0)
        seeds = sum((each.seeds for each in demands if each), tuple(self.seeds))
        is_few = len(seeds) < min(self._host.parameters.any, limits.SLICES)
        if insists := (left_s := self._insists_until - host.timers.now) > 1e-6:
            self._relenting.fire_within(left_s)
        is_whole = self._wants_whole or insists or not (is_few and all(demands))
        self.own = None if is_whole else Demand.of(seeds)
        if rows.slices_level(0) or host.parameters.compact_after_s:
            self._telling.fire_within(_COALESCING_S)

    def _tell(self) -> None:
        parent = self._tree.place.parent
        if parent and (parent, self.own) != self._told and not self._wants_whole:
            self.tell_parent()

    def _on_members(self, neighbor: str, members: Members) -> None:
        self._reports[neighbor] = None if members.seeds is None else Demand.of(members.seeds)
        self.review()

    def _on_link_down(self, neighbor: str) -> None:
        self._reports.pop(neighbor, None)
        if self._told[0] == neighbor:
            self._told = None, None
