"""Settings for a whole process of ours. The library leaves its user's process as it finds it."""

import gc
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Decoding makes many short-lived lists and no cycles. By default each 700 of them start a collection.
GC_THRESHOLD = 100_000
# LightGBM imports these if it can, which takes a second and 100 MiB.
_EXTRAS = ("sklearn", "pandas", "matplotlib")
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # of glibc's mallopt


def keep_freed_memory(most: int | None = None) -> None:
    """glibc hands a large array back to the kernel, and faulting the next one in takes a quarter of the time.

    A process that runs for long keeps only blocks up to the `most` bytes, and twice that much to spare.
    """
    import ctypes  # here, since `--help` needs neither
    import platform

    gc.set_threshold(GC_THRESHOLD)
    if platform.libc_ver()[0] != "glibc":
        return
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    kept = {_MMAP_MAX: 0, _TRIM_THRESHOLD: 2**31 - 1}
    if most:
        kept = {_MMAP_THRESHOLD: most, _TRIM_THRESHOLD: 2 * most}
    for setting, value in (kept | {_ARENA_MAX: 1}).items():
        ctypes.CDLL(None).mallopt(setting, value)


@cache
def memory_bytes() -> int:
    """What this process may use: its machine's, or less if its control group says so."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**32]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def shun_extras(*more: str) -> None:
    """Have packages that nothing here needs seem not to be installed."""
    sys.meta_path[:] = [_Without(finder, (*_EXTRAS, *more)) for finder in sys.meta_path]


class _Without:
    """A finder of modules that misses some. None in `sys.modules` would reach compiled code as a module."""

    def __init__(self, finder: Any, names: tuple[str, ...]) -> None:
        self._finder, self._names = finder, names

    def find_spec(self, name: str, *given: Any, **more: Any) -> Any:
        return None if name in self._names else self._finder.find_spec(name, *given, **more)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._finder, name)
