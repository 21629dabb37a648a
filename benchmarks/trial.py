"""One load in real time on one worker. `python -m benchmarks.trial 5000` runs one, to profile."""

import argparse
import contextlib
import math
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import numpy as np

from benchmarks import positions, release, rig
from benchmarks.load import Fleet, Load
from benchmarks.sender import Sender
from fleetfuse.streams.kafka.broker import LocalBroker
from fleetfuse.streams.kafka.topics import DEFAULT_PARTITIONS
from tests.harness.cluster import COMMAND, Cluster, WorkerProcess, wait_until

MOST_LAG_SECONDS = 2.0  # behind the broker, of a worker that is keeping up
LEAST_ANSWERED = 0.98  # the share of vehicle-seconds, or of frames, that must get a position
HOPELESS_LAG_SECONDS = 10.0  # at which a run is given up
MOST_LATENESS_SECONDS = 1.0  # of the sender; beyond it the load was not the one asked for
LOOK_SECONDS = 5.0  # between looks at the lag, each of which costs the worker a few ms
STORED = ("raw", "solutions")


@dataclass
class Result:
    """What a run that was given up did not measure is NaN."""

    load: Load
    lag: float  # s, at the end
    lateness: float  # s, the sender's worst
    mebibytes: float  # at the peak
    aligned: float  # the share of vehicles
    cost: float = math.nan  # µs of CPU for each vehicle-second
    message_cost: float = math.nan  # µs of CPU for each message
    answered: float = math.nan  # the share of vehicle-seconds, or of frames, with a live position
    median_ms: float = math.nan  # from append to position
    p99_ms: float = math.nan

    @property
    def was_sent_in_time(self) -> bool:
        return self.lateness < MOST_LATENESS_SECONDS

    @property
    def kept_up(self) -> bool:
        is_current = self.lag < MOST_LAG_SECONDS and self.answered >= LEAST_ANSWERED
        return bool(self.was_sent_in_time and is_current)

    @property
    def verdict(self) -> str:
        if not self.was_sent_in_time:
            return f"unknown: the sender was {self.lateness:.1f} s late"
        return "yes" if self.kept_up else "no"

    def __str__(self) -> str:
        return (
            f"{self.load}\n  kept up: {self.verdict}; {self.cost:.1f} µs a vehicle-second, "
            f"{self.message_cost:.1f} µs a message; {self.mebibytes:.0f} MiB; "
            f"{self.aligned:.1%} aligned\n  {self.lag:.2f} s behind; {self.answered:.1%} answered; "
            f"latency {self.median_ms:.0f} ms, p99 {self.p99_ms:.0f} ms; "
            f"the sender was at most {self.lateness:.2f} s late"
        )


@dataclass
class Trial:
    """A fleet that is driving, and its worker."""

    cluster: Cluster
    worker: WorkerProcess
    sender: Sender
    sending: Future[None]
    _measured: tuple[int, int] = (0, 0)  # the first message of the measured time, and its end

    def _handled(self) -> int:
        return round(rig.metric(self.worker, "messages_total"))

    def _keeps_near(self, until: float) -> bool:
        """Wait until this time. Returns False as soon as the worker is plainly behind."""
        while (left := until - time.time()) > 0:
            time.sleep(min(left, LOOK_SECONDS))
            if self.sending.done():
                self.sending.result()
            if left > LOOK_SECONDS and self.sender.lag(self._handled()) > HOPELESS_LAG_SECONDS:
                return False
        return True

    def _state(self, start: int) -> Result:
        load, worker, sender = self.sender.fleet.load, self.worker, self.sender
        lag = sender.lag(self._handled())
        aligned = sum(worker.metric("vehicles", status=status) for status in ("fused", "bridging"))
        lateness = sender.lateness(start, sender.sent)
        return Result(load, lag, lateness, rig.peak_mebibytes(worker), aligned / load.vehicles)

    def measure(self) -> Result:
        """Let the fleet align, and measure the seconds after that."""
        sender, fleet = self.sender, self.sender.fleet
        if not self._keeps_near(sender.began + fleet.load.aligning_seconds):
            return self._state(0)
        print(f"measuring worker {self.worker.process.pid} for {fleet.load.seconds} s", flush=True)
        first, cpu, start = self._handled(), rig.cpu_seconds(self.worker), sender.sent
        if not self._keeps_near(time.time() + fleet.load.seconds):
            return self._state(start)
        last, spent, end = self._handled(), rig.cpu_seconds(self.worker) - cpu, sender.sent
        result = self._state(start)
        result.cost = spent / (fleet.driven(last) - fleet.driven(first)) * 1e6
        result.message_cost = spent / (last - first) * 1e6
        self._measured = start, end
        time.sleep(MOST_LAG_SECONDS)  # for the last positions
        return result

    def check_positions(self, result: Result) -> None:
        """Add the latencies to a result. Reading them is work, so the fleet stops first."""
        self.stop_sending()
        if not math.isnan(result.cost):
            latencies, is_own = positions.answers(
                self.cluster.settings, self.sender, *self._measured
            )
            result.answered = float(np.mean(is_own & (latencies < MOST_LAG_SECONDS * 1000)))
            result.median_ms, result.p99_ms = np.quantile(latencies, [0.5, 0.99], method="higher")
        print(result, flush=True)

    def stop_sending(self) -> None:
        self.sender.stop.set()
        self.sending.result()

    def _let_it_finish(self) -> None:
        self.stop_sending()
        wait_until(lambda: not self.worker.metric("consumer_lag_messages"), "the last messages")
        time.sleep(1)

    def take_over(self) -> float:
        """Two workers share the fleet. From SIGTERM to one, until each vehicle has a position."""
        first, second = self.worker, rig.start(self.cluster)
        rig.wait_for(second, "partitions", DEFAULT_PARTITIONS // 2)
        time.sleep(4)  # for both to catch up after the rebalance
        stopped = time.time()
        first.process.send_signal(signal.SIGTERM)
        wait_until(lambda: first.events("stopped"), "the first worker to stop")
        gone, self.worker = time.time(), second
        rig.wait_for(second, "partitions", DEFAULT_PARTITIONS)
        time.sleep(6)
        if self.sending.done():
            raise RuntimeError("the fleet stopped driving before the take-over was measured")
        self._let_it_finish()
        tracks = positions.read(self.cluster.settings, gone)
        if len(tracks) < self.sender.fleet.load.vehicles:
            raise RuntimeError("some vehicles were never taken over")
        return max(track.appended_ms[0] for track in tracks.values()) / 1000 - stopped

    def stored(self) -> dict[str, float]:
        """Stop the worker once it has read everything. Gives bytes for each vehicle-hour."""
        self._let_it_finish()
        self.worker.stop()
        hours = self.sender.fleet.driven(self.sender.sent) / 3600
        files = {name: (self.cluster.store / name).rglob("*.parquet") for name in STORED}
        return {name: sum(file.stat().st_size for file in files[name]) / hours for name in STORED}


@contextlib.contextmanager
def driving(
    broker: LocalBroker, load: Load, command: Sequence[str] = COMMAND, more_seconds: int = 0
) -> Iterator[Trial]:
    """The fleet drives for as long as `Trial.measure` needs, and `more_seconds` longer."""
    seconds = load.aligning_seconds + load.seconds + round(MOST_LAG_SECONDS) + 1 + more_seconds
    with rig.cluster(broker) as cluster:
        worker = rig.start(cluster, command=command)
        fleet = Fleet(load, seconds)
        rig.wait_for(worker, "partitions", DEFAULT_PARTITIONS)
        print(f"worker {worker.process.pid} has its partitions", flush=True)
        sender = Sender(fleet, cluster.settings)
        try:
            yield Trial(cluster, worker, sender, cluster.in_background(sender.run))
        finally:
            sender.stop.set()


def run(broker: LocalBroker, load: Load, command: Sequence[str] = COMMAND) -> Result:
    with driving(broker, load, command) as trial:
        result = trial.measure()
        trial.check_positions(result)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("vehicles", type=int)
    add("form", nargs="?", default=Load.form, choices=["protobuf", "json", "frames"])
    add("seconds", nargs="?", default=Load.seconds, type=int, help="that are measured")
    add("--aligning-seconds", default=Load.aligning_seconds, type=int, help="before those")
    add("--samples-per-message", default=Load.samples_per_message, type=int, choices=[1, 10, 100])
    add("--gnss-hz", default=Load.gnss_hz, type=int)
    add("--wheel-speed", action="store_true")
    add("--own-batches", action="store_true", help="one message in each Kafka batch")
    add("--release", action="store_true", help=f"run {release.COMMIT} instead of this checkout")
    options = vars(parser.parse_args())
    command = release.command() if options.pop("release") else COMMAND
    with rig.kafka() as broker:
        run(broker, Load(**options), command)


if __name__ == "__main__":
    main()
