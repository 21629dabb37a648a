"""A simulated fleet, as folders of input or as messages."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from fleetfuse.fusion.simulator.drive import START_US, TRUTH_COLUMNS, Drive, simulate_drive
from fleetfuse.fusion.simulator.faults import Fault, with_fault
from fleetfuse.schemas import parquet
from fleetfuse.schemas.errors import InputError
from fleetfuse.schemas.messages import Format
from fleetfuse.schemas.tables import FRAMES, RAW, SOLUTIONS, Samples
from fleetfuse.streams.kafka import connection, topics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.simulation import batching, cohorts, sender
from fleetfuse.streams.simulation.gateway import FRAME_SECONDS, Network, Sent, schedule

MOST_SECONDS = 6 * 3600  # of one drive, which is made in one piece
MOST_HELD_SECONDS = 500_000  # of driving in memory at once: about 2 GB
MOST_UNSHARED = 1000  # vehicles in a fleet that has a drive for each
SHARED_SECONDS, MOST_SHARED = 20_000, 200  # of driving, and drives, for a larger one: a quick start
LATE_SECONDS, WARN_SECONDS = 2.0, 10.0  # behind real time that is worth a warning; between those
TRUTH_FIELDS = ["vehicle_id", "time", *TRUTH_COLUMNS]

Fleet = Iterable[tuple[str, Drive]]


def cellular(seed: int, frames: bool = False) -> Network:
    seconds = FRAME_SECONDS if frames else 1.0
    return Network(seconds, gnss_delay=0.3, jitter=0.7, duplicates=0.002, seed=seed, frames=frames)


def simulate_fleet(
    vehicles: int, seconds: float, seed: int, fault: Any = None
) -> Iterator[tuple[str, Drive]]:
    """A vehicle's drive depends on the seed and its number, not on the size of the fleet."""
    if not 1 <= seconds <= MOST_SECONDS:
        raise InputError(f"--seconds is {seconds:g}; give a value from 1 to {MOST_SECONDS}")
    if fault and fault not in get_args(Fault):
        raise InputError(f"there is no fault {fault!r}; choose from {', '.join(get_args(Fault))}")

    def drive_of(number: int) -> Drive:
        if number or not fault:
            return simulate_drive((seed, number), seconds)
        drive = simulate_drive((seed, number), seconds, tunnels=False, speed_hz=10)
        halfway_us, rng = START_US + round(seconds * 5e5), np.random.default_rng(seed)
        return replace(drive, samples=with_fault(drive.samples, fault, halfway_us, rng))

    drives = map(drive_of, range(vehicles))
    return ((cohorts.vehicle_name(drive, number), drive) for number, drive in enumerate(drives))


def count_drives(
    vehicles: int, seconds: float, real_time: bool, has_fault: bool, wanted: int | None = None
) -> int:
    """How many distinct drives a fleet for Kafka has. One with a fault is never shared."""
    fewest, most_held = min(1 + has_fault, vehicles), int(MOST_HELD_SECONDS / seconds)
    if wanted is None:
        if vehicles <= MOST_UNSHARED and (vehicles <= most_held or not real_time):
            return vehicles
        return min(max(int(SHARED_SECONDS / seconds), fewest), MOST_SHARED, vehicles)
    if wanted < fewest:
        raise InputError("the drive with --fault is not shared, so give --drives 2 or more")
    if min(wanted, vehicles) > most_held and (real_time or wanted < vehicles):
        raise InputError(
            f"every drive is held in memory; for {seconds:g} s keep --drives to {most_held}"
        )
    return min(wanted, vehicles)


def as_inputs(fleet: Fleet) -> Iterator[tuple[str, dict[str, list[Samples]]]]:
    for vehicle_id, drive in fleet:
        yield vehicle_id, {sensor: [samples] for sensor, samples in drive.samples.items()}


def write_fleet(fleet: Fleet, folder: Path, progress: Callable[[], None] = lambda: None) -> None:
    """One folder of input for all vehicles, with `truth.parquet` beside the sensors' files."""
    schemas = {sensor: RAW[sensor].schema for sensor in ("imu", "gnss", "speed")}
    schemas["truth"] = SOLUTIONS.schema.empty_table().select(TRUTH_FIELDS).schema
    with ExitStack() as files:
        writers = {
            name: files.enter_context(parquet.writing(folder / f"{name}.parquet", schema))
            for name, schema in schemas.items()
        }
        for vehicle_id, drive in fleet:
            for sensor, samples in drive.samples.items():
                if len(samples):
                    writers[sensor].write_table(RAW[sensor].of_vehicle(vehicle_id, samples))
            writers["truth"].write_table(
                SOLUTIONS.of_vehicle(vehicle_id, drive.truth).select(TRUTH_FIELDS)
            )
            progress()


class Lateness:
    """Says so when sending falls behind real time."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.worst_seconds, self._warn, self._warned_at = 0.0, warn, -math.inf

    def note(self, seconds: float) -> None:
        self.worst_seconds = max(self.worst_seconds, seconds)
        if seconds > LATE_SECONDS and time.monotonic() - self._warned_at > WARN_SECONDS:
            self._warned_at = time.monotonic()
            self._warn(
                f"sending is {seconds:.0f} s behind real time, so the load is less than asked "
                "for; this core or Kafka cannot keep up"
            )


async def send_shared(
    settings: Settings,
    drives: Iterable[Drive],
    vehicles: int,
    seed: int,
    has_fault: bool,
    real_time: bool,
    progress: Callable[[float], None],
    form: str = "protobuf",
    behind: Callable[[float], None] = lambda _: None,
) -> int:
    """As `send_fleet`, for more vehicles than drives."""
    partitions, network = await topics.check(settings, [form]), cellular(seed, form == FRAMES)
    fleet = cohorts.form_cohorts(list(drives), vehicles, network, has_fault)
    async with connection.producer(settings) as producer:
        started, shift_us = None, 0
        if real_time:
            second = math.ceil(time.time())
            started, shift_us = time.monotonic() + second - time.time(), second * 10**6 - START_US
        encoding: Format = "json" if form == "json" else "protobuf"
        batches = batching.Batches(producer, settings, partitions, encoding)
        bursts = cohorts.schedule(fleet, network, form, shift_us)
        return await batching.send(producer, batches, bursts, started, progress, behind)


async def send_fleet(
    settings: Settings,
    fleet: Fleet,
    seconds: float,
    seed: int,
    real_time: bool,
    progress: Callable[[float], None],
    form: str = "protobuf",
    behind: Callable[[float], None] = lambda _: None,
) -> int:
    """Gives the number of messages.

    `progress` is told the seconds of driving sent, and `behind` by how many they are late.
    """
    network = cellular(seed, frames=form == FRAMES)

    def count_imu(message: Sent) -> None:
        if "imu" in message.sensors:
            progress(network.message_seconds)

    await topics.check(settings, [form])
    at_once = None if real_time else max(int(MOST_HELD_SECONDS / seconds), 1)
    fleet, count = iter(fleet), 0
    while group := list(itertools.islice(fleet, at_once)):
        if real_time:
            shift_us = round(time.time()) * 1_000_000 - START_US
            for samples in (samples for _, drive in group for samples in drive.samples.values()):
                samples["time_us"] += shift_us
        messages = schedule(as_inputs(group), network)
        encoding: Format = "json" if form == "json" else "protobuf"
        count += await sender.send(
            settings, messages, encoding, float(real_time), count_imu, behind
        )
    return count
