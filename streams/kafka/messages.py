"""A Kafka message as the worker sees it."""

from collections.abc import Sequence
from typing import Protocol

MESSAGE_OVERHEAD, HEADER_OVERHEAD = 800, 64  # bytes, as Python objects


class Message(Protocol):
    """What the worker needs of a Kafka record."""

    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int: ...  # ms, when the broker appended it
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def headers(self) -> Sequence[tuple[str, bytes]]: ...


class Unopened(bytes):
    """A batch that is past the limits, as the value of a message that stands for it."""

    detail: str


class Restamped:
    """A message whose producer gave it an impossible time, with a likely one instead."""

    def __init__(self, message: Message, timestamp: int) -> None:
        self.offset, self.key, self.value = message.offset, message.key, message.value
        self.headers, self.timestamp = message.headers, timestamp
        self.original_timestamp = message.timestamp


def logged_ms(message: Message) -> int:
    """The time stamp that Kafka has for it, by which the message can be known again."""
    return message.original_timestamp if type(message) is Restamped else message.timestamp


def size_in_memory(message: Message) -> int:
    size = MESSAGE_OVERHEAD + len(message.key or b"") + len(message.value or b"")
    for name, value in message.headers:
        size += HEADER_OVERHEAD + len(name) + len(value or b"")
    return size
