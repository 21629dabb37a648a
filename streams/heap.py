"""A process's memory, set up for a fleet: many small objects that stay, and large ones that go."""

import ctypes
import gc
import math
import platform
import time

import pyarrow as pa

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
LARGEST_IN_HEAP, LARGEST_WHILE_BEHIND = 4 * 2**20, 2**17  # bytes; larger blocks are mapped apart
BEHIND_SECONDS = 10.0

_libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def tune_heap() -> None:
    # Looking through a million objects for cycles stalls the worker, and finds none.
    gc.set_threshold(50_000, 20, 100)
    if _libc:
        # Left alone, each thread and library keeps for itself the most that a commit ever needed.
        pa.set_memory_pool(pa.system_memory_pool())
        _libc.mallopt(M_ARENA_MAX, 1)
        _libc.mallopt(M_MMAP_THRESHOLD, LARGEST_IN_HEAP)
        _libc.mallopt(M_TRIM_THRESHOLD, 32 * 2**20)


class Thrift:
    """Spends CPU to keep the heap small, but only while catching up.

    A worker that keeps up fills the same gaps again and again. On a backlog, blocks of all sizes
    come and go at once, and glibc would keep ever more gaps that fit none of them.
    """

    def __init__(self) -> None:
        self._behind_at = self._tended_at = -math.inf

    def tend(self, lag_seconds: float) -> None:
        now = time.monotonic()
        if lag_seconds > BEHIND_SECONDS:
            self._behind_at = now
        if _libc and now - self._tended_at > 1.0:
            self._tended_at, behind = now, now - self._behind_at < BEHIND_SECONDS
            _libc.mallopt(M_MMAP_THRESHOLD, LARGEST_WHILE_BEHIND if behind else LARGEST_IN_HEAP)
            if behind:
                _libc.malloc_trim(0)
