"""What gateways do: cut samples into messages, and send each when it is due."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetfuse.schemas.messages import Format, encode
from fleetfuse.schemas.tables import INPUTS, Samples

MOST_SAMPLES = 2000  # in one message, which keeps JSON under a broker's default limit


@dataclass(frozen=True)
class Network:
    """How messages are cut, and what happens to them on the way."""

    message_seconds: float = 1.0
    gnss_delay: float = 0.0  # s
    jitter: float = 0.0  # s; each message is late by a random part of this
    duplicates: float = 0.0  # the share of messages that are sent twice
    seed: int = 0


class GatewayMessage(NamedTuple):
    due_us: int
    vehicle_id: str
    sensor: str
    samples: Samples

    def value(self, form: Format) -> bytes:
        return encode(INPUTS[self.sensor], self.samples, form)


def _messages(
    vehicle_id: str,
    sensor: str,
    samples: Samples,
    network: Network,
    rng: np.random.Generator,
    start_us: int,
) -> Iterator[GatewayMessage]:
    if (np.diff(samples["time_us"]) < 0).any():
        samples = samples[np.argsort(samples["time_us"], kind="stable")]
    slots = samples["time_us"] // max(round(network.message_seconds * 1e6), 1)
    firsts = np.union1d(
        np.flatnonzero(np.diff(slots)) + 1, np.arange(0, len(samples), MOST_SAMPLES)
    )
    ends = np.append(firsts[1:], len(samples))
    sent = np.repeat(np.arange(len(firsts)), 1 + (rng.random(len(firsts)) < network.duplicates))
    delay = rng.uniform(0, network.jitter, len(sent)) + (
        network.gnss_delay if sensor == "gnss" else 0
    )
    due_us = samples["time_us"][ends[sent] - 1] - start_us + (delay * 1e6).astype(np.int64)
    for index in np.argsort(due_us, kind="stable"):
        yield GatewayMessage(
            int(due_us[index]), vehicle_id, sensor, samples[firsts[sent[index]] : ends[sent[index]]]
        )


def schedule(
    vehicles: Iterable[tuple[str, Mapping[str, Sequence[Samples]]]], network: Network
) -> Iterator[GatewayMessage]:
    """All messages in the order of sending. Every vehicle starts at zero, whenever it drove."""
    rng, streams = np.random.default_rng(network.seed), []
    for vehicle_id, sensors in vehicles:
        joined = {
            sensor: parts[0] if len(parts) == 1 else np.concatenate(parts)
            for sensor, parts in sensors.items()
            if sum(map(len, parts))
        }
        start_us = min((int(samples["time_us"].min()) for samples in joined.values()), default=0)
        for sensor, samples in joined.items():
            streams.append(
                _messages(vehicle_id, sensor, samples, network, rng.spawn(1)[0], start_us)
            )
    return heapq.merge(*streams, key=lambda message: message.due_us)
