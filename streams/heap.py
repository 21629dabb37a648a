"""A process's memory, set up for a fleet: many small objects that stay, and large ones that go."""

import ctypes
import gc
import platform

import pyarrow as pa

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
MOST_GAPS = 0.25  # of the heap; to give back fewer would cost more CPU than it is worth

_libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


class _Usage(ctypes.Structure):
    """glibc's `mallinfo2`."""

    _fields_ = (
        ("heap", ctypes.c_size_t),
        ("_before", ctypes.c_size_t * 7),
        ("gaps", ctypes.c_size_t),
        ("_after", ctypes.c_size_t),
    )


def tune_heap() -> None:
    # Looking through a million objects for cycles stalls the worker, and finds none.
    gc.set_threshold(50_000, 20, 100)
    if _libc:
        # Left alone, each thread and library keeps for itself the most that a commit ever needed.
        pa.set_memory_pool(pa.system_memory_pool())
        _libc.mallopt(M_ARENA_MAX, 1)
        _libc.mallopt(M_MMAP_THRESHOLD, 4 * 2**20)
        _libc.mallopt(M_TRIM_THRESHOLD, 32 * 2**20)


def give_back_gaps() -> None:
    """By itself glibc gives back only the end of the heap, so a long catch-up would swell it."""
    if _libc and hasattr(_libc, "mallinfo2"):  # from glibc 2.33
        _libc.mallinfo2.restype = _Usage
        usage = _libc.mallinfo2()
        if usage.gaps > MOST_GAPS * usage.heap:
            _libc.malloc_trim(0)
