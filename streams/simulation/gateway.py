"""What gateways do: cut samples into messages, and send each when it is due."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetfuse.schemas import frames
from fleetfuse.schemas.messages import Format, encode
from fleetfuse.schemas.tables import FRAMES, INPUTS, Samples

MOST_SAMPLES = 2000  # of a sensor in one message, which keeps JSON under a broker's default limit
FRAME_SECONDS = 5.0


@dataclass(frozen=True)
class Network:
    """How messages are cut, and what happens to them on the way."""

    message_seconds: float = 1.0
    gnss_delay: float = 0.0  # s
    jitter: float = 0.0  # s; each message is late by a random part of this
    duplicates: float = 0.0  # the share of messages that are sent twice
    seed: int = 0
    frames: bool = False  # one message for all sensors, instead of one for each
    mean_hz: float = 10.0  # of the IMU and wheel speed in frames; zero for every sample


class GatewayMessage(NamedTuple):
    due_us: int
    vehicle_id: str
    sensor: str
    samples: Samples

    @property
    def sensors(self) -> dict[str, Samples]:
        return {self.sensor: self.samples}

    @property
    def readings(self) -> float:
        return len(self.samples)

    def value(self, form: Format) -> bytes:
        return encode(INPUTS[self.sensor], self.samples, form)


class GatewayFrame(NamedTuple):
    due_us: int
    vehicle_id: str
    sensors: dict[str, Samples]
    readings: float  # that its samples stand for, on average
    sensor: str = FRAMES

    def value(self, _: Format) -> bytes:
        return frames.encode(self.sensors)


Sent = GatewayMessage | GatewayFrame


def _in_time_order(samples: Samples) -> Samples:
    if (np.diff(samples["time_us"]) < 0).any():
        return samples[np.argsort(samples["time_us"], kind="stable")]
    return samples


def _cut(times_us: Samples, network: Network) -> tuple[Samples, Samples, Samples]:
    """Each piece's period, its first sample and its end. A period may have several pieces."""
    slots = times_us // max(round(network.message_seconds * 1e6), 1)
    firsts = np.flatnonzero((np.arange(len(slots)) - slots.searchsorted(slots)) % MOST_SAMPLES == 0)
    return slots[firsts], firsts, np.append(firsts[1:], len(times_us))


def _sendings(
    ready_us: Samples, delay: float, network: Network, rng: np.random.Generator
) -> Iterator[tuple[int, int]]:
    """When a message is due and its index, in the order of sending."""
    count = len(ready_us)
    sent = np.repeat(np.arange(count), 1 + (rng.random(count) < network.duplicates))
    delays = rng.uniform(0, network.jitter, len(sent)) + delay
    due_us = ready_us[sent] + (delays * 1e6).astype(np.int64)
    order = np.argsort(due_us, kind="stable")
    return ((int(due_us[index]), int(sent[index])) for index in order)


def _messages(
    vehicle_id: str,
    sensor: str,
    samples: Samples,
    network: Network,
    rng: np.random.Generator,
    start_us: int,
) -> Iterator[GatewayMessage]:
    samples = _in_time_order(samples)
    _, firsts, ends = _cut(samples["time_us"], network)
    delay = network.gnss_delay if sensor == "gnss" else 0
    for due_us, n in _sendings(samples["time_us"][ends - 1] - start_us, delay, network, rng):
        yield GatewayMessage(due_us, vehicle_id, sensor, samples[firsts[n] : ends[n]])


def _frames(
    vehicle_id: str,
    sensors: Mapping[str, Samples],
    network: Network,
    rng: np.random.Generator,
    start_us: int,
) -> Iterator[GatewayFrame]:
    """A frame holds what reached the gateway in its period, so a delayed fix is in a later one."""
    contents: dict[tuple[int, int], dict[str, Samples]] = defaultdict(dict)
    ready_us: dict[int, int] = {}
    for sensor, given in sensors.items():
        samples = _in_time_order(given)
        if sensor in frames.AVERAGED and network.mean_hz:
            samples = frames.averaged(INPUTS[sensor], samples, round(1e6 / network.mean_hz))
        reached_us = samples["time_us"] + round(network.gnss_delay * 1e6) * (sensor == "gnss")
        pieces = Counter[int]()
        for slot, first, end in zip(*(a.tolist() for a in _cut(reached_us, network)), strict=True):
            contents[slot, pieces[slot]][sensor] = samples[first:end]
            ready_us[slot] = max(ready_us.get(slot, 0), int(reached_us[end - 1]) - start_us)
            pieces[slot] += 1
    keys = sorted(contents)
    readings = sum(map(len, sensors.values())) / max(len(keys), 1)
    for due_us, n in _sendings(np.array([ready_us[slot] for slot, _ in keys]), 0, network, rng):
        yield GatewayFrame(due_us, vehicle_id, contents[keys[n]], readings)


def schedule(
    vehicles: Iterable[tuple[str, Mapping[str, Sequence[Samples]]]], network: Network
) -> Iterator[Sent]:
    """All messages in the order of sending. Every vehicle starts at zero, whenever it drove."""
    rng, streams = np.random.default_rng(network.seed), list[Iterator[Sent]]()
    for vehicle_id, sensors in vehicles:
        joined = {
            sensor: parts[0] if len(parts) == 1 else np.concatenate(parts)
            for sensor, parts in sensors.items()
            if sum(map(len, parts))
        }
        start_us = min((int(samples["time_us"].min()) for samples in joined.values()), default=0)
        if network.frames:
            streams.append(_frames(vehicle_id, joined, network, rng.spawn(1)[0], start_us))
            continue
        for sensor, samples in joined.items():
            streams.append(
                _messages(vehicle_id, sensor, samples, network, rng.spawn(1)[0], start_us)
            )
    return heapq.merge(*streams, key=lambda message: message.due_us)
