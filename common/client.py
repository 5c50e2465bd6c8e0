"""An operator's connection to one node, and through it to the nodes beyond."""

import asyncio
import contextlib
import itertools
from collections.abc import Sequence
from types import TracebackType
from typing import Self, TypeVar

import zmq
from zmq.utils.monitor import parse_monitor_message

from anyk.common.config import Peer
from anyk.common.encoding import encode
from anyk.common.errors import AnykError, DamagedError
from anyk.common.keys import Identity
from anyk.common.requests import (
    REPLY,
    RESULT,
    WIRE_VERSION,
    Call,
    Describe,
    Refusal,
    Reply,
    Request,
    version_mismatch,
)
from anyk.common.sockets import Context, Reader, Socket, new_dealer, resolve

ReplyT = TypeVar("ReplyT", bound=Reply)

_FIRST_RESEND_S = 3.0
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)


class NoAnswerError(AnykError):
    pass


class RefusedError(AnykError):
    def __init__(self, node: str, refusal: Refusal) -> None:
        super().__init__(f"node {node} refused: {refusal.reason}")
        self.refusal = refusal


class Client:
    """Every request is safe to repeat, so one that goes unanswered is sent again."""

    def __init__(self, peer: Peer, identity: Identity) -> None:
        self.peer = peer
        self._identity = identity
        self._call_ids = itertools.count(1)
        self._calls: dict[int, tuple[bytes, asyncio.Future[bytes]]] = {}
        self._dealer: Socket | None = None
        self._readers: list[Reader] = []
        self._dialling = asyncio.Lock()
        self.is_connected = False
        self._failed_dials = 0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()

    def close(self) -> None:
        if self._dealer:
            self._dealer.disable_monitor()
        for reader in self._readers:
            reader.close()
        self._dealer, self._readers, self.is_connected = None, [], False

    async def call(
        self,
        request: Request,
        expected: type[ReplyT],
        path: Sequence[str] = (),
        patience_s: float = 30.0,
    ) -> ReplyT:
        node = path[-1] if path else self.peer.id
        call_id = next(self._call_ids)
        frame = encode(Call(WIRE_VERSION, call_id, list(path), request))
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._calls[call_id] = frame, answer
        try:
            async with asyncio.timeout(patience_s):
                await self._repeat(frame, answer, is_cheap=isinstance(request, Describe))
        except TimeoutError:
            place = f"through node {self.peer.id}" if path else f"at {self.peer.address}"
            raise NoAnswerError(f"node {node} does not answer {place}") from None
        finally:
            del self._calls[call_id]
        reply = REPLY.decode(answer.result())
        if isinstance(reply, Refusal):
            raise RefusedError(node, reply)
        if not isinstance(reply, expected):
            raise DamagedError(f"node {node} sent a {type(reply).__name__} out of turn")
        return reply

    async def _repeat(self, frame: bytes, answer: asyncio.Future[bytes], is_cheap: bool) -> None:
        wait_s = _FIRST_RESEND_S
        while not answer.done():
            if self.is_connected:
                self._send(frame)
            else:
                await self._dial()
            await asyncio.wait([answer], timeout=wait_s)
            if self.is_connected and not is_cheap:
                wait_s *= 2

    async def _dial(self) -> None:
        async with self._dialling:
            # A handshake that is merely slow is left alone.
            if self._dealer and not self._failed_dials:
                return
            try:
                endpoint = await resolve(self.peer.address)
            except OSError as error:
                raise NoAnswerError(
                    f"cannot look up node {self.peer.id} at {self.peer.address}: {error.strerror}"
                ) from None
            self.close()
            context: Context = zmq.Context.instance()
            dealer = new_dealer(context, self._identity, bytes.fromhex(self.peer.key))
            monitor = dealer.get_monitor_socket(_EVENTS, f"inproc://monitor-{next(_monitor_ids)}")
            self._readers = [Reader(dealer, self._on_result), Reader(monitor, self._on_event)]
            self._dealer, self._failed_dials = dealer, 0
            dealer.connect(endpoint)

    def _send(self, frame: bytes) -> None:
        if self._dealer:
            with contextlib.suppress(zmq.Again):
                self._dealer.send(frame, zmq.NOBLOCK)
            self._readers[0].look_again()

    def _on_event(self, parts: list[zmq.Frame]) -> None:
        event = parse_monitor_message([part.bytes for part in parts])["event"]
        self.is_connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if self.is_connected:
            self._failed_dials = 0
            for frame, _ in self._calls.values():
                self._send(frame)
            return
        self._failed_dials += 1
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._fail_all(
                f"node {self.peer.id} does not know this operator key; "
                "use the mesh folder that it was made from"
            )

    def _on_result(self, parts: list[zmq.Frame]) -> None:
        data = parts[0].bytes
        if mismatch := version_mismatch(data):
            self._fail_all(f"node {self.peer.id}: {mismatch}")
            return
        with contextlib.suppress(DamagedError, KeyError, asyncio.InvalidStateError):
            result = RESULT.decode(data)
            self._calls[result.id][1].set_result(result.reply)

    def _fail_all(self, reason: str) -> None:
        for _, answer in self._calls.values():
            if not answer.done():
                answer.set_exception(AnykError(reason))


_monitor_ids = itertools.count()
