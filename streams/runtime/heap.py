"""Tuning malloc and the garbage collector for many lasting small objects and brief large ones."""

import ctypes
import gc
import platform
import time

import pyarrow as pa

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
LARGEST_IN_HEAP, LARGEST_WHILE_BEHIND = 32 * 2**20, 2**17  # bytes; larger blocks are mapped apart
DECIDE_SECONDS, TRIM_SECONDS = 5.0, 1.0  # between decisions to trim, and between trims
SPARE_SHARE = 1 / 3  # of the messages read, that must go to shrinking the backlog
GAP_SHARE = 1 / 4  # of the heap that must be free for trimming to be worth its CPU

_libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def tune_heap() -> None:
    # Looking through a million objects for cycles stalls the worker, and finds none.
    gc.set_threshold(50_000, 20, 100)
    if _libc:
        # Left alone, each thread and library keeps for itself the most that a commit ever needed.
        pa.set_memory_pool(pa.system_memory_pool())
        _libc.mallopt(M_ARENA_MAX, 1)
        _libc.mallopt(M_MMAP_THRESHOLD, LARGEST_IN_HEAP)
        _libc.mallopt(M_TRIM_THRESHOLD, 128 * 2**20)


class _Usage(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = (
        ("heap", ctypes.c_size_t),
        ("_between", ctypes.c_size_t * 7),
        ("gaps", ctypes.c_size_t),
        ("_after", ctypes.c_size_t),
    )


def gap_share() -> float:
    """How much of the heap is free. Before 2.33 glibc does not say, so assume the worst."""
    if _libc is None or not hasattr(_libc, "mallinfo2"):
        return 1.0
    _libc.mallinfo2.restype = _Usage
    usage = _libc.mallinfo2()
    return float(usage.gaps / max(usage.heap, 1))


class HeapTrimmer:
    """Spends about a fifth more CPU to keep the heap small, when that is needed and affordable.

    A worker that keeps up fills the same gaps again and again. On a backlog, blocks of all sizes
    come and go at once, and glibc would keep ever more gaps that fit none of them. But a worker
    that hardly gains on its backlog needs its CPU more than the memory.
    """

    def __init__(self) -> None:
        self.is_on = False
        self._decided_at = self._trimmed_at = time.monotonic()
        self._read = self._lag = 0  # messages: read since the last decision, and the lag then

    def update(self, read: int, lag: int) -> None:
        """Takes the number of messages read since the last call, and of those that still wait."""
        now, self._read = time.monotonic(), self._read + read
        if now - self._decided_at >= DECIDE_SECONDS:
            is_gaining = self._lag - lag > self._read * SPARE_SHARE
            self.switch(is_gaining and gap_share() > GAP_SHARE)
            self._decided_at, self._read, self._lag = now, 0, lag
        if _libc and self.is_on and now - self._trimmed_at >= TRIM_SECONDS:
            self._trimmed_at = now
            _libc.malloc_trim(0)

    def switch(self, on: bool) -> None:
        if _libc and on != self.is_on:
            _libc.mallopt(M_MMAP_THRESHOLD, LARGEST_WHILE_BEHIND if on else LARGEST_IN_HEAP)
        self.is_on = on
