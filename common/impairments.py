"""Injected faults of links and clocks. The simulator's network uses the same link model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, Struct

from anyk.common import limits
from anyk.common.encoding import NodeId

if TYPE_CHECKING:
    from random import Random

Share = Annotated[float, Meta(ge=0, le=1)]
Delay = Annotated[float, Meta(ge=0, le=3600)]
Lie = Literal[
    "generation",
    "term",
    "count",
    "range",
    "version",
    "rows",
    "root",
    "packets",
    "hold",
    "deny",
    "swallow",
    "stall",
]

# A frame that would wait longer than this for a slow link is dropped.
_QUEUE_S = 10.0


class LinkModel(Struct, array_like=True, frozen=True):
    """The delay, jitter, loss, duplication and bandwidth of a link."""

    delay_s: Delay = 0.0
    # Each frame takes up to this much longer, so frames overtake one another.
    jitter_s: Delay = 0.0
    loss: Share = 0.0
    duplication: Share = 0.0
    bytes_per_s: Annotated[float, Meta(ge=1)] = math.inf


class Impairments(Struct, array_like=True, frozen=True):
    """All the faults that are injected at one node."""

    # Nothing passes to or from these neighbours.
    cut: Annotated[tuple[NodeId, ...], Meta(max_length=limits.NEIGHBORS)] = ()
    # The model for frames sent to each of these neighbours.
    links: Annotated[dict[NodeId, LinkModel], Meta(max_length=limits.NEIGHBORS)] = {}
    clock_error_s: Annotated[float, Meta(ge=-1e10, le=1e10)] = 0.0
    lie: Lie | None = None

    def in_words(self) -> list[str]:
        described = {
            f"cut off from {', '.join(self.cut)}": self.cut,
            f"bad links to {', '.join(self.links)}": self.links,
            f"clock off by {self.clock_error_s:+g} s": self.clock_error_s,
            f"ordered to lie: {self.lie}": self.lie,
        }
        return [text for text, applies in described.items() if applies]


class Channel:
    """One direction of a link. Frames queue for its bandwidth."""

    __slots__ = ("_busy_until",)

    def __init__(self) -> None:
        self._busy_until = 0.0

    def delays(self, model: LinkModel, size_bytes: int, now: float, rng: Random) -> list[float]:
        """After how many seconds each copy of a frame arrives. There may be none, or two."""
        wait_s = max(0.0, self._busy_until - now)
        if wait_s > _QUEUE_S:
            return []
        wait_s += size_bytes / model.bytes_per_s
        self._busy_until = now + wait_s
        if rng.random() < model.loss:
            return []
        copies = 1 + (rng.random() < model.duplication)
        return [wait_s + model.delay_s + rng.random() * model.jitter_s for _ in range(copies)]
