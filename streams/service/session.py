"""One session in the consumer group: fetching for the worker, and handing partitions over."""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Mapping
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError

from fleetfuse.schemas import stored_names
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.errors import UnreachableError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.heap import HeapTrimmer
from fleetfuse.streams.runtime.probes import WorkerHealth
from fleetfuse.streams.service import offsets
from fleetfuse.streams.service.assignor import StickyAssignor
from fleetfuse.streams.service.clock import BrokerClock
from fleetfuse.streams.service.progress import Progress
from fleetfuse.streams.service.publisher import Publisher
from fleetfuse.streams.service.subscription import Subscription
from fleetfuse.streams.worker.worker import OwnedPartition, Worker

TICK_MS = 50  # a fetch costs the same whatever it holds, so let messages gather
WORK_SECONDS = 0.4  # of work between fetches; a rebalance or a stop waits for it
PROBE_SECONDS = 0.25  # between requests for end offsets, which the merge waits for
PROBE_TIMEOUT_SECONDS = 5.0  # without an answer, after which /readyz fails
INSPECT_SECONDS = 15.0  # for a partition's logs to answer; electing a leader takes about 10 s
DRAIN_SECONDS = 2.0  # for Kafka to confirm the output; what it does not is sent again


class Session(ConsumerRebalanceListener):  # type: ignore[misc]
    """aiokafka runs the two callbacks beside the main loop, so one lock guards the worker."""

    def __init__(
        self,
        consumer: Any,
        assignor: StickyAssignor,
        subscription: Subscription,
        worker: Worker,
        publisher: Publisher,
        clock: BrokerClock,
        health: WorkerHealth,
    ) -> None:
        self._consumer, self._assignor, self._publisher = consumer, assignor, publisher
        self._worker, self._context, self._subscription = worker, worker.context, subscription
        self._clock, self._health = clock, health
        self._lock, self._trimmer = asyncio.Lock(), HeapTrimmer()
        self._progress: Progress | None = None  # of the assignment, while there is one
        self._fetch: asyncio.Task[Any] | None = None  # under way
        self._fetch_began_in: Progress | None = None
        self._closed = False
        self._failure: BaseException | None = None  # of a callback or task, for the loop to raise
        self._assigned: set[TopicPartition] = set()
        self._reported: dict[TopicPartition, int] = {}

    async def run(self, stop: asyncio.Event, until_idle: float | None) -> None:
        """Returns, with everything committed, once stopped or idle."""
        self._subscription.subscribe(self)
        jobs = self._keep_probing(), self._publisher.run(), self._subscription.watch()
        tasks = list(map(asyncio.create_task, jobs))
        for task in tasks:
            task.add_done_callback(self._note_failure)
        try:
            more = False
            while not stop.is_set():
                started = time.monotonic()
                more = await self._turn(0 if more else TICK_MS)
                async with self._lock:
                    if self._is_idle(until_idle):
                        await asyncio.to_thread(self._worker.flush)
                        return
                await asyncio.sleep(0 if more else started + TICK_MS / 1000 - time.monotonic())
        finally:
            for task in filter(None, (*tasks, self._fetch)):
                task.cancel()
            self._trimmer.switch(False)
            self._health.not_ready = "stopping"
            async with self._lock:
                self._closed = True
                await self._tell_kafka(await self._release(), DRAIN_SECONDS)

    def _note_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception():
            self._failure = task.exception()

    def _is_idle(self, seconds: float | None) -> bool:
        progress = self._progress
        return seconds is not None and progress is not None and progress.idle_seconds() > seconds

    async def _turn(self, patience_ms: int) -> bool:
        """Fetch once and work on it. Returns whether more work is waiting."""
        self._health.last_loop_at = time.monotonic()
        if self._fetch is None:
            # Also with no assignment, because this is how aiokafka reports the group's errors.
            self._fetch = asyncio.create_task(self._consumer.getmany(timeout_ms=patience_ms))
            self._fetch_began_in = self._progress
        # A fetch outlasts any rebalance, and cancelling it would confuse aiokafka.
        await asyncio.wait([self._fetch], timeout=PROBE_SECONDS)
        async with self._lock:
            if self._failure:
                raise self._failure
            if not self._fetch.done():
                return False
            fetch, self._fetch, progress = self._fetch, None, self._progress
            if progress is None or progress is not self._fetch_began_in:
                with contextlib.suppress(NoOffsetForPartitionError, OffsetOutOfRangeError):
                    fetch.result()
                if progress:
                    progress.seek()
                return progress is not None
            self._trimmer.update(*await progress.offer(fetch.result()))
            more = await asyncio.to_thread(self._worker.work, WORK_SECONDS)
            progress.regulate()
        self._publisher.wake()
        return more

    async def _keep_probing(self) -> None:
        """Poll the end offsets. Raises once no broker answers, so that the worker reconnects."""
        while True:
            progress = self._progress
            if await self._kafka_answers(progress):
                self._context.metrics.lag.note_contact()
                if progress and progress is self._progress:
                    self._health.not_ready = ""
                    await self._tell_kafka(self._worker.assigned, PROBE_TIMEOUT_SECONDS)
                    if self._assignor.is_outdated() or self._subscription.is_incomplete():
                        self._assignor.requests += 1
                        connection.request_rebalance(self._consumer)
            elif progress is self._progress:
                self._health.not_ready = "Kafka does not answer"
                logs.warning("kafka_unreachable")
                if not await connection.any_broker_answers(self._consumer, PROBE_TIMEOUT_SECONDS):
                    raise UnreachableError("no broker answers")
            await asyncio.sleep(PROBE_SECONDS)

    async def _kafka_answers(self, progress: Progress | None) -> bool:
        with contextlib.suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(PROBE_TIMEOUT_SECONDS):
                if progress:
                    await progress.probe()
                while progress is None or progress.is_empty():
                    if await connection.any_broker_answers(self._consumer, PROBE_TIMEOUT_SECONDS):
                        break
                    await asyncio.sleep(PROBE_SECONDS)
            return True
        return False

    async def _tell_kafka(self, assigned: Mapping[int, OwnedPartition], seconds: float) -> None:
        """Commit offsets to the group. Only lag tools read them; the store is what counts."""
        committed = {
            TopicPartition(self._context.settings.topic(sensor), number): saved["next"]
            for number, owned in list(assigned.items())
            for sensor, saved in owned.committed.items()
        }
        committed = {topic: committed[topic] for topic in committed.keys() & self._assigned}
        if committed and committed != self._reported:
            with contextlib.suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(self._consumer.commit(committed), seconds)
                self._reported = committed

    async def _release(self) -> Mapping[int, OwnedPartition]:
        self._progress = None
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._publisher.drain(), DRAIN_SECONDS)
        return await asyncio.to_thread(self._worker.release)

    async def _take(self, assigned: Iterable[TopicPartition]) -> None:
        self._assigned, loop = set(assigned), asyncio.get_running_loop()
        self._consumer.pause(*self._assigned)
        read = self._subscription.accept(self._assigned)
        positions: dict[int, dict[str, int]] = {}

        def approve(number: int, content: dict[str, Any] | None, stepped_back: bool) -> None:
            saved = content[stored_names.OFFSETS] if content else {}
            asking = offsets.inspect(self._consumer, self._context, number, read[number], saved)
            try:
                limited = asyncio.wait_for(asking, INSPECT_SECONDS)
                found = asyncio.run_coroutine_threadsafe(limited, loop).result()
            except TimeoutError:
                raise UnreachableError(f"the leader of partition {number} is silent") from None
            positions[number] = offsets.resume_at(self._context, number, saved, found, stepped_back)

        await asyncio.to_thread(self._worker.take, read, approve)
        for number in read:
            self._worker.assigned[number].partition.resume_at(positions[number])
            self._clock.saw(self._worker.assigned[number].partition.now_us / 1000)
        self._progress = Progress(self._consumer, self._worker, self._clock, positions)
        self._progress.seek()
        self._progress.regulate()

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        async with self._lock:
            try:
                if self._progress:
                    self._health.not_ready = "rebalancing"
                    await self._tell_kafka(await self._release(), DRAIN_SECONDS)
            except Exception as error:
                self._failure = error

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        async with self._lock:
            try:
                if not (self._closed or self._failure):
                    await self._take(assigned)
            except Exception as error:
                self._failure = error
