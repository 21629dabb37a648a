"""What the gateways of a large fleet send, and when.

Messages are encoded beforehand. Vehicles of one partition never send the same values, or their
Parquet would compress better than a real fleet's: each has a seat, with a drive and a mounting of
its own. The partitions share their seats.
"""

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.simulator.drive import START_US, Drive, simulate_drive
from fleetfuse.schemas.messages import Format, encode
from fleetfuse.schemas.screening import numbers_of
from fleetfuse.schemas.tables import FRAMES, IMU, INPUTS, Samples
from fleetfuse.streams.kafka.topics import DEFAULT_PARTITIONS
from fleetfuse.streams.simulation import gateway
from fleetfuse.streams.store.layout import bucket_for

DRIVES = 100
IMU_HZ, SPEED_HZ = 100, 10
FIRST_OUTAGE_SECONDS = 30  # of driving; until then every vehicle has fixes to align with
OUTAGE_SECONDS, OUTAGE_EVERY = 20, 400  # so that a twentieth of the fleet is in one
TICKS = 50  # in a second
TOPICS = ("imu", "gnss", "speed", FRAMES)

MESSAGE = np.dtype(
    [
        ("tick", np.int32),  # in which it is sent
        ("topic", np.int8),  # its place in TOPICS
        ("partition", np.int8),
        ("vehicle", np.int32),
        ("value", np.int32),  # its place in `Fleet.values`
        ("awaited_us", np.int64),  # the time of the position that must answer it, or zero
    ]
)


@dataclass(frozen=True)
class Load:
    vehicles: int
    seconds: int = 30  # that are measured: two checkpoints of every partition
    form: Literal["protobuf", "json", "frames"] = "protobuf"
    samples_per_message: int = IMU_HZ
    gnss_hz: int = 1
    wheel_speed: bool = False
    own_batches: bool = False  # each message is a Kafka batch, as from a gateway's own producer
    aligning_seconds: int = 50  # of driving, before anything is measured

    @property
    def encoding(self) -> Format:
        return "json" if self.form == "json" else "protobuf"

    @property
    def imu_topic(self) -> str:
        return FRAMES if self.form == "frames" else "imu"

    @property
    def message_seconds(self) -> float:
        """Of driving, in each message of that topic."""
        return gateway.FRAME_SECONDS if self.form == "frames" else self.samples_per_message / IMU_HZ

    @property
    def position_seconds(self) -> float:
        """Between the live positions that a vehicle must get."""
        return max(self.message_seconds, 1.0)


class Seat(NamedTuple):
    seconds: Samples  # when each message is ready
    topics: Samples
    awaited_us: Samples
    values: tuple[bytes, ...]


Message = tuple[float, str, int, bytes]  # one of each of a seat's fields


@functools.lru_cache(maxsize=DRIVES)
def _drive(number: int, seconds: int, gnss_hz: int, speed_hz: int) -> Drive:
    return simulate_drive((10, number), seconds, tunnels=False, speed_hz=speed_hz, gnss_hz=gnss_hz)


def _seconds(time_us: int | Samples) -> float | Samples:
    return (time_us - START_US) / 1e6


def _readings(drive: Drive, seat: int, random: np.random.Generator) -> dict[str, Samples]:
    """The drive with this seat's mounting and outages."""
    imu, gnss = drive.samples["imu"].copy(), drive.samples["gnss"]
    values, turn = numbers_of(IMU, imu), Rotation.random(rng=random).as_matrix()
    values[:] = (values.reshape(-1, 3) @ turn).reshape(-1, 6)
    offset = seat * 0.618034 % 1 * OUTAGE_EVERY  # evenly spread, however many there are
    seconds = np.floor(_seconds(gnss["time_us"]))
    is_out = (seconds >= FIRST_OUTAGE_SECONDS) & (
        (seconds + offset) % OUTAGE_EVERY < OUTAGE_SECONDS
    )
    return {**drive.samples, "imu": imu, "gnss": gnss[~is_out]}


def _messages(
    load: Load, readings: dict[str, Samples], random: np.random.Generator
) -> Iterator[Message]:
    imu, size = readings["imu"], load.samples_per_message
    for number, end in enumerate(range(1 + random.integers(size), len(imu), size)):
        stamp_us = int(imu["time_us"][end - 1])
        value = encode(IMU, imu[max(end - size, 0) : end], load.encoding)
        is_awaited = number % (IMU_HZ // size) == 0
        yield _seconds(stamp_us), "imu", stamp_us * is_awaited, value
    for sensor, size in {"gnss": load.gnss_hz, "speed": SPEED_HZ * load.wheel_speed}.items():
        for start in range(0, len(readings[sensor]), size) if size else ():
            samples = readings[sensor][start : start + size]
            delay = random.random() if sensor == "gnss" else 0.0
            value = encode(INPUTS[sensor], samples, load.encoding)
            yield _seconds(int(samples["time_us"][-1])) + delay, sensor, 0, value


def _frames(readings: dict[str, Samples]) -> Iterator[Message]:
    network = gateway.Network(gateway.FRAME_SECONDS, frames=True)
    sensors = {sensor: [samples] for sensor, samples in readings.items()}
    for frame in gateway.schedule([("", sensors)], network):
        stamp_us = int(frame.sensors["imu"]["time_us"][-1]) if "imu" in frame.sensors else 0
        yield frame.due_us / 1e6, FRAMES, stamp_us, frame.value("protobuf")


def _seat(load: Load, number: int, seconds: int) -> Seat:
    drive = _drive(number % DRIVES, seconds, load.gnss_hz, SPEED_HZ * load.wheel_speed)
    random = np.random.default_rng(number)
    readings = _readings(drive, number, random)
    messages = _frames(readings) if load.form == "frames" else _messages(load, readings, random)
    ready, topics, stamps_us, values = zip(*messages, strict=True)
    # A position has the IMU's time at first, and GNSS time once the filter has learnt the offset.
    halfway_us, stamps_us = round(drive.tracker.clock_offset / 2 * 1e6), np.array(stamps_us)
    return Seat(
        np.array(ready),
        np.array([TOPICS.index(topic) for topic in topics]),
        np.where(stamps_us, stamps_us - halfway_us, 0),
        values,
    )


@functools.lru_cache(maxsize=2)
def _seats_so_far(load: Load, seconds: int) -> list[Seat]:
    """Fleets that differ only in size share this list, and the largest fills it."""
    return []


class Fleet:
    def __init__(self, load: Load, seconds: int) -> None:
        self.load = load
        names = [f"vehicle-{number:05d}" for number in range(load.vehicles)]
        self.keys = [name.encode() for name in names]
        partitions = [bucket_for(name, DEFAULT_PARTITIONS) for name in names]
        seats = _seats_so_far(replace(load, vehicles=0, own_batches=False), seconds)
        needed = max(Counter(partitions).values())
        seats += [_seat(load, number, seconds) for number in range(len(seats), needed)]
        self.values = [value for seat in seats for value in seat.values]
        firsts = np.cumsum([0, *(len(seat.values) for seat in seats)])

        phases = np.random.default_rng(0).random(load.vehicles) * load.position_seconds
        taken, parts = Counter[int](), []
        for vehicle, partition in enumerate(partitions):
            number = taken[partition]
            taken[partition] += 1
            part = np.empty(len(seats[number].values), MESSAGE)
            part["tick"] = np.maximum(seats[number].seconds + phases[vehicle], 0) * TICKS
            part["topic"], part["awaited_us"] = seats[number].topics, seats[number].awaited_us
            part["partition"], part["vehicle"] = partition, vehicle
            part["value"] = np.arange(firsts[number], firsts[number + 1])
            parts.append(part.tobytes())
        messages = np.frombuffer(b"".join(parts), MESSAGE)
        messages = messages[messages["tick"] < seconds * TICKS]
        self.messages = messages[np.argsort(messages["tick"], kind="stable")]

    def driven(self, messages: int) -> float:
        """The vehicle-seconds in this many of the first messages."""
        has_imu = self.messages["topic"][:messages] == TOPICS.index(self.load.imu_topic)
        return int(has_imu.sum()) * self.load.message_seconds
