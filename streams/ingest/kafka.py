"""Kafka as the destination: keyed by vehicle, acknowledged by all replicas, and never buffered."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Sequence
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka import errors as kafka
from aiokafka.partitioner import DefaultPartitioner

from fleetfuse.schemas.errors import FleetfuseError, Refusal
from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.ingest.destination import ClosedTopicError, Outgoing, UnavailableError
from fleetfuse.streams.kafka import bootstrap, connection, credentials
from fleetfuse.streams.kafka.errors import ACL_HINT, UnreachableError
from fleetfuse.streams.kafka.topics import absence
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.settings import Settings

TOPICS = (*INPUT_TOPICS, "rejected")
WRITE_SECONDS = 4.0  # that a sender waits for Kafka; less than HTTP clients usually wait for us
CHECK_SECONDS = 1.0  # between questions to the brokers, and between attempts to connect
SURVEY_SECONDS = 3.0  # between looks for a topic that is missing
FIRST_ATTEMPT_SECONDS = 2.0  # that the start waits, so that a sound Kafka causes no 503
LINGER_MS = 2  # a vehicle that sends its backlog waits this long for each message
TOO_LARGE = (kafka.MessageSizeTooLargeError, kafka.RecordListTooLargeError)
NO_ANSWER = "Kafka does not answer; send again later"


class KafkaDestination:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings.model_copy(update={"connect_seconds": 0.0})
        self._producer: Any = None
        self._topics: dict[str, str] = {}  # the full names of those that exist
        self._confirmed_at = -math.inf
        self.not_ready = NO_ANSWER
        self.attempted = asyncio.Event()

    async def write(self, vehicle_id: str, messages: Sequence[Outgoing]) -> None:
        if (producer := self._producer) is None:
            raise UnavailableError(self.not_ready)
        key, topics = vehicle_id.encode(), [self._name_of(message) for message in messages]
        try:
            async with asyncio.timeout(WRITE_SECONDS):
                try:
                    await self._send(producer, key, topics, messages)
                except TOO_LARGE:  # perhaps only with the others of its batch
                    for topic, message in zip(topics, messages, strict=True):
                        await self._send_alone(producer, key, topic, message)
            self._confirmed_at = time.monotonic()
        except TOO_LARGE:
            detail = "Kafka takes no message of this size; send less, or raise max.message.bytes"
            raise Refusal("too_large", detail) from None
        except kafka.TopicAuthorizationFailedError:
            detail = f"Kafka does not let ingest write {' or '.join(topics)}; {ACL_HINT}"
            logs.error("write_failed", reason="denied", detail=detail)
            raise ClosedTopicError(detail) from None
        except (kafka.KafkaError, TimeoutError) as error:
            if type(error) is kafka.KafkaError and self._producer is producer:  # its sender died
                self._producer, self.not_ready = None, NO_ANSWER
            logs.warning("write_failed", reason=(name := type(error).__name__), topic=topics[0])
            raise UnavailableError(f"Kafka did not confirm ({name}); send again later") from None

    def _name_of(self, message: Outgoing) -> str:
        """Writing to a missing topic could create it, with the wrong partitions."""
        if (name := self._topics.get(message.topic)) is None:
            raise ClosedTopicError(absence(self._settings, [message.topic]))
        return name

    @staticmethod
    async def _send(
        producer: Any, key: bytes, topics: list[str], messages: Sequence[Outgoing]
    ) -> None:
        sent = []
        try:
            for topic, (_, value, headers) in zip(topics, messages, strict=True):
                sent.append(await producer.send(topic, value, key, headers=list(headers)))
            while sent:
                await sent.pop()
        finally:
            for unheard in sent:  # or asyncio would log its error
                if not unheard.cancel() and not unheard.cancelled():
                    unheard.exception()

    @staticmethod
    async def _send_alone(producer: Any, key: bytes, topic: str, message: Outgoing) -> None:
        batch, partitions = producer.create_batch(), sorted(await producer.partitions_for(topic))
        batch.append(timestamp=None, key=key, value=message.value, headers=list(message.headers))
        batch.close()
        partition = DefaultPartitioner()(key, partitions, partitions)
        await (await producer.send_batch(batch, topic, partition=partition))

    async def keep_connected(self) -> None:
        """Each outage ends the producer, and with it whatever it still held."""
        while True:
            try:
                async with connection.connected(
                    self._settings,
                    AIOKafkaProducer,
                    acks="all",
                    linger_ms=LINGER_MS,
                    max_batch_size=connection.BATCH_BYTES,
                    request_timeout_ms=round(WRITE_SECONDS * 1000),
                ) as producer:
                    try:
                        await self._watch(producer)
                    finally:
                        self._producer, self.not_ready = None, NO_ANSWER
            except FleetfuseError as error:
                logs.warning("kafka_unavailable", detail=str(error))
            except Exception as error:  # without this task, ingest would never recover
                logs.error("kafka_unavailable", detail=repr(error))
            self.attempted.set()
            await asyncio.sleep(CHECK_SECONDS)

    async def _watch(self, producer: Any) -> None:
        await self._survey(producer)
        self._producer, surveyed_at = producer, time.monotonic()
        logs.info("kafka_connected")
        self.attempted.set()
        while self._producer and await self._is_answering(producer):
            await asyncio.sleep(CHECK_SECONDS)
            if len(self._topics) < len(TOPICS) and time.monotonic() > surveyed_at + SURVEY_SECONDS:
                await self._survey(producer)
                surveyed_at = time.monotonic()
        raise UnreachableError(f"Kafka at {self._settings.bootstrap_servers} stopped answering")

    async def _is_answering(self, producer: Any) -> bool:
        """Under load a question waits behind the writes, whose answers say as much."""
        since = time.monotonic() - CHECK_SECONDS
        if self._confirmed_at > since:
            return True
        answers = await connection.any_broker_answers(producer, WRITE_SECONDS)
        return answers or self._confirmed_at > since + WRITE_SECONDS

    async def _survey(self, producer: Any) -> None:
        existing = (await producer.client.fetch_all_metadata()).topics()
        names = {topic: self._settings.topic(topic) for topic in TOPICS}
        self._topics = {topic: name for topic, name in names.items() if name in existing}
        if missing := [topic for topic in TOPICS if topic not in self._topics]:
            logs.warning("topic_missing", detail=absence(self._settings, missing))
        self.not_ready = (
            "" if self._topics.keys() & INPUT_TOPICS else absence(self._settings, missing)
        )


@contextlib.asynccontextmanager
async def kafka_destination(settings: Settings) -> AsyncIterator[KafkaDestination]:
    """Only unusable settings raise. A Kafka that is down makes the destination unavailable."""
    bootstrap.servers(settings)
    credentials.login(settings)
    destination = KafkaDestination(settings)
    connecting = asyncio.create_task(destination.keep_connected())
    try:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(destination.attempted.wait(), FIRST_ATTEMPT_SECONDS)
        yield destination
    finally:
        connecting.cancel()
        await asyncio.wait([connecting])
