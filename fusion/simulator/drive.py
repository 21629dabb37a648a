"""A whole drive: route, motion and sensors put together."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.model.samples import SOLUTION, Samples
from fleetfuse.fusion.simulator.motion import Motion, move_along
from fleetfuse.fusion.simulator.route import KINDS, Kind, Route, plan_route
from fleetfuse.fusion.simulator.sensors import (
    Tracker,
    cheap_tracker,
    degrees,
    read_gnss,
    read_imu,
    read_speed,
    resample,
)

START_US = 1_735_725_600_000_000  # 2025-01-01 10:00 UTC
DEPOT = (48.137, 11.575, 560.0)
SLOWEST_GRID_HZ = 50  # at which the motion is differentiated
TRUTH_COLUMNS = (
    "lat",
    "lon",
    "height",
    "vel_north",
    "vel_east",
    "vel_down",
    "roll",
    "pitch",
    "yaw",
)


@dataclass(frozen=True)
class Drive:
    kind: Kind
    tracker: Tracker
    samples: dict[str, Samples]  # by sensor
    truth: Samples  # of the antenna, at 10 Hz; only the time and `TRUTH_COLUMNS` are filled


def _truth(motion: Motion, tracker: Tracker, start_us: int) -> Samples:
    steps = np.arange(math.floor(motion.times[-1] * 10) + 1)
    position, velocity, angles = (
        resample(motion, values, steps / 10)
        for values in (
            motion.position_of(tracker.antenna),
            motion.velocity_of(tracker.antenna),
            np.degrees(motion.angles),
        )
    )
    angles[:, 2] %= 360
    truth = np.zeros(len(steps), SOLUTION)
    truth["time_us"] = start_us + steps * 100_000
    columns = np.hstack([degrees(position), velocity, angles])
    for name, values in zip(TRUTH_COLUMNS, columns.T, strict=True):
        truth[name] = values
    return truth


def simulate_drive(
    seed: int | tuple[int, ...],
    seconds: float,
    *,
    route: Route | None = None,
    kind: Kind | None = None,
    tracker: Tracker | None = None,
    start: tuple[float, float, float] | None = None,
    start_us: int = START_US,
    imu_hz: float = 100.0,
    tunnels: bool = True,
    **tracker_changes: Any,
) -> Drive:
    """Simulate a drive. Whatever is not given is drawn from the seed."""
    choices, planning, road, imu, gnss = np.random.default_rng(seed).spawn(5)
    kind = kind or KINDS[choices.integers(len(KINDS))]
    tracker = replace(tracker or cheap_tracker(choices, kind), **tracker_changes)
    route = route or plan_route(planning, seconds, kind, tunnels)
    if start is None:
        north, east = choices.normal(0, 0.015, 2)
        start = (DEPOT[0] + north, DEPOT[1] + 1.5 * east, DEPOT[2])

    stride = math.ceil(SLOWEST_GRID_HZ / imu_hz)
    times = np.arange(max(round(seconds * imu_hz), 2) * stride) / (imu_hz * stride)
    motion = move_along(route, kind, times, start, road)
    fixes = read_gnss(motion, tracker, start_us, gnss)
    for entry, leaving in route.tunnels:
        elapsed = (fixes["time_us"] - start_us) / 1e6
        fixes = fixes[(elapsed < entry) | (elapsed > leaving)]
    samples = {
        "imu": read_imu(motion, tracker, start_us, stride, imu),
        "gnss": fixes,
        "speed": read_speed(motion, tracker, start_us),
    }
    return Drive(kind, tracker, samples, _truth(motion, tracker, start_us))


def horizontal_errors(solutions: Samples, truth: Samples) -> tuple[Samples, Samples]:
    """The rows that have a truth of the same time, and their distance from it in metres."""
    _, ours, theirs = np.intersect1d(solutions["time_us"], truth["time_us"], return_indices=True)
    rows, truth = solutions[ours], truth[theirs]
    return rows, np.abs(east_north(rows, truth))
