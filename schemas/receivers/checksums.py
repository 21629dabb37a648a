"""The checksums of NMEA and UBX, from running sums over a whole piece.

Checking a span then costs the same whatever its length, so false starts cannot slow a stream down.
"""

from functools import cached_property

import numpy as np


class Checksums:
    """No span starts at 0, because a `$` or the sync bytes come before it."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    @cached_property
    def _parities(self) -> bytes:
        return np.bitwise_xor.accumulate(np.frombuffer(self._data, np.uint8)).tobytes()

    @cached_property
    def _sums(self) -> tuple[bytes, bytes]:
        sums = np.add.accumulate(np.frombuffer(self._data, np.uint8), dtype=np.uint8)
        return sums.tobytes(), np.add.accumulate(sums, dtype=np.uint8).tobytes()

    def parity(self, start: int, end: int) -> int:
        parities = self._parities
        return parities[end - 1] ^ parities[start - 1]

    def fletcher(self, start: int, end: int) -> bytes:
        sums, sums_of_sums = self._sums
        first = sums[end - 1] - sums[start - 1]
        second = sums_of_sums[end - 1] - sums_of_sums[start - 1] - (end - start) * sums[start - 1]
        return bytes((first & 0xFF, second & 0xFF))
