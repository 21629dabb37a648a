"""A worker on Kafka, from start to a clean stop."""

import asyncio
import contextlib
import time
from typing import Any

from aiokafka import AIOKafkaConsumer

from fleetfuse.fusion.engine.loop import advance
from fleetfuse.fusion.jit.compiler import is_cached
from fleetfuse.streams.kafka import batches, connection, topics
from fleetfuse.streams.kafka.errors import ConnectError
from fleetfuse.streams.kafka.runs import Indexer
from fleetfuse.streams.local.roads import load_every_map
from fleetfuse.streams.local.warmup import warm_up, warm_up_carrier
from fleetfuse.streams.runtime import logs, probes
from fleetfuse.streams.runtime.heap import tune_heap
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.runtime.signals import StoppedError, stop_on_signals, unless_stopped
from fleetfuse.streams.service.assignor import StickyAssignor
from fleetfuse.streams.service.clock import BrokerClock
from fleetfuse.streams.service.pipes import Stage
from fleetfuse.streams.service.publisher import Publisher
from fleetfuse.streams.service.session import TICK_MS, Session
from fleetfuse.streams.service.siblings import JointSession, Siblings
from fleetfuse.streams.service.subscription import NewTopicError, Subscription, UnevenTopicsError
from fleetfuse.streams.store.commit_log import FencedError
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.worker.fast_path import take_messages
from fleetfuse.streams.worker.warmup import compile_worker
from fleetfuse.streams.worker.worker import Worker

STOP_SECONDS = 20.0  # that a stopping worker goes on trying to reach the store
REJOIN_SECONDS = 1.0  # between attempts to join, so that a lasting fault is no busy loop
HEARTBEAT_MS = 250  # short, because a rebalance stalls all workers until each has had a heartbeat


def compile_all(smoother: bool = False) -> None:
    """Compile all that a worker runs, so that no message has to wait for the compiler."""
    warm_up(smoother)
    compile_worker()


async def _prepare(settings: Settings, siblings: Siblings | None) -> None:
    """Compile, and index the road maps. Of several workers, one does that for all."""
    if siblings and not (is_cached(advance) and is_cached(take_messages)):
        await siblings.wait_for_cache()
    await asyncio.to_thread(compile_all)
    if siblings:
        await siblings.wait_for_cache()
    await asyncio.to_thread(warm_up_carrier, settings.every_filter())
    await asyncio.to_thread(load_every_map, settings)
    if siblings:
        siblings.reach(Stage.COMPILED)


def _consumer(
    settings: Settings, assignor: StickyAssignor
) -> contextlib.AbstractAsyncContextManager[Any]:
    session_ms = round(settings.session_timeout_seconds * 1000)
    return connection.connected(
        settings,
        AIOKafkaConsumer,
        group_id=settings.group_id,
        group_instance_id=settings.group_instance_id,
        partition_assignment_strategy=(assignor,),
        isolation_level="read_committed",
        enable_auto_commit=False,
        auto_offset_reset="none",
        session_timeout_ms=session_ms,
        heartbeat_interval_ms=HEARTBEAT_MS,
        rebalance_timeout_ms=max(session_ms, 30_000),
        # Joining waits for a static member that is restarting, as long as its session lasts.
        request_timeout_ms=max(session_ms, 30_000) + 10_000,
        # Messages gather in the broker. An answer that came at once would be a tick old when used.
        fetch_max_wait_ms=TICK_MS,
        fetch_min_bytes=2**20,
    )


async def _run_session(
    worker: Worker,
    health: probes.WorkerHealth,
    stop: asyncio.Event,
    until_idle: float | None,
    siblings: Siblings | None,
) -> None:
    settings, clock = worker.context.settings, BrokerClock()
    assignor = StickyAssignor(worker.held, lambda: subscription.fewest_partitions())  # noqa: PLW0108
    found = await unless_stopped(stop, topics.checked(settings))
    for note in found.notes:
        logs.warning("topics_incomplete", detail=note)
    async with contextlib.AsyncExitStack() as clients:
        producer, consumer = [
            await unless_stopped(stop, clients.enter_async_context(client))
            for client in (connection.producer(settings), _consumer(settings, assignor))
        ]
        publisher = Publisher(
            producer,
            worker,
            health,
            lambda: max(clock.now_ms(), time.time() * 1000),
            found.partitions,
        )
        subscription: Subscription = Subscription(consumer, settings, found.partitions)
        parts = consumer, assignor, subscription, worker, publisher, clock, health
        session = JointSession(siblings, *parts) if siblings else Session(*parts)
        await session.run(stop, until_idle)


async def serve(
    settings: Settings,
    stop: asyncio.Event,
    until_idle: float | None = None,
    metrics: Metrics | None = None,
) -> None:
    """Run a worker until `stop` is set or, with `until_idle`, until nothing new has come."""
    metrics, health = metrics or Metrics(), probes.WorkerHealth()
    with probes.serving(settings, metrics.registry, health):
        await work(settings, stop, until_idle, metrics, health)


async def work(
    settings: Settings,
    stop: asyncio.Event,
    until_idle: float | None,
    metrics: Metrics,
    health: probes.WorkerHealth,
    siblings: Siblings | None = None,
) -> None:
    """As `serve`, with no port of its own."""
    with contextlib.suppress(StoppedError):
        partitions = (await unless_stopped(stop, topics.check(settings)))["imu"]
        store = Store(settings.store, create=True)
        worker = await asyncio.to_thread(Worker, settings, store, metrics, partitions)
        await _prepare(settings, siblings)

        async def set_store_deadline() -> None:
            await stop.wait()
            store.deadline = time.monotonic() + STOP_SECONDS

        health.not_ready = "joining the group"
        metrics.lag.note_contact()
        limiting = asyncio.create_task(set_store_deadline())
        try:
            while not await _try_session(worker, health, stop, until_idle, siblings):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), REJOIN_SECONDS)
        finally:
            limiting.cancel()
            store.deadline = 0.0
    logs.info("stopped")


async def _try_session(
    worker: Worker,
    health: probes.WorkerHealth,
    stop: asyncio.Event,
    until_idle: float | None,
    siblings: Siblings | None,
) -> bool:
    """Run one session in the group. Returns False if the worker should join afresh."""
    try:
        if not stop.is_set():
            health.last_loop_at = time.monotonic()
            with batches.limited(Indexer()):
                await _run_session(worker, health, stop, until_idle, siblings)
    except (FencedError, UnevenTopicsError, NewTopicError, ConnectError) as error:
        health.not_ready = str(error) or "joining the group"
        logs.warning("rejoining", reason=type(error).__name__, detail=str(error))
        return False
    return True


def run_here(settings: Settings, until_idle: float | None) -> None:
    """Run a worker in this process until SIGTERM or Ctrl-C, then commit and return."""

    async def main() -> None:
        await serve(settings, stop_on_signals(), until_idle)

    tune_heap()
    asyncio.run(main())
