"""A large fleet from few drives. The vehicles of a cohort share one, and send at the same time.

Simulating a drive costs far more than navigating it. So a drive's first vehicle has it as it is,
and each further one has it elsewhere, with its IMU mounted another way and a clock of its own.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.simulator.drive import START_US, Drive
from fleetfuse.schemas import frames, messages
from fleetfuse.schemas.screening import numbers_of
from fleetfuse.schemas.tables import FRAMES, IMU, INPUTS, Samples
from fleetfuse.streams.simulation import bulk
from fleetfuse.streams.simulation.gateway import Network

MOST_VEHICLES = 128  # in a cohort: enough to spread numpy's cost per call, and a small burst
SPREAD_DEGREES = (0.03, 0.045)  # sigma of a copy's latitude and longitude from the drive's: 3 km
GOLDEN_RATIO = 0.618034  # its multiples are evenly spread over a period, however many there are


class Burst(NamedTuple):
    """A message of each vehicle of a cohort."""

    due_us: int
    topic: str  # without the prefix
    keys: Sequence[bytes]
    values: Sequence[bytes]
    driven_seconds: float  # of all its vehicles, counted with the IMU


def vehicle_name(drive: Drive, number: int) -> str:
    return f"{drive.kind.name}-{number + 1:04d}"


class Recording:
    """What a gateway would send of a drive."""

    def __init__(self, drive: Drive, network: Network) -> None:
        self.samples, self.reached_us = dict[str, Samples](), dict[str, Samples]()
        for sensor, given in drive.samples.items():
            if len(given):
                samples = given[np.argsort(given["time_us"], kind="stable")]
                if network.frames and sensor in frames.AVERAGED and network.mean_hz:
                    samples = frames.averaged(INPUTS[sensor], samples, round(1e6 / network.mean_hz))
                delay_us = round(network.gnss_delay * 1e6) * (sensor == "gnss")
                self.samples[sensor] = samples
                self.reached_us[sensor] = samples["time_us"] - START_US + delay_us
        self.first_us = min(int(times[0]) for times in self.reached_us.values())
        self.last_us = max(int(times[-1]) for times in self.reached_us.values())
        self.imu_seconds = np.ptp(self.reached_us["imu"]) / 1e6 / len(self.samples["imu"])

    def between(self, start_us: int, end_us: int) -> dict[str, Samples]:
        """The samples that reach the gateway then, counted from the start of the drive."""
        spans = {s: times.searchsorted((start_us, end_us)) for s, times in self.reached_us.items()}
        return {s: self.samples[s][first:end] for s, (first, end) in spans.items() if first < end}


class Cohort:
    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        copies: range,  # each vehicle's place among those of its drive
        rng: np.random.Generator,
    ) -> None:
        self._recording, self._rng, self._keys = recording, rng, [name.encode() for name in names]
        self._mountings = Rotation.random(len(copies), rng=rng).as_matrix().astype(np.float32)
        self._moves = rng.normal(0, SPREAD_DEGREES, (len(copies), 2))
        self._clocks_us = np.array(copies)[:, None]  # so that even speeds of zero differ in bytes
        if copies[0] == 0:
            self._mountings[0], self._moves[0] = np.eye(3), 0.0
        self._is_original = copies == range(1)

    def _copied(self, sensor: str, samples: Samples, shift_us: int) -> Samples:
        """A row of samples for each vehicle."""
        copied = np.tile(samples.view(np.uint8), (len(self._keys), 1)).view(samples.dtype)
        copied["time_us"] += shift_us
        if sensor == "gnss":
            copied["lat"] += self._moves[:, :1]
            copied["lon"] += self._moves[:, 1:]
        else:
            copied["time_us"] += self._clocks_us
        if sensor == "imu" and not self._is_original:
            turned = numbers_of(IMU, samples).reshape(-1, 3) @ self._mountings
            numbers_of(IMU, copied.reshape(-1))[:] = turned.reshape(-1, 6)
        return copied

    def _encoded(self, sensors: Mapping[str, Samples], form: str) -> dict[str, list[bytes]]:
        """By topic. A drive with a fault has one vehicle, and may be unfit for `bulk`."""
        if form == FRAMES and self._is_original:
            return {FRAMES: [frames.encode({name: rows[0] for name, rows in sensors.items()})]}
        if form == FRAMES:
            return {FRAMES: bulk.encode_frames(sensors)}
        if form == "json" or self._is_original:
            encoding: messages.Format = "json" if form == "json" else "protobuf"
            return {
                name: [messages.encode(INPUTS[name], row, encoding) for row in rows]
                for name, rows in sensors.items()
            }
        return {name: bulk.encode_messages(INPUTS[name], rows) for name, rows in sensors.items()}

    def periods(self, network: Network, phase: float) -> Iterator[tuple[int, int, int]]:
        """When each period's messages are due, its start and its end."""
        period_us, recording = round(network.message_seconds * 1e6), self._recording
        first_us = recording.first_us - round(phase * period_us)
        for start_us in range(first_us, recording.last_us + 1, period_us):
            end_us = start_us + period_us
            yield end_us + round(self._rng.uniform(0, network.jitter) * 1e6), start_us, end_us

    def bursts(
        self, period: tuple[int, int, int], network: Network, form: str, shift_us: int
    ) -> Iterator[Burst]:
        due_us, start_us, end_us = period
        pieces = self._recording.between(start_us, end_us)
        driven = len(pieces.get("imu", ())) * self._recording.imu_seconds * len(self._keys)
        copied = {name: self._copied(name, samples, shift_us) for name, samples in pieces.items()}
        for topic, values in self._encoded(copied, form).items() if copied else ():
            twice = np.flatnonzero(self._rng.random(len(values)) < network.duplicates).tolist()
            keys = self._keys + [self._keys[n] for n in twice]
            values.extend([values[n] for n in twice])
            yield Burst(due_us, topic, keys, values, driven * (topic in ("imu", FRAMES)))


def form_cohorts(
    drives: Sequence[Drive], vehicles: int, network: Network, is_first_alone: bool = False
) -> list[Cohort]:
    """The first vehicles have the drives in their order, and the rest take them in turn again."""
    rng, cohorts = np.random.default_rng(network.seed), []
    for first, drive in enumerate(drives):
        turn = vehicles if is_first_alone and first == 0 else len(drives) - is_first_alone
        names = [vehicle_name(drive, number) for number in range(first, vehicles, turn)]
        recording = Recording(drive, network)
        size = math.ceil(len(names) / math.ceil(len(names) / MOST_VEHICLES))
        for start in range(0, len(names), size):
            part, copies = names[start : start + size], range(len(names))[start : start + size]
            cohorts.append(Cohort(recording, part, copies, rng.spawn(1)[0]))
    return cohorts


def schedule(
    cohorts: Iterable[Cohort], network: Network, form: str, shift_us: int = 0
) -> Iterator[Burst]:
    """All messages in the order of sending, made as they are asked for. Stamps are shifted."""
    streams = [
        zip(cohort.periods(network, number * GOLDEN_RATIO % 1), itertools.repeat(cohort))
        for number, cohort in enumerate(cohorts)
    ]
    for period, cohort in heapq.merge(*streams, key=lambda each: each[0]):
        yield from cohort.bursts(period, network, form, shift_us)
