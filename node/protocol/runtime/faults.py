"""Fault injection on the operator's orders, for nodes whose config allows it.

Impairments are persisted, since restarting a node does not heal a real partition either.
"""

from collections import defaultdict
from functools import partial

from anyk.common.impairments import Channel, Impairments, Lie
from anyk.common.limits import MIB
from anyk.common.storage.fragments import STRIPES
from anyk.common.storage.records import IMPAIRMENTS, ORIGINALS, ROWS
from anyk.common.wire.requests import Corrupt
from anyk.node.protocol.runtime.host import Host

Frames = list[tuple[str, bytes]]

_DELAYED_BYTES = 16 * MIB


def ordered_lie(host: Host) -> Lie | None:
    """For a driver, which then builds one of the lab's nodes in place of an honest one."""
    impairments = host.read(IMPAIRMENTS) if host.profile.allows_faults else None
    return impairments.lie if impairments else None


class Faults:
    """Injects faults: cut or impaired links, clock error, and corruption of stored data."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._channels: dict[str, Channel] = defaultdict(Channel)
        self._due: Frames = []
        self._delayed_bytes = 0
        self.impairments = host.read(IMPAIRMENTS) or Impairments()
        host.timers.wall_error_s = self.impairments.clock_error_s

    def impair(self, impairments: Impairments) -> None:
        if impairments != self.impairments:
            self.impairments = impairments
            self._host.timers.wall_error_s = impairments.clock_error_s
            self._host.warnings.append(("fault", f"obeying a fault order: {impairments}"))
            IMPAIRMENTS.put(self._host.store, (), impairments)

    def corrupt(self, order: Corrupt) -> None:
        """Overwrites a share of rows, originals and stripes. Bit flips would cancel if repeated."""
        host = self._host
        host.warnings.append(
            ("fault", f"obeying an order to corrupt {order.share:.0%} of the rows")
        )
        for table in (ROWS, ORIGINALS, STRIPES):
            for key in table.keys(host.store):
                if hash((order.seed, *key)) % 10_007 < order.share * 10_007:
                    table.spoil(host.store, key)

    def pass_through(self, frames: Frames) -> Frames:
        """Applies the impairments. Returns the frames to send now, with earlier ones now due."""
        cut, links, host = self.impairments.cut, self.impairments.links, self._host
        if not (cut or links or self._due):
            return frames
        leaving, self._due = self._due, []
        for neighbor, frame in frames:
            if neighbor not in links:
                leaving.append((neighbor, frame))
                continue
            channel = self._channels[neighbor]
            for delay_s in channel.delays(links[neighbor], len(frame), host.timers.now, host.rng):
                if not delay_s:
                    leaving.append((neighbor, frame))
                elif self._delayed_bytes < _DELAYED_BYTES:
                    self._delayed_bytes += len(frame)
                    host.timers.after(delay_s, partial(self._release, neighbor, frame))
        return [each for each in leaving if each[0] not in cut]

    def _release(self, neighbor: str, frame: bytes) -> None:
        self._delayed_bytes -= len(frame)
        self._due.append((neighbor, frame))
