"""The samples of one sensor that the settled filter has yet to read, in one canonical order."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fleetfuse.fusion.jit.memory import address_in
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import FOREVER, NAN_WORD, NEVER, Sensor
from fleetfuse.fusion.ordering.timeline import LARGE_QUEUE_BYTES, Fill

SMALLEST_SPILL_BYTES = 16_384  # 5 s of an IMU; less is not worth a request to the store
# Times the memory that a queue needs, to which it grows or is cut. Each change takes Python.
GROWTH, MARGIN = 1.5, 1.13
FIRST_SECONDS, FIRST_BYTES = 20, 64_000  # of room at most; a new vehicle waits about that long
_NO_VALUE = np.int64(NAN_WORD).tobytes()


class Spill(NamedTuple):
    """Samples that wait outside memory."""

    first_us: int
    samples: int
    address: Any  # whatever the caller needs to fetch them again
    last_us: int
    added: bytes = b""  # see `Queue.to_stored`; this part stays in memory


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


def stamps_of(packed: bytes | bytearray | memoryview, dtype: np.dtype[Any]) -> Sequence[int]:
    """A view of the times of packed samples. For a few, it is far quicker than numpy's."""
    return memoryview(packed).cast("q")[:: dtype.itemsize // 8] if packed else ()


class Queue:
    """`memory` has room to spare, so that `timeline.take_in` can append without allocating."""

    __slots__ = ("added", "dtype", "fill", "memory", "spills")

    def __init__(self, sensor: Sensor, fill: Fill) -> None:
        self.dtype, self.added, self.fill = sensor.dtype, sensor.added, fill
        self.memory = bytearray()
        self.clear()

    def clear(self) -> None:
        self.spills: list[Spill] = []  # earliest first
        self.fill.count, self.fill.spilled_us = 0, FOREVER
        self.fill.newest_us = self.fill.flushed_us = NEVER
        self._note_memory()

    def __len__(self) -> int:
        return self.fill.count + sum(spill.samples for spill in self.spills)

    def packed(self) -> memoryview:
        """Valid, and to be kept, only until the queue changes."""
        return memoryview(self.memory)[: self.fill.count * self.dtype.itemsize]

    def to_stored(self, packed: bytes | memoryview) -> tuple[bytes | memoryview, bytes]:
        """Samples as format version 1 lays them out, and their added fields if any has a value.

        The two are stored apart so that older workers in the group can still read the first.
        """
        if not (self.added and packed):
            return packed, b""
        size, cut = self.dtype.itemsize, self.dtype.itemsize - 8 * self.added
        starts = range(0, len(packed), size)
        added = b"".join([packed[start + cut : start + size] for start in starts])
        original = b"".join([packed[start : start + cut] for start in starts])
        return original, b"" if added == _NO_VALUE * (len(added) // 8) else added

    def from_stored(self, original: bytes, added: bytes) -> bytes:
        """The inverse of `to_stored`."""
        if not self.added:
            return original
        words = np.frombuffer(original, np.int64).reshape(-1, self.dtype.itemsize // 8 - self.added)
        values = np.frombuffer(added, np.int64) if added else NAN_WORD
        rest = np.full(len(words) * self.added, values).reshape(len(words), self.added)
        return np.hstack([words, rest]).tobytes()

    def until(self, time_us: int) -> Samples:
        return np.frombuffer(self.packed()[: self._bytes_to(time_us)], self.dtype)

    def insert(self, packed: bytes) -> bytes:
        """Add samples that are already in order, and give those that are no repeats."""
        start, fresh = self._bytes_to(stamps_of(packed, self.dtype)[0] - 1), packed
        if overlap := self.packed()[start:].tobytes():
            joined = np.frombuffer(overlap + packed, self.dtype)
            packed, fresh = (
                a.tobytes() for a in in_order(joined, len(overlap) // self.dtype.itemsize)
            )
        if (end := start + len(packed)) > len(self.memory):
            growth = GROWTH if end < LARGE_QUEUE_BYTES else MARGIN
            self._resize(round(end * growth) if self.memory else self._first_size(packed))
        self.memory[start:end] = packed
        self.fill.count = end // self.dtype.itemsize
        self.fill.newest_us = stamps_of(packed, self.dtype)[-1]
        return fresh

    def spill(self, after_us: int, until_us: int, keep: Callable[[bytes], Any]) -> None:
        """Hand the samples in between to `keep`, which gives their address, if that is worth it."""
        start, end = self._bytes_to(after_us), self._bytes_to(until_us)
        if end - start < SMALLEST_SPILL_BYTES:
            return
        stamps = stamps_of(packed := self.packed()[start:end].tobytes(), self.dtype)
        original, added = self.to_stored(packed)
        spill = Spill(stamps[0], len(stamps), keep(bytes(original)), stamps[-1], added)
        self.set_spills([*self.spills, spill])
        del self.memory[start:end]
        self.fill.count -= len(stamps)
        if self.fill.newest_us <= until_us:
            self.fill.newest_us = after_us
        self._resize(self.fill.count * self.dtype.itemsize)

    def copy_from(self, other: "Queue", after_us: int) -> None:
        """Fill an empty queue with the other's later samples. The two share its spills."""
        if later := other.packed()[other._bytes_to(after_us) :].tobytes():
            self.insert(later)
        self.set_spills([spill for spill in other.spills if spill.last_us > after_us])

    def unspill(self, fetch: Fetch) -> None:
        if original := fetch(self.spills[0]):
            self.insert(self.from_stored(original, self.spills[0].added))
        self.set_spills(self.spills[1:])

    def set_spills(self, spills: list[Spill]) -> None:
        self.spills = sorted(spills, key=lambda spill: spill.first_us)
        self.fill.spilled_us = self.spills[0].first_us if spills else FOREVER

    def trim(self) -> None:
        """Give back the memory that the next window will not need."""
        needed, used = round(self.fill.needed * MARGIN), self.fill.count * self.dtype.itemsize
        self._resize(max(used, needed if needed <= LARGE_QUEUE_BYTES else 0))

    def _first_size(self, packed: bytes) -> int:
        """By the rate of these samples, which is taken to be at least 1 Hz."""
        stamps = stamps_of(packed, self.dtype)
        rate = max((len(stamps) - 1) * 1e6 / max(stamps[-1] - stamps[0], 1), 1.0)
        return max(len(packed), min(round(rate * FIRST_SECONDS) * self.dtype.itemsize, FIRST_BYTES))

    def _resize(self, size: int) -> None:
        """A bytearray that changed its own size would keep an eighth to spare, or more."""
        packed, self.memory = self.packed(), bytearray(size)
        self.memory[: len(packed)] = packed
        self._note_memory()

    def _note_memory(self) -> None:
        """Kernels reach it by its address, so every change of its size ends with this."""
        self.fill.address, self.fill.size = address_in(self.memory), len(self.memory)

    def _bytes_to(self, time_us: int) -> int:
        return bisect_right(stamps_of(self.packed(), self.dtype), time_us) * self.dtype.itemsize
