"""Messages that must reach Kafka. One stays in the checkpoint until the broker has it."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from fleetfuse.fusion.vehicle.saving import loaded_fields, stored_fields
from fleetfuse.schemas import registry, stored_names
from fleetfuse.schemas.envelope import Saved
from fleetfuse.schemas.errors import Refusal
from fleetfuse.streams.kafka.messages import Message

TOPICS = tuple(topic for topics in stored_names.OUTBOXES.values() for topic in topics)
MOST_VALUE_BYTES = 900_000  # of a refused message; brokers take a megabyte by default
MOST_KEY_BYTES = 1024  # of a dead letter's key, so that it too fits in that megabyte
MOST_HEADER_BYTES = 200  # of a header that is copied to a dead letter, likewise
OVERHEAD_BYTES = 1000  # of a message in memory, with its key and headers


class OutboxMessage(NamedTuple):
    topic: str  # without the prefix
    key: bytes | None
    value: bytes
    headers: Sequence[Sequence[Any]]

    @property
    def size(self) -> int:
        return len(self.value) + OVERHEAD_BYTES


class Outbox:
    """The worker's thread posts; the publisher reads what is pending, and removes it."""

    def __init__(self, checkpoint: Saved) -> None:
        self._pending: dict[str, dict[int, OutboxMessage]] = {topic: {} for topic in TOPICS}
        self._numbers = itertools.count()
        self._posted_bytes = self._removed_bytes = 0  # each is changed by one thread only
        for message in (each for key in stored_names.OUTBOXES for each in checkpoint.get(key, ())):
            self.post(OutboxMessage(**loaded_fields(message, stored_names.OUTBOX_MESSAGE)))

    @property
    def size(self) -> int:
        return self._posted_bytes - self._removed_bytes

    def post(self, message: OutboxMessage) -> None:
        self._posted_bytes += message.size
        self._pending[message.topic][next(self._numbers)] = message

    def pending(self, topic: str) -> dict[int, OutboxMessage]:
        """A topic's unsent messages by number, oldest first. A copy, since two threads use it."""
        return self._pending[topic].copy()

    def remove(self, topic: str, number: int) -> None:
        if message := self._pending[topic].pop(number, None):
            self._removed_bytes += message.size

    def save(self) -> Saved:
        """Its part of a checkpoint."""
        return {
            key: [
                stored_fields(message, stored_names.OUTBOX_MESSAGE)
                for topic in topics
                for message in self.pending(topic).values()
            ]
            for key, topics in stored_names.OUTBOXES.items()
        }


def dead_letter(message: Message, refusal: Refusal, topic: str, partition: int) -> OutboxMessage:
    """A refused message for the dead-letter topic, with its reason and origin in headers."""
    value = message.value or b""
    headers = {
        "reason": refusal.reason,
        "detail": str(refusal),
        "topic": topic,
        "partition": partition,
        "offset": message.offset,
    }
    if len(value) > MOST_VALUE_BYTES:
        headers["truncated-from"] = len(value)
    encoded = [(name, str(text).encode(errors="replace")) for name, text in headers.items()]
    for kept in ("content-type", registry.KEY_HEADER, registry.VALUE_HEADER):
        texts = [text for name, text in message.headers if name == kept and text]
        encoded += [(kept, text[:MOST_HEADER_BYTES]) for text in texts[:1]]
    key = message.key and message.key[:MOST_KEY_BYTES]
    return OutboxMessage("rejected", key, value[:MOST_VALUE_BYTES], encoded)


def without_value(rejected: OutboxMessage) -> OutboxMessage:
    """Empty a dead letter that is too large for its topic. Its headers locate the original."""
    headers = list(rejected.headers)
    if all(name != "truncated-from" for name, _ in headers):
        headers.append(("truncated-from", str(len(rejected.value)).encode()))
    return rejected._replace(value=b"", headers=headers)
