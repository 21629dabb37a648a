"""Opening Kafka's record batches within limits, whatever they hold.

The broker limits a batch as compressed, and aiokafka opens all that a fetch holds. A megabyte can
so become gigabytes, again after each restart. aiokafka also fails on some records that the broker
accepts. It has no setting for either, so `Batches` takes the place of its `MemoryRecords`.
"""

import contextlib
import contextvars
import struct
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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
LENGTH, EPOCH, MAGIC, CRC, ATTRIBUTES = 8, 12, 16, 17, 21
LAST_DELTA, MAX_TIME, COUNT, RECORDS = 23, 35, 57, 61
CODEC_BITS, SNAPPY = 7, 2
CODECS = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
_INTEGER = struct.Struct(">i")
_unpack_records = fetcher.PartitionRecords._unpack_records

# From some bytes, where their batches start, and whether those were opened already: how many bytes
# it has read, and one record that stands for all their messages. None if it leaves them alone.
Indexer = Callable[[bytes, int, bool], tuple[int, records.Record] | None]


class _Means(NamedTuple):
    room: memoryview  # to decompress in
    indexer: Indexer


_means: contextvars.ContextVar[_Means] = contextvars.ContextVar("means of opening batches")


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


def _uncompressed(header: bytes, body: bytes | memoryview) -> bytes:
    batch = bytearray(header)
    batch[ATTRIBUTES + 1] &= ~CODEC_BITS
    _INTEGER.pack_into(batch, LENGTH, RECORDS + len(body) - EPOCH)
    return b"".join((batch, body))


def _records(batch: Any, body: bytes | memoryview, count: int) -> list[Any] | None:
    """The records of an uncompressed batch, or None if they are malformed."""
    # aiokafka tries to allocate whatever length a record claims.
    with contextlib.suppress(CorruptRecordException, ValueError, OverflowError, MemoryError):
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

    def __init__(self, read: list[Any], batch: Any = None) -> None:
        """Without `batch`, the records are of several that are in no transaction."""
        self.base_offset = batch.base_offset if batch else read[0].offset
        self.next_offset = batch.next_offset if batch else read[-1].offset + 1
        self.producer_id = batch.producer_id if batch else None
        self.is_transactional = bool(batch and batch.is_transactional)
        self._records = read

    def validate_crc(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Any]:
        return iter(self._records)


class Batches:
    """The record batches that one fetch returned for one topic's partition."""

    def __init__(self, content: bytes, means: _Means) -> None:
        self._content, (self._room, self._indexer) = content, means
        self._end = self._opened_bytes = 0

    def size_in_bytes(self) -> int:
        return len(self._content)

    def has_next(self) -> bool:
        has_length = self._end + EPOCH <= len(self._content)
        is_whole = has_length and self._next_end() <= len(self._content)
        return is_whole and self._opened_bytes < ENOUGH_BYTES

    def _next_end(self) -> int:
        length: int = _INTEGER.unpack_from(self._content, self._end + LENGTH)[0]
        return self._end + EPOCH + max(length, 0)

    def next_batch(self) -> Any:
        start = self._end
        if indexed := self._indexer(self._content, start, False):
            self._end, self._opened_bytes = start + indexed[0], self._opened_bytes + indexed[0]
            return _Opened([indexed[1]])
        self._end = self._next_end()
        content = self._content[start : self._end]
        batch = MemoryRecords(content).next_batch()
        if not isinstance(batch, DefaultRecordBatch):
            return batch  # in a format from before Kafka 0.11
        (count,) = _INTEGER.unpack_from(self._content, start + COUNT)
        self._opened_bytes += self._end - start + count * MESSAGE_OVERHEAD
        if batch.compression_type > max(CODECS) or not batch.validate_crc():
            return batch  # aiokafka reports an unknown codec, and damage
        if batch.is_control_batch:
            return batch  # the broker's own mark of a transaction's end
        read = self._open(batch, content, count) if count <= MOST_MESSAGES else None
        if read is None:
            self._opened_bytes += MOST_BYTES
            read = [_stand_in(batch, content)]
        return _Opened(read, batch)

    def _open(self, batch: Any, content: bytes, count: int) -> list[Any] | None:
        body: bytes | memoryview | None = memoryview(content)[RECORDS:]
        if batch.compression_type:
            body = _decompressed(content[RECORDS:], batch.compression_type, self._room)
        if body is None or _has_too_many_headers(body, count):
            return None
        if batch.compression_type:
            self._opened_bytes += len(body)
            content = _uncompressed(content[:RECORDS], body)
        if indexed := self._indexer(content, 0, True):
            return [indexed[1]]
        return _records(DefaultRecordBatch(content), body, count)


def _batches(content: bytes) -> Any:
    means = _means.get(None)
    return MemoryRecords(content) if means is None else Batches(content, means)


class _Fetched(fetcher.PartitionRecords):  # type: ignore[misc]
    """aiokafka's refers to itself until it is read, and a paused partition's is dropped unread.

    Each would then keep its megabyte until the next search for cycles, which a worker puts off.
    """

    def _unpack_records(self) -> Any:
        return _unpack_records(weakref.proxy(self))


@contextlib.contextmanager
def limited(indexer: Indexer = lambda *_: None) -> Iterator[None]:
    """Apply the limits to the consumers that start in this block, and to no others."""
    fetcher.MemoryRecords, fetcher.PartitionRecords = _batches, _Fetched
    room = np.empty(MOST_BYTES, np.uint8).data  # takes memory only as far as it is used
    token = _means.set(_Means(room, indexer))
    try:
        yield
    finally:
        _means.reset(token)
