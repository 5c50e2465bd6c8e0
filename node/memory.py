"""Giving memory back after a burst of work."""

import ctypes
import gc


def release_free_memory() -> None:
    """glibc keeps what was freed in the middle of its heap unless it is asked."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
