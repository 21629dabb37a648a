"""Fleets for the fault tests."""

import functools
import math
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np
from aiokafka.errors import KafkaError

from fleetfuse.fusion.simulator.drive import simulate_drive
from fleetfuse.schemas import frames
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.simulation import fleet, gateway
from tests.harness.driving import town

# A test's own pauses must not pass for a gateway's silence, however busy the machine is.
PATIENT = {"wait_seconds": 300}
FREQUENT_COMMITS = {"checkpoint_seconds": 0.5, **PATIENT}


@functools.cache
def drives(count, seconds, imu_hz=50):
    """Most have wheel speed and settle as they go. The rest wait for it, and so are spilled."""
    return {
        f"v{number}": simulate_drive(
            (9, number), seconds, imu_hz=imu_hz, speed_hz=2 if number % 4 else 0
        )
        for number in range(count)
    }


@functools.cache
def errands():
    """Two trips with a stop of 70 s between them. The second has a harsh stop."""
    route = town().drive(66).reach(18, 1.5).drive(5).reach(0, 6).drive(3)
    return simulate_drive(5, town(route, laps=1).times[-1], route=route, imu_hz=25, speed_hz=2)


def gateway_messages(drives, **network):
    return list(gateway.schedule(fleet.as_inputs(drives.items()), gateway.Network(**network)))


class Traffic:
    """Sends a little at a time until told to finish, so that every fault meets data in flight."""

    def __init__(self, cluster, drives, seconds):
        self._cluster, self._finish = cluster, threading.Event()
        self._left = gateway_messages(drives, gnss_delay=1, jitter=1, duplicates=0.02)
        self._sending = cluster.in_background(
            self._trickle, math.ceil(len(self._left) * 0.2 / seconds)
        )

    def _trickle(self, count):
        while not self._finish.wait(0.2) and self._left:
            with suppress(FleetfuseError, KafkaError):  # a gateway tries again
                self._cluster.send_messages(self._left[:count])
                del self._left[:count]

    def _send_the_rest(self):
        self._sending.result()
        assert self._left, "the faults outlasted the traffic"
        self._cluster.send_messages(self._left)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self._finish.set()
        if kind is None:
            self._send_the_rest()


def as_framed(drives, **network):
    """The drives with the samples that their frames carry."""
    framed = {}
    for name, drive in drives.items():
        sent = gateway_messages({name: drive}, frames=True, message_seconds=60, **network)
        decoded = [frames.decode(frame.value("protobuf")) for frame in sent]
        framed[name] = replace(
            drive,
            samples={
                sensor: np.concatenate([samples[:0], *(d[sensor] for d in decoded if sensor in d)])
                for sensor, samples in drive.samples.items()
            },
        )
    return framed
