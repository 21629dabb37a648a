"""One stay in the consumer group: fetching for the worker, and handing partitions over."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError

from schemas.errors import FleetfuseError
from schemas.tables import INPUTS
from streams import logs
from streams.heap import Thrift
from streams.kafka import offsets
from streams.kafka.publisher import Publisher
from streams.probes import Pulse
from streams.worker.worker import Lane, Worker

TICK_MS = 50  # a fetch costs the same whatever it holds, so let messages gather
WORK_SECONDS = 0.4
PROBE_SECONDS = 0.25
PROBE_TIMEOUT_SECONDS = 5.0
DRAIN_SECONDS = 5.0
PAUSE_BYTES, RESUME_BYTES = 3 * 2**20, 2**20  # of one topic's partition that wait to be merged


class BrokerClock:
    """A lower bound on the broker's time that owes nothing to this machine's wall clock."""

    def __init__(self) -> None:
        self._ahead_ms = -math.inf

    def saw(self, time_ms: float) -> None:
        self._ahead_ms = max(self._ahead_ms, time_ms - time.monotonic() * 1000)

    def now_ms(self) -> float:
        return max(time.monotonic() * 1000 + self._ahead_ms, 0.0)


class Session(ConsumerRebalanceListener):  # type: ignore[misc]
    """aiokafka runs the two callbacks beside the main loop, so one lock guards the worker."""

    def __init__(
        self, consumer: Any, worker: Worker, publisher: Publisher, clock: BrokerClock, pulse: Pulse
    ) -> None:
        self._consumer, self._worker, self._publisher = consumer, worker, publisher
        self._clock, self._pulse, self._context = clock, pulse, worker.context
        self._sensors = {self._context.settings.topic(sensor): sensor for sensor in INPUTS}
        self._lock, self._thrift = asyncio.Lock(), Thrift()
        self._generation = 0  # changes whenever what was fetched may be stale
        self._assigned = self._closed = False
        self._failure: BaseException | None = None  # aiokafka swallows a callback's errors
        self._next: dict[TopicPartition, int] = {}  # the next offset to fetch
        self._ends: dict[TopicPartition, tuple[int, float]] = {}  # with the broker's time then
        self._reported: dict[TopicPartition, int] = {}
        self._busy_at = self._probed_at = time.monotonic()

    async def run(self, stop: asyncio.Event, until_idle: float | None) -> None:
        """Returns, with everything committed, once stopped or idle."""
        self._consumer.subscribe(list(self._sensors), listener=self)
        probing = asyncio.create_task(self._keep_probing())
        try:
            more = False
            while not stop.is_set():
                started = time.monotonic()
                more = await self._turn(0 if more else TICK_MS)
                if until_idle is not None and self._is_idle(until_idle):
                    async with self._lock:
                        await asyncio.to_thread(self._worker.flush)
                    return
                await asyncio.sleep(0 if more else started + TICK_MS / 1000 - time.monotonic())
        finally:
            probing.cancel()
            self._thrift.switch(False)
            self._pulse.not_ready = "stopping"
            async with self._lock:
                self._closed = True
                await self._release()

    async def _turn(self, patience_ms: int) -> bool:
        self._pulse.beat, generation = time.monotonic(), self._generation
        batches = {}
        try:
            if self._assigned:
                batches = await self._consumer.getmany(timeout_ms=patience_ms)
        except (NoOffsetForPartitionError, OffsetOutOfRangeError):
            if generation == self._generation:
                raise
        async with self._lock:
            if self._failure:
                raise self._failure
            if not self._assigned:
                return False
            if generation != self._generation:
                self._seek()
                return True
            self._offer(batches)
            more = await asyncio.to_thread(self._worker.work, WORK_SECONDS)
            self._regulate()
        self._publisher.wake()
        return more

    def _lane(self, topic: TopicPartition) -> tuple[Lane, str]:
        return self._worker.lanes[topic.partition], self._sensors[topic.topic]

    def _offer(self, batches: Mapping[TopicPartition, list[Any]]) -> None:
        for topic, records in batches.items():
            self._worker.offer(topic.partition, self._sensors[topic.topic], records)
            self._next[topic] = records[-1].offset + 1
            self._clock.saw(records[-1].timestamp)
        lag = 0
        for topic, (end, time_ms) in self._ends.items():
            lane, sensor = self._lane(topic)
            if self._next[topic] >= end:
                lane.merge.complete(sensor, int(time_ms))
            lag += max(end - self._next[topic], 0) + len(lane.merge.topics[sensor].messages)
        if lag or batches:
            self._busy_at = time.monotonic()
        behind = [lane.merge.oldest_ms() for lane in self._worker.lanes.values()]
        oldest_ms = min((ms for ms in behind if ms), default=math.inf)
        self._context.metrics.lag.set(lag)
        self._context.metrics.lag_seconds.set(max(time.time() - oldest_ms / 1000, 0.0))
        self._thrift.tend(sum(map(len, batches.values())), lag)

    def _regulate(self) -> None:
        """Back-pressure: what the worker cannot take yet stays in Kafka."""
        owned = self._consumer.assignment()
        for topic in self._next.keys() & owned:
            lane, sensor = self._lane(topic)
            if lane.merge.topics[sensor].size > PAUSE_BYTES:
                self._consumer.pause(topic)
            elif lane.merge.topics[sensor].size < RESUME_BYTES:
                self._consumer.resume(topic)

    def _is_idle(self, seconds: float) -> bool:
        return self._assigned and self._probed_at - self._busy_at >= seconds

    async def _keep_probing(self) -> None:
        """Learn where each log ends: it is how an empty topic is told from a slow one."""
        while True:
            generation, time_ms, started = self._generation, self._clock.now_ms(), time.monotonic()
            topics = list(self._next)
            try:
                async with asyncio.timeout(PROBE_TIMEOUT_SECONDS):
                    ends = await self._consumer.end_offsets(topics) if topics else {}
                if self._assigned and generation == self._generation:
                    self._ends = {topic: (end, time_ms) for topic, end in ends.items()}
                    if any(self._next[topic] < end for topic, end in ends.items()):
                        self._busy_at = time.monotonic()
                    self._probed_at, self._pulse.not_ready = started, ""
                    await self._skip_markers()
                    async with asyncio.timeout(PROBE_TIMEOUT_SECONDS):
                        await self._report(self._worker.lanes)
            except (KafkaError, TimeoutError) as error:
                if self._assigned and generation == self._generation:
                    self._pulse.not_ready = "Kafka does not answer"
                    logs.warning("kafka_unreachable", reason=type(error).__name__)
            await asyncio.sleep(PROBE_SECONDS)

    async def _skip_markers(self) -> None:
        """The end of a transaction takes an offset but is no message."""
        # The lock comes first, because waiting for a busy worker is no fault of Kafka's.
        async with self._lock, asyncio.timeout(PROBE_TIMEOUT_SECONDS):
            for topic, (end, time_ms) in list(self._ends.items()):
                if self._next[topic] < end <= await self._consumer.position(topic):
                    self._ends[topic] = self._next[topic], time_ms

    async def _report(self, lanes: Mapping[int, Lane]) -> None:
        """Tell Kafka what is committed. Only lag tools read it; the store is what counts."""
        committed = {
            TopicPartition(self._context.settings.topic(sensor), number): saved["next"]
            for number, lane in list(lanes.items())
            for sensor, saved in lane.committed.items()
        }
        if committed and committed != self._reported:
            with contextlib.suppress(KafkaError):
                await self._consumer.commit(committed)
                self._reported = committed

    def _seek(self) -> None:
        for topic in self._next.keys() & self._consumer.assignment():
            self._consumer.seek(topic, self._next[topic])

    async def _release(self) -> None:
        self._assigned, self._generation = False, self._generation + 1
        self._next, self._ends = {}, {}
        with contextlib.suppress(KafkaError, TimeoutError):
            await asyncio.wait_for(self._publisher.drain(), DRAIN_SECONDS)
        lanes = await asyncio.to_thread(self._worker.release)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._report(lanes), DRAIN_SECONDS)

    async def _take(self, assigned: Iterable[TopicPartition]) -> None:
        topics, loop = set(assigned), asyncio.get_running_loop()
        numbers = sorted({topic.partition for topic in topics})
        if len(topics) != len(numbers) * len(INPUTS):
            raise UnevenTopicsError
        positions: dict[int, dict[str, int]] = {}

        def approve(number: int, content: dict[str, Any] | None, stepped_back: bool) -> None:
            saved = content["offsets"] if content else {}
            asking = offsets.inspect(self._consumer, self._context, number, saved)
            found = asyncio.run_coroutine_threadsafe(asking, loop).result()
            positions[number] = offsets.resume_at(self._context, number, saved, found, stepped_back)

        self._consumer.pause(*topics)
        await asyncio.to_thread(self._worker.take, numbers, approve)
        self._next = {
            topic: positions[topic.partition][self._sensors[topic.topic]] for topic in topics
        }
        for number in numbers:
            self._worker.lanes[number].partition.resume_at(positions[number])
            self._clock.saw(self._worker.lanes[number].partition.now_us / 1000)
        self._seek()
        self._assigned, self._busy_at = True, time.monotonic()
        self._regulate()

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self._pulse.not_ready = "rebalancing"
        async with self._lock:
            try:
                await self._release()
            except Exception as error:
                self._failure = error

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        async with self._lock:
            try:
                if not (self._closed or self._failure):
                    await self._take(assigned)
            except Exception as error:
                self._failure = error
            self._generation += 1


class UnevenTopicsError(FleetfuseError):
    """The group split a partition's topics between workers."""
