"""One run's account of the mass that a node has sent to each neighbour.

A link delivers once and in order, or breaks. Then the sender cannot tell which of its last messages
arrived. So it keeps each until the neighbour's count shows it received, and after a break asks for
that count and takes back the rest. Counts ride on the mass that goes the other way.
"""

from collections import deque
from dataclasses import dataclass, field

from anyk.node.protocol.gossip.mass import Mass


@dataclass(slots=True)
class Account:
    received: int = 0
    confirmed: int = 0
    unconfirmed: deque[Mass] = field(default_factory=deque)
    # The link broke with mass under way. More would make the counts ambiguous.
    is_in_doubt: bool = False

    @property
    def is_new(self) -> bool:
        return not (self.received or self.confirmed or self.unconfirmed)

    def confirm(self, count: int) -> None:
        while self.confirmed < count and self.unconfirmed:
            self.unconfirmed.popleft()
            self.confirmed += 1

    def settle(self, count: int) -> list[Mass]:
        """What never arrived, given the neighbour's count since the break."""
        self.confirm(count)
        lost, self.unconfirmed = list(self.unconfirmed), deque()
        self.confirmed, self.is_in_doubt = count, False
        return lost
