"""A bound on a counter that the whole mesh follows upward, so that one member cannot use it up."""

from anyk.common.wire.audits import Charge
from anyk.node.protocol.membership.hearsay import Claims
from anyk.node.protocol.runtime.host import Host

# While it runs, a node follows this far beyond where it was at its start.
LEAP, _PER_S = 2**30, 1000
# A quarter of what decodes.
HIGHEST_FOLLOWED = 2**60
# An honest neighbour's ceiling may be higher, but not by this much.
_SUSPECT_EXCESS = 2**40


class Ceiling:
    """Invariant: on one neighbour's word it rises no faster than an honest counter could."""

    def __init__(self, host: Host, charge: Charge, anchor: int = 0) -> None:
        self._host = host
        self._charge = charge
        self._anchor = anchor
        self._claims = Claims[None](host)
        self._started_at = host.timers.now

    @property
    def value(self) -> int:
        uptime_s = self._host.timers.now - self._started_at
        return min(self._anchor + LEAP + int(_PER_S * uptime_s), HIGHEST_FOLLOWED)

    def hear(self, neighbor: str, number: int) -> int:
        """The number if it is plausible, or else as much of it as another neighbour has claimed."""
        # So a new node catches up with a mesh that has leapt before.
        agreed = self._claims.corroborate(None, neighbor, number)
        if self.value < agreed <= HIGHEST_FOLLOWED:
            self._anchor = agreed
        if number > self.value + _SUSPECT_EXCESS:
            self._host.suspicions.note(neighbor, self._charge, number=number)
        return next(each for each in (number, agreed, 0) if each <= self.value)
