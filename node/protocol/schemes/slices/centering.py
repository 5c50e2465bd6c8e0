"""Moves the root towards the middle of the mesh, since a packet's cost grows with the depths."""

import math

from anyk.common.backoff import next_wait
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.tree import Tree

_SHARE_OF_MESH = 1 / 3
# Depths are told in these fractions of a hop.
_STEPS = 32
# An election interrupts the deals under way, which only a tree that lasts repays.
_STEADY_DEALS = 16
_FIRST_REST_S, _LAST_REST_S = 600.0, 86_400.0
# For the reports of the last deal to arrive.
_DELAY_S = 1.0


class Centering:
    """Hill climbing. The deepest node with a third of the mesh below it tries being the root.

    Each deal tells the tree's mean depth. A node that has been the root tries again only while
    that is greater than it was then, so a move that does not pay is undone.
    """

    def __init__(self, host: Host, tree: Tree) -> None:
        self._host = host
        self._tree = tree
        # Of the present tree, and of the last that had this node as its root. 0 is unknown.
        self.mean_depth = self._own_mean_depth = 0
        self._deals = 0
        self._rests_until, self._rest_s = -math.inf, _FIRST_REST_S
        tree.on_new_term.append(self._count_anew)

    def note(self, report: DeliveryReport, depths: int, largest_branch: int) -> None:
        """A deal has ended in this node's subtree, whose holders' depths in it have that sum."""
        host = self._host
        if report.interrupted or report.met_slow_link or not report.holders:
            self._deals = 0
        elif self._tree.place.parent is None:
            self.mean_depth = self._own_mean_depth = min(_STEPS * depths // report.holders, 2**32)
        elif self._own_mean_depth:
            self._deals = self._deals + 1 if self._own_mean_depth + 1 < self.mean_depth else 0
        else:
            third = _SHARE_OF_MESH * host.parameters.storage_count
            # In a small mesh, there is little to gain.
            is_worth = largest_branch <= third < report.holders and self.mean_depth > 2 * _STEPS
            self._deals = self._deals + 1 if is_worth else 0
        if self._deals >= _STEADY_DEALS and host.timers.now >= self._rests_until:
            self._rests_until = host.timers.now + self._rest_s
            self._rest_s = next_wait(self._rest_s, _LAST_REST_S)
            host.timers.after(_DELAY_S, lambda: self._tree.start_election(host.rng.random()))

    def _count_anew(self) -> None:
        self._deals = self.mean_depth = 0
