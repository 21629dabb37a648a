"""Reading a batch's records as leniently as the broker does, for those that aiokafka cannot read.

The broker never decodes a header's name, and drops the bits of a varint that do not fit its type.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

LOG_APPEND_TIME = 1  # Kafka's timestamp type for stamps that the broker set


class Record(NamedTuple):
    """A record, with the fields that aiokafka's fetcher reads."""

    offset: int
    timestamp: int
    timestamp_type: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, Any]]
    checksum: None = None


class _Cursor:
    """Reads a batch's body. Raises `IndexError` at the end of its bytes."""

    def __init__(self, content: bytes | memoryview) -> None:
        self._content, self.at = content, 0

    def varint(self, bits: int = 32) -> int:
        zigzag = 0
        for shift in range(0, bits, 7):
            byte = self._content[self.at]
            zigzag, self.at = zigzag | (byte & 0x7F) << shift, self.at + 1
            if byte < 0x80:
                break
        zigzag &= (1 << bits) - 1
        return (zigzag >> 1) ^ -(zigzag & 1)

    def skip(self, length: int) -> None:
        self.at += max(length, 0)
        if self.at > len(self._content):
            raise IndexError

    def field(self) -> bytes | None:
        length = self.varint()
        self.skip(length)
        return None if length < 0 else bytes(self._content[self.at - length : self.at])

    def headers(self) -> list[tuple[str, Any]]:
        names = ((self.field() or b"").decode(errors="replace") for _ in range(self.varint()))
        return [(name, self.field()) for name in names]

    def record_start(self) -> tuple[int, int, int]:
        """Where the record ends, and its time and offset from the batch's."""
        end = self.varint() + self.at
        self.skip(1)  # the attributes, of which none is defined
        return end, self.varint(64), self.varint()


def read(batch: Any, body: bytes | memoryview, count: int) -> Iterator[Record]:
    """Raises `IndexError` if the body ends within a record."""
    cursor = _Cursor(body)
    for _ in range(count):
        _, time_delta, offset_delta = cursor.record_start()
        key, value = cursor.field(), cursor.field()
        headers = cursor.headers()
        appended = batch.timestamp_type == LOG_APPEND_TIME
        timestamp = batch.max_timestamp if appended else batch.first_timestamp + time_delta
        offset = batch.base_offset + offset_delta
        yield Record(offset, timestamp, batch.timestamp_type, key, value, headers)


def headers_in(content: bytes) -> list[tuple[str, Any]]:
    """From the end of a record."""
    return _Cursor(content).headers()


def count_headers(body: bytes | memoryview, count: int) -> int:
    """Count the headers without building them. Raises `IndexError` on a truncated record."""
    cursor, headers = _Cursor(body), 0
    for _ in range(count):
        end, _, _ = cursor.record_start()
        for _field in ("key", "value"):
            cursor.skip(cursor.varint())
        headers += max(cursor.varint(), 0)
        cursor.skip(end - cursor.at)
    return headers
