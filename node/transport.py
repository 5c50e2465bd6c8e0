"""The daemon's sockets: one ROUTER that everyone dials, and a DEALER to each neighbour.

Each direction of a link has its own connection and queue, so a stalled neighbour delays nobody
else. A frame that cannot be sent at once is dropped, and the link layer recovers it. Peers are
known by the key that CURVE proved, never by an address or a routing id.
"""

import asyncio
import contextlib
import logging
import resource
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache

import zmq

from anyk.common import limits
from anyk.common.config.schema import Peer
from anyk.common.errors import AnykError
from anyk.common.keys import Identity, curve_public_key
from anyk.common.net.lookup import resolve
from anyk.common.net.sockets import Reader, Socket, new_context, new_dealer, new_socket
from anyk.common.wire.requests import KEY_REVOKED
from anyk.node.protocol.query.rights import Role

log = logging.getLogger(__name__)

_AUTHENTICATOR = "inproc://zeromq.zap.01"
# A link takes three: its socket's mailbox, and a connection each way. While it is being replaced,
# it may take as many again, and a look-up's. The rest is for clients, the store and MQTT.
_DESCRIPTORS_PER_LINK = 3
DESCRIPTORS = (2 * _DESCRIPTORS_PER_LINK + 1) * limits.NEIGHBORS + 1024
_FEWEST_OTHER_DESCRIPTORS = 64


class AddressInUseError(AnykError):
    """Another socket is bound to the address to listen on."""


class Transport:
    """Carries frames to and from neighbours and clients, over ZeroMQ with CURVE."""

    def __init__(
        self,
        identity: Identity,
        on_frame: Callable[[str, bytes], None],
        on_call: Callable[[bytes, bytes, Role], None],
        on_mishap: Callable[[str, str], None],
    ) -> None:
        self._identity = identity
        self._on_frame = on_frame
        self._on_call = on_call
        self._on_mishap = on_mishap
        self._peers: dict[str, Peer] = {}
        self._neighbor_of: dict[str, str] = {}
        self._role_of: dict[str, Role] = {}
        self._former_clients: set[str] = set()
        self._dealers: dict[str, Socket] = {}
        self._endpoints: dict[str, str] = {}
        self._dialling: dict[str, asyncio.Task[None]] = {}
        self._context = new_context(2 * limits.NEIGHBORS + 64, DESCRIPTORS)

        # Without a running authenticator CURVE admits any key, so this comes before the bind.
        self._gate = self._context.socket(zmq.REP)
        self._gate.bind(_AUTHENTICATOR)
        self._gate_reader = Reader(self._gate, self._admit)
        self._router = new_socket(self._context, zmq.ROUTER)
        self._router.curve_secretkey = identity.curve_secret_key
        self._router.curve_server = True
        self._router.zap_domain = b"anyk"
        self._router.router_handover = True
        self._reader = Reader(self._router, self._receive)

    async def listen(self, address: str) -> None:
        try:
            endpoint = await resolve(address)
            self._router.ipv6 = "[" in endpoint
            self._router.bind(endpoint)
        except (OSError, zmq.ZMQError) as error:
            kind = AddressInUseError if error.errno == zmq.EADDRINUSE else AnykError
            reason = str(error.strerror).partition(" (")[0]
            raise kind(f"cannot listen on {address}: {reason}; change `listen`") from None

    def redial(self, neighbors: Collection[str], *, even_if_unmoved: bool = False) -> None:
        """Looks these neighbours up again, and gives a new socket to each that has moved.

        The others need one now and then too: after some errors ZeroMQ never reconnects.
        """
        for neighbor in neighbors:
            if neighbor in self._peers and neighbor not in self._dialling:
                self._dialling[neighbor] = asyncio.create_task(
                    self._dial(self._peers[neighbor], even_if_unmoved)
                )

    def set_clients(self, keys: Mapping[Role, str]) -> None:
        """Only these are served from now on, also on connections that are open."""
        self._former_clients.update(self._role_of)
        self._role_of = {_user_id(key): role for role, key in keys.items()}

    def set_peers(self, peers: Iterable[Peer]) -> None:
        """Only these are dialled and admitted from now on."""
        before, self._peers = self._peers, {peer.id: peer for peer in peers}
        self._neighbor_of = {_user_id(peer.key): name for name, peer in self._peers.items()}
        for name in (name for name, peer in before.items() if self._peers.get(name) != peer):
            if dialling := self._dialling.pop(name, None):
                dialling.cancel()
            if dealer := self._dealers.pop(name, None):
                dealer.close()
            self._endpoints.pop(name, None)
        if len(self._peers) > len(before):
            _check_descriptors(len(self._peers))
        self.redial([name for name in self._peers if name not in self._dealers])

    def send(self, frames: list[tuple[str, bytes]], results: list[tuple[bytes, bytes]]) -> None:
        for neighbor, frame in frames:
            if dealer := self._dealers.get(neighbor):
                with contextlib.suppress(zmq.Again):
                    dealer.send(frame, zmq.NOBLOCK)
        for result in results:
            self._router.send_multipart(result, zmq.NOBLOCK)
        if results:
            self._reader.look_again()

    def close(self) -> None:
        for task in self._dialling.values():
            task.cancel()
        self._reader.close()
        self._gate_reader.close()
        self._context.destroy(linger=0)

    async def _dial(self, peer: Peer, even_if_unmoved: bool) -> None:
        endpoint = before = self._endpoints.get(peer.id)
        try:
            endpoint = await resolve(peer.address)
        except OSError as error:
            # It may be the name server that died, so the last address is still worth dialling.
            self._on_mishap("lookups_failed", f"cannot look up {peer.address}: {error.strerror}")
        del self._dialling[peer.id]
        if endpoint is None or (endpoint == before and not even_if_unmoved):
            return
        try:
            dealer = new_dealer(self._context, self._identity, bytes.fromhex(peer.key))
        except zmq.ZMQError as error:
            self._on_mishap("dials_failed", f"cannot dial {peer.address}: {error.strerror}")
            return
        if old := self._dealers.get(peer.id):
            old.close()
        dealer.rcvhwm = 1
        # Frames for a neighbour that is away would only be stale when it returns.
        dealer.immediate = True
        dealer.connect(endpoint)
        self._dealers[peer.id], self._endpoints[peer.id] = dealer, endpoint

    def _admit(self, parts: list[zmq.Frame]) -> None:
        """Answers ZeroMQ's question about a new connection (RFC 27, ZAP)."""
        version, request, _, address, _, mechanism, *credentials = (part.bytes for part in parts)
        user_id = credentials[0].hex() if mechanism == b"CURVE" and credentials else ""
        is_known = user_id in self._role_of or user_id in self._neighbor_of
        status = b"200" if is_known else b"400"
        self._gate.send_multipart([version, request, status, b"", user_id.encode(), b""])
        if not is_known:
            origin = address.decode(errors="replace")
            self._on_mishap("strangers_refused", f"refused an unknown key from {origin}")

    def _receive(self, parts: list[zmq.Frame]) -> None:
        try:
            user_id = str(parts[-1].get("User-Id"))
        except zmq.ZMQError:
            user_id = ""
        if len(parts) != 2:
            self._on_mishap("malformed_messages", "dropped a message of several frames")
        elif neighbor := self._neighbor_of.get(user_id):
            self._on_frame(neighbor, parts[1].bytes)
        elif role := self._role_of.get(user_id):
            self._on_call(parts[0].bytes, parts[1].bytes, role)
        elif user_id in self._former_clients:
            # ZeroMQ cannot close one connection of a ROUTER, so the client is told to.
            self.send([], [(parts[0].bytes, KEY_REVOKED)])
            self._on_mishap("strangers_refused", "dropped a call whose key is revoked")
        else:
            self._on_mishap("strangers_refused", "dropped a message that had no known key")


def _check_descriptors(links: int) -> None:
    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= allowed < _DESCRIPTORS_PER_LINK * links + _FEWEST_OTHER_DESCRIPTORS:
        text = "a limit of %d open files is too low for %d neighbours; raise `ulimit -Hn` to %d"
        log.warning(text, allowed, links, DESCRIPTORS, extra={"event": "too_few_descriptors"})


@lru_cache(maxsize=2 * limits.NEIGHBORS)
def _user_id(public_key: str) -> str:
    return curve_public_key(bytes.fromhex(public_key)).hex()
