"""A real Kafka and real workers. The worker has one core, and all else the other."""

import contextlib
import functools
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import psutil

from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.kafka.topics import DEFAULT_PARTITIONS
from tests.harness.cluster import COMMAND, Cluster, WorkerProcess, wait_until

CORES = sorted(os.sched_getaffinity(0))
BROKER_CORES, WORKER_CORES = CORES[:1], CORES[-1:]
START_SECONDS = 900  # for a worker to join its group; its first start compiles
PROPERTIES = {"log.segment.delete.delay.ms": "0", "log.initial.task.delay.ms": "0"}


@contextlib.contextmanager
def pinned(cores: Sequence[int]) -> Iterator[None]:
    """Threads and processes that start in this block stay on these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextlib.contextmanager
def kafka() -> Iterator[LocalBroker]:
    with (
        pinned(BROKER_CORES),
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder), properties=PROPERTIES) as broker,
    ):
        yield broker


async def _delete_topics(prefix: str, admin: Any) -> None:
    """Quix's changelogs go too, since their names hold those of their topics."""
    await admin.delete_topics([name for name in await admin.list_topics() if prefix in name])


@contextlib.contextmanager
def cluster(broker: LocalBroker) -> Iterator[Cluster]:
    """New topics and a new store. They grow to gigabytes, and are deleted afterwards."""
    logs = broker.log.with_name("data")
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(broker, Path(folder), DEFAULT_PARTITIONS) as made,
    ):
        del made.environment["FLEETFUSE_SESSION_TIMEOUT_SECONDS"]
        # The topics are listed before the broker has made their logs, and the last is `rejected`.
        last = f"{made.settings.topic('rejected')}-*"
        wait_until(lambda: len(list(logs.glob(last))) == DEFAULT_PARTITIONS, "the topics' logs")
        time.sleep(0.5)
        yield made
    prefix = made.settings.topic_prefix
    made.administer(functools.partial(_delete_topics, prefix))
    wait_until(lambda: not any(logs.glob(f"*{prefix}*")), "Kafka to delete the topics")


def metric(worker: WorkerProcess, name: str) -> float:
    if worker.process.poll() is not None:
        raise RuntimeError(f"the worker ended:\n{worker.log.read_text()}")
    return float(worker.metric(name))


def wait_for(worker: WorkerProcess, name: str, least: float) -> None:
    wait_until(lambda: metric(worker, name) >= least, f"{name} to reach {least}", START_SECONDS)


def start(
    on: Cluster,
    *arguments: object,
    command: Sequence[str] = COMMAND,
    cores: Sequence[int] = WORKER_CORES,
    **settings: object,
) -> WorkerProcess:
    with pinned(cores):
        return on.start(*arguments, command=command, **settings)


def cpu_seconds(worker: WorkerProcess) -> float:
    """User and system time of all its threads, and of its child processes."""
    process = psutil.Process(worker.process.pid)
    return sum(sum(each.cpu_times()[:4]) for each in (process, *process.children(recursive=True)))


def peak_mebibytes(worker: WorkerProcess) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024
