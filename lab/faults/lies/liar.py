"""The base class of lying nodes: an honest node, of which everything that leaves can be changed."""

from collections.abc import Iterable

from anyk.node.protocol.audit.flood import Alarm
from anyk.node.protocol.node import Node
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.convergecast import TreeScheme
from anyk.node.protocol.spread.scheme import Scheme
from anyk.node.protocol.spread.tree import Tree
from anyk.node.protocol.store.row_store import RowStore

_FIRST_S, _EVERY_S = 1.0, 20.0


class Liar(Node):
    """No liar passes on an alarm."""

    row_store_type = RowStore
    # What it does to a collector, for a report that reads its store instead of asking it.
    serves_true_rows = answers_neighbors = True

    def __init__(self, host: Host, scheme: type[Scheme]) -> None:
        host.send, host.send_to_each = self._send, self._send_to_each
        self.rounds = 0
        super().__init__(host, scheme, self.row_store_type)
        host.timers.after(_FIRST_S, self._go_on)

    def twist(self, neighbor: str, message: Message) -> Message | None:
        """What it sends in place of this, if anything."""
        return message

    def speak(self) -> None:
        """Called every 20 s, for the lies that nothing prompts."""

    def announce(self, message: Message) -> None:
        self.host.links.send_to_each(self.host.links.up, message)

    @property
    def tree(self) -> Tree | None:
        scheme = self.scheme if isinstance(self.scheme, TreeScheme) else self.scheme.stand_in
        return scheme.tree if isinstance(scheme, TreeScheme) else None

    def _go_on(self) -> None:
        self.rounds += 1
        self.speak()
        self.host.timers.after(_EVERY_S, self._go_on)

    def _send(self, neighbor: str, message: Message) -> None:
        if not isinstance(message, Alarm) and (twisted := self.twist(neighbor, message)):
            self.host.links.send(neighbor, twisted)

    def _send_to_each(self, neighbors: Iterable[str], message: Message) -> None:
        for neighbor in list(neighbors):
            self._send(neighbor, message)
