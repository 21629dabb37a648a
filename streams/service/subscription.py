"""The topics that a worker uses, of which a cluster may lack the newer ones."""

import asyncio
import contextlib
from collections.abc import Container, Iterable
from typing import Any

from aiokafka import TopicPartition

from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.kafka import connection, topics
from fleetfuse.streams.kafka.errors import ConnectError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

WATCH_SECONDS = 5.0  # between looks for a topic that is missing
REQUIRED = tuple(name for name in INPUT_TOPICS if name not in topics.OPTIONAL)


class UnevenTopicsError(FleetfuseError):
    """The group split a partition's topics between workers."""


class NewTopicError(FleetfuseError):
    """A topic has been created, so the worker joins its group afresh."""


class Subscription:
    """It never names a missing topic to Kafka, since a broker may then create it wrongly."""

    def __init__(self, consumer: Any, settings: Settings, existing: Container[str]) -> None:
        self._consumer, self._settings = consumer, settings
        self._names = [name for name in INPUT_TOPICS if name in existing]
        self._missing = [name for name in topics.OPTIONAL if name not in existing]
        self._read: dict[int, list[str]] = {}
        self._asked_with: list[int] = []  # the topics' partition counts at the last request

    def subscribe(self, listener: Any) -> None:
        self._consumer.subscribe(list(map(self._settings.topic, self._names)), listener=listener)

    async def watch(self) -> None:
        """Raises `NewTopicError` once a missing topic is there, and as it should be."""
        while self._missing:
            await asyncio.sleep(WATCH_SECONDS)
            with contextlib.suppress(ConnectError):  # the session reports an outage
                async with connection.admin(self._settings) as admin:
                    while not (new := await self._new_topics(admin)):
                        await asyncio.sleep(WATCH_SECONDS)
                raise NewTopicError(f"starting to use {', '.join(map(self._settings.topic, new))}")

    async def _new_topics(self, admin: Any) -> list[str]:
        found = await topics.survey(admin, self._settings)
        new = [name for name in self._missing if name in found.partitions]
        if new and found.problems:
            logs.warning("topic_not_read", reason=new[0], detail="; also, ".join(found.problems))
        return [] if found.problems else new

    def _partitions(self, name: str) -> int:
        return len(self._consumer.partitions_for_topic(self._settings.topic(name)) or ())

    def fewest_partitions(self) -> int:
        """Of the topics that every worker reads, since they are grown one at a time."""
        return min(map(self._partitions, REQUIRED))

    def accept(self, assigned: Iterable[TopicPartition]) -> dict[int, list[str]]:
        """The topics to read of each partition. Raises `UnevenTopicsError`.

        A leader of an older release shares out an optional topic by itself. What then comes without
        the rest of its partition is left in Kafka until the next rebalance.
        """
        names = {self._settings.topic(name): name for name in self._names}
        given = {(names[each.topic], each.partition): each for each in assigned}
        numbers = sorted({number for name, number in given if name in REQUIRED})
        if any((name, number) not in given for name in REQUIRED for number in numbers):
            raise UnevenTopicsError
        for (_, number), stray in given.items():
            if number not in numbers:
                self._consumer.seek(stray, 0)  # else aiokafka asks for a position, though paused
        self._read = {n: [name for name in self._names if (name, n) in given] for n in numbers}
        return self._read

    def is_incomplete(self) -> bool:
        """Whether a rebalance may bring topics that its partitions lack. It says so only once."""
        counts = list(map(self._partitions, self._names))
        lacking = [
            name
            for name, count in zip(self._names, counts, strict=True)
            if any(number < count and name not in read for number, read in self._read.items())
        ]
        if not lacking or counts == self._asked_with:
            return False
        self._asked_with = counts
        logs.info("partitions_incomplete", topics=list(map(self._settings.topic, lacking)))
        return True
