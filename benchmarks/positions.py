"""The live positions that a worker published, beside the messages that they answer."""

import asyncio
import bisect
import math
from collections import defaultdict
from typing import NamedTuple

import msgspec
import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition

from benchmarks.sender import Sender
from fleetfuse.streams.kafka import connection
from fleetfuse.streams.kafka.topics import DEFAULT_PARTITIONS
from fleetfuse.streams.runtime.settings import Settings


class Position(msgspec.Struct):
    time_us: int


class Track(NamedTuple):
    """One vehicle's positions, in the order of their publication."""

    appended_ms: list[int]
    times_us: list[int]


def read(settings: Settings, since: float) -> dict[bytes, Track]:
    """Of each vehicle that got any since this time."""
    tracks: dict[bytes, Track] = defaultdict(lambda: Track([], []))
    decode = msgspec.json.Decoder(Position).decode

    async def read_partition(consumer: AIOKafkaConsumer, part: TopicPartition) -> None:
        consumer.assign([part])
        if not (start := (await consumer.offsets_for_times({part: int(since * 1000)}))[part]):
            return
        consumer.seek(part, start.offset)
        end = (await consumer.end_offsets([part]))[part]
        while await consumer.position(part) < end:
            for record in (await consumer.getmany(timeout_ms=1000)).get(part, ()):
                track = tracks[record.key]
                track.appended_ms.append(record.timestamp)
                track.times_us.append(decode(record.value).time_us)

    async def read_all() -> None:
        async with connection.connected(
            settings, AIOKafkaConsumer, fetch_max_wait_ms=10
        ) as consumer:
            for number in range(DEFAULT_PARTITIONS):
                await read_partition(consumer, TopicPartition(settings.topic("positions"), number))

    asyncio.run(read_all())
    return dict(tracks)


def answers(
    settings: Settings, sender: Sender, start: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each of these messages that awaits a position: its latency, and whether it had its own.

    The latency is in ms, from its append to that of the first position that has its samples, and
    infinite without one. That position is not its own if it also has the next message's samples.
    Shorter messages than a second share a position, which may come with any of that second's.
    """
    fleet, half_us = sender.fleet, sender.fleet.load.position_seconds * 500_000
    unanswered_us = (fleet.load.position_seconds - fleet.load.message_seconds) * 1e6
    numbers = start + np.flatnonzero(fleet.messages["awaited_us"][start:end])
    tracks, none = read(settings, sender.appended_ms[start] / 1000), Track([], [])
    latencies, is_own = np.full(len(numbers), math.inf), np.zeros(len(numbers), bool)
    messages = fleet.messages[["vehicle", "awaited_us"]][numbers].tolist()
    for index, appended_ms in enumerate(sender.appended_ms[numbers].tolist()):
        vehicle, awaited_us = messages[index]
        track = tracks.get(fleet.keys[vehicle], none)
        for at in range(bisect.bisect_left(track.appended_ms, appended_ms), len(track.times_us)):
            if track.times_us[at] >= awaited_us - half_us:
                latencies[index] = track.appended_ms[at] - appended_ms
                is_own[index] = track.times_us[at] < awaited_us + half_us + unanswered_us
                break
    return latencies, is_own
