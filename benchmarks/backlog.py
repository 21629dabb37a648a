"""Catching up on messages that are all in Kafka already, by a worker or by one of its peers.

Each reader is new, and is measured from its first messages on, which leaves out its start-up.
"""

import contextlib
import hashlib
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks import rig
from benchmarks.load import TOPICS, Fleet, Load
from benchmarks.release import CHECKOUT
from benchmarks.sender import Sender
from benchmarks.trial import MOST_LATENESS_SECONDS
from fleetfuse.fusion.jit.cache import user_cache
from fleetfuse.streams.kafka.broker import LocalBroker
from tests.harness.cluster import COMMAND, Cluster, WorkerProcess, wait_until

QUIX_REQUIREMENTS = Path(__file__).with_name("quix-requirements.txt")
MOST_SECONDS = 900  # for one reader
LOOK_SECONDS = 0.02, 0.5  # between looks at a worker's count: near the end, and at most


def quix_python() -> Path:
    """The Python of the Quix job's environment, which the first call creates."""
    pins = hashlib.sha256(sys.version.encode() + QUIX_REQUIREMENTS.read_bytes()).hexdigest()[:16]
    folder = user_cache("benchmarks") / f"quix-{pins}"
    python, installed = folder / "bin" / "python", folder / "installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-qr", QUIX_REQUIREMENTS], check=True)
        installed.touch()
    return python


@dataclass
class Backlog:
    """Costs are µs for each message."""

    cluster: Cluster
    sender: Sender

    @property
    def messages_per_vehicle_second(self) -> float:
        return self.sender.sent / self.sender.fleet.driven(self.sender.sent)

    @contextlib.contextmanager
    def _worker(
        self, *arguments: object, command: Sequence[str], cores: Sequence[int]
    ) -> Iterator[tuple[WorkerProcess, int]]:
        """A worker that has just counted its first messages, and how many it has left."""
        with tempfile.TemporaryDirectory(dir=self.cluster.folder) as store:
            options = {"command": command, "cores": cores, "group_id": secrets.token_hex(4)}
            worker = rig.start(self.cluster, "--store", store, *arguments, **options)
            first = wait_until(
                lambda: rig.metric(worker, "messages_total"), "a first message", rig.START_SECONDS
            )
            if first > self.sender.sent / 2:
                raise RuntimeError("the backlog is too short: the worker read most of it at once")
            yield worker, self.sender.sent - round(first)

    def _wait_for_all(self, worker: WorkerProcess, messages: int) -> None:
        """A look costs the worker a few ms, so they are frequent only near the end."""
        began = time.monotonic()
        while (left := self.sender.sent - rig.metric(worker, "messages_total")) > 0:
            if (spent := time.monotonic() - began) > MOST_SECONDS:
                raise TimeoutError(f"the worker still has {left:.0f} messages to read")
            time.sleep(np.clip(spent * left / max(messages - left, 1) / 2, *LOOK_SECONDS))

    def worker_cost(self, command: Sequence[str] = COMMAND) -> float:
        """In CPU time, until it has settled and committed everything, and has ended."""
        starting = self._worker("--until-idle", 1, command=command, cores=rig.WORKER_CORES)
        with starting as (worker, messages):
            began, process = rig.cpu_seconds(worker), psutil.Process(worker.process.pid)
            self._wait_for_all(worker, messages)
            wait_until(lambda: process.status() == psutil.STATUS_ZOMBIE, "the worker to end")
            spent = rig.cpu_seconds(worker) - began
            worker.finish()
        return spent / messages * 1e6

    def wall_time(self, processes: int, cores: Sequence[int] = rig.CORES) -> float:
        """Of `run --processes`, until it has handled the last message."""
        starting = self._worker("--processes", processes, command=COMMAND, cores=cores)
        with starting as (worker, messages):
            began = time.monotonic()
            try:
                self._wait_for_all(worker, messages)
                return (time.monotonic() - began) / messages * 1e6
            finally:
                worker.stop()

    def _peer_cost(self, python: str | Path, module: str) -> float:
        settings, sent = self.cluster.settings, self.sender.fleet.messages[: self.sender.sent]
        topics = [settings.topic(TOPICS[number]) for number in np.unique(sent["topic"])]
        arguments = [settings.bootstrap_servers, secrets.token_hex(4), str(len(sent)), *topics]
        with (
            tempfile.TemporaryDirectory(dir=self.cluster.folder) as folder,
            rig.pinned(rig.WORKER_CORES),
        ):
            done = subprocess.run(
                [python, "-m", module, *arguments],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(CHECKOUT)},
                capture_output=True,
                text=True,
                timeout=MOST_SECONDS,
                check=False,
            )
        if done.returncode:
            raise RuntimeError(f"{module} failed:\n{done.stderr}")
        return float(done.stdout.split()[-1]) * 1e6

    def quix_cost(self) -> float:
        return self._peer_cost(quix_python(), "benchmarks.quix_job")

    def aiokafka_cost(self) -> float:
        return self._peer_cost(sys.executable, "benchmarks.bare_consumer")


@contextlib.contextmanager
def sent(broker: LocalBroker, load: Load) -> Iterator[Backlog]:
    """The load's seconds are sent in real time, since a worker goes by the broker's stamps."""
    fleet = Fleet(load, load.seconds)
    with rig.cluster(broker) as cluster:
        sender = Sender(fleet, cluster.settings)
        sender.run()
        # A broker that has just started is slow to take the first messages.
        if (lateness := sender.lateness(sender.sent // 10, sender.sent)) > MOST_LATENESS_SECONDS:
            raise RuntimeError(f"the sender was {lateness:.1f} s late; is the machine busy?")
        yield Backlog(cluster, sender)
