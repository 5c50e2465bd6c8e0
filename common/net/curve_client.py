"""A client's encrypted ZeroMQ connection to a daemon."""

import asyncio
import contextlib
import itertools
import resource
from functools import cache

import zmq
from zmq.utils.monitor import parse_monitor_message

from anyk.common.config.schema import Peer
from anyk.common.keys import Identity
from anyk.common.net.rpc import Client, NoAnswerError
from anyk.common.net.sockets import Context, Reader, Socket, new_dealer, resolve

_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_monitor_ids = itertools.count()


@cache
def _context() -> Context:
    context: Context = zmq.Context()
    # Each connection takes three sockets and four descriptors, and the usual limits are 1,024.
    context.max_sockets = 16_384
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return context


class CurveClient(Client):
    """An RPC client over a ZeroMQ socket that CURVE encrypts and authenticates."""

    def __init__(self, peer: Peer, identity: Identity) -> None:
        super().__init__(peer.id, peer.address)
        self._server_key = bytes.fromhex(peer.key)
        self._identity = identity
        self._dealer: Socket | None = None
        self._readers: list[Reader] = []
        self._dialling = asyncio.Lock()
        self._failed_dials = 0

    def close(self) -> None:
        if self._dealer:
            self._dealer.disable_monitor()
        for reader in self._readers:
            reader.close()
        self._dealer, self._readers, self.is_connected = None, [], False

    async def _dial(self) -> None:
        async with self._dialling:
            # A handshake that is merely slow is left alone.
            if self._dealer and not self._failed_dials:
                return
            try:
                endpoint = await resolve(self.address)
            except OSError as error:
                raise NoAnswerError(
                    f"cannot look up node {self.node} at {self.address}: {error.strerror}"
                ) from None
            self.close()
            dealer = new_dealer(_context(), self._identity, self._server_key)
            monitor = dealer.get_monitor_socket(_EVENTS, f"inproc://monitor-{next(_monitor_ids)}")
            self._readers = [
                Reader(dealer, lambda parts: self._on_result(parts[0].bytes)),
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
            self._on_connected()
            return
        self.is_connected = False
        self._failed_dials += 1
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._fail_all(
                f"node {self.node} does not know this key; "
                "it has been revoked, or is from another mesh's folder"
            )
