"""RPC from one node to another, over the same relay that carries a collector's queries."""

from collections.abc import Callable
from functools import partial
from itertools import islice

from anyk.common.backoff import waits
from anyk.common.encoding import Point
from anyk.common.errors import AnykError
from anyk.common.wire.requests import REPLY, Found, Query, Refusal, ReplyT, expect_reply
from anyk.node.protocol.query.relay import OWN_CLIENT, QueryRelay
from anyk.node.protocol.query.search import RouteDiscovery
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import Future, sleep
from anyk.node.protocol.runtime.timers import CoalescingTimer

_CALL_ID_BITS = 48
# Each timeout is twice the last. Together they exceed the time it takes to detect a dead link.
_ATTEMPTS = 4
# Timeouts allow for the reply to arrive at this rate, since a retry only adds load to a slow link.
_SLOWEST_BYTES_PER_S = 10_000
# For a node that refuses because of its `requests_per_s`.
_FIRST_BACK_OFF_S, _BACK_OFFS = 0.1, 8


class UnreachedError(AnykError):
    """Route discovery ended without finding the node. Other errors do not show it unreachable."""


class RpcEndpoint:
    """Matches replies to this node's outstanding calls, and retries with exponential back-off.

    A retry reuses the call's id, so a late reply still counts. The target may see a call twice.
    """

    def __init__(self, host: Host, relay: QueryRelay, has_room: Callable[[int], bool]) -> None:
        self.host = host
        self.relay = relay
        self.discovery = RouteDiscovery(host, relay, has_room)
        # The node's tasks together have used up `repair_bytes_per_s` until then.
        self.paced_until = 0.0
        self._open: dict[int, Future[tuple[bytes, int] | None]] = {}
        # One timer for all, since one for each call would long outlast its answer.
        self._deadlines: dict[int, float] = {}
        self._timer = CoalescingTimer(host.timers, self._time_out)
        relay.on_own_answer = self._on_answer

    async def exchange(
        self, send: Callable[[int], None], answer_bytes: int
    ) -> tuple[bytes, int] | None:
        """The reply and its size on the wire, or None if every attempt timed out."""
        host = self.host
        call = host.rng.getrandbits(_CALL_ID_BITS)
        for wait_s in islice(waits(host.profile.tuning.dead_after_s / 4), _ATTEMPTS):
            answer = self._open[call] = Future()
            send(call)
            if not answer.is_done:
                patience_s = wait_s + answer_bytes / _SLOWEST_BYTES_PER_S
                self._deadlines[call] = host.timers.now + patience_s
                self._timer.fire_within(patience_s)
            if outcome := await answer:
                return outcome
        return None

    def _on_answer(self, call: int, reply: bytes, size_bytes: int) -> None:
        self._deadlines.pop(call, None)
        if answer := self._open.pop(call, None):
            answer.settle((reply, size_bytes))

    def _time_out(self) -> None:
        now = self.host.timers.now
        for call in [call for call, at in self._deadlines.items() if at <= now + 1e-6]:
            if self._deadlines.pop(call, None) and (answer := self._open.pop(call, None)):
                answer.settle(None)
        if self._deadlines:
            self._timer.fire_within(min(self._deadlines.values()) - now)


class RpcClient:
    """One task's RPC client: caches routes, counts downloaded bytes, and throttles the task."""

    def __init__(self, endpoint: RpcEndpoint, is_urgent: Callable[[], bool]) -> None:
        self.downloaded_bytes = 0
        self.me = endpoint.host.profile.id
        self.paths: dict[str, list[str]] = {self.me: []}
        self._endpoint = endpoint
        self._host = endpoint.host
        self._is_urgent = is_urgent
        self._paced_bytes = 0
        self._paced_at = self._host.timers.now

    @property
    def now(self) -> float:
        return self._host.timers.now

    async def find(self, node: str, position: Point | None, *, is_thorough: bool = False) -> None:
        if node in self._host.links.up:
            self.paths[node] = [node]
        elif node not in self.paths:
            seek = partial(self._endpoint.discovery.seek_node, node, position, is_thorough)
            if (path := (await self._exchange(seek, Found, node)).path) is None:
                raise UnreachedError(f"node {node} is out of reach")
            self.paths[node] = self._shortened(path)

    async def find_room(self, seed: int, avoided: list[str], room_bytes: int) -> str:
        seek = partial(self._endpoint.discovery.seek_room, seed, avoided, room_bytes)
        if not (path := (await self._exchange(seek, Found, "with room")).path):
            raise UnreachedError("no other node in reach has room for a fragment; add one")
        self.paths[path[-1]] = self._shortened(path)
        return path[-1]

    async def ask(
        self, node: str, query: Query, expected: type[ReplyT], answer_bytes: int = 0
    ) -> ReplyT:
        """Calls a node over its cached route. If the call fails, the route is dropped."""
        if (path := self.paths.get(node)) is None:
            raise AnykError(f"the way to node {node} is lost")

        def send(call: int) -> None:
            self._endpoint.relay.ask(OWN_CLIENT, call, list(path), query)

        try:
            return await self._exchange(send, expected, node, answer_bytes)
        except AnykError:
            if path:
                self.paths.pop(node, None)
            raise

    def count_earlier(self, size_bytes: int) -> None:
        """Counts bytes that were downloaded before a restart, without throttling for them."""
        self.downloaded_bytes += size_bytes
        self._paced_bytes += size_bytes

    async def pace(self, read_bytes: int = 0) -> None:
        """Sleeps as long as `repair_bytes_per_s` requires, unless the task is urgent.

        It charges the bytes downloaded since the last call, plus `read_bytes`.
        """
        timers, tuning = self._host.timers, self._host.profile.tuning
        spent = self.downloaded_bytes - self._paced_bytes + read_bytes
        start = max(self._paced_at, self._endpoint.paced_until) if spent else self._paced_at
        due = start + spent / tuning.repair_bytes_per_s
        self._endpoint.paced_until = max(due, self._endpoint.paced_until)
        await sleep(timers)
        while timers.now < due and not self._is_urgent():
            await sleep(timers, min(due - timers.now, 1.0))
        if timers.now < due:
            self._endpoint.paced_until = timers.now
        self._paced_bytes, self._paced_at = self.downloaded_bytes, timers.now

    async def _exchange(
        self, send: Callable[[int], None], expected: type[ReplyT], node: str, answer_bytes: int = 0
    ) -> ReplyT:
        for wait_s in islice(waits(_FIRST_BACK_OFF_S), _BACK_OFFS):
            if (outcome := await self._endpoint.exchange(send, answer_bytes)) is None:
                raise AnykError(f"node {node} does not answer")
            self.downloaded_bytes += outcome[1]
            reply = REPLY.decode(outcome[0])
            if not (isinstance(reply, Refusal) and reply.is_too_soon):
                break
            await sleep(self._host.timers, wait_s)
        if isinstance(reply, Refusal):
            raise AnykError(f"node {node} refused: {reply.reason}")
        return expect_reply(reply, expected, node)

    def _shortened(self, path: list[str]) -> list[str]:
        up = self._host.links.up
        return path[max((at for at, node in enumerate(path) if node in up), default=0) :]
