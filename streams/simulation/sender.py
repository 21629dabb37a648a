"""Sending simulated or recorded messages to Kafka."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

from aiokafka.errors import KafkaError

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.messages import CONTENT_TYPES, Format
from fleetfuse.streams.kafka import connection, topics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.simulation.gateway import Sent

LONGEST_PAUSE_US = 60_000_000  # of a log; paced sending skips the rest of a longer one
YIELD_EVERY = 200  # messages; sending never yields by itself until a batch is full


class Confirmations:
    """Kafka's answers to what was sent."""

    def __init__(self) -> None:
        self.failures: list[BaseException] = []
        self._awaited: set[asyncio.Future[Any]] = set()

    def watch(self, sent: asyncio.Future[Any]) -> None:
        self._awaited.add(sent)
        sent.add_done_callback(self._note)

    def _note(self, sent: asyncio.Future[Any]) -> None:
        self._awaited.discard(sent)
        if not sent.cancelled() and (error := sent.exception()):
            self.failures.append(error)

    async def wait(self) -> None:
        if self._awaited:
            await asyncio.wait(self._awaited)

    def check(self) -> None:
        if self.failures:
            raise FleetfuseError(
                f"Kafka did not take every message: {self.failures[0]!r}; sending again is safe"
            )


async def send(
    settings: Settings,
    messages: Iterable[Sent],
    form: Format = "protobuf",
    pace: float = 0.0,
    progress: Callable[[Sent], None] = lambda _: None,
    behind: Callable[[float], None] = lambda _: None,
) -> int:
    """Send at `pace` times real time, or at full speed if it is zero. Gives the message count.

    `behind` is told by how many seconds each paced message is late.
    """
    messages = iter(messages)
    first = list(itertools.islice(messages, 1))
    await topics.check(settings, [message.sensor for message in first])
    headers, confirmations = [("content-type", CONTENT_TYPES[form])], Confirmations()
    count = last_us = 0
    async with connection.producer(settings) as producer:
        due = time.monotonic()
        try:
            for count, message in enumerate(itertools.chain(first, messages), 1):
                due += min(message.due_us - last_us, LONGEST_PAUSE_US) / 1e6 / pace if pace else 0.0
                last_us = message.due_us
                if due - time.monotonic() > 0.005 or count % YIELD_EVERY == 0:
                    await asyncio.sleep(due - time.monotonic())
                if pace:
                    behind(time.monotonic() - due)
                topic, key = settings.topic(message.sensor), message.vehicle_id.encode()
                sent = await producer.send(topic, message.value(form), key, headers=headers)
                confirmations.watch(sent)
                progress(message)
                if confirmations.failures:
                    break
            await producer.flush()
            await confirmations.wait()
        except KafkaError as error:
            confirmations.failures.append(error)
    confirmations.check()
    return count
