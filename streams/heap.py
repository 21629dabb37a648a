"""A process's memory, set up for a fleet: many small objects that stay, and large ones that go."""

import ctypes
import gc
import platform

import pyarrow as pa

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h


def tune_heap() -> None:
    # Looking through a million objects for cycles stalls the worker, and finds none.
    gc.set_threshold(50_000, 20, 100)
    if platform.libc_ver()[0] == "glibc":
        # Left alone, each thread and library keeps for itself the most that a commit ever needed.
        pa.set_memory_pool(pa.system_memory_pool())
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_ARENA_MAX, 1)
        mallopt(M_MMAP_THRESHOLD, 4 * 2**20)
        mallopt(M_TRIM_THRESHOLD, 32 * 2**20)
