"""ZeroMQ sockets as anyk uses them: encrypted, bounded, and never blocking."""

import asyncio
import resource
from collections.abc import Callable
from typing import Any

import zmq

from anyk.common import limits
from anyk.common.keys import Identity, curve_public_key

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

# As plain numbers, which skip the enums' slow operators.
_EVENTS, _POLLIN, _NOBLOCK = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)
_CURVE_OVERHEAD_BYTES = 33
_QUEUED_FRAMES = 256
# Lets timers, and the commit that everything read so far is waiting for, have their turn.
_FRAMES_PER_TURN = 256


def new_context(sockets: int, descriptors: int) -> Context:
    """Raises the limit on open files, which is usually 1,024, as far as the system allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < descriptors:
        allowed = descriptors if hard == resource.RLIM_INFINITY else min(descriptors, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    context: Context = zmq.Context()
    context.max_sockets = sockets
    return context


def new_socket(context: Context, kind: int) -> Socket:
    made = context.socket(kind)
    made.linger = 0
    made.ipv6 = True
    made.maxmsgsize = limits.FRAME_BYTES + _CURVE_OVERHEAD_BYTES
    made.sndhwm = made.rcvhwm = _QUEUED_FRAMES
    # Reaps connections whose other end vanished. ZeroMQ's own heartbeats can abort the process.
    made.tcp_keepalive = 1
    made.tcp_keepalive_idle = 300
    made.tcp_keepalive_intvl = 10
    made.tcp_keepalive_cnt = 3
    return made


def new_dealer(context: Context, identity: Identity, server_key: bytes) -> Socket:
    dealer = new_socket(context, zmq.DEALER)
    dealer.curve_secretkey = identity.curve_secret_key
    dealer.curve_publickey = curve_public_key(identity.public_key)
    dealer.curve_serverkey = curve_public_key(server_key)
    dealer.reconnect_ivl_max = 1000
    return dealer


class Reader:
    """Calls `on_message` with the parts of each message that a socket receives."""

    def __init__(self, source: Socket, on_message: Callable[[list[zmq.Frame]], Any]) -> None:
        self._socket = source
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(source.FD, self._read)
        self.look_again()

    def look_again(self) -> None:
        """To be called after a send, which can swallow the one signal that input is waiting."""
        self._loop.call_soon(self._read)

    def close(self) -> None:
        if not self._socket.closed:
            self._loop.remove_reader(self._socket.FD)
            self._socket.close()

    def _read(self) -> None:
        source = self._socket
        for _ in range(_FRAMES_PER_TURN):
            # Asking first is several times cheaper than the exception of an empty receive.
            if source.closed or not int(source.getsockopt(_EVENTS)) & _POLLIN:
                return
            parts = [source.recv(_NOBLOCK, copy=False)]
            while parts[-1].more:
                parts.append(source.recv(_NOBLOCK, copy=False))
            self._on_message(parts)
        self.look_again()
