"""The echo algorithm (Chang 1982): a wave spreads out, and its answers gather at its initiator.

The neighbour that first brings a wave to a node is that node's parent. Invariant: a node answers
its parent once, when every neighbour that it passed the wave to has answered or has lost its link;
or at once, if the wave is interrupted here. So the initiator learns that the wave has ended, and
what all the nodes that it reached report.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer

LIFETIME_S = 600.0
R = TypeVar("R")


@dataclass(slots=True, kw_only=True)
class Wave(Generic[R]):
    """One node's state in one wave. The initiator has `on_end` instead of a parent."""

    id: int
    parent: str | None
    report: R
    on_end: Callable[[R], None] | None = None
    # How many answers are outstanding from each neighbour.
    awaited: dict[str, int] = field(default_factory=dict)
    heard_at: float = 0.0
    held_bytes: int = 0

    def expect(self, neighbors: Iterable[str]) -> None:
        for neighbor in neighbors:
            self.awaited[neighbor] = self.awaited.get(neighbor, 0) + 1

    def count_answer(self, neighbor: str) -> None:
        if remaining := self.awaited.pop(neighbor) - 1:
            self.awaited[neighbor] = remaining

    def echo(self, send: Callable[[str, R], None]) -> None:
        if self.parent is not None:
            send(self.parent, self.report)
        elif self.on_end:
            self.on_end(self.report)


W = TypeVar("W", bound=Wave[Any])


class EchoProtocol(ABC, Generic[W]):
    """Base class of echo protocols: tracks a node's open waves and the bytes that they buffer.

    Invariant: no wave stays open for ever. One is interrupted when the link to its parent fails, or
    once LIFETIME_S have passed since its `heard_at`.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._active: dict[int, W] = {}
        self._held_bytes = 0
        self._expiry = CoalescingTimer(host.timers, self._expire)
        host.links.on_down.append(self._on_link_down)

    @abstractmethod
    def _interrupt(self, wave: W) -> None:
        """Ends the wave here, as one that failed."""

    @abstractmethod
    def _lose_child(self, wave: W, neighbor: str) -> None:
        """The link to a neighbour other than the wave's parent is down."""

    def _add(self, wave: W) -> W:
        self._active[wave.id], wave.heard_at = wave, self._host.timers.now
        self._expiry.fire_within(LIFETIME_S)
        return wave

    def _hold(self, wave: W, size_bytes: int) -> None:
        wave.held_bytes += size_bytes
        self._held_bytes += size_bytes

    def _close(self, wave: W) -> None:
        del self._active[wave.id]
        self._hold(wave, -wave.held_bytes)

    def _interrupt_for(self, parent: str, wave_id: int) -> None:
        if (wave := self._active.get(wave_id)) and wave.parent == parent:
            self._interrupt(wave)

    def _on_link_down(self, neighbor: str) -> None:
        for wave in list(self._active.values()):
            if neighbor == wave.parent:
                self._interrupt(wave)
            else:
                self._lose_child(wave, neighbor)

    def _expire(self) -> None:
        for wave in list(self._active.values()):
            if wave.heard_at <= self._host.timers.now - LIFETIME_S:
                self._host.warn("waves_expired", "a neighbour never answered a wave")
                self._interrupt(wave)
        if self._active:
            self._expiry.fire_within(LIFETIME_S / 10)
