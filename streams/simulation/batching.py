"""Sending a large fleet's messages as whole Kafka batches, which is far cheaper than one by one."""

import asyncio
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from aiokafka.errors import KafkaError

from fleetfuse.schemas.messages import CONTENT_TYPES, Format
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.simulation.cohorts import Burst
from fleetfuse.streams.simulation.sender import Confirmations
from fleetfuse.streams.store.layout import bucket_for

# Of the fleet's time, that one batch covers at most. A batch costs as much as some fifty messages.
TICK_US, FULL_SPEED_TICK_US = 50_000, 500_000


class Batches:
    """The open batch of each topic's partition."""

    def __init__(
        self, producer: Any, settings: Settings, partitions: Mapping[str, int], form: Format
    ) -> None:
        self._producer, self._settings, self._partitions = producer, settings, partitions
        self._headers = [("content-type", CONTENT_TYPES[form])]
        self._open: dict[tuple[str, int], Any] = {}
        self._partition_of = functools.cache(lambda key, count: bucket_for(key.decode(), count))
        self.confirmations = Confirmations()

    async def add(self, burst: Burst) -> None:
        count, headers = self._partitions[burst.topic], self._headers
        for key, value in zip(burst.keys, burst.values, strict=True):
            place = burst.topic, self._partition_of(key, count)
            batch = self._open.get(place)
            while not (
                batch and batch.append(timestamp=None, key=key, value=value, headers=headers)
            ):
                if batch:
                    await self._send(place)
                batch = self._open[place] = self._producer.create_batch()

    async def _send(self, place: tuple[str, int]) -> None:
        """Waits while the partition's last batch does, which bounds the memory."""
        batch, topic = self._open.pop(place), self._settings.topic(place[0])
        self.confirmations.watch(await self._producer.send_batch(batch, topic, partition=place[1]))

    async def send_all(self) -> None:
        for place in list(self._open):
            await self._send(place)


async def send(
    producer: Any,
    batches: Batches,
    bursts: Iterable[Burst],
    started: float | None,
    progress: Callable[[float], None],
    behind: Callable[[float], None],
) -> int:
    """In real time from `started`, on the monotonic clock, or at full speed. Gives the count."""
    tick_us, count = FULL_SPEED_TICK_US if started is None else TICK_US, 0
    try:
        for tick, due in itertools.groupby(bursts, lambda burst: burst.due_us // tick_us + 1):
            wait = 0.0 if started is None else started + tick * tick_us / 1e6 - time.monotonic()
            await asyncio.sleep(wait)
            behind(-wait)
            for burst in due:
                await batches.add(burst)
                count += len(burst.keys)
                progress(burst.driven_seconds)
            await batches.send_all()
            if batches.confirmations.failures:
                break
        await producer.flush()
        await batches.confirmations.wait()
    except KafkaError as error:
        batches.confirmations.failures.append(error)
    batches.confirmations.check()
    return count
