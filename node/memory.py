"""Keeping freed memory during a burst of work, and giving it back afterwards. For glibc only."""

import ctypes
import gc

from anyk.common.limits import MIB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIBC = ctypes.CDLL(None)


def reuse_freed_memory() -> None:
    """By default each large buffer is fresh pages, which the system must fault in and clear."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.mallopt(_M_MMAP_THRESHOLD, 4 * MIB)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 8 * MIB)


def release_free_memory() -> None:
    gc.collect()
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)
