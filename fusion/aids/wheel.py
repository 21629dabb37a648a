"""The odometer: a wheel speed that is unsigned, scaled, late, coarse, and wrong in a skid."""

import math

from fleetfuse.fusion.ekf.kalman import update, variance_of
from fleetfuse.fusion.ekf.kinematics import (
    axle_velocity,
    axle_velocity_jacobian,
    vehicle_acceleration,
)
from fleetfuse.fusion.ekf.noise import learn_scatter
from fleetfuse.fusion.ekf.propagation import add_outer
from fleetfuse.fusion.ekf.rows import scale
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import FORWARD, Floats, level_norm, transpose
from fleetfuse.fusion.model.error_state import SPEED_LAG, SPEED_SCALE, VELOCITY
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

USUAL_SIGMA = 0.08  # m/s, the rounding error of whole km/h
SLIP_TIME = 0.04  # m/s of slip for each m/s² that the tyres transmit
CORRELATION_TIME = 1.0  # s
DEAD_BAND = 0.7  # m/s; slower than this, many vehicles report zero or a stale value
PATIENCE_US = 5_000_000  # of rejections without GNSS, longer than wheels spin or lock
DIRECTION_LOG_ODDS = 3.0  # about 20 to 1, for the direction of travel to count as known
REVERSING_SPEED = 3.0  # m/s; a faster reading of unknown direction is taken as forward


@kernel
def signed_speed(state: State, step: Step, time: float) -> float:
    """What the odometer would report at a nearby time, if it had a sign."""
    speed = axle_velocity(state, step).x + vehicle_acceleration(state).x * time
    return speed * (1.0 + float(state.estimate[SPEED_SCALE]))


@kernel
def speed_jacobian(state: State, step: Step, time: float) -> Floats:
    gain = 1.0 + state.estimate[SPEED_SCALE]
    row = axle_velocity_jacobian(state, step, FORWARD)
    scale(row, gain)
    row[SPEED_SCALE] = signed_speed(state, step, time) / gain
    row[SPEED_LAG] = -vehicle_acceleration(state).x * gain
    return row


@kernel
def use_odometer(
    state: State, tuning: Tuning, step: Step, reading: float, stamp_us: int, interval: float
) -> None:
    status, noise = state.aids.wheel, state.noise
    if reading < DEAD_BAND:
        return
    time = (stamp_us - state.clock.imu_us) * 1e-6 - state.estimate[SPEED_LAG]
    predicted = signed_speed(state, step, time)
    row = speed_jacobian(state, step, time)
    # The direction comes from the inertial solution; where that is in doubt, forward is likelier.
    speed_variance = variance_of(state, step, row)
    reversing = 2.0 * predicted * reading < -DIRECTION_LOG_ODDS * speed_variance
    unsure = not reversing and 2.0 * predicted * reading < DIRECTION_LOG_ODDS * speed_variance
    if unsure and reading < REVERSING_SPEED:
        return
    residual = (-reading if reversing else reading) - predicted

    now_us = state.clock.time_us
    unaided = now_us - state.aids.north.accepted_us > PATIENCE_US
    if unaided and 0 < status.rejected_since_us < now_us - PATIENCE_US:
        nose = transpose(state.navigation.attitude).x
        add_outer(state, VELOCITY, VELOCITY, nose, nose, residual**2)
    slipping = (SLIP_TIME * level_norm(state.navigation.acceleration)) ** 2
    variance = USUAL_SIGMA**2 * math.exp(noise.speed_scatter) + slipping
    inflation = max(CORRELATION_TIME / interval, 1.0)
    update(state, tuning, step, status, residual, row, variance * inflation)
    if status.weight > 0.0:
        padding, share = variance * (inflation - 1.0), min(interval, 1.0)
        noise.speed_scatter = learn_scatter(noise.speed_scatter, status, padding, share)
