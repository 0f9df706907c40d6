"""Giving freed memory back to the system."""

import ctypes
import sys


def trim() -> None:
    """Release the free pages that glibc keeps; elsewhere, do nothing.

    The small results of each tile pin the heap, which would grow by megabytes a tile. Touching the
    pages again takes time, so this is for calls with a memory limit.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
