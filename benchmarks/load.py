"""The gateways of a large fleet, cheap enough to share a core with the broker.

Messages are encoded beforehand. Vehicles of one partition never send the same values, or their
Parquet would compress better than a real fleet's: each has a drive and a mounting of its own.
"""

import asyncio
import functools
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.simulator.drive import START_US, Drive, simulate_drive
from fleetfuse.schemas.messages import CONTENT_TYPES, Format, encode
from fleetfuse.schemas.screening import numbers_of
from fleetfuse.schemas.tables import GNSS, IMU
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.topics import DEFAULT_PARTITIONS
from fleetfuse.streams.runtime.settings import Settings
from fleetfuse.streams.store.layout import bucket_for

DRIVES = 100
ALIGNING_SECONDS = 50  # of driving, sent before anything is measured
OUTAGE_SECONDS, OUTAGE_EVERY = 20, 400  # so that a twentieth of the fleet is in one
TICKS = 50  # in a second

Message = tuple[str, int, bytes, bytes]  # sensor, partition, key and value


@dataclass(frozen=True)
class Load:
    vehicles: int
    seconds: int = 45  # that are measured: three checkpoints of every partition
    form: Format = "protobuf"
    samples_per_message: int = 100
    gnss_hz: int = 1


@functools.lru_cache(maxsize=DRIVES)
def _drive(number: int, seconds: int, gnss_hz: int) -> Drive:
    return simulate_drive((10, number), seconds, tunnels=False, speed_hz=0, gnss_hz=gnss_hz)


def _messages(load: Load, number: int, seconds: int) -> Iterator[tuple[float, str, bytes]]:
    """When each is sent, its sensor and its value."""
    drive = _drive(number % DRIVES, seconds, load.gnss_hz)
    random, imu, gnss = (
        np.random.default_rng(number),
        drive.samples["imu"].copy(),
        drive.samples["gnss"],
    )
    values, turn = numbers_of(IMU, imu), Rotation.random(rng=random).as_matrix()
    values[:] = (values.reshape(-1, 2, 3) @ turn).reshape(-1, 6)
    size = load.samples_per_message
    for end in range(1 + random.integers(size), len(imu), size):
        stamp_us = int(imu["time_us"][end - 1])
        value = encode(IMU, imu[max(end - size, 0) : end], load.form)
        yield (stamp_us - START_US) / 1e6, "imu", value
    offset = number * 0.618034 % 1 * OUTAGE_EVERY  # evenly spread, however many there are
    for fixes in np.split(gnss, range(load.gnss_hz, len(gnss), load.gnss_hz)):
        second = (fixes["time_us"][-1] - START_US) / 1e6
        if (
            second < ALIGNING_SECONDS - OUTAGE_SECONDS
            or (second + offset) % OUTAGE_EVERY >= OUTAGE_SECONDS
        ):
            yield second + random.random(), "gnss", encode(GNSS, fixes, load.form)


class Fleet:
    def __init__(self, load: Load, seconds: int) -> None:
        self.load, self.began = load, 0.0
        self.clock_offsets_us: dict[bytes, int] = {}
        self._ticks: dict[int, list[Message]] = defaultdict(list)
        seats, sharing = Counter[int](), defaultdict(list)
        for number in range(load.vehicles):
            partition = bucket_for(name := f"vehicle-{number:05d}", DEFAULT_PARTITIONS)
            sharing[seats[partition]].append((partition, name.encode()))
            seats[partition] += 1
        random = np.random.default_rng(0)
        for seat, vehicles in sharing.items():
            offset = _drive(seat % DRIVES, seconds, load.gnss_hz).tracker.clock_offset
            self.clock_offsets_us |= {key: round(offset * 1e6) for _, key in vehicles}
            phases = random.random(len(vehicles)).tolist()
            for second, sensor, value in _messages(load, seat, seconds):
                for (partition, key), phase in zip(vehicles, phases, strict=True):
                    self._ticks[int((second + phase) * TICKS)].append(
                        (sensor, partition, key, value)
                    )

    def ticks(self, start: float, end: float) -> Iterator[list[Message]]:
        return (self._ticks[tick] for tick in range(round(start * TICKS), round(end * TICKS)))

    def send(self, settings: Settings, start: float, end: float) -> None:
        """These seconds of driving, in real time."""

        async def send() -> None:
            async with connection.producer(settings) as producer:
                self.began, sent = time.time(), []
                for number, messages in enumerate(self.ticks(start, end)):
                    await asyncio.sleep(self.began + number / TICKS - time.time())
                    sent += await self._send_tick(producer, settings, messages)
                await asyncio.gather(*sent)

        asyncio.run(send())

    async def _send_tick(
        self, producer: Any, settings: Settings, messages: list[Message]
    ) -> list[Any]:
        batches, headers = (
            defaultdict(producer.create_batch),
            [("content-type", CONTENT_TYPES[self.load.form])],
        )
        for sensor, partition, key, value in messages:
            if not batches[sensor, partition].append(
                timestamp=None, key=key, value=value, headers=headers
            ):
                raise OverflowError("a tick does not fit in one batch")
        return [
            await producer.send_batch(batch, settings.topic(sensor), partition=partition)
            for (sensor, partition), batch in batches.items()
        ]
