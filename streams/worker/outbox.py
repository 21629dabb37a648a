"""Messages that must reach Kafka. One stays in the checkpoint until the broker has it."""

import itertools
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from schemas.errors import Refusal
from streams.worker.merge import Message

MOST_VALUE_BYTES = 900_000  # of a refused message; brokers take a megabyte by default
MOST_KEY_BYTES = 1024


class Letter(NamedTuple):
    topic: str  # without the prefix
    key: bytes | None
    value: bytes
    headers: Sequence[Sequence[Any]]


class Outbox:
    """The worker's thread posts; the publisher takes from `unsent`, and confirms."""

    def __init__(self, saved: Iterable[dict[str, Any]] = ()) -> None:
        self.unsent: deque[tuple[int, Letter]] = deque()
        self._unconfirmed: dict[int, Letter] = {}
        self._numbers = itertools.count()
        self._posted_bytes = self._confirmed_bytes = 0  # each is changed by one thread only
        for letter in saved:
            self.post(Letter(**letter))

    @property
    def size(self) -> int:
        return self._posted_bytes - self._confirmed_bytes

    def post(self, letter: Letter) -> None:
        number = next(self._numbers)
        self._unconfirmed[number] = letter
        self._posted_bytes += len(letter.value) + 1000
        self.unsent.append((number, letter))

    def confirm(self, number: int) -> None:
        self._confirmed_bytes += len(self._unconfirmed.pop(number).value) + 1000

    def save(self) -> list[dict[str, Any]]:
        return [letter._asdict() for letter in list(self._unconfirmed.values())]


def rejection(message: Message, refusal: Refusal, topic: str, partition: int) -> Letter:
    """The message as it came, with its reason and origin in headers."""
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
    encoded += [
        (name, text[:200]) for name, text in message.headers if name == "content-type" and text
    ][:1]
    key = message.key and message.key[:MOST_KEY_BYTES]
    return Letter("rejected", key, value[:MOST_VALUE_BYTES], encoded)
