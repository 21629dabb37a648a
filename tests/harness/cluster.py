"""Real processes on a real Kafka."""

import asyncio
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.broker import NoBrokerError, free_port, kafka_command
from fleetfuse.streams.local.warmup import warm_up
from fleetfuse.streams.runtime.settings import load_settings
from fleetfuse.streams.simulation import fleet, gateway, sender

# What the installed script does. `-m fleetfuse` would first import the whole Python API.
COMMAND = [sys.executable, "-c", "from fleetfuse.streams.cli import main; main()"]


def missing(reason):
    """Skip for want of a tool, except in CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def tool(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    return found or missing(f"{names[0]} is not installed")


def require_kafka():
    try:
        kafka_command()
    except NoBrokerError as reason:
        missing(str(reason))


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def fleetfuse(*arguments, check=True, **options):
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=400, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == 0 or not check, done.stderr
    return done


def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=10) as answer:
        return answer.read().decode()


class WorkerProcess:
    def __init__(self, command, log, environment, port_flag="--metrics-port"):
        self.port, self.log = free_port(), log
        with log.open("w") as output:
            command = [*command, port_flag, str(self.port)]
            self.process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)

    def metric(self, name, **labels):
        """Summed over the labels not given; zero while the worker does not answer."""
        with suppress(OSError):
            lines = fetch(f"http://127.0.0.1:{self.port}/metrics").splitlines(keepends=True)
            families = text_string_to_metric_families("".join(x for x in lines if name in x))
            samples = (sample for family in families for sample in family.samples)
            named = (s for s in samples if s.name in (name, f"fleetfuse_{name}"))
            return sum(s.value for s in named if labels.items() <= s.labels.items())
        return 0

    def trouble(self):
        """Why /readyz says that it is not ready."""
        try:
            fetch(f"http://127.0.0.1:{self.port}/readyz")
        except urllib.error.HTTPError as refusal:
            return refusal.read().decode()
        return ""

    def wait_for(self, name, least=1, **labels):
        def reached():
            assert self.process.poll() is None, self.log.read_text()
            return self.metric(name, **labels) >= least

        wait_until(reached, f"{name} to reach {least}")

    def events(self, name):
        lines = (
            json.loads(line) for line in self.log.read_text().splitlines() if line.startswith("{")
        )
        return [line for line in lines if line["event"] == name]

    def finish(self, status=0, seconds=300):
        assert self.process.wait(seconds) == status, self.log.read_text()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.finish()

    def kill(self):
        assert self.process.poll() is None, self.log.read_text()
        self.process.kill()
        self.process.wait()


class MapProcess(WorkerProcess):
    def is_following(self):
        with suppress(OSError):
            return json.loads(fetch(f"http://127.0.0.1:{self.port}/healthz"))["following"]


class Cluster:
    def __init__(self, broker, folder, partitions=8):
        warm_up()
        name = f"t{secrets.token_hex(4)}"
        self.folder, self.store, self.workers = folder, folder / "store", []
        self.settings = broker.create_topics(
            load_settings(topic_prefix=name, group_id=name), partitions
        )
        self.environment = os.environ | {
            "FLEETFUSE_BOOTSTRAP_SERVERS": broker.address,
            "FLEETFUSE_TOPIC_PREFIX": name,
            "FLEETFUSE_GROUP_ID": name,
            "FLEETFUSE_STORE": str(self.store),
            "FLEETFUSE_SESSION_TIMEOUT_SECONDS": "6",
        }
        self._background = ThreadPoolExecutor(2)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.process.kill()
            worker.process.wait()
        self._background.shutdown()

    def command(self, *arguments, **options):
        return fleetfuse(*arguments, env=self.environment, **options)

    def start(self, *arguments, command=COMMAND, **settings):
        changes = [f"--set={name}={value}" for name, value in settings.items()]
        log = self.folder / f"worker-{len(self.workers)}.log"
        line = [*command, "run", *map(str, arguments), *changes]
        self.workers.append(WorkerProcess(line, log, self.environment))
        return self.workers[-1]

    def start_map(self):
        log, environment = self.folder / f"map-{len(self.workers)}.log", dict(self.environment)
        del environment["FLEETFUSE_STORE"]
        self.workers.append(MapProcess([*COMMAND, "map"], log, environment, "--port"))
        return self.workers[-1]

    def drain(self, **settings):
        return self.start("--until-idle", 1, **settings).finish()

    def send(self, drives, pace=0.0, form="protobuf", **network):
        messages = gateway.schedule(fleet.as_inputs(drives.items()), gateway.Network(**network))
        return self.send_messages(messages, pace, form)

    def send_messages(self, messages, pace=0.0, form="protobuf", **changes):
        settings = self.settings.model_copy(update=changes)
        return asyncio.run(sender.send(settings, messages, form, pace))

    def in_background(self, function, *arguments, **options):
        return self._background.submit(function, *arguments, **options)

    def produce(self, messages, **options):
        """Each is a topic without its prefix, a key, a value, and perhaps the rest of `send`'s."""

        async def produce():
            async with connection.producer(self.settings, **options) as producer:
                for topic, key, value, *rest in messages:
                    await producer.send_and_wait(self.settings.topic(topic), value, key, *rest)

        asyncio.run(produce())

    def consume(self, name):
        """All that a topic holds."""

        async def consume():
            async with connection.connected(self.settings, AIOKafkaConsumer) as consumer:
                topic = self.settings.topic(name)
                count = len(
                    (await consumer._client.fetch_all_metadata()).partitions_for_topic(topic)
                )
                parts = [TopicPartition(topic, number) for number in range(count)]
                consumer.assign(parts)
                await consumer.seek_to_beginning()
                total, records = sum((await consumer.end_offsets(parts)).values()), []
                while len(records) < total:
                    for batch in (await consumer.getmany(timeout_ms=500)).values():
                        records += batch
                return records

        return asyncio.run(consume())

    def administer(self, action):
        async def administer():
            async with connection.admin(self.settings) as admin:
                return await action(admin)

        return asyncio.run(administer())


def wait_until_balanced(workers):
    """Wait until the workers have even shares of the partitions, and each has committed."""

    def shared():
        counts = [worker.metric("partitions") for worker in workers]
        return sum(counts) == 8 and min(counts) == 8 // len(workers)

    wait_until(shared, f"{len(workers)} workers to share the partitions")
    for worker in workers:
        worker.wait_for("commits_total", worker.metric("commits_total") + 1)
