"""A heading from a pair of antennas or a compass, which need not point the vehicle's way."""

import math

from fleetfuse.fusion.ekf.kalman import blank_row, update
from fleetfuse.fusion.ekf.kinematics import time_of
from fleetfuse.fusion.geodesy.rotations import wrap
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Floats, Vec, dot, set_block, transpose
from fleetfuse.fusion.model.error_state import (
    ATTITUDE,
    CLOCK_OFFSET,
    HEADING_BIAS,
    MOUNT_PITCH,
    MOUNT_YAW,
)
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import AidStatus, State, Step
from fleetfuse.fusion.model.tuning import Tuning

USUAL_SIGMA = math.radians(3.0)  # for a heading that claims none: a compass, at best
FLOOR_SIGMA = math.radians(0.1)
PATIENCE_US = 10_000_000  # of rejections, after which the sensor is taken to point elsewhere
MIN_LEVEL_SQUARE = 0.01  # cos² of the pitch; keeps the Jacobian finite near the vertical
CORRELATION_TIME = 1.0  # s; headings closer together than this share their error


@kernel
def predicted_heading(state: State, time: float) -> float:
    attitude = state.navigation.attitude
    turned = dot(attitude.z, state.navigation.rate) * time
    return math.atan2(attitude.y.x, attitude.x.x) + turned + float(state.estimate[HEADING_BIAS])


@kernel
def heading_jacobian(state: State, step: Step) -> Floats:
    attitude = state.navigation.attitude
    nose = transpose(attitude).x
    slope = -nose.z / max(nose.x**2 + nose.y**2, MIN_LEVEL_SQUARE)
    by_turn = Vec(nose.x * slope, nose.y * slope, 1.0)
    by_mounting = transpose(attitude) @ by_turn
    row = blank_row(step)
    set_block(row, ATTITUDE, by_turn)
    row[MOUNT_PITCH], row[MOUNT_YAW] = -by_mounting.y, -by_mounting.z
    row[CLOCK_OFFSET] = dot(attitude.z, state.navigation.rate)
    row[HEADING_BIAS] = 1.0
    return row


@kernel
def has_lasted(state: State, status: AidStatus) -> bool:
    """Have its measurements been rejected for so long that the sensor must point elsewhere?"""
    return 0 < status.rejected_since_us < state.clock.time_us - PATIENCE_US


@kernel
def admit_heading(state: State, residual: float) -> None:
    """Long rejection inflates the variance of the heading's bias."""
    course_is_sure = state.aids.vel_north.weight > 0.0 or state.aids.north.weight > 0.0
    if has_lasted(state, state.aids.heading) and course_is_sure:
        state.covariance[HEADING_BIAS, HEADING_BIAS] += residual**2


@kernel
def use_heading(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> None:
    status = state.aids.heading
    predicted = predicted_heading(state, time_of(state, fix.time_us))
    residual = wrap(math.radians(fix.heading) - predicted)
    admit_heading(state, residual)
    sigma = math.radians(fix.heading_sigma) if fix.heading_sigma > 0.0 else USUAL_SIGMA
    variance = (sigma**2 + FLOOR_SIGMA**2) * max(CORRELATION_TIME / interval, 1.0)
    update(state, tuning, step, status, residual, heading_jacobian(state, step), variance)
