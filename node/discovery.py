"""Sends and hears beacons: IPv4 multicast that no router forwards.

A beacon only tells where to dial, and which key to admit. The link itself is authenticated as any
other, so one that is replayed from elsewhere gets an attacker no session.
"""

import asyncio
import contextlib
import ipaddress
import socket
import struct
from collections.abc import Callable
from functools import lru_cache, partial

from anyk.common import limits
from anyk.common.config.schema import Discovery, Peer, split_address
from anyk.common.errors import AnykError, DamagedError
from anyk.node.beacons import Claim, make_beacon, read_beacon
from anyk.node.protocol.runtime.host import Profile

GROUP = "239.255.65.75"
_BEACON_BYTES = 512
_BEACONS_PER_TURN = 64
# A newcomer is answered this soon, so that it need not wait for the next round.
_ANSWER_S = 0.2
# Linux's; without it a socket hears groups that any other has joined, on any interface.
_IP_MULTICAST_ALL = 49


class Beacons:
    """Multicasts this node's beacon, and reports the members in range that it hears."""

    def __init__(
        self,
        settings: Discovery,
        profile: Profile,
        listen: str,
        on_peer: Callable[[Peer], bool],
        on_mishap: Callable[[str, str], None],
    ) -> None:
        """`on_peer` gets every member in range that is heard, and says whether it is new."""
        host, port = split_address(listen)
        self._settings = settings
        self._on_peer = on_peer
        self._on_mishap = on_mishap
        self._claim = Claim(profile.certificate, port, profile.position, settings.range)
        self._beacon = make_beacon(profile, self._claim)
        self._read = lru_cache(2 * limits.NEIGHBORS)(
            partial(read_beacon, mesh_key=profile.mesh_key)
        )
        self._own_address = _ipv4(host)
        self._loop = asyncio.get_running_loop()
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.setblocking(False)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
            self._socket.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            self._socket.bind((GROUP, settings.port))
        except OSError as error:
            self._socket.close()
            raise AnykError(
                f"cannot hear beacons on UDP port {settings.port}: {error.strerror}; "
                "change discovery.port on every node"
            ) from None
        self._loop.add_reader(self._socket, self._hear)
        self._next = self._loop.call_later(0, self._announce)

    def close(self) -> None:
        self._next.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _interfaces(self) -> list[int]:
        """Looked up each time, since a Pi's network often comes up after its services."""
        wanted, present = self._settings.interfaces, socket.if_nameindex()
        if not wanted and not self._own_address.is_unspecified:
            return [0]  # the one that has this address
        return [index for index, name in present if (name in wanted if wanted else name != "lo")]

    def _announce(self) -> None:
        self._next = self._loop.call_later(self._settings.every_s, self._announce)
        trouble: str | None = "none is up"
        for index in self._interfaces():
            choice = struct.pack("4s4si", socket.inet_aton(GROUP), self._own_address.packed, index)
            # It fails if this socket is a member already.
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, choice)
            try:
                self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, choice)
                self._socket.sendto(self._beacon, (GROUP, self._settings.port))
                trouble = None
            except OSError as error:
                trouble = trouble and error.strerror
        if trouble:
            self._on_mishap("beacons_failed", f"no interface takes a beacon: {trouble}")

    def _hear(self) -> None:
        for _ in range(_BEACONS_PER_TURN):
            try:
                data, (host, _) = self._socket.recvfrom(_BEACON_BYTES)
            except OSError:
                return
            try:
                claim = self._read(data)
                is_other = claim.certificate.node != self._claim.certificate.node
                if is_other and claim.reaches(self._claim) and self._on_peer(claim.as_peer(host)):
                    self._answer()
            except DamagedError as error:
                self._on_mishap("strangers_refused", f"refused a beacon from {host}: {error}")

    def _answer(self) -> None:
        if self._next.when() > self._loop.time() + _ANSWER_S:
            self._next.cancel()
            self._next = self._loop.call_later(_ANSWER_S, self._announce)


def _ipv4(host: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address("0.0.0.0" if host == "::" else host)
    except ValueError:
        raise AnykError(f"discovery needs `listen` to be an IPv4 address, not {host}") from None
