"""An object on S3 as a file, for pyarrow to read parts of."""

import io
import os
from collections.abc import Callable

BLOCK_BYTES = 2**20  # fetched at least, because a request costs as much time as so many bytes


class RangedFile(io.RawIOBase):
    """`fetch` takes a start and a length. A small file costs one call of it."""

    def __init__(self, size: int, fetch: Callable[[int, int], memoryview]) -> None:
        self._size, self._fetch, self._position = size, fetch, 0
        self._block_start, self._block = 0, memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = self._position
        end = self._size if size < 0 else min(start + size, self._size)
        if start >= end:
            return b""
        if start < self._block_start or end > self._block_start + len(self._block):
            length = min(max(end - start, BLOCK_BYTES), self._size - start)
            self._block_start, self._block = start, self._fetch(start, length)
        self._position = end
        return bytes(self._block[start - self._block_start : end - self._block_start])
