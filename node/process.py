"""A daemon that has its process to itself, and so may set its signals, log and allocator."""

import asyncio
import ctypes
import gc
import signal
from collections.abc import Callable
from pathlib import Path

from anyk.common.limits import MIB
from anyk.common.net.logs import set_format
from anyk.node.daemon import Daemon
from anyk.node.systemd import announce_ready

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "malloc_trim")
# A node under steady load is never quiet, and would otherwise keep its peak memory.
_RELEASE_EVERY_S = 60.0


async def run_daemon(config_path: Path, on_ready: Callable[[], None] = lambda: None) -> None:
    """Serves until SIGTERM or SIGINT. SIGHUP rereads the neighbours and the counts."""
    daemon, loop = Daemon(config_path), asyncio.get_running_loop()
    set_format(daemon.config.log_format, node=daemon.config.id)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, daemon.end)
    loop.add_signal_handler(signal.SIGHUP, daemon.reload)
    daemon.on_quiet = _release_free_memory
    async with daemon.serving():
        # What exists by now is never freed, so the garbage collector can skip it.
        gc.freeze()
        _reuse_freed_memory()
        on_ready()
        announce_ready()
        while not daemon.ended.done():
            await asyncio.wait([daemon.ended], timeout=_RELEASE_EVERY_S)
            daemon.drop_caches()
            _release_free_memory()


def _reuse_freed_memory() -> None:
    """By default each large buffer is fresh pages, which the system must fault in and clear."""
    if _IS_GLIBC:
        _LIBC.mallopt(_M_MMAP_THRESHOLD, 4 * MIB)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 8 * MIB)


def _release_free_memory() -> None:
    gc.collect()
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
