"""Opening Kafka's record batches within limits.

The broker limits a batch as compressed, and aiokafka opens all that a fetch holds. A megabyte can
so become gigabytes, again after each restart. aiokafka has no setting for it, so `Batches` takes
the place of its `MemoryRecords`.
"""

import contextlib
import contextvars
import struct
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import cramjam
import numpy as np
from aiokafka.codec import snappy_decode
from aiokafka.consumer import fetcher
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c, decode_varint_py

from streams.worker.merge import MESSAGE_OVERHEAD, Unopened

MOST_BYTES, MOST_MESSAGES, MOST_HEADERS = 32 * 2**20, 100_000, 500_000  # in one batch
ENOUGH_BYTES = 2 * 2**20  # in memory, from one fetch of a topic's partition; the rest comes again

# Where the fields of a batch start, in Kafka's format 2.
LENGTH, EPOCH, CRC, ATTRIBUTES, COUNT, RECORDS = 8, 12, 17, 21, 57, 61
CODEC_BITS, SNAPPY = 7, 2
CODECS = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
_INTEGER = struct.Struct(">i")

_room: contextvars.ContextVar[memoryview] = contextvars.ContextVar("room to decompress in")


def _decompressed(packed: bytes, codec: int, room: memoryview) -> bytes | memoryview | None:
    """None if there is more than room for, or it was packed wrongly."""
    try:
        if codec == SNAPPY:  # shrinks nothing over 22 times, so it is safe to look afterwards
            records: bytes = snappy_decode(packed)
            return records if len(records) <= len(room) else None
        return room[: CODECS[codec].decompress_into(packed, room)]
    except cramjam.DecompressionError:
        return None


def _has_too_many_headers(records: Any, count: int) -> bool:
    """A header may take two bytes here, and takes thirty times that as Python objects."""
    if len(records) <= 2 * MOST_HEADERS:
        return False
    start = headers = 0
    with contextlib.suppress(IndexError, ValueError):  # aiokafka reports a malformed record
        for _ in range(count):
            length, at = decode_varint_py(records, start)
            start, at = at + length, at + 1  # past the attributes
            for _field in ("time", "offset"):
                _, at = decode_varint_py(records, at)
            for _field in ("key", "value"):
                length, at = decode_varint_py(records, at)
                at += max(length, 0)
            headers += decode_varint_py(records, at)[0]
    return headers > MOST_HEADERS


def _uncompressed(header: bytes, records: bytes | memoryview) -> Any:
    batch = bytearray(header) + records
    batch[ATTRIBUTES + 1] &= ~CODEC_BITS
    _INTEGER.pack_into(batch, LENGTH, len(batch) - EPOCH)
    struct.pack_into(">I", batch, CRC, calc_crc32c(memoryview(batch)[ATTRIBUTES:]))
    return DefaultRecordBatch(batch)


class _Refused:
    """A batch that reads as one message, whose value is the batch as it came."""

    def __init__(self, batch: Any, content: bytes) -> None:
        self._batch, self._value = batch, Unopened(content)
        self._value.detail = (
            f"the batch of offsets {batch.base_offset} to {batch.next_offset - 1} does not "
            f"decompress to at most {MOST_BYTES} bytes, {MOST_MESSAGES} messages and "
            f"{MOST_HEADERS} headers"
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def __iter__(self) -> Iterator[SimpleNamespace]:
        yield SimpleNamespace(
            offset=self.next_offset - 1,
            timestamp=self.max_timestamp,
            timestamp_type=self.timestamp_type,
            key=None,
            value=self._value,
            headers=(),
            checksum=None,
        )


class Batches:
    """What one fetch brought of one topic's partition."""

    def __init__(self, content: bytes, room: memoryview) -> None:
        self._content, self._batches, self._room = content, MemoryRecords(content), room
        self._end = self._opened_bytes = 0

    def size_in_bytes(self) -> int:
        return len(self._content)

    def has_next(self) -> bool:
        return self._opened_bytes < ENOUGH_BYTES and bool(self._batches.has_next())

    def next_batch(self) -> Any:
        batch, start = self._batches.next_batch(), self._end
        self._end += EPOCH + _INTEGER.unpack_from(self._content, start + LENGTH)[0]
        if not isinstance(batch, DefaultRecordBatch):
            return batch  # in a format from before Kafka 0.11
        (count,) = _INTEGER.unpack_from(self._content, start + COUNT)
        self._opened_bytes += self._end - start + count * MESSAGE_OVERHEAD
        is_plain = not batch.compression_type and count <= MOST_MESSAGES
        if is_plain or batch.compression_type > max(CODECS) or not batch.validate_crc():
            return batch  # aiokafka reports an unknown codec, and damage
        content, records = self._content[start : self._end], None
        if count <= MOST_MESSAGES:
            records = _decompressed(content[RECORDS:], batch.compression_type, self._room)
        if records is None or _has_too_many_headers(records, count):
            self._opened_bytes += MOST_BYTES
            return _Refused(batch, content)
        self._opened_bytes += len(records)
        return _uncompressed(content[:RECORDS], records)


def _batches(content: bytes) -> Any:
    room = _room.get(None)
    return MemoryRecords(content) if room is None else Batches(content, room)


@contextlib.contextmanager
def limited() -> Iterator[None]:
    """For the consumers that are started in this block. A program's others stay as they are."""
    fetcher.MemoryRecords = _batches
    token = _room.set(np.empty(MOST_BYTES, np.uint8).data)  # takes memory only as far as it is used
    try:
        yield
    finally:
        _room.reset(token)
