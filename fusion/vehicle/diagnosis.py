"""A run of the filter with its innovations recorded, and the tests of their consistency."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from fleetfuse.fusion.ekf.kalman import INNOVATION_GATE
from fleetfuse.fusion.jit.vectors import Floats
from fleetfuse.fusion.model import error_state
from fleetfuse.fusion.model.samples import Samples
from fleetfuse.fusion.model.sensors import ALL_FOREVER, BySensor
from fleetfuse.fusion.model.state import STEP_US
from fleetfuse.fusion.vehicle.vehicle import Vehicle

AIDS = ("north", "east", "height", "vel_north", "vel_east", "vel_down")
TIMING = (error_state.CLOCK_OFFSET, error_state.VELOCITY_LAG, error_state.SPEED_LAG)
LAGS = 20  # of the autocorrelation


class Trace(NamedTuple):
    rows: Samples
    times_us: Floats  # about one a second, at fixes
    innovations: Floats  # one column for each of `AIDS`; NaN where it was not tried
    sigmas: Floats
    timing: Floats  # one column for each of `TIMING`


class Consistency(NamedTuple):
    """Statistics of one series of normalised innovations, less those outside the gate."""

    samples: int
    rejected: float  # share
    inside: float  # share within two sigmas
    mean_square: float  # the mean NIS
    mean_square_bounds: tuple[float, float]  # of 95 %, by chi-square
    autocorrelation: Floats  # from lag one
    white_bound: float


def trace(vehicle: Vehicle, fix_times_us: Samples) -> Trace:
    """Run a vehicle that has been given all its samples, stopping after one fix in each second."""
    steps_us = -(-np.sort(fix_times_us) // STEP_US) * STEP_US
    steps_us = steps_us[np.unique(steps_us // 1_000_000, return_index=True)[1]]
    found = np.full((len(steps_us), 2 * len(AIDS) + len(TIMING)), np.nan)
    parts, state = [], vehicle.state
    for line, time_us in zip(found, steps_us.tolist(), strict=True):
        parts.append(vehicle.settle_until(BySensor(*ALL_FOREVER)._replace(gnss=time_us)).tobytes())
        if state.navigation.aligned:
            line[2 * len(AIDS) :] = state.estimate[list(TIMING)]
            for column, status in enumerate(getattr(state.aids, name) for name in AIDS):
                if status.tried_us == time_us and not (column < 2 and state.candidate.wanted):
                    line[column], line[column + len(AIDS)] = (
                        status.innovation,
                        math.sqrt(status.variance),
                    )
    last = vehicle.finish()
    rows = np.frombuffer(b"".join([*parts, last.tobytes()]), last.dtype)
    return Trace(rows, steps_us, *np.split(found, [len(AIDS), 2 * len(AIDS)], axis=1))


def consistency(normalised: Floats) -> Consistency | None:
    """The NIS, 2σ and whiteness statistics, or None if there are too few innovations."""
    tried = normalised[np.isfinite(normalised)]
    used = tried[np.abs(tried) < INNOVATION_GATE]
    if len(used) < 2 * LAGS or not used.any():
        return None
    low, high = stats.chi2.ppf([0.025, 0.975], len(used)) / len(used)
    products = np.array([used[lag:] @ used[:-lag] for lag in range(1, LAGS + 1)])
    autocorrelation = products / (used @ used)
    inside, mean_square = float(np.mean(np.abs(used) <= 2)), float(np.mean(used**2))
    return Consistency(
        len(used),
        1 - len(used) / len(tried),
        inside,
        mean_square,
        (low, high),
        autocorrelation,
        2 / math.sqrt(len(used)),
    )
