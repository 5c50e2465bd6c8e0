"""From HOST:PORT to a socket address.

The system's resolver blocks, cannot be interrupted, and may take many seconds over the name of a
node that is gone. So each name gets a thread of its own: in any pool, asyncio's included, the dead
would starve the living. Invariant: a name has at most one look-up under way, which holds up neither
another name nor the end of the process.
"""

import asyncio
import errno
import ipaddress
import os
import socket
import threading
from concurrent.futures import Future
from typing import NamedTuple

from anyk.common import limits
from anyk.common.config.schema import split_address

# With the usual 8 MiB, a few hundred threads would fill a 32-bit address space.
_STACK_BYTES = 512 * limits.KIB


class Location(NamedTuple):
    """An IP address. `zone` is the index of the interface for a link-local one, and otherwise 0."""

    family: socket.AddressFamily
    number: str
    zone: int

    def with_port(self, port: int) -> tuple[str, int] | tuple[str, int, int, int]:
        """For `bind`, which takes the zone from the tuple and ignores one in the text."""
        is_ipv4 = self.family == socket.AF_INET
        return (self.number, port) if is_ipv4 else (self.number, port, 0, self.zone)


def locate(host: str) -> Location:
    """Blocks over a name. Raises OSError."""
    if ":" in host and (zone := host.partition("%")[2]) and not zone.isdigit():
        try:
            socket.if_nametoindex(zone)
        except OSError:
            raise OSError(errno.ENODEV, f"this machine has no interface {zone}") from None
    try:
        answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise OSError(errno.EINVAL, "this is no host name or address") from None
    found = [
        Location(family, str(at[0]), at[3] if len(at) == 4 else 0) for family, *_, at in answers
    ]
    if usable := [each for each in found if each.zone or not needs_zone(each.number)]:
        # A daemon listens on IPv4 unless told otherwise, so that is the likelier to answer.
        return min(usable, key=lambda each: each.family != socket.AF_INET)
    example = f"[{found[0].number}%eth0]"
    raise OSError(errno.EINVAL, f"a link-local address needs its interface, as in {example}")


def needs_zone(number: str) -> bool:
    address = ipaddress.ip_address(number)
    return address.version == 6 and address.is_link_local


async def resolve(address: str) -> str:
    """A ZeroMQ endpoint. ZeroMQ would look a name up on the thread that serves every socket."""
    host, port = split_address(address)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        family, number, zone = await asyncio.wrap_future(_lookups.of(host))
    else:
        family, number, zone = locate(host)
    if family == socket.AF_INET:
        return f"tcp://{number}:{port}"
    return f"tcp://[{number}%{zone}]:{port}" if zone else f"tcp://[{number}]:{port}"


class _Lookups:
    """The look-ups under way, shared by every event loop of the process."""

    def __init__(self) -> None:
        self.forget()
        # Threads do not survive a fork.
        os.register_at_fork(after_in_child=self.forget)

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._by_name: dict[str, Future[Location]] = {}

    def of(self, name: str) -> Future[Location]:
        with self._lock:
            if name not in self._by_name:
                self._by_name[name] = self._start(name)
            return self._by_name[name]

    def _start(self, name: str) -> Future[Location]:
        answer: Future[Location] = Future()
        # So that a caller who gives up does not cancel it for the others.
        answer.set_running_or_notify_cancel()
        usual = threading.stack_size(_STACK_BYTES)
        try:
            threading.Thread(target=self._run, args=(name, answer), daemon=True).start()
        except RuntimeError:
            raise OSError(errno.EAGAIN, "the system allows no more threads") from None
        finally:
            threading.stack_size(usual)
        return answer

    def _run(self, name: str, answer: Future[Location]) -> None:
        try:
            try:
                location = locate(name)
            finally:
                with self._lock:
                    del self._by_name[name]
        except Exception as error:
            answer.set_exception(error)
        else:
            answer.set_result(location)


_lookups = _Lookups()


def is_free(address: str) -> bool:
    """Whether nothing on this machine listens at that IPv4 address."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(split_address(address))
        except OSError:
            return False
    return True
