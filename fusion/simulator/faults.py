"""Things that go wrong with a tracker, put into its samples."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from scipy.spatial.transform import Rotation

from fleetfuse.fusion.geodesy.distance import METRES_PER_DEGREE
from fleetfuse.fusion.model.samples import Samples

Fault = Literal["gyro-step", "accel-step", "knock", "frozen-imu", "displaced-fixes", "stuck-speed"]

FORCE, RATE = ["accel_x", "accel_y", "accel_z"], ["gyro_x", "gyro_y", "gyro_z"]
GYRO_STEP = np.radians(3.0)  # rad/s
ACCEL_STEP = 1.5  # m/s²
KNOCK = np.radians(30.0)
DISPLACEMENT, DISPLACED_US = 200.0, 20_000_000  # m


def with_fault(
    samples: Mapping[str, Samples], fault: Fault, time_us: int, rng: np.random.Generator
) -> dict[str, Samples]:
    """A copy with the fault from this time on, in a random direction. All but one are lasting."""
    faulty = {sensor: each.copy() for sensor, each in samples.items()}
    direction = rng.standard_normal(3)
    direction /= np.linalg.norm(direction)
    imu, fixes = faulty["imu"], faulty["gnss"]
    after = imu["time_us"] >= time_us
    if fault == "displaced-fixes":
        hit = (fixes["time_us"] >= time_us) & (fixes["time_us"] < time_us + DISPLACED_US)
        north, east = (
            direction[:2] / np.linalg.norm(direction[:2]) * DISPLACEMENT / METRES_PER_DEGREE
        )
        fixes["lat"][hit] += north
        fixes["lon"][hit] += east / np.cos(np.radians(fixes["lat"][hit]))
    elif fault == "stuck-speed":
        faulty["speed"]["speed"][faulty["speed"]["time_us"] >= time_us] = 0.0
    else:
        for axes, step in (
            (FORCE, ACCEL_STEP * (fault == "accel-step")),
            (RATE, GYRO_STEP * (fault == "gyro-step")),
        ):
            values = structured_to_unstructured(imu[axes][after]) + direction * step
            if fault == "knock":
                values = Rotation.from_rotvec(direction * KNOCK).apply(values)
            for name, column in zip(axes, values.T, strict=True):
                imu[name][after] = column[:1] if fault == "frozen-imu" else column
    return faulty
