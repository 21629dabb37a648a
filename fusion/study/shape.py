"""A route with the speeds and bends of a recorded drive."""

import numpy as np
from scipy.ndimage import median_filter

from fleetfuse.fusion.geodesy.distance import east_north
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.simulator.route import CAR, Route
from fleetfuse.fusion.study.scenario import PARKED_SECONDS

LONGEST_GAP = 5.0  # s between fixes that still show a corner; longer gaps are cut out
LEAST_MOVING_SECONDS = 30  # of a drive whose shape is worth repeating
MOVING_SPEED = 1.5  # m/s; below it a course is mostly noise
TOP_SPEED = 70.0  # m/s, beyond any road vehicle
SPIKE_SECONDS = 5  # of the median that removes jumps of the fixes
HARDEST_ACCELERATION = 5.0  # m/s², along the road or across it
TIGHTEST_RADIUS = 5.0  # m, of a car's turning circle


class ShapelessError(ValueError):
    """The fixes do not show a drive."""


def _each_second(fixes: Samples) -> tuple[Floats, Floats]:
    """Speed and turn rate, from the receiver's velocity or else from its positions."""
    fixes = fixes[np.unique(fixes["time_us"] // 1_000_000, return_index=True)[1]]
    seconds = np.diff(fixes["time_us"]) / 1e6
    if not (near := seconds <= LONGEST_GAP).any():
        raise ShapelessError(f"it needs a fix at least every {LONGEST_GAP:.0f} s")
    reported = fixes["vel_east"][1:] + 1j * fixes["vel_north"][1:]
    velocity = np.where(
        np.isfinite(reported), reported, east_north(fixes[1:], fixes[:-1]) / seconds
    )
    turn_rate = np.append(0, np.angle(velocity[:-1] * velocity[1:].conj()) / seconds[1:])
    moving = np.abs(velocity) > MOVING_SPEED
    turn_rate *= moving & np.roll(moving & near, 1)
    elapsed = np.cumsum(seconds[near])
    speed, turn_rate = (
        np.interp(np.arange(elapsed[-1]), elapsed, each[near])
        for each in (np.abs(velocity), turn_rate)
    )
    return median_filter(speed, SPIKE_SECONDS), turn_rate


def route_like(fixes: Samples, seconds: int) -> Route:
    """From a parking place into the stretch of so many seconds in which the drive moves most.

    A shorter drive is driven to and fro.
    """
    speed, turn_rate = _each_second(fixes)
    if speed.max() > TOP_SPEED:
        raise ShapelessError(f"it reaches {speed.max():.0f} m/s, which is no road vehicle's speed")
    moving = speed > MOVING_SPEED
    if moving.sum() < LEAST_MOVING_SECONDS:
        raise ShapelessError(
            f"it moves for {moving.sum()} s, and {LEAST_MOVING_SECONDS} are needed"
        )
    moved = np.cumsum(np.pad(moving, (1, seconds)))
    first = np.argmax((moved[seconds:-1] - moved[: -seconds - 1]) * moving)
    speed, turn_rate = (
        np.pad(each[first:], (0, seconds), "symmetric") for each in (speed, turn_rate)
    )

    route = Route().drive(PARKED_SECONDS).reach(speed[0], CAR.acceleration)
    for wanted, rate in zip(speed[:seconds], turn_rate[:seconds], strict=True):
        change = np.clip(wanted - route.speeds[-1], -HARDEST_ACCELERATION, HARDEST_ACCELERATION)
        mean_speed = max(route.speeds[-1] + change / 2, MOVING_SPEED)
        sharpest = min(1 / TIGHTEST_RADIUS, HARDEST_ACCELERATION / mean_speed**2)
        route.drive(1, route.speeds[-1] + change, np.clip(rate / mean_speed, -sharpest, sharpest))
    return route
