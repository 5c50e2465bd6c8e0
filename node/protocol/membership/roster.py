"""The roster: the members' certificates, which bound how large the mesh can have grown."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from anyk.common.data.packets import is_certified
from anyk.common.keys import Certificate
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners

_PER_MESSAGE = 1024


class Members(Message, tag=59):
    """To a neighbour: certificates. The first on a link is answered with all that it has."""

    certificates: Annotated[list[Certificate], Meta(max_length=_PER_MESSAGE)]


class Roster:
    """Floods certificates, but only once some node has doubted a count. It is kept in memory.

    Invariant: it counts only nodes that the authority has certified, and has not revoked.
    """

    def __init__(self, host: Host, hearsay: Hearsay) -> None:
        self.on_growth: Listeners[[]] = Listeners()
        self._host = host
        self._hearsay = hearsay
        self._by_key = {host.profile.certificate.public_key: host.profile.certificate}
        # The neighbours that have been sent all of it, and get its news.
        self._told: dict[str, None] = {}
        host.handle(Members, self._on_members)
        host.links.on_down.append(lambda neighbor: self._told.pop(neighbor, None))

    def __len__(self) -> int:
        revoked = self._hearsay.revoked_keys
        return len({each.node for key, each in self._by_key.items() if key not in revoked})

    def gather(self) -> None:
        links = self._host.links
        untold = [name for name in links.up if name not in self._told]
        untold = list(filter(links.speaks_format_2, untold))
        self._told |= dict.fromkeys(untold)
        self._send(untold, self._by_key.values())

    def _on_members(self, neighbor: str, message: Members) -> None:
        mesh_key = self._host.profile.mesh_key
        unknown = (each for each in message.certificates if each.public_key not in self._by_key)
        news = {each.public_key: each for each in unknown if is_certified(each, mesh_key)}
        self._by_key |= news
        self._send([name for name in self._told if name != neighbor], news.values())
        self.gather()
        if news:
            self.on_growth.notify()

    def _send(self, neighbors: list[str], certificates: Iterable[Certificate]) -> None:
        every = list(certificates) if neighbors else []
        for start in range(0, len(every), _PER_MESSAGE):
            self._host.send_to_each(neighbors, Members(every[start : start + _PER_MESSAGE]))
