"""Source-routed relaying of queries to distant nodes, and of their replies back.

The client names the whole path, which it learns from the neighbour lists in earlier replies. So
intermediate nodes keep no state, and the client retries if a reply does not come.
"""

from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from anyk.common.encoding import Count, encode
from anyk.common.wire.requests import Path, Query, Refusal, Reply
from anyk.node.protocol.query.rights import RateLimiter
from anyk.node.protocol.runtime.bounds import forget_oldest
from anyk.node.protocol.runtime.host import Host, Message

ClientId = Annotated[bytes, Meta(max_length=255)]
# The client id of the node's own calls. ZeroMQ's own routing ids are five bytes long.
OWN_CLIENT = b"\0"
_AWAITED = 16_384


class Ask(Message, tag=7):
    """Caller's node to target, hop by hop: a query, with the path travelled and the path left."""

    client: ClientId
    call: Count
    behind: Path
    ahead: Path
    query: Query


class Answer(Message, tag=8):
    """Target to caller's node, along the reverse path: the encoded reply to a call."""

    client: ClientId
    call: Count
    ahead: Path
    reply: bytes


class QueryRelay:
    """Forwards queries and replies one hop, and answers the queries that end at this node.

    Invariant: a client is handed a relayed reply only for a query that it has outstanding here.
    """

    def __init__(
        self,
        host: Host,
        answer: Callable[[Query], Reply],
        rate_limiter: RateLimiter,
        deliver: Callable[[bytes, int, bytes], None],
    ) -> None:
        self._host = host
        self._answer = answer
        self._rate_limiter = rate_limiter
        self._deliver = deliver
        # Clients' open queries, so that no neighbour can forge this node's reply to an order.
        self._awaited: dict[tuple[bytes, int], None] = {}
        # Called with the call's id, its reply, and the reply's size on the wire.
        self.on_own_answer: Callable[[int, bytes, int], None] = lambda *_: None
        host.handle(Ask, self._on_ask)
        host.handle(Answer, lambda _, message: self.pass_back(message))

    def ask(self, client: bytes, call: int, path: list[str], query: Query) -> None:
        if client != OWN_CLIENT:
            self._awaited[client, call] = None
            forget_oldest(self._awaited, _AWAITED)
        self._pass_on(Ask(client, call, [], path, query))

    def _on_ask(self, neighbor: str, ask: Ask) -> None:
        ask.behind.append(neighbor)
        self._pass_on(ask)

    def _pass_on(self, ask: Ask) -> None:
        if not ask.ahead:
            refusal = self._rate_limiter.hold_back(ask.behind[-1]) if ask.behind else None
            reply = refusal or self._answer(ask.query)
        elif ask.ahead[0] in self._host.links.up:
            self._host.send(ask.ahead.pop(0), ask)
            return
        else:
            here, there = self._host.profile.id, ask.ahead[0]
            reply = Refusal(f"node {here} has no link to {there}", broken_link=(here, there))
        self.pass_back(Answer(ask.client, ask.call, ask.behind, encode(reply)), is_local=True)

    def pass_back(self, answer: Answer, *, is_local: bool = False) -> None:
        links = self._host.links
        if not answer.ahead and answer.client == OWN_CLIENT:
            size_bytes = 0 if is_local else len(encode(answer)) + self._host.header_bytes
            self.on_own_answer(answer.call, answer.reply, size_bytes)
        elif not answer.ahead:
            if (answer.client, answer.call) in self._awaited:
                del self._awaited[answer.client, answer.call]
                self._deliver(answer.client, answer.call, answer.reply)
        elif (neighbor := answer.ahead.pop()) in links.up and not links.is_congested(neighbor):
            self._host.send(neighbor, answer)
        else:
            self._host.warn("answers_dropped", f"the link to {neighbor!r} is down or congested")
