"""One load on a real worker and a real Kafka. The worker has one core, and all else the other."""

import asyncio
import bisect
import contextlib
import json
import os
import signal
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from aiokafka import AIOKafkaConsumer, TopicPartition

from benchmarks import stages
from benchmarks.load import ALIGNING_SECONDS, Fleet, Load
from fleetfuse.schemas.messages import decode
from fleetfuse.schemas.tables import IMU
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.kafka.topics import DEFAULT_PARTITIONS
from tests.harness.cluster import Cluster, WorkerProcess, wait_until

CORES = sorted(os.sched_getaffinity(0))
HAND_OVER_SECONDS = 22
STORED = ("raw", "solutions")
MOST_LAG_SECONDS = 3.0  # of a worker that is keeping up; cutting messages accounts for one
HALF_MESSAGE_US = 500_000  # a position this near to a message's end has its samples


@dataclass
class Result:
    load: Load
    backlog_cost: float = 0.0  # µs of CPU for each second of one vehicle's driving
    cost: float = 0.0  # the same in real time
    lag: float = 0.0  # s, at the end
    aligned: float = 0.0  # the share of vehicles that are aligned
    megabytes: float = 0.0  # at the peak
    latencies: Any = None  # ms: the median and the 99th percentile
    take_over: float = 0.0  # s
    stages: dict[str, float] = field(default_factory=dict)
    stored: dict[str, float] = field(default_factory=dict)  # bytes for each vehicle-hour

    @property
    def kept_up(self) -> bool:
        return self.lag < MOST_LAG_SECONDS


@contextlib.contextmanager
def _cluster() -> Iterator[Cluster]:
    os.sched_setaffinity(0, CORES[:1])
    properties = {"log.message.timestamp.type": "LogAppendTime"}
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            LocalBroker(Path(folder, "kafka"), properties=properties) as broker,
            Cluster(broker, Path(folder), DEFAULT_PARTITIONS) as cluster,
        ):
            del cluster.environment["FLEETFUSE_SESSION_TIMEOUT_SECONDS"]
            yield cluster
    finally:
        os.sched_setaffinity(0, CORES)


def _start(cluster: Cluster, *arguments: object, **settings: object) -> WorkerProcess:
    os.sched_setaffinity(0, CORES[-1:])
    worker = cluster.start(*arguments, **settings)
    os.sched_setaffinity(0, CORES[:1])
    return worker


def _cpu(worker: WorkerProcess) -> float:
    return float(sum(psutil.Process(worker.process.pid).cpu_times()[:2]))


def _records_since(cluster: Cluster, name: str, since: float) -> dict[bytes, list[Any]]:
    """Of each vehicle, in order."""

    async def read() -> dict[bytes, list[Any]]:
        topic, found = cluster.settings.topic(name), defaultdict(list)
        parts = [TopicPartition(topic, number) for number in range(DEFAULT_PARTITIONS)]
        async with connection.connected(cluster.settings, AIOKafkaConsumer) as consumer:
            consumer.assign(parts)
            starts = await consumer.offsets_for_times(dict.fromkeys(parts, int(since * 1000)))
            for part, start in starts.items():
                consumer.seek(part, start.offset)
            while batches := await consumer.getmany(timeout_ms=1500):
                for record in (record for batch in batches.values() for record in batch):
                    found[record.key].append(record)
        return found

    return asyncio.run(read())


def _latencies(cluster: Cluster, fleet: Fleet, since: float, until: float) -> Any:
    """From each IMU message's append to that of the first position that has its samples."""
    positions, latencies = _records_since(cluster, "positions", since), []
    for key, messages in _records_since(cluster, "imu", since).items():
        times_us = [json.loads(record.value)["time_us"] for record in positions[key]]
        appended = [record.timestamp for record in positions[key]] + [until * 1000 + 60_000]
        for message in (each for each in messages if each.timestamp < until * 1000):
            stamp_us = decode(IMU, message.value)["time_us"][-1] - fleet.clock_offsets_us[key]
            first = max(
                bisect.bisect_left(times_us, stamp_us - HALF_MESSAGE_US),
                bisect.bisect_left(appended, message.timestamp),
            )
            latencies.append(appended[first] - message.timestamp)
    return np.quantile(latencies, [0.5, 0.99])


def _take_over(
    cluster: Cluster, first: WorkerProcess, sending: Future[None], vehicles: int
) -> float:
    """Two workers share the fleet. From SIGTERM to one, until every vehicle has a new position."""
    _start(cluster).wait_for("partitions", DEFAULT_PARTITIONS // 2)
    time.sleep(3)
    stopped = time.time()
    first.process.send_signal(signal.SIGTERM)
    wait_until(lambda: first.events("stopped"), "the first worker to stop")
    gone = time.time()
    sending.result()
    positions = _records_since(cluster, "positions", gone)
    if len(positions) < vehicles:
        raise RuntimeError("some vehicles were never taken over")
    return float(max(records[0].timestamp for records in positions.values()) / 1000 - stopped)


def _bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*.parquet"))


def _catch_up(cluster: Cluster, driven: float) -> float:
    """The cost for a new worker of all that is in Kafka, from when it has its partitions."""
    store = cluster.folder / "second-store"
    worker = _start(cluster, "--until-idle", "0.5", "--store", store, group_id="second")
    worker.wait_for("partitions", DEFAULT_PARTITIONS)
    done, first = worker.metric("samples_total", sensor="imu") / 100, _cpu(worker)
    while psutil.Process(worker.process.pid).status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.2)
    last = _cpu(worker)
    worker.finish()
    return (last - first) / (driven - done) * 1e6


def run(load: Load, hand_over: bool = False, profile: bool = False) -> Result:
    """The fleet drives in real time, and is measured once it has aligned."""
    result, end = Result(load), ALIGNING_SECONDS + load.seconds + 2
    fleet = Fleet(load, end + HAND_OVER_SECONDS * hand_over + 1)
    with _cluster() as cluster:
        worker = _start(cluster)
        worker.wait_for("partitions", DEFAULT_PARTITIONS)
        process = psutil.Process(worker.process.pid)
        sending = cluster.in_background(
            fleet.send, cluster.settings, 0, end + HAND_OVER_SECONDS * hand_over
        )
        time.sleep(ALIGNING_SECONDS)

        cpu, done, since = _cpu(worker), worker.metric("samples_total", sensor="imu"), time.time()
        if profile:
            result.stages = stages.shares(process, load.seconds - 2)
        time.sleep(max(since + load.seconds - time.time(), 0))
        driven = (worker.metric("samples_total", sensor="imu") - done) / 100
        result.cost = (_cpu(worker) - cpu) / driven * 1e6
        result.lag = time.time() - fleet.began - (done / 100 + driven) / load.vehicles
        aligned = sum(worker.metric("vehicles", status=status) for status in ("fused", "bridging"))
        result.aligned = aligned / load.vehicles
        status = Path(f"/proc/{process.pid}/status").read_text()
        result.megabytes = int(status.partition("VmHWM:")[2].split()[0]) / 1024

        if hand_over:
            result.take_over = _take_over(cluster, worker, sending, load.vehicles)
            result.latencies = _latencies(cluster, fleet, since, since + load.seconds)
            cluster.workers[-1].stop()
            result.backlog_cost = _catch_up(cluster, load.vehicles * (end + HAND_OVER_SECONDS - 1))
        else:
            sending.result()
            worker.stop()
            hours = (done / 100 + driven + 2 * load.vehicles) / 3600
            result.stored = {name: _bytes(cluster.store / name) / hours for name in STORED}
    print(result, flush=True)
    return result
