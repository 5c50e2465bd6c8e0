"""On-demand route discovery: to a given node, or to any node that has room for a fragment."""

from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from anyk.common.codes.regenerating.code import MOST_HOLDERS
from anyk.common.encoding import Count, NodeId, Point, encode
from anyk.common.wire.requests import Found
from anyk.node.protocol.query.relay import OWN_CLIENT, Answer, QueryRelay
from anyk.node.protocol.routing.router import Route, Router, ToNode
from anyk.node.protocol.runtime.host import Host, Message

# A search for a dead node covers the whole mesh. Unless it is thorough, it is called off once this
# many of the node's neighbours have said that it is silent, or this many hops after the first did.
_WITNESSES, _HOPS_AFTER_WITNESS = 3, 24


class RouteRequest(Message, tag=29):
    """Caller into the mesh, hop by hop: a search whose last node reports the path back."""

    call: Count
    route: Route
    # If set, the target is the first node from the route's end on that has room and is not listed.
    avoided: Annotated[list[NodeId], Meta(max_length=MOST_HOLDERS)] | None = None
    room_bytes: Count = 0
    is_thorough: bool = True
    witnesses: Count = 0
    hops_since_witness: Count = 0


class RouteDiscovery:
    """Starts and forwards route searches. A search's state travels in its request."""

    def __init__(self, host: Host, relay: QueryRelay, has_room: Callable[[int], bool]) -> None:
        self._host = host
        self._relay = relay
        self._has_room = has_room
        self._router = Router(host)
        host.handle(RouteRequest, lambda _, request: self._carry(request))

    def seek_node(self, node: str, position: Point | None, is_thorough: bool, call: int) -> None:
        self._carry(
            RouteRequest(call, ToNode(node=node, position=position), is_thorough=is_thorough)
        )

    def seek_room(self, seed: int, avoided: list[str], room_bytes: int, call: int) -> None:
        """The same seed finds the same node, whoever asks, as far as positions allow."""
        route = self._router.to_random_node(seed, evenly=True)
        self._carry(RouteRequest(call, route, avoided, room_bytes))

    def _carry(self, request: RouteRequest) -> None:
        host, route = self._host, request.route
        me, trail = host.profile.id, list(route.trail)
        if isinstance(route, ToNode):
            is_wanted = route.node == me or self._is_roomy(request)
            if is_wanted or self._is_hopeless(request, route):
                self._report(request, trail, is_found=is_wanted)
                return
        if isinstance(step := self._router.advance(route), str):
            host.send(step, request)
        elif isinstance(route, ToNode):
            self._report(request, trail, is_found=False)
        else:
            request.route = self._router.onward(trail)
            self._carry(request)

    def _is_roomy(self, request: RouteRequest) -> bool:
        is_free = request.avoided is not None and self._host.profile.id not in request.avoided
        return is_free and self._has_room(request.room_bytes)

    def _is_hopeless(self, request: RouteRequest, route: ToNode) -> bool:
        host = self._host
        if request.is_thorough or route.node in host.links.up:
            return False
        request.witnesses += route.node in host.neighbors
        request.hops_since_witness += request.witnesses > 0
        return request.witnesses >= _WITNESSES or request.hops_since_witness > _HOPS_AFTER_WITNESS

    def _report(self, request: RouteRequest, trail: list[str], *, is_found: bool) -> None:
        found = Found([*trail, self._host.profile.id][1:] if is_found else None)
        self._relay.pass_back(Answer(OWN_CLIENT, request.call, trail, encode(found)))
