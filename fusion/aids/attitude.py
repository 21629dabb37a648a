"""Roll, pitch and heading from several antennas, which need not be in line with the vehicle.

Their misalignment in heading is an error state. That in roll and pitch is learned on the side, by
a scalar filter each, so that a fleet without such receivers does not pay for two more states.
"""

import math

from fleetfuse.fusion.aids.heading import (
    CORRELATION_TIME,
    FLOOR_SIGMA,
    MIN_LEVEL_SQUARE,
    admit_heading,
    has_lasted,
)
from fleetfuse.fusion.ekf.kalman import blank_row, update
from fleetfuse.fusion.ekf.kinematics import time_of
from fleetfuse.fusion.geodesy.rotations import from_euler, from_rotation_vector, to_euler, wrap
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    IDENTITY,
    Floats,
    Mat,
    Vec,
    dot,
    product,
    set_block,
    transpose,
)
from fleetfuse.fusion.model.error_state import (
    ATTITUDE,
    CLOCK_OFFSET,
    DEGREE,
    HEADING_BIAS,
    MOUNT_PITCH,
    MOUNT_YAW,
)
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

ROLL, PITCH, YAW = range(3)
USUAL_SIGMAS = Vec(1.0, 1.0, 0.5)  # degrees, of antennas a metre apart that claim none
MISALIGNMENT_SIGMA = 3.0 * DEGREE  # of a roof, before anything is learned
MISALIGNMENT_WALK = 0.005 * DEGREE  # in one second; the body bends with its load
SHARED_ERROR_TIME = 30.0  # s for which the filter's tilt, or the misalignment, errs alike
LONGEST_TURN_INTERVAL = 2.5  # s between headings, over which their change is a turn rate
SHORTEST_INTERVAL = 0.01  # s; stands in for zero between samples with one stamp


@kernel
def misalignment_of(state: State) -> Mat:
    """From the antennas' axes to the vehicle's."""
    tilt = state.antennas.misalignment
    return from_euler(tilt.x, tilt.y, state.estimate[HEADING_BIAS])


@kernel
def predicted_angles(state: State, time: float) -> Vec:
    navigation = state.navigation
    then = product(navigation.attitude, from_rotation_vector(navigation.rate * time))
    return to_euler(product(then, misalignment_of(state)))


@kernel
def angle_jacobian(state: State, step: Step, predicted: Vec, axis: int) -> Floats:
    sine, cosine = math.sin(predicted.z), math.cos(predicted.z)
    level = math.sqrt(max(math.cos(predicted.y) ** 2, MIN_LEVEL_SQUARE))
    by_roll = Vec(cosine, sine, 0.0) * (1.0 / level)
    by_yaw = by_roll * math.sin(predicted.y) + Vec(0.0, 0.0, 1.0)
    by_turn = Mat(by_roll, Vec(-sine, cosine, 0.0), by_yaw)[axis]
    in_vehicle = transpose(state.navigation.attitude) @ by_turn
    row = blank_row(step)
    set_block(row, ATTITUDE, by_turn)
    row[MOUNT_PITCH], row[MOUNT_YAW] = -in_vehicle.y, -in_vehicle.z
    row[CLOCK_OFFSET], row[HEADING_BIAS] = dot(in_vehicle, state.navigation.rate), in_vehicle.z
    return row


@kernel
def misalignment_variance(state: State, axis: int) -> float:
    return 1.0 / (MISALIGNMENT_SIGMA**-2 + state.antennas.information[axis])


@kernel
def learn_misalignment(
    state: State, axis: int, innovation: float, variance: float, interval: float
) -> None:
    antennas = state.antennas
    before = misalignment_variance(state, axis) + MISALIGNMENT_WALK**2 * interval
    antennas.misalignment += IDENTITY[axis] * (innovation * before / (before + variance))
    gained = 1.0 / before + 1.0 / variance - 1.0 / misalignment_variance(state, axis)
    antennas.information += IDENTITY[axis] * max(gained, -antennas.information[axis])


@kernel
def angles_of(sample: Sample) -> Vec:
    return Vec(sample.roll, sample.pitch, sample.heading) * DEGREE


@kernel
def use_attitude(state: State, tuning: Tuning, step: Step, sample: Sample, interval: float) -> None:
    aids, predicted = state.aids, predicted_angles(state, time_of(state, sample.time_us))
    claimed = Vec(sample.roll_sigma, sample.pitch_sigma, sample.heading_sigma)
    repeats = max(SHARED_ERROR_TIME / interval, 1.0)
    for axis, status in ((ROLL, aids.roll), (PITCH, aids.pitch), (YAW, aids.heading)):
        if math.isnan(angles_of(sample)[axis]):
            continue
        residual = wrap(angles_of(sample)[axis] - predicted[axis])
        sigma = (claimed[axis] if claimed[axis] > 0.0 else USUAL_SIGMAS[axis]) * DEGREE
        variance = (sigma**2 + FLOOR_SIGMA**2) * max(CORRELATION_TIME / interval, 1.0)
        unlearned = 0.0 if axis == YAW else misalignment_variance(state, axis) * repeats
        if axis == YAW:
            admit_heading(state, residual)
        row = angle_jacobian(state, step, predicted, axis)
        update(state, tuning, step, status, residual, row, variance + unlearned)
        if axis != YAW and status.weight > 0.0:
            of_filter = (status.variance - variance - unlearned) * repeats
            noise = (variance + of_filter) / status.weight
            learn_misalignment(state, axis, status.innovation, noise, interval)
        elif axis != YAW and has_lasted(state, status):
            state.antennas.information -= IDENTITY[axis] * state.antennas.information[axis]


@kernel
def note_attitude(state: State, sample: Sample) -> float:
    """Keep what the antennas alone say of the vehicle. Gives the seconds since they last did."""
    antennas, measured = state.antennas, angles_of(sample)
    has_roll, has_pitch = math.isfinite(measured.x), math.isfinite(measured.y)
    roll = measured.x if has_roll else antennas.misalignment.x
    pitch = measured.y if has_pitch else antennas.misalignment.y
    heading = measured.z if math.isfinite(measured.z) else 0.0
    angles = to_euler(product(from_euler(roll, pitch, heading), transpose(misalignment_of(state))))
    if math.cos(2.0 * state.estimate[HEADING_BIAS]) < 0.0:  # a pair across the vehicle shows roll
        has_roll, has_pitch = has_pitch, has_roll
    interval = max((sample.time_us - antennas.time_us) * 1e-6, SHORTEST_INTERVAL)
    turned = wrap(angles.z - antennas.attitude.z)
    is_turn = math.isfinite(measured.z + antennas.attitude.z) and interval < LONGEST_TURN_INTERVAL
    antennas.time_us, antennas.turn_rate = sample.time_us, turned / interval if is_turn else 0.0
    antennas.attitude = Vec(
        angles.x if has_roll else math.nan,
        angles.y if has_pitch else math.nan,
        angles.z if math.isfinite(measured.z) else math.nan,
    )
    return interval
