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
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from aiokafka import AIOKafkaConsumer, TopicPartition

from benchmarks import stages
from benchmarks.load import ALIGNING_SECONDS, Fleet, Load
from schemas.messages import decode
from schemas.tables import IMU
from streams.kafka import connection
from streams.kafka.broker import Broker
from streams.kafka.topics import DEFAULT_PARTITIONS
from tests.cluster import Cluster, WorkerProcess, wait_until

CORES = sorted(os.sched_getaffinity(0))
RESUMING_SECONDS = 5  # of real time after the backlog, that are not measured
MOST_LAG_SECONDS = 2.0  # of a worker that is keeping up
CLOCK_OFFSET_US = 600_000  # by which a position may be older than the IMU stamp that caused it


@dataclass
class Result:
    load: Load
    backlog_cost: float = 0.0  # µs of CPU for each second of one vehicle's driving
    cost: float = 0.0  # the same in real time
    lag: float = 0.0  # s, at the end
    fused: float = 0.0  # the share of vehicles that are aligned
    megabytes: float = 0.0  # the peak, backlog included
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
            Broker(Path(folder, "kafka"), properties=properties) as broker,
            Cluster(broker, Path(folder), DEFAULT_PARTITIONS) as cluster,
        ):
            del cluster.environment["FLEETFUSE_SESSION_TIMEOUT_SECONDS"]
            yield cluster
    finally:
        os.sched_setaffinity(0, CORES)


def _start(cluster: Cluster) -> WorkerProcess:
    os.sched_setaffinity(0, CORES[-1:])
    worker = cluster.start()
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


def _latencies(cluster: Cluster, since: float, until: float) -> Any:
    """From each IMU message's append to that of the first position that has its samples."""
    positions, latencies = _records_since(cluster, "positions", since), []
    for key, messages in _records_since(cluster, "imu", since).items():
        times_us = [json.loads(record.value)["time_us"] for record in positions[key]]
        appended = [record.timestamp for record in positions[key]] + [until * 1000 + 60_000]
        for message in (each for each in messages if each.timestamp < until * 1000):
            stamp_us = decode(IMU, message.value)["time_us"][-1] - CLOCK_OFFSET_US
            first = max(
                bisect.bisect_left(times_us, stamp_us),
                bisect.bisect_left(appended, message.timestamp),
            )
            latencies.append(appended[first] - message.timestamp)
    return np.quantile(latencies, [0.5, 0.99])


def _take_over(cluster: Cluster, fleet: Fleet, first: WorkerProcess, start: float) -> float:
    """Two workers share the fleet. From SIGTERM to one, until every vehicle has a new position."""
    sending = cluster.in_background(fleet.send, cluster.settings, start, start + 25)
    _start(cluster).wait_for("partitions", DEFAULT_PARTITIONS // 2)
    time.sleep(3)
    stopped = time.time()
    first.process.send_signal(signal.SIGTERM)
    wait_until(lambda: first.events("stopped"), "the first worker to stop")
    gone = time.time()
    sending.result()
    positions = _records_since(cluster, "positions", gone)
    if len(positions) < fleet.load.vehicles:
        raise RuntimeError("some vehicles were never taken over")
    return float(max(records[0].timestamp for records in positions.values()) / 1000 - stopped)


def _stored(cluster: Cluster, worker: WorkerProcess, hours: float) -> dict[str, float]:
    worker.stop()
    return {
        name: sum(file.stat().st_size for file in (cluster.store / name).rglob("*.parquet")) / hours
        for name in ("raw", "solutions")
    }


def run(load: Load, hand_over: bool = False, profile: bool = False) -> Result:
    """The fleet aligns on a backlog, and then drives on in real time."""
    result, start = Result(load), ALIGNING_SECONDS + RESUMING_SECONDS
    fleet, end = Fleet(load, start + load.seconds + 30 * hand_over + 2), start + load.seconds
    with _cluster() as cluster, ThreadPoolExecutor() as pool:
        fleet.send(cluster.settings, 0, ALIGNING_SECONDS, pace=np.inf)
        worker = _start(cluster)
        worker.wait_for("partitions", DEFAULT_PARTITIONS)
        cpu, done = _cpu(worker), worker.metric("messages_total")
        total = sum(map(len, fleet.ticks(0, ALIGNING_SECONDS)))
        while worker.metric("messages_total") < total and worker.process.poll() is None:
            time.sleep(0.5)
        driven = load.vehicles * ALIGNING_SECONDS * (1 - done / total)
        result.backlog_cost = (_cpu(worker) - cpu) / driven * 1e6

        sending = pool.submit(fleet.send, cluster.settings, ALIGNING_SECONDS, end + 2)
        time.sleep(RESUMING_SECONDS)
        cpu, done, since = _cpu(worker), worker.metric("samples_total", sensor="imu"), time.time()
        process = psutil.Process(worker.process.pid)
        sampling = pool.submit(stages.shares, process, load.seconds) if profile else None
        time.sleep(load.seconds)
        driven = (worker.metric("samples_total", sensor="imu") - done) / 100
        result.cost = (_cpu(worker) - cpu) / driven * 1e6
        result.lag = load.seconds - driven / load.vehicles + worker.metric("consumer_lag_seconds")
        aligned = sum(worker.metric("vehicles", status=status) for status in ("fused", "bridging"))
        result.fused, result.stages = aligned / load.vehicles, sampling.result() if sampling else {}
        status = Path(f"/proc/{process.pid}/status").read_text()
        result.megabytes = int(status.partition("VmHWM:")[2].split()[0]) / 1024
        sending.result()
        if hand_over:
            result.take_over = _take_over(cluster, fleet, worker, end + 2)
            result.latencies = _latencies(cluster, since, since + load.seconds)
        elif result.kept_up:
            time.sleep(2)
            result.stored = _stored(cluster, worker, load.vehicles * (end + 2) / 3600)
    print(result, flush=True)
    return result
