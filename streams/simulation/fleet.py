"""A simulated fleet, as folders of input or as messages."""

import itertools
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
from fleetfuse.streams.kafka import topics
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.simulation import sender
from fleetfuse.streams.simulation.gateway import FRAME_SECONDS, Network, Sent, schedule

MOST_SECONDS = 6 * 3600  # of one drive, which is made in one piece
MOST_HELD_SECONDS = 500_000  # of driving in memory at once: about 2 GB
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
    return ((f"{drive.kind.name}-{number:04d}", drive) for number, drive in enumerate(drives, 1))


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


async def send_fleet(
    settings: Settings,
    fleet: Fleet,
    seconds: float,
    seed: int,
    real_time: bool,
    progress: Callable[[float], None],
    form: str = "protobuf",
) -> int:
    """Gives the number of messages. `progress` is told the seconds of driving sent."""

    network = cellular(seed, frames=form == FRAMES)

    def count_imu(message: Sent) -> None:
        if "imu" in message.sensors:
            progress(network.message_seconds)

    await topics.check(settings, [form])
    at_once = max(int(MOST_HELD_SECONDS / seconds), 1)
    fleet, count = iter(fleet), 0
    while group := list(itertools.islice(fleet, at_once)):
        if real_time and next(fleet, None):
            raise InputError(
                f"--real-time holds every drive; keep vehicles × seconds to {MOST_HELD_SECONDS}"
            )
        if real_time:
            shift_us = round(time.time()) * 1_000_000 - START_US
            for samples in (samples for _, drive in group for samples in drive.samples.values()):
                samples["time_us"] += shift_us
        messages = schedule(as_inputs(group), network)
        encoding: Format = "json" if form == "json" else "protobuf"
        count += await sender.send(settings, messages, encoding, float(real_time), count_imu)
    return count
