"""`fleetfuse run`: a worker on Kafka, from start to a clean stop."""

import asyncio
import contextlib
import time

from aiokafka import AIOKafkaConsumer
from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    KafkaError,
    TopicAuthorizationFailedError,
)

from schemas.errors import FleetfuseError
from streams import logs, probes
from streams.heap import tune_heap
from streams.kafka import batches, connection, topics
from streams.kafka.publisher import Publisher
from streams.kafka.session import TICK_MS, BrokerClock, Session, UnevenTopicsError
from streams.metrics import Metrics
from streams.roads import load_every_map
from streams.settings import Settings
from streams.signals import stop_on_signals
from streams.store.ledger import FencedError
from streams.store.objects import Store
from streams.warmup import warm_up
from streams.worker.worker import Worker

STOP_SECONDS = 20.0  # that a stopping worker goes on trying to reach the store
REJOIN_SECONDS = 1.0


async def _stay(
    worker: Worker, pulse: probes.Pulse, stop: asyncio.Event, until_idle: float | None
) -> None:
    settings, clock = worker.context.settings, BrokerClock()
    session_ms = round(settings.session_timeout_seconds * 1000)
    joining = connection.connected(
        settings,
        AIOKafkaConsumer,
        group_id=settings.group_id,
        # The other assignors split the topics of one partition number between workers.
        partition_assignment_strategy=(RangePartitionAssignor,),
        enable_auto_commit=False,
        auto_offset_reset="none",
        session_timeout_ms=session_ms,
        heartbeat_interval_ms=min(session_ms // 4, 1000),
        rebalance_timeout_ms=max(session_ms, 30_000),
        # Messages gather in the broker. An answer that came at once would be a tick old when used.
        fetch_max_wait_ms=TICK_MS,
        fetch_min_bytes=2**20,
    )
    async with connection.producer(settings) as producer, joining as consumer:
        publisher = Publisher(producer, worker, lambda: max(clock.now_ms(), time.time() * 1000))
        publishing = asyncio.create_task(publisher.run())
        try:
            await Session(consumer, worker, publisher, clock, pulse).run(stop, until_idle)
        finally:
            publishing.cancel()


async def serve(
    settings: Settings,
    stop: asyncio.Event,
    until_idle: float | None = None,
    metrics: Metrics | None = None,
) -> None:
    """Run a worker until `stop` is set or, with `until_idle`, until nothing new has come."""
    metrics, pulse = metrics or Metrics(), probes.Pulse()
    with probes.serving(settings, metrics.registry, pulse):
        partitions = (await topics.check(settings))["imu"]
        store = Store(settings.store, create=True)
        worker = await asyncio.to_thread(Worker, settings, store, metrics, partitions)
        await asyncio.to_thread(warm_up)
        await asyncio.to_thread(load_every_map, settings)

        async def limit_patience() -> None:
            await stop.wait()
            store.deadline = time.monotonic() + STOP_SECONDS

        limiting = asyncio.create_task(limit_patience())
        try:
            while not await _try_to_stay(worker, pulse, stop, until_idle):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), REJOIN_SECONDS)
        finally:
            limiting.cancel()
            store.deadline = 0.0
        logs.info("stopped")


async def _try_to_stay(
    worker: Worker, pulse: probes.Pulse, stop: asyncio.Event, until_idle: float | None
) -> bool:
    """False if the worker should join the group afresh."""
    try:
        if not stop.is_set():
            pulse.not_ready, pulse.beat = "joining the group", time.monotonic()
            await topics.check(worker.context.settings)
            with batches.limited():
                await _stay(worker, pulse, stop, until_idle)
    except (GroupAuthorizationFailedError, TopicAuthorizationFailedError) as error:
        raise FleetfuseError(f"Kafka denies access: {error}; check this user's ACLs") from None
    except (FencedError, UnevenTopicsError, KafkaError, connection.UnreachableError) as error:
        logs.warning("rejoining", reason=type(error).__name__, detail=str(error))
        return False
    return True


def run_worker(settings: Settings, until_idle: float | None = None) -> None:
    """Run a worker in this process until SIGTERM or Ctrl-C, then commit and return.

    It tunes the process's allocator and garbage collector, and leaves them so.
    """

    async def main() -> None:
        await serve(settings, stop_on_signals(), until_idle)

    tune_heap()
    asyncio.run(main())
