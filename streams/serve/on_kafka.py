"""The broker and the worker of `serve` where there is Java."""

import asyncio
import contextlib
import math
import os
import signal
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from functools import partial
from typing import IO

from aiokafka import AIOKafkaConsumer, TopicPartition

from fleetfuse.schemas import stored_names
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.schemas.tables import INPUT_TOPICS
from fleetfuse.streams.ingest.destination import Destination
from fleetfuse.streams.ingest.kafka import KafkaDestination
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.broker import LocalBroker, NoBrokerError, kafka_command
from fleetfuse.streams.local.warmup import warm_up
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.runtime.metrics import Metrics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.serve import parts
from fleetfuse.streams.serve.checkpoints import PARTITIONS, newest_contents
from fleetfuse.streams.serve.folder import DataFolder, note_process, noted_process, try_lock
from fleetfuse.streams.service import run
from fleetfuse.streams.store.objects import Store
from fleetfuse.streams.web import following
from fleetfuse.streams.web.fleet import Fleet

MB = 2**20
PROPERTIES = {
    # With no replica, only the disk keeps an acknowledged message through a power cut.
    "log.flush.interval.messages": 1,
    "log.retention.hours": 7 * 24,
    "log.retention.bytes": 256 * MB,  # of each topic
    # Only closed segments are deleted or compacted, and by default they close at 100 MB to 1 GB.
    "log.segment.bytes": 32 * MB,
    "log.roll.hours": 24,
    "log.retention.check.interval.ms": 60_000,
    "offsets.topic.segment.bytes": 8 * MB,
    "metadata.log.segment.bytes": 8 * MB,
    "metadata.max.retention.bytes": 16 * MB,
}
WORKER = {
    "group_instance_id": "serve",  # or after a crash it would wait for its old session to end
    "accept_recreated_topics": True,  # Kafka's folder was deleted, so all that it has is new
}
CATCH_UP_SECONDS = 15.0  # that a stop waits for the worker to read its backlog
ORPHAN_SECONDS = 60.0  # for the broker of a killed run to shut down
WATCH_SECONDS = 0.1
MOST_RESTARTS, RESTART_WINDOW_SECONDS = 3, 600.0  # more deaths than this are no accident


def prepare() -> str:
    """Compile the filter while Kafka is fetched. Gives the reason if there can be no Kafka."""
    no_kafka = ""
    try:
        kafka_command(while_fetching=warm_up)
    except NoBrokerError as reason:
        no_kafka = str(reason)
    warm_up()  # returns at once if it ran during the fetch
    return no_kafka


def _end_orphan(lock: IO[str]) -> None:
    """Take the lock from the broker of a run that was killed, which still has Kafka's files."""
    if try_lock(lock):
        return
    logs.info("waiting_for_the_last_broker", process=(pid := noted_process(lock)))
    if pid:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + ORPHAN_SECONDS
    while not try_lock(lock):
        if time.monotonic() > deadline:
            raise FleetfuseError(f"the Kafka of the last run still holds {lock.name}; end it")
        time.sleep(WATCH_SECONDS)


class KeptBroker(LocalBroker):
    """A broker that holds a lock for as long as it lives, and is restarted if it dies."""

    def __init__(self, folder: DataFolder, port: int, lock: IO[str]) -> None:
        properties = {name: str(value) for name, value in PROPERTIES.items()}
        super().__init__(folder.kafka, port, properties, inherited=[lock.fileno()])
        self._lock = lock

    def start(self) -> None:
        note_process(self._lock, None)
        with contextlib.suppress(OSError):  # it may say why the last one ended
            self.log.replace(self.log.with_suffix(".previous.log"))
        super().start()
        note_process(self._lock, self.process.pid if self.process else None)

    async def keep_running(self) -> None:
        deaths: list[float] = []
        while self.process:
            await asyncio.sleep(WATCH_SECONDS)
            if (status := self.process.poll()) is None:
                continue
            now = time.monotonic()
            deaths = [*(at for at in deaths if now - at < RESTART_WINDOW_SECONDS), now]
            if len(deaths) > MOST_RESTARTS:
                raise FleetfuseError(
                    f"it died {len(deaths)} times, last with status {status}; its log is {self.log}"
                )
            logs.error("kafka_died", status=status, detail="restarting it")
            await asyncio.to_thread(self.start)
            logs.info("kafka_restarted")


@contextlib.contextmanager
def broker_in(folder: DataFolder, port: int) -> Iterator[KeptBroker]:
    with (folder.path / "kafka.lock").open("a+", errors="replace") as lock:
        _end_orphan(lock)
        with KeptBroker(folder, port, lock) as broker:
            yield broker


async def _offsets(settings: Settings, names: Iterable[str]) -> dict[tuple[str, int], range]:
    """Those that each partition of these topics holds."""
    partitions = [
        TopicPartition(settings.topic(name), n) for name in names for n in range(PARTITIONS)
    ]
    async with connection.connected(settings, AIOKafkaConsumer) as consumer:
        starts = await consumer.beginning_offsets(partitions)
        ends = await consumer.end_offsets(partitions)
    return {partition: range(starts[partition], ends[partition]) for partition in partitions}


async def _resume_offsets(settings: Settings) -> dict[tuple[str, int], int]:
    """Where the worker will start to read."""
    committed = {
        (settings.topic(name), number): saved["next"]
        for number, content in newest_contents(Store(settings.store)).items()
        for name, saved in content[stored_names.OFFSETS].items()
    }
    held = await _offsets(settings, INPUT_TOPICS)
    return {key: max(committed.get(key, 0), offsets.start) for key, offsets in held.items()}


async def _catch_up(
    settings: Settings, resumed_at: Mapping[tuple[str, int], int], metrics: Metrics
) -> None:
    """Give the worker a while to read the last messages, since the next run may have no Kafka."""

    def read() -> float:
        families = (family for counter in metrics.messages.values() for family in counter.collect())
        return sum(family.samples[0].value for family in families)

    deadline, total = time.monotonic() + CATCH_UP_SECONDS, math.inf
    with contextlib.suppress(TimeoutError, FleetfuseError):
        held = await asyncio.wait_for(_offsets(settings, INPUT_TOPICS), CATCH_UP_SECONDS)
        total = sum(offsets.stop - resumed_at[key] for key, offsets in held.items())
        while read() < total and time.monotonic() < deadline:
            await asyncio.sleep(WATCH_SECONDS)
    if read() < total:
        logs.warning("stopping_with_a_backlog", detail="Kafka keeps it for the next run")


@contextlib.asynccontextmanager
async def working(
    broker: KeptBroker, settings: Settings, metrics: Metrics, fleet: Fleet, stop: asyncio.Event
) -> AsyncIterator[Destination]:
    """Run the worker, and keep the fleet up to date. The worker commits as the block ends."""
    # The store has told the fleet all that is older, and also of any runs without Kafka since.
    output = await _offsets(settings, ("positions", "alerts"))
    ends = {key: offsets.stop for key, offsets in output.items()}
    resumed_at, finish = await _resume_offsets(settings), asyncio.Event()
    worker = partial(run.serve, settings.model_copy(update=WORKER), finish, metrics=metrics)
    async with (
        parts.running("Kafka", broker.keep_running(), stop) as keeping,
        parts.running("the map", following.follow(fleet, settings, ends), stop),
        parts.running("the worker", worker(), stop, finish.set) as reading,
    ):
        destination = KafkaDestination(settings)
        async with parts.running("ingest", destination.keep_connected(), stop):
            yield destination
        if not (keeping.done() or reading.done()):
            await _catch_up(settings, resumed_at, metrics)
