"""The neighbour table: the neighbours in a node's config, and those its driver has discovered."""

from collections.abc import Callable, Mapping, Set

from anyk.common import limits
from anyk.common.encoding import Point
from anyk.common.storage.records import DISCOVERED, DiscoveredNeighbors
from anyk.node.protocol.runtime.host import Host


class Neighborhood:
    """Keeps the host's links in step with the neighbour table, and persists discovered entries.

    Invariant: the host's neighbours are the configured and the discovered ones, less the revoked.
    """

    def __init__(self, host: Host, on_newcomer: Callable[[], None]) -> None:
        self._host = host
        self._on_newcomer = on_newcomer
        self._configured = dict(host.profile.neighbors)
        # The neighbours that the config's node and source counts already include.
        self._counted = set(self._configured)
        stored = host.read(DISCOVERED) if host.profile.discovers else None
        self._discovered = stored.positions if stored else {}
        self._shunned: Set[str] = set()
        self._relink()
        host.links.on_up.append(self._on_link_up)

    def configure(self, neighbors: Mapping[str, Point | None], *, are_counted: bool) -> None:
        self._configured = dict(neighbors)
        if are_counted:
            self._counted = set(neighbors)
        self._relink()

    def meet(self, name: str, position: Point | None) -> None:
        is_known = name in self._discovered
        if name in self._configured or (is_known and self._discovered[name] == position):
            return
        if is_known or len(self._host.neighbors) < limits.NEIGHBORS:
            self._remember(self._discovered | {name: position})

    def shun(self, names: Set[str]) -> None:
        """Excludes the nodes whose keys are revoked, so that nothing waits for them."""
        self._shunned = names
        self._relink()

    def forget_absent(self) -> None:
        """Drops the discovered neighbours whose links are down.

        A retired node does not announce that it leaves. One that is only down is discovered again.
        """
        up = self._host.links.up
        if not self._discovered.keys() <= up.keys():
            self._remember({name: at for name, at in self._discovered.items() if name in up})

    def _remember(self, discovered: dict[str, Point | None]) -> None:
        self._discovered = discovered
        DISCOVERED.put(self._host.store, (), DiscoveredNeighbors(discovered))
        self._relink()

    def _relink(self) -> None:
        host, known = self._host, self._discovered | self._configured
        wanted = {name: at for name, at in known.items() if name not in self._shunned}
        for name in [name for name in host.neighbors if name not in wanted]:
            host.remove_neighbor(name)
        for name, position in wanted.items():
            host.add_neighbor(name, position)

    def _on_link_up(self, neighbor: str) -> None:
        if neighbor not in self._counted:
            self._on_newcomer()
            if neighbor in self._configured:
                self._counted.add(neighbor)
