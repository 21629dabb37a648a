"""Sending the output topics, each in a task of its own so that none holds up another."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np
from aiokafka import errors as kafka

from fleetfuse.streams.kafka.connection import BATCH_BYTES
from fleetfuse.streams.kafka.errors import ACL_HINT
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.probes import WorkerHealth
from fleetfuse.streams.store.layout import bucket_for
from fleetfuse.streams.worker import outbox
from fleetfuse.streams.worker.outbox import Outbox, OutboxMessage
from fleetfuse.streams.worker.worker import MOST_OUTBOX_BYTES, Worker

RETRY_SECONDS = 1.0  # between sends to a topic that fails
BATCH_POSITIONS = BATCH_BYTES // 2500  # that fit even with the longest ids, fully escaped
MOST_IN_FLIGHT = 4096  # messages of one topic
# What a partition keeps for a topic that refuses it. A full outbox would halt the partition.
KEPT_BYTES = MOST_OUTBOX_BYTES // 4
TOPICS = ("positions", *outbox.TOPICS)
TOO_LARGE = (kafka.MessageSizeTooLargeError, kafka.RecordListTooLargeError)
CURES = {
    kafka.TopicAuthorizationFailedError: f"allow this user to write it; {ACL_HINT}",
    kafka.UnknownTopicOrPartitionError: "create it with `fleetfuse topics`",
    kafka.NotEnoughReplicasError: "fewer of its replicas are up than its min.insync.replicas",
} | dict.fromkeys(TOO_LARGE, "raise its max.message.bytes")


class Pending(NamedTuple):
    outbox: Outbox
    number: int
    message: OutboxMessage


def _is_permanent(error: BaseException) -> bool:
    """Whether only a change to the topic or its ACLs will cure it."""
    is_answer = isinstance(error, kafka.BrokerResponseError)
    is_missing = isinstance(error, kafka.UnknownTopicOrPartitionError)
    return is_missing or (is_answer and not getattr(error, "retriable", False))


class Publisher:
    def __init__(
        self,
        producer: Any,
        worker: Worker,
        health: WorkerHealth,
        broker_now_ms: Callable[[], float],
        existing: Container[str] = TOPICS,
    ) -> None:
        """Messages for a topic that is not `existing` are dropped, since the store has them."""
        self._existing = existing
        self._producer, self._worker, self._broker_now_ms = producer, worker, broker_now_ms
        self._context, self._health = worker.context, health
        self._wakes = {topic: asyncio.Event() for topic in TOPICS}
        self._locks = {topic: asyncio.Lock() for topic in TOPICS}
        self._failing: set[str] = set()
        # Messages sent at once: one after a failure, then doubled with each success. That also
        # finds how large a batch the topic takes.
        self._windows = dict.fromkeys(outbox.TOPICS, MOST_IN_FLIGHT)
        self._positions_in_flight: set[asyncio.Future[Any]] = set()
        for topic in TOPICS:
            self._note(topic, None)

    def wake(self) -> None:
        for wake in self._wakes.values():
            wake.set()

    async def run(self) -> None:
        async def keep_sending(topic: str) -> None:
            while True:
                await self._wakes[topic].wait()
                self._wakes[topic].clear()
                await self._send(topic)
                if topic in self._failing:
                    await asyncio.sleep(RETRY_SECONDS)

        async with asyncio.TaskGroup() as tasks:
            for topic in TOPICS:
                tasks.create_task(keep_sending(topic))

    async def drain(self) -> None:
        """Returns once Kafka has confirmed or refused all that there is."""
        await asyncio.gather(*(self._send(t) for t in TOPICS if t not in self._failing))
        if self._positions_in_flight:
            await asyncio.wait(self._positions_in_flight)

    async def _send(self, topic: str) -> None:
        async with self._locks[topic]:
            try:
                await (self._send_positions() if topic == "positions" else self._send_all(topic))
            except kafka.KafkaError as error:
                self._note(topic, error)
                if topic != "positions" and _is_permanent(error):
                    self._drop_oldest(topic)

    def _outboxes(self) -> list[Outbox]:
        return [owned.partition.outbox for owned in list(self._worker.assigned.values())]

    async def _send_all(self, topic: str) -> None:
        waiting = [
            Pending(box, *item) for box in self._outboxes() for item in box.pending(topic).items()
        ]
        while waiting and topic not in self._existing:
            box, number, _ = waiting.pop()
            box.remove(topic, number)
        if not waiting and topic in self._failing:  # they went with their partition
            self._note(topic, None)
        while waiting:
            window = waiting[: self._windows[topic]]
            try:
                await self._send_window(topic, window)
            except kafka.KafkaError as error:
                self._windows[topic] = 1
                if not isinstance(error, TOO_LARGE):
                    raise
                if len(window) == 1:
                    await self._send_shortened(window[0])
                self._wakes[topic].set()
                return
            del waiting[: len(window)]
            self._windows[topic] = min(2 * self._windows[topic], MOST_IN_FLIGHT)
            self._note(topic, None)

    async def _send_window(self, topic: str, window: list[Pending]) -> None:
        name, sent = self._context.settings.topic(topic), []
        try:
            for _, _, (_, key, value, headers) in window:
                pairs = list(map(tuple, headers))
                sent.append(await self._producer.send(name, value, key, headers=pairs))
        except kafka.KafkaError as error:
            sent.append(failed := asyncio.get_running_loop().create_future())
            failed.set_exception(error)
        results = await asyncio.gather(*sent, return_exceptions=True)
        for pending, result in zip(window, results, strict=False):
            if not isinstance(result, BaseException):
                pending.outbox.remove(topic, pending.number)
        for result in results:
            if isinstance(result, BaseException):
                raise result

    async def _send_shortened(self, pending: Pending) -> None:
        """Shorten or drop a message that is too large, since it would block those behind it."""
        if (topic := pending.message.topic) == "rejected":
            with contextlib.suppress(*TOO_LARGE):
                shortened = pending._replace(message=outbox.without_value(pending.message))
                await self._send_window(topic, [shortened])
                return
        self._drop(topic, pending.outbox, [pending.number], CURES[TOO_LARGE[0]])

    def _drop_oldest(self, topic: str) -> None:
        for box in self._outboxes():
            room, oldest = KEPT_BYTES, []
            for number, message in reversed(box.pending(topic).items()):
                if (room := room - message.size) < 0:
                    oldest.append(number)
            if oldest:
                self._drop(topic, box, oldest, "the topic refuses them, and too many are waiting")

    def _drop(self, topic: str, box: Outbox, numbers: list[int], detail: str) -> None:
        """Give messages up. Dead letters remain in their topics, and the rest in the store."""
        for number in numbers:
            box.remove(topic, number)
        name = self._context.settings.topic(topic)
        self._context.metrics.unpublished.labels(topic).inc(len(numbers))
        logs.error("messages_not_published", topic=name, count=len(numbers), detail=detail)

    async def _send_positions(self) -> None:
        """A position that is lost is not sent again: the next one supersedes it."""
        if not (positions := self._context.positions.take()):
            return
        topic, metrics = self._context.settings.topic("positions"), self._context.metrics
        count, shares = len(await self._producer.partitions_for(topic)), defaultdict(list)
        for position in zip(positions.vehicle_ids, positions.values, strict=True):
            shares[bucket_for(position[0], count)].append(position)
        for partition, share in shares.items():
            for start in range(0, len(share), BATCH_POSITIONS):
                batch = self._producer.create_batch()
                for vehicle_id, value in share[start : start + BATCH_POSITIONS]:
                    batch.append(timestamp=None, key=vehicle_id.encode(), value=value)
                sent = await self._producer.send_batch(batch, topic, partition=partition)
                self._positions_in_flight.add(sent)
                sent.add_done_callback(self._check_positions)
        metrics.positions.inc(len(positions.values))
        causes_us = positions.causes_us[positions.causes_us != 0]
        metrics.latency.observe_all(np.maximum(self._broker_now_ms() / 1e3 - causes_us / 1e6, 0.0))

    def _check_positions(self, sent: asyncio.Future[Any]) -> None:
        self._positions_in_flight.discard(sent)
        if not sent.cancelled() and (sent.exception() or "positions" in self._failing):
            self._note("positions", sent.exception())

    def _note(self, topic: str, error: BaseException | None) -> None:
        """Show in the log, the metrics and /readyz whether a topic takes messages."""
        topic_of = self._context.settings.topic
        if error:
            self._failing.add(topic)
            cure = CURES.get(type(error), "the worker keeps trying")
            logs.warning(
                "publish_failed", reason=type(error).__name__, topic=topic_of(topic), detail=cure
            )
        else:
            self._failing.discard(topic)
        self._context.metrics.publish_failing.labels(topic).set(error is not None)
        names = ", ".join(map(topic_of, sorted(self._failing)))
        self._health.cannot_publish = names and f"Kafka takes no messages for {names}"
