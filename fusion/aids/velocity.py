"""The velocity of a GNSS fix, which may trail its position by a second or more."""

import math

from fleetfuse.fusion.ekf.kalman import update
from fleetfuse.fusion.ekf.kinematics import (
    antenna_velocity_jacobian,
    point_velocity,
    time_of,
    velocity_change,
)
from fleetfuse.fusion.ekf.noise import learn_scatter
from fleetfuse.fusion.gnss.gnss_only import has_velocity
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import DOWN, EAST, NORTH, ZERO, Floats, Vec, block, level_norm
from fleetfuse.fusion.model.error_state import ANTENNA, CLOCK_OFFSET, VELOCITY_LAG
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

USUAL_SIGMA = 0.1  # m/s, for a fix that claims none
FLOOR_SIGMA = 0.04  # m/s
LEAST_SCATTER = -0.7  # a receiver that seems far better than it claims is only smoothing
SMEAR = 0.04  # s; a receiver's filter is more than a pure lag
CORRELATION_TIME = 0.5  # s; fixes closer together than this say little more
SOUND_VARIANCE = 0.22**2  # m²/s²; a receiver that only measures errs by less than this
SMOOTHING_TIME = 3.0  # s, of the filter in a receiver that smooths hard
SLOPE_SPAN = 0.25  # s to either side; a shorter span would let vibration bias the lags
UNKNOWN_ACCELERATION = 0.5  # m/s², that extrapolating past the last IMU sample may miss
MIN_LEARNING_SPEED = 1.0  # m/s, below which the receiver's noise is not learned
CLIMB_VARIANCE_RATIO = 2.0  # to the horizontal; satellites are only ever above the antenna


@kernel
def acceleration_at(state: State, time: float) -> Vec:
    if state.standstill.still:
        return ZERO
    change = velocity_change(state, time + SLOPE_SPAN) - velocity_change(state, time - SLOPE_SPAN)
    return change * (0.5 / SLOPE_SPAN)


@kernel
def velocity_time(state: State, time_us: int) -> float:
    return time_of(state, time_us) - float(state.estimate[VELOCITY_LAG])


@kernel
def velocity_jacobian(state: State, step: Step, time: float, axis: int) -> Floats:
    row = antenna_velocity_jacobian(state, step, time, axis)
    row[CLOCK_OFFSET] = acceleration_at(state, time)[axis]
    row[VELOCITY_LAG] = -row[CLOCK_OFFSET]
    return row


@kernel
def use_velocity(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> None:
    aids, noise = state.aids, state.noise
    time = velocity_time(state, fix.time_us)
    predicted = point_velocity(state, block(state.estimate, ANTENNA), time)
    residual = Vec(fix.vel_north, fix.vel_east, fix.vel_down) - predicted
    claimed = (fix.speed_sigma if fix.speed_sigma > 0.0 else USUAL_SIGMA) ** 2 + FLOOR_SIGMA**2
    claimed = max(claimed, state.gnss_only.velocity_noise)
    smeared = (SMEAR * level_norm(acceleration_at(state, time))) ** 2
    smeared += (UNKNOWN_ACCELERATION * max(time, 0.0)) ** 2
    if has_velocity(fix):
        learned = claimed * math.exp(noise.velocity_scatter)
        noise.velocity_doubt = max(learned - max(claimed, SOUND_VARIANCE), 0.0)
    # A receiver that errs much more than it claims is smoothing, and so errs alike for seconds.
    correlation = CORRELATION_TIME + SMOOTHING_TIME * min(
        noise.velocity_doubt / SOUND_VARIANCE, 1.0
    )
    inflation = max(correlation / interval, 1.0) * tuning.model.velocity_inflation
    # Many receivers report an exact zero at rest, which says nothing of their noise.
    share = min(interval, 1.0) if level_norm(predicted) > MIN_LEARNING_SPEED else 0.0

    for axis, status in ((NORTH, aids.vel_north), (EAST, aids.vel_east), (DOWN, aids.vel_down)):
        if not math.isfinite(residual[axis]):
            continue
        scatter = noise.climb_scatter if axis == DOWN else noise.velocity_scatter
        variance = (
            claimed * math.exp(scatter) * (CLIMB_VARIANCE_RATIO if axis == DOWN else 1.0) + smeared
        )
        row = velocity_jacobian(state, step, time, axis)
        update(state, tuning, step, status, residual[axis], row, variance * inflation)
        scatter = max(
            learn_scatter(scatter, status, variance * (inflation - 1.0), share), LEAST_SCATTER
        )
        if axis == DOWN:
            noise.climb_scatter = scatter
        else:
            noise.velocity_scatter = scatter
