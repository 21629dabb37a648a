"""Opening Kafka's record batches within limits, whatever they hold.

The broker limits a batch as compressed, and aiokafka opens all that a fetch holds. A megabyte can
so become gigabytes, again after each restart. aiokafka also fails on some records that the broker
accepts. It has no setting for either, so `Batches` takes the place of its `MemoryRecords`.
"""

import contextlib
import contextvars
import struct
from collections.abc import Iterator
from typing import Any

import cramjam
import numpy as np
from aiokafka.codec import snappy_decode
from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.memory_records import MemoryRecords

from fleetfuse.streams.kafka import records
from fleetfuse.streams.kafka.messages import MESSAGE_OVERHEAD, Unopened

MOST_BYTES, MOST_MESSAGES, MOST_HEADERS = 32 * 2**20, 100_000, 500_000  # in one batch
ENOUGH_BYTES = 2 * 2**20  # in memory, from one fetch of a topic's partition; the rest comes again

# Where the fields of a batch start, in Kafka's format 2.
LENGTH, EPOCH, CRC, ATTRIBUTES, COUNT, RECORDS = 8, 12, 17, 21, 57, 61
CODEC_BITS, SNAPPY = 7, 2
CODECS = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
_INTEGER = struct.Struct(">i")

_room: contextvars.ContextVar[memoryview] = contextvars.ContextVar("room to decompress in")


def _decompressed(packed: bytes, codec: int, room: memoryview) -> bytes | memoryview | None:
    """A batch's body, or None if it does not fit in `room` or cannot be decompressed."""
    try:
        if codec == SNAPPY:  # shrinks nothing over 22 times, so it is safe to look afterwards
            body: bytes = snappy_decode(packed)
            return body if len(body) <= len(room) else None
        return room[: CODECS[codec].decompress_into(packed, room)]
    except cramjam.DecompressionError:
        return None


def _has_too_many_headers(body: bytes | memoryview, count: int) -> bool:
    """A header may take two bytes here, and takes thirty times that as Python objects."""
    with contextlib.suppress(IndexError):  # reading the records finds that they are malformed
        return len(body) > 2 * MOST_HEADERS and records.count_headers(body, count) > MOST_HEADERS
    return False


def _uncompressed(header: bytes, body: bytes | memoryview) -> Any:
    batch = bytearray(header) + body
    batch[ATTRIBUTES + 1] &= ~CODEC_BITS
    _INTEGER.pack_into(batch, LENGTH, len(batch) - EPOCH)
    return DefaultRecordBatch(batch)


def _records(batch: Any, body: bytes | memoryview, count: int) -> list[Any] | None:
    """The records of an uncompressed batch, or None if they are malformed."""
    with contextlib.suppress(CorruptRecordException, ValueError):
        return list(batch)
    with contextlib.suppress(IndexError):
        return list(records.read(batch, body, count))
    return None


def _stand_in(batch: Any, content: bytes) -> records.Record:
    """One message for a whole batch, whose value is the batch as it came."""
    value, last = Unopened(content), batch.next_offset - 1
    value.detail = (
        f"the batch of offsets {batch.base_offset} to {last} does not decompress to at most "
        f"{MOST_BYTES} bytes, {MOST_MESSAGES} messages and {MOST_HEADERS} headers"
    )
    return records.Record(last, batch.max_timestamp, batch.timestamp_type, None, value, [])


class _Opened:
    """A batch whose checksum holds and whose records are read, as aiokafka's fetcher needs it."""

    __slots__ = ("_records", "base_offset", "is_transactional", "next_offset", "producer_id")
    is_control_batch = False

    def __init__(self, batch: Any, read: list[Any]) -> None:
        self.base_offset, self.next_offset = batch.base_offset, batch.next_offset
        self.producer_id, self.is_transactional = batch.producer_id, batch.is_transactional
        self._records = read

    def validate_crc(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Any]:
        return iter(self._records)


class Batches:
    """The record batches that one fetch returned for one topic's partition."""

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
        if batch.compression_type > max(CODECS) or not batch.validate_crc():
            return batch  # aiokafka reports an unknown codec, and damage
        if batch.is_control_batch:
            return batch  # the broker's own mark of a transaction's end
        content = memoryview(self._content)[start : self._end]
        read = self._open(batch, content, count) if count <= MOST_MESSAGES else None
        if read is None:
            self._opened_bytes += MOST_BYTES
            read = [_stand_in(batch, bytes(content))]
        return _Opened(batch, read)

    def _open(self, batch: Any, content: memoryview, count: int) -> list[Any] | None:
        body: bytes | memoryview | None = content[RECORDS:]
        if batch.compression_type:
            body = _decompressed(bytes(content[RECORDS:]), batch.compression_type, self._room)
        if body is None or _has_too_many_headers(body, count):
            return None
        if batch.compression_type:
            self._opened_bytes += len(body)
            batch = _uncompressed(bytes(content[:RECORDS]), body)
        return _records(batch, body, count)


def _batches(content: bytes) -> Any:
    room = _room.get(None)
    return MemoryRecords(content) if room is None else Batches(content, room)


@contextlib.contextmanager
def limited() -> Iterator[None]:
    """Apply the limits to the consumers that start in this block, and to no others."""
    fetcher.MemoryRecords = _batches
    token = _room.set(np.empty(MOST_BYTES, np.uint8).data)  # takes memory only as far as it is used
    try:
        yield
    finally:
        _room.reset(token)
