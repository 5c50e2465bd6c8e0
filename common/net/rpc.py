"""An operator's calls to one node, and through it to the nodes beyond."""

import asyncio
import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

from anyk.common import limits
from anyk.common.backoff import next_wait, waits
from anyk.common.encoding import encode
from anyk.common.errors import AnykError, DamagedError
from anyk.common.wire import requests
from anyk.common.wire.requests import WIRE_VERSION, Refusal, Reply, ReplyT, Request

_FIRST_RESEND_S = 3.0
_FIRST_BACK_OFF_S = 0.05


class NoAnswerError(AnykError):
    """A node could not be reached, or did not answer in time."""


class RefusedError(AnykError):
    """A node answered with a Refusal."""

    def __init__(self, node: str, refusal: Refusal) -> None:
        super().__init__(f"node {node} refused: {refusal.reason}")
        self.refusal = refusal


class Client(ABC):
    """An RPC client for one node, and through it for the nodes beyond.

    Every request is safe to repeat, so one that goes unanswered is sent again. A subclass carries
    the frames: over ZeroMQ, or inside the simulator.
    """

    def __init__(self, node: str, address: str) -> None:
        self.node = node
        self.address = address
        self.is_connected = False
        self.bytes_received = 0
        self._call_ids = itertools.count(1)
        self._calls: dict[int, tuple[bytes, asyncio.Future[bytes]]] = {}

    async def call(
        self,
        request: Request,
        expected: type[ReplyT],
        path: Sequence[str] = (),
        patience_s: float = 30.0,
    ) -> ReplyT:
        node = path[-1] if path else self.node
        reply: Reply | None = None
        try:
            async with asyncio.timeout(patience_s):
                for wait_s in waits(_FIRST_BACK_OFF_S, _FIRST_RESEND_S):
                    reply = await self._ask(request, path)
                    if not (isinstance(reply, Refusal) and reply.is_too_soon):
                        break
                    await asyncio.sleep(wait_s)
        except TimeoutError:
            if reply is None:
                place = f"through node {self.node}" if path else f"at {self.address}"
                raise NoAnswerError(f"node {node} does not answer {place}") from None
        if isinstance(reply, Refusal):
            raise RefusedError(node, reply)
        return requests.expect_reply(reply, expected, node)

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def _dial(self) -> None:
        """Starts to connect, and has `_on_connected` called once that succeeds."""

    @abstractmethod
    def _send(self, frame: bytes) -> None: ...

    async def _ask(self, request: Request, path: Sequence[str]) -> Reply:
        call_id = next(self._call_ids)
        frame = encode(requests.Call(WIRE_VERSION, call_id, list(path), request))
        if len(frame) > limits.FRAME_BYTES or len(path) > limits.ROUTE_HOPS:
            raise AnykError(
                f"a request has at most {limits.FRAME_BYTES:,} bytes and {limits.ROUTE_HOPS:,} hops"
            )
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._calls[call_id] = frame, answer
        try:
            await self._repeat(frame, answer, is_cheap=isinstance(request, requests.Describe))
        finally:
            del self._calls[call_id]
        return requests.REPLY.decode(answer.result())

    async def _repeat(self, frame: bytes, answer: asyncio.Future[bytes], is_cheap: bool) -> None:
        wait_s = _FIRST_RESEND_S
        while not answer.done():
            if self.is_connected:
                self._send(frame)
            else:
                await self._dial()
            await asyncio.wait([answer], timeout=wait_s)
            if self.is_connected and not is_cheap:
                wait_s = next_wait(wait_s)

    def _on_connected(self) -> None:
        self.is_connected = True
        for frame, _ in self._calls.values():
            self._send(frame)

    def _on_result(self, data: bytes) -> None:
        self.bytes_received += len(data)
        if mismatch := requests.version_mismatch(data):
            self._fail_all(f"node {self.node}: {mismatch}")
            return
        with contextlib.suppress(DamagedError, KeyError, asyncio.InvalidStateError):
            result = requests.RESULT.decode(data)
            self._calls[result.id][1].set_result(result.reply)

    def _fail_all(self, reason: str, kind: type[AnykError] = AnykError) -> None:
        for _, answer in self._calls.values():
            if not answer.done():
                answer.set_exception(kind(reason))
