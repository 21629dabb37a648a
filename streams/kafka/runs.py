"""Fetched messages that stay in the bytes they came in, with an index instead of objects.

`scan` reads only the batches that nothing is unusual about. aiokafka reads the others, and says
what is wrong with them.
"""

import bisect
import itertools
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.crc import crc32c
from fleetfuse.fusion.jit.memory import Memory, address_in, bytes_at, memory_at
from fleetfuse.schemas.messages import CONTENT_TYPES
from fleetfuse.schemas.tables import Samples
from fleetfuse.streams.kafka import records
from fleetfuse.streams.kafka.batches import (
    ATTRIBUTES,
    COUNT,
    CRC,
    EPOCH,
    LAST_DELTA,
    LENGTH,
    MAGIC,
    MAX_TIME,
    RECORDS,
)
from fleetfuse.streams.kafka.messages import Message, logged_ms, size_in_memory

# One message. Its key and value are addresses, with a size of -1 for none; its headers follow the
# value. `forms` has a bit for each form that those allow; an unusual header allows none.
INDEX = np.dtype(
    [
        *((name, "i8") for name in ("offset", "time_ms", "logged_ms", "key", "value")),
        *((name, "i4") for name in ("key_size", "value_size", "headers_size", "forms")),
    ]
)
ROW = struct.Struct("5q4i")  # the same for Python, which is far quicker with this than with numpy
MOST_MESSAGES, MOST_HEADERS = 20_000, 32  # that `scan` takes in a run, and in a message
FORMAT = 2  # Kafka's, since 0.11
STAMPED_BY_BROKER, OTHER_FLAGS = 0x08, 0x37  # of the attributes: codec, transaction and control
CONTENT_TYPE = np.frombuffer(b"content-type", np.uint8)
PROTOBUF, JSON = 1, 2  # bits of `forms`
FORMS = {CONTENT_TYPES["protobuf"]: PROTOBUF, CONTENT_TYPES["json"]: JSON}
PROTOBUF_TYPE, JSON_TYPE = (np.frombuffer(name, np.uint8) for name in FORMS)
UNDERSCORE, LOWER_CASE_BIT = ord("_"), 0x20  # a Schema Registry's headers start with the first
BAD = -1  # in place of a position


@kernel
def big_endian(content: Memory, at: int, size: int) -> int:
    number = 0
    for index in range(at, at + size):
        number = number << 8 | content[index]
    return number


@kernel
def varint(content: Memory, at: int, most_bytes: int) -> tuple[int, int]:
    """A signed number, and the position after it."""
    zigzag = 0
    for count in range(0 if at == BAD else min(most_bytes, len(content) - at)):
        zigzag |= (content[at + count] & 0x7F) << 7 * count
        if content[at + count] < 0x80:
            return (zigzag >> 1) ^ -(zigzag & 1), at + count + 1
    return 0, BAD


@kernel
def field(content: Memory, at: int) -> tuple[int, int, int]:
    """The start and size of some bytes that follow their length, and the position after them."""
    size, start = varint(content, at, 4)
    is_sound = start != BAD and -1 <= size <= len(content) - start
    return (start, size, start + max(size, 0)) if is_sound else (0, 0, BAD)


@kernel
def spells(content: Memory, start: int, size: int, text: Memory, ignored_bits: int) -> bool:
    same = size == len(text)
    for index in range(size if same else 0):
        same &= content[start + index] | ignored_bits == text[index] | ignored_bits
    return same


@kernel
def read_headers(content: Memory, at: int) -> tuple[int, int]:
    """The forms that they allow, and the position after them."""
    count, at = varint(content, at, 4)
    if not 0 <= count <= MOST_HEADERS:
        return 0, BAD
    forms = PROTOBUF | JSON
    for _ in range(count):
        name, name_size, at = field(content, at)
        value, value_size, at = field(content, at)
        if at == BAD or name_size < 0:
            return 0, BAD
        if spells(content, name, name_size, CONTENT_TYPE, LOWER_CASE_BIT):
            is_protobuf = spells(content, value, value_size, PROTOBUF_TYPE, 0)
            is_json = spells(content, value, value_size, JSON_TYPE, 0)
            forms &= PROTOBUF * is_protobuf | JSON * is_json
        if name_size and content[name] == UNDERSCORE:
            forms = 0
    return forms, at


@kernel
def index_batch(address: int, size: int, index: Samples) -> bool:
    """Fill in a row for each record. Says whether they were all well formed, and in order."""
    batch, at, last_delta = memory_at(address, size), RECORDS, -1
    for number in range(len(index)):
        row = index[number]
        length, start = varint(batch, at, 4)
        at = varint(batch, BAD if start == BAD else start + 1, 8)[1]  # attributes, and own time
        delta, at = varint(batch, at, 4)
        key, row.key_size, at = field(batch, at)
        value, row.value_size, headers = field(batch, at)
        row.forms, at = read_headers(batch, headers)
        if at == BAD or at != start + length or batch[start] != 0 or delta <= last_delta:
            return False
        row.key, row.value, row.headers_size = address + key, address + value, at - headers
        row.offset, last_delta = big_endian(batch, 0, 8) + delta, delta
        row.time_ms = row.logged_ms = big_endian(batch, MAX_TIME, 8)
    return at == size and last_delta == big_endian(batch, LAST_DELTA, 4)


@entry
def scan(address: int, size: int, is_opened: bool, index: Samples) -> tuple[int, int]:
    """Index batches up to the first that is unusual. Gives their bytes, and their messages.

    Of a batch that `is_opened`, the caller has seen to the checksum, codec and transaction.
    """
    end = messages = 0
    while end + RECORDS <= size:
        batch = memory_at(address + end, size - end)
        length, count = EPOCH + big_endian(batch, LENGTH, 4), big_endian(batch, COUNT, 4)
        flags = batch[ATTRIBUTES + 1] & (STAMPED_BY_BROKER | OTHER_FLAGS * (not is_opened))
        if not (
            RECORDS < length <= len(batch)
            and 0 < count <= len(index) - messages
            and batch[MAGIC] == FORMAT
            and flags == STAMPED_BY_BROKER
            and (is_opened or crc32c(batch[ATTRIBUTES:length]) == big_endian(batch, CRC, 4))
            and index_batch(address + end, length, index[messages : messages + count])
        ):
            break
        end, messages = end + length, messages + count
    return end, messages


def row_of(index: bytes, number: int) -> tuple[int, ...]:
    """The fields of `INDEX`. The number may count from the end."""
    return ROW.unpack_from(index, number * ROW.size)


class Run:
    """Messages of one topic's partition, in order. It keeps alive what its index points to."""

    __slots__ = ("_held", "index", "size")

    def __init__(self, index: bytes, held: bytes | Sequence[Message], size: int) -> None:
        self.index, self._held, self.size = index, held, size  # bytes in memory

    def __len__(self) -> int:
        return len(self.index) // ROW.size

    def message(self, number: int) -> Message:
        if not isinstance(self._held, bytes):
            return self._held[number]
        offset, time_ms, _, key, value, key_size, size, headers_size, _ = row_of(self.index, number)
        return records.Record(
            offset,
            time_ms,
            records.LOG_APPEND_TIME,
            None if key_size < 0 else bytes_at(key, key_size),
            None if size < 0 else bytes_at(value, size),
            records.headers_in(bytes_at(value + max(size, 0), headers_size)),
        )

    def since(self, offset: int) -> "Run":
        """A fetch starts at a batch, which may be before the offset that was asked for."""
        if row_of(self.index, 0)[0] >= offset:
            return self
        skipped = bisect.bisect_left(
            range(len(self)), offset, key=lambda n: row_of(self.index, n)[0]
        )
        held = self._held if isinstance(self._held, bytes) else self._held[skipped:]
        return Run(self.index[skipped * ROW.size :], held, self.size)


class Indexer:
    """For `batches.limited`. It reuses its buffer, so it is not thread-safe."""

    def __init__(self) -> None:
        self._index = np.empty(MOST_MESSAGES, INDEX)
        self._bytes = self._index.view(np.uint8).data

    def __call__(
        self, content: bytes, start: int, is_opened: bool
    ) -> tuple[int, records.Record] | None:
        size, count = scan(
            address_in(content) + start, len(content) - start, is_opened, self._index
        )
        if count == 0:
            return None
        index = self._bytes[: count * ROW.size].tobytes()
        offset, time_ms = row_of(index, -1)[:2]
        run = Run(index, content, size + len(index))
        return size, records.Record(offset, time_ms, records.LOG_APPEND_TIME, None, run, [])  # type: ignore[arg-type]


def _forms(message: Message) -> int:
    forms = PROTOBUF | JSON if type(message.value) is bytes else 0
    for name, value in message.headers:
        if name.lower() == "content-type":
            forms &= FORMS.get(value or b"", 0)
        if name.startswith("_"):
            forms = 0
    return forms


def _of_objects(messages: Sequence[Message]) -> Run:
    rows = [
        ROW.pack(
            *(m.offset, m.timestamp, logged_ms(m) or 0),
            *(address_in(m.key or b""), address_in(m.value or b"")),
            *(len(m.key or b""), len(m.value or b""), 0, _forms(m)),
        )
        for m in messages
    ]
    return Run(b"".join(rows), messages, sum(map(size_in_memory, messages)))


def runs_of(messages: Sequence[Message]) -> Iterator[Run]:
    """From what a fetch gave: the records of an `Indexer`, and ordinary ones."""
    for are_runs, group in itertools.groupby(messages, lambda each: isinstance(each.value, Run)):
        if are_runs:
            yield from (each.value for each in group)  # type: ignore[misc]
        else:
            yield _of_objects(list(group))
