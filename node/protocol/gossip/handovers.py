"""Acknowledgement of the mass sent to a neighbour, so that a link failure loses none.

A link delivers once and in order, or breaks. Then the sender cannot tell which of its last messages
arrived. So it keeps each until the neighbour's count shows it received, and after a break asks for
that count and takes back the rest. Counts are piggybacked on the mass sent in the other direction.
"""

from collections import deque
from dataclasses import dataclass, field

from anyk.node.protocol.gossip.mass import Mass


@dataclass(slots=True)
class Account:
    """One run's message counts for one neighbour, and the unacknowledged mass sent to it."""

    received: int = 0
    confirmed: int = 0
    unconfirmed: deque[Mass] = field(default_factory=deque)
    # The link broke with mass in flight. Sending more would make the counts ambiguous.
    is_in_doubt: bool = False

    @property
    def is_new(self) -> bool:
        return not (self.received or self.confirmed or self.unconfirmed)

    def confirm(self, count: int) -> None:
        while self.confirmed < count and self.unconfirmed:
            self.unconfirmed.popleft()
            self.confirmed += 1

    def settle(self, count: int) -> list[Mass]:
        """Returns the mass that never arrived, given the neighbour's count after the break."""
        self.confirm(count)
        lost, self.unconfirmed = list(self.unconfirmed), deque()
        self.confirmed, self.is_in_doubt = count, False
        return lost
