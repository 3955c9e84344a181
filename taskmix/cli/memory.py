"""Trade a little memory for speed, in commands that work through a file and then end."""

from __future__ import annotations

import ctypes
import os
import platform

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_SETTINGS = {-1: 2**31 - 1, -4: 0, -8: 1}


def keep_freed_memory() -> None:
    """glibc hands a large array back to the kernel, and faulting the next one in took a quarter of a fit."""
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        for setting, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)
