"""The samples of one sensor that the settled filter has yet to read, in one canonical order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fusion.samples import Samples

NEVER = -(2**62)


class Spill(NamedTuple):
    """Samples that wait outside memory."""

    first_us: int
    samples: int
    address: Any  # whatever the keeper needs to find them again


Fetch = Callable[[Spill], bytes]


def _words(samples: Samples) -> Samples:
    """One row of 64-bit integers for each sample. The first is the time."""
    return samples.view(np.int64).reshape(len(samples), samples.dtype.itemsize // 8)


def in_order(samples: Samples, known: int = 0) -> tuple[Samples, Samples]:
    """Sorted and without repeats; and, of those, the ones not among the first `known`.

    Equal stamps are ordered by the bits of their values, never by arrival.
    """
    words = _words(samples)
    order = np.lexsort(words.T[::-1])
    words = words[order]
    first = np.ones(len(words), bool)
    first[1:] = (words[1:] != words[:-1]).any(axis=1)
    fresh = first & (order >= known)
    return words[first].view(samples.dtype)[:, 0], words[fresh].view(samples.dtype)[:, 0]


def is_increasing(samples: Samples) -> bool:
    times = samples["time_us"]
    return len(times) < 2 or bool((times[1:] > times[:-1]).all())


class Queue:
    __slots__ = ("buffer", "dtype", "newest_us", "spills")

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self.buffer = bytearray()
        self.newest_us = NEVER
        self.spills: list[Spill] = []  # earliest first

    def __len__(self) -> int:
        return len(self.buffer) // self.dtype.itemsize + sum(spill.samples for spill in self.spills)

    def view(self) -> Samples:
        """Valid, and to be kept, only until the queue changes."""
        return np.frombuffer(self.buffer, self.dtype)

    def until(self, time_us: int) -> Samples:
        samples = self.view()
        return samples if time_us >= self.newest_us else samples[: self._count_to(time_us)]

    def insert(self, samples: Samples) -> Samples:
        """Add samples that are already in order, and give those that are no repeats."""
        first_us = int(samples["time_us"][0])
        fresh = samples
        if first_us <= self.newest_us:
            start = self._count_to(first_us - 1) * self.dtype.itemsize
            overlap = self.buffer[start:]
            del self.buffer[start:]
            joined = np.frombuffer(overlap + samples.tobytes(), self.dtype)
            samples, fresh = in_order(joined, len(overlap) // self.dtype.itemsize)
        self.buffer += samples.tobytes()
        self.newest_us = int(samples["time_us"][-1])
        return fresh

    def drop_until(self, time_us: int) -> None:
        if self.buffer:
            del self.buffer[: self._count_to(time_us) * self.dtype.itemsize]

    def spill_after(self, time_us: int, least_bytes: int, keep: Callable[[bytes], Any]) -> None:
        """Hand later samples to `keep`, which gives their address, if there are enough."""
        count = self._count_to(time_us)
        start = count * self.dtype.itemsize
        if len(self.buffer) - start < least_bytes:
            return
        first_us, samples = int(self.view()["time_us"][count]), len(self.view()) - count
        self.spills.append(Spill(first_us, samples, keep(bytes(self.buffer[start:]))))
        self.spills.sort(key=lambda spill: spill.first_us)
        self.buffer = self.buffer[:start]
        self.newest_us = time_us

    def unspill(self, fetch: Fetch) -> None:
        if samples := fetch(self.spills[0]):
            self.insert(np.frombuffer(samples, self.dtype))
        del self.spills[0]

    def _count_to(self, time_us: int) -> int:
        return int(self.view()["time_us"].searchsorted(time_us, "right"))
