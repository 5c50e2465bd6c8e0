"""Tells systemd that the daemon is ready, and that its event loop still turns (sd_notify)."""

import asyncio
import contextlib
import os
import socket


def announce_ready() -> None:
    _notify(b"READY=1")
    if (microseconds := os.environ.get("WATCHDOG_USEC", "")).isdigit():
        _feed_watchdog(int(microseconds) / 3e6)


def _feed_watchdog(every_s: float) -> None:
    _notify(b"WATCHDOG=1")
    asyncio.get_running_loop().call_later(every_s, _feed_watchdog, every_s)


def _notify(state: bytes) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line, contextlib.suppress(OSError):
            line.sendto(state, socket.MSG_DONTWAIT, address.replace("@", "\0", address[0] == "@"))
