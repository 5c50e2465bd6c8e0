"""A client's encrypted ZeroMQ connection to a daemon."""

import asyncio
import contextlib
import itertools
import os
from collections.abc import Callable, Sequence
from functools import cache

import zmq
from zmq.utils.monitor import parse_monitor_message

from anyk.common.config.schema import Peer
from anyk.common.errors import InputError
from anyk.common.keys import Identity
from anyk.common.net.lookup import resolve
from anyk.common.net.rpc import Client, NoAnswerError
from anyk.common.net.sockets import Context, Reader, Socket, new_context, new_dealer
from anyk.common.wire.requests import KEY_REVOKED

_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_monitor_ids = itertools.count()


@cache
def _context() -> Context:
    # Each connection takes three sockets and four descriptors.
    return new_context(sockets=16_384, descriptors=32_768)


# ZeroMQ's threads do not survive a fork.
os.register_at_fork(after_in_child=_context.cache_clear)


class CurveClient(Client):
    """An RPC client over a ZeroMQ socket that CURVE encrypts and authenticates.

    If the node refuses its key, it tries the others that it is given, so it outlasts a replacement
    of the key, and still reaches a node that has not heard of one.
    """

    def __init__(self, peer: Peer, identities: Callable[[], Sequence[Identity]]) -> None:
        super().__init__(peer.id, peer.address)
        self._server_key = bytes.fromhex(peer.key)
        self._identities = identities
        self._identity = identities()[0]
        self._refused: set[bytes] = set()
        self._dealer: Socket | None = None
        self._readers: list[Reader] = []
        self._dialling: asyncio.Task[None] | None = None
        self._failed_dials = 0

    def close(self) -> None:
        if self._dialling:
            self._dialling.cancel()
        self._dialling = None
        self._hang_up()

    def _hang_up(self) -> None:
        if self._dealer:
            self._dealer.disable_monitor()
        for reader in self._readers:
            reader.close()
        self._dealer, self._readers, self.is_connected = None, [], False

    async def _dial(self) -> None:
        # A handshake that is merely slow is left alone.
        if not self._dialling and (self._failed_dials or not self._dealer):
            # Apart from the call: the old socket may reconnect during a slow look-up, and a look-up
            # that outlasts this call serves the next.
            self._dialling = asyncio.create_task(self._look_up_and_connect())

    async def _look_up_and_connect(self) -> None:
        try:
            endpoint = await resolve(self.address)
            if not self.is_connected:
                self._connect(endpoint)
        except OSError as error:
            if not self.is_connected:
                reason = f"cannot look up node {self.node} at {self.address}: {error.strerror}"
                self._fail_all(reason, NoAnswerError)
        except zmq.ZMQError as error:
            self._fail_all(f"cannot dial node {self.node} at {self.address}: {error.strerror}")
        self._dialling = None

    def _connect(self, endpoint: str) -> None:
        self._hang_up()
        dealer = new_dealer(_context(), self._identity, self._server_key)
        monitor = dealer.get_monitor_socket(_EVENTS, f"inproc://monitor-{next(_monitor_ids)}")
        self._readers = [
            Reader(dealer, lambda parts: self._on_frame(parts[0].bytes)),
            Reader(monitor, self._on_event),
        ]
        self._dealer, self._failed_dials = dealer, 0
        dealer.connect(endpoint)

    def _send(self, frame: bytes) -> None:
        if self._dealer:
            with contextlib.suppress(zmq.Again):
                self._dealer.send(frame, zmq.NOBLOCK)
            self._readers[0].look_again()

    def _on_event(self, parts: list[zmq.Frame]) -> None:
        event = parse_monitor_message([part.bytes for part in parts])["event"]
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._failed_dials = 0
            self._refused.clear()
            self._on_connected()
            return
        self.is_connected = False
        self._failed_dials += 1
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._on_refused()

    def _on_frame(self, data: bytes) -> None:
        if data == KEY_REVOKED:
            self._on_refused()
        else:
            self._on_result(data)

    def _on_refused(self) -> None:
        self._refused.add(self._identity.public_key)
        try:
            known = self._identities()
        except InputError:
            known = [self._identity]
        untried = [each for each in known if each.public_key not in self._refused]
        if not untried and self._identity.public_key != known[0].public_key:
            # The node may have heard of the newest key since it refused that.
            untried = [known[0]]
        self._identity = (untried or known)[0]
        self.close()
        if untried:
            self._dialling = asyncio.create_task(self._look_up_and_connect())
            return
        self._refused.clear()
        self._fail_all(
            f"node {self.node} does not know this key; "
            "it has been revoked, or is from another mesh's folder"
        )
