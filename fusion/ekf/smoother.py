"""The Rauch-Tung-Striebel (RTS) smoother, in the adjoint form of Bryson and Frazier.

Going backwards, the adjoints λ and Λ gather what later measurements say about the error state. The
smoothed error is P·λ and its covariance is P − P·Λ·P. That is the RTS result without a matrix
inverse, and it needs only the rows of P that lead to the output.

Rows from GNSS alone get the classical recursion on the GNSS-only filter's two states per axis.
So do those of the planar filter, whose path keeps its shape and is bent to meet the next fix.
"""

import math
from typing import Annotated

from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.journal import (
    ATTITUDE_GAINS,
    BREAK,
    FADE,
    FIRST,
    GYRO_BIAS_ESTIMATE,
    HORIZONTAL_COVARIANCE,
    INERTIAL_ROW,
    KIND,
    LASTING_VARIANCE,
    MOUNTING,
    PLANAR,
    POSITION_GAINS,
    POSITION_VARIANCE,
    RAW_RATE,
    SECOND,
    SLOW_VARIANCE,
    TRANSITION,
    UPDATE,
    VELOCITY_GAINS,
    VERTICAL_COVARIANCE,
)
from fleetfuse.fusion.ekf.output import circular_sigma, write_attitude, write_motion
from fleetfuse.fusion.geodesy.earth import Place, displaced, locate, offset_to
from fleetfuse.fusion.geodesy.rotations import from_euler, from_rotation_vector, to_euler
from fleetfuse.fusion.gnss.gnss_only import (
    HORIZONTAL_MANOEUVRE,
    VERTICAL_MANOEUVRE,
    predict_covariance,
)
from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import (
    DOWN,
    EAST,
    NORTH,
    ZERO,
    Floats,
    Mat,
    Vec,
    block,
    clip,
    level_norm,
    norm,
    product,
)
from fleetfuse.fusion.model.error_state import DRIVING_SIZE, NAVIGATION_SIZE, SIZE
from fleetfuse.fusion.model.samples import Sample, Samples

LONGEST_STEP = 2.0  # s between rows that are still one track
PARKED_SPEED, PARKED_RATE = 0.3, 0.01  # m/s and rad/s
MIN_VARIANCE = 1e-6  # m²; rounding can take P − P·Λ·P below zero
INERTIAL_VELOCITY_VARIANCE = 0.01  # m²/s², assumed of an inertial row; the journal has none


class Adjoint(Record):
    lambda_vector: Annotated[Floats, SIZE]
    lambda_matrix: Annotated[Floats, SIZE, SIZE]
    scratch: Annotated[Floats, SIZE]
    columns: Annotated[Floats, NAVIGATION_SIZE, SIZE]
    place: Place
    # The smoothed covariances of the row after this one, as the GNSS-only filter keeps them.
    horizontal: Vec
    vertical: Vec
    # What smoothing added to that row, and whether the planar filter gave it.
    offset: Vec
    change: Vec
    is_planar: bool
    # The best calibration of the aligned stretch that follows, for the rows before it.
    calibrated: bool
    mounting: Mat
    gyro_bias: Vec


@kernel
def clear_adjoint(adjoint: Adjoint) -> None:
    rows.clear(adjoint.lambda_vector)
    for i in range(SIZE):
        rows.clear(adjoint.lambda_matrix[i])


@kernel
def undo_update(
    adjoint: Adjoint, row: Floats, gain: Floats, sigmas: float, inverse_sigma: float
) -> None:
    """Take λ and Λ back across one update. `gain` is P·hᵀ over the innovation's sigma."""
    lambda_matrix, weighted = adjoint.lambda_matrix, adjoint.scratch
    rows.add_scaled(
        adjoint.lambda_vector,
        row,
        (sigmas - rows.inner(gain, adjoint.lambda_vector)) * inverse_sigma,
    )
    rows.combine(weighted, gain, lambda_matrix)
    rows.add_scaled(weighted, row, -0.5 * (1.0 + rows.inner(gain, weighted)) * inverse_sigma)
    for i in range(SIZE):
        rows.add_scaled(lambda_matrix[i], row, -weighted[i] * inverse_sigma)
        if row[i] != 0.0:
            rows.add_scaled(lambda_matrix[i], weighted, -row[i] * inverse_sigma)


@kernel
def times_transition(adjoint: Adjoint, row: Floats, transition: Floats) -> None:
    rows.clear(adjoint.scratch)
    for k in range(NAVIGATION_SIZE):
        rows.add_scaled(adjoint.scratch, transition[k], row[k])
    rows.add_scaled(row, adjoint.scratch, 1.0)


@kernel
def undo_transition(adjoint: Adjoint, transition: Floats) -> None:
    """λ ← Φᵀ·λ and Λ ← Φᵀ·Λ·Φ, given the navigation rows of Φ less the identity."""
    lambda_matrix = adjoint.lambda_matrix
    times_transition(adjoint, adjoint.lambda_vector, transition)
    for i in range(SIZE):
        times_transition(adjoint, lambda_matrix[i], transition)
    for k in range(NAVIGATION_SIZE):
        rows.clear(adjoint.columns[k])
        rows.add_scaled(adjoint.columns[k], lambda_matrix[k], 1.0)
    for k in range(NAVIGATION_SIZE):
        for i in range(DRIVING_SIZE):
            if transition[k, i] != 0.0:
                rows.add_scaled(lambda_matrix[i], adjoint.columns[k], transition[k, i])


@kernel
def undo_decay(adjoint: Adjoint, index: int, kept: float) -> None:
    adjoint.lambda_vector[index] *= kept
    rows.scale(adjoint.lambda_matrix[index], kept)
    for other in range(SIZE):
        adjoint.lambda_matrix[other, index] *= kept


@kernel
def smoothed_error(adjoint: Adjoint, gains: Floats, start: int) -> Vec:
    """P·λ for three outputs, whose rows of P·hᵀ begin at `start`."""
    lambda_vector = adjoint.lambda_vector
    return Vec(
        rows.inner(gains[start], lambda_vector),
        rows.inner(gains[start + 1], lambda_vector),
        rows.inner(gains[start + 2], lambda_vector),
    )


@kernel
def velocity_of(row: Sample) -> Vec:
    return Vec(row.vel_north * 1.0, row.vel_east * 1.0, row.vel_down * 1.0)


@kernel
def attitude_of(row: Sample) -> Mat:
    degree = math.pi / 180.0
    return from_euler(row.roll * degree, row.pitch * degree, row.yaw * degree)


@kernel
def shift(adjoint: Adjoint, row: Sample, offset: Vec, velocity: Vec) -> None:
    write_motion(row, displaced(adjoint.place, offset), velocity_of(row) + velocity)


@kernel
def smooth_inertial(adjoint: Adjoint, row: Sample, gains: Floats, label: Floats) -> None:
    """Smooth one inertial row, from the entry that `output.note_inertial` wrote."""
    shift(
        adjoint,
        row,
        smoothed_error(adjoint, gains, POSITION_GAINS),
        smoothed_error(adjoint, gains, VELOCITY_GAINS),
    )
    turned = product(
        from_rotation_vector(smoothed_error(adjoint, gains, ATTITUDE_GAINS)), attitude_of(row)
    )
    write_attitude(row, to_euler(turned))

    north, east, down = block(label, POSITION_VARIANCE)
    both, lasting = label[FIRST], block(label, LASTING_VARIANCE)
    weighted = adjoint.scratch
    rows.combine(weighted, gains[NORTH], adjoint.lambda_matrix)
    north = max(north - rows.inner(gains[NORTH], weighted), MIN_VARIANCE)
    both -= rows.inner(gains[EAST], weighted)
    rows.combine(weighted, gains[EAST], adjoint.lambda_matrix)
    east = max(east - rows.inner(gains[EAST], weighted), MIN_VARIANCE)
    rows.combine(weighted, gains[DOWN], adjoint.lambda_matrix)
    down = max(down - rows.inner(gains[DOWN], weighted), MIN_VARIANCE)
    row.horizontal_sigma = circular_sigma(north + lasting.x, east + lasting.y, both)
    row.vertical_sigma = math.sqrt(down + lasting.z)
    adjoint.horizontal = Vec(max(north, east), 0.0, INERTIAL_VELOCITY_VARIANCE)
    adjoint.vertical = Vec(down, 0.0, INERTIAL_VELOCITY_VARIANCE)
    if not adjoint.calibrated:
        adjoint.mounting = Mat(
            block(label, MOUNTING), block(label, MOUNTING + 3), block(label, MOUNTING + 6)
        )
        adjoint.gyro_bias, adjoint.calibrated = block(label, GYRO_BIAS_ESTIMATE), True


@kernel
def smoother_gain(own: Vec, predicted: Vec, dt: float) -> tuple[float, float, float, float]:
    """P·Φᵀ times the inverse of the predicted covariance, for one axis."""
    a, b, c, d = own.x + dt * own.y, own.y, own.y + dt * own.z, own.z
    p, q, r = predicted * (1.0 / (predicted.x * predicted.z - predicted.y**2))
    return a * r - b * q, b * p - a * q, c * r - d * q, d * p - c * q


@kernel
def smoothed_covariance(own: Vec, change: Vec, gain: tuple[float, float, float, float]) -> Vec:
    a, b, c, d = gain
    return Vec(
        clip(own.x + a * a * change.x + 2.0 * a * b * change.y + b * b * change.z, 0.0, own.x),
        own.y + a * c * change.x + (a * d + b * c) * change.y + b * d * change.z,
        own.z + c * c * change.x + 2.0 * c * d * change.y + d * d * change.z,
    )


@kernel
def smooth_gnss_only(adjoint: Adjoint, row: Sample, later: Sample, label: Floats) -> None:
    """Smooth one GNSS-only row, from the entry that `output.note_gnss_only` wrote.

    `later` is the next row, already smoothed.
    """
    horizontal, vertical = block(label, HORIZONTAL_COVARIANCE), block(label, VERTICAL_COVARIANCE)
    slow = block(label, SLOW_VARIANCE)
    dt, velocity = (later.time_us - row.time_us) * 1e-6, velocity_of(row)
    ahead = offset_to(adjoint.place, math.radians(later.lat), math.radians(later.lon), later.height)
    miss, gained = ahead - velocity * dt, velocity_of(later) - velocity
    if label[PLANAR] > 0.0 and adjoint.is_planar and later.gnss_age > row.gnss_age:
        miss, gained = adjoint.offset, adjoint.change  # the rest of the difference was measured
    next_horizontal = predict_covariance(horizontal, dt, HORIZONTAL_MANOEUVRE, math.inf)
    next_vertical = predict_covariance(vertical, dt, VERTICAL_MANOEUVRE, math.inf)
    h = smoother_gain(horizontal, next_horizontal, dt)
    v = smoother_gain(vertical, next_vertical, dt)
    offset, change = miss * h[0] + gained * h[1], miss * h[2] + gained * h[3]
    offset = Vec(offset.x, offset.y, miss.z * v[0] + gained.z * v[1])
    change = Vec(change.x, change.y, miss.z * v[2] + gained.z * v[3])
    horizontal = smoothed_covariance(horizontal, adjoint.horizontal - next_horizontal, h)
    vertical = smoothed_covariance(vertical, adjoint.vertical - next_vertical, v)
    if math.isfinite(norm(offset) + norm(change) + norm(horizontal) + norm(vertical)):
        shift(adjoint, row, offset, change)
        adjoint.offset, adjoint.change = offset, change
        row.horizontal_sigma = min(math.sqrt(horizontal.x + slow.x), row.horizontal_sigma)
        row.vertical_sigma = math.sqrt(vertical.x + slow.z)
        adjoint.horizontal, adjoint.vertical = horizontal, vertical


@kernel
def carry_attitude(adjoint: Adjoint, row: Sample, later: Sample, label: Floats) -> None:
    """Before alignment the gyro was already running, so it can carry the attitude back."""
    dt = (later.time_us - row.time_us) * 1e-6
    if label[FIRST] > 0.0 and math.isfinite(later.yaw):
        rate = adjoint.mounting @ (block(label, RAW_RATE) - adjoint.gyro_bias)
        parked = level_norm(velocity_of(row)) < PARKED_SPEED and abs(rate.z) < PARKED_RATE
        undone = from_rotation_vector(rate * (0.0 if parked else -dt))
        write_attitude(row, to_euler(product(attitude_of(later), undone)))


@entry
def smooth(adjoint: Adjoint, journal: Floats, solutions: Samples) -> None:
    """Smooth in place the rows that were written along with this journal."""
    clear_adjoint(adjoint)
    adjoint.calibrated = False
    at, number = len(journal), len(solutions)
    while at > 0:
        at -= 1
        label = journal[at]
        if label[KIND] == BREAK:
            clear_adjoint(adjoint)
        elif label[KIND] == TRANSITION:
            at -= NAVIGATION_SIZE
            undo_transition(adjoint, journal[at : at + NAVIGATION_SIZE])
        elif label[KIND] == UPDATE:
            at -= 2
            undo_update(adjoint, journal[at], journal[at + 1], label[FIRST], label[SECOND])
        elif label[KIND] == FADE:
            undo_decay(adjoint, int(label[FIRST]), label[SECOND])
        else:
            number -= 1
            row, is_last = solutions[number], number + 1 == len(solutions)
            locate(adjoint.place, math.radians(row.lat), math.radians(row.lon), row.height)
            if label[KIND] == INERTIAL_ROW:
                at -= NAVIGATION_SIZE
                smooth_inertial(adjoint, row, journal[at : at + NAVIGATION_SIZE], label)
                adjoint.is_planar = False
                continue
            if is_last or solutions[number + 1].time_us - row.time_us > LONGEST_STEP * 1e6:
                adjoint.horizontal = block(label, HORIZONTAL_COVARIANCE)
                adjoint.vertical = block(label, VERTICAL_COVARIANCE)
                adjoint.offset = adjoint.change = ZERO
            else:
                smooth_gnss_only(adjoint, row, solutions[number + 1], label)
                carry_attitude(adjoint, row, solutions[number + 1], label)
            adjoint.calibrated, adjoint.is_planar = False, label[PLANAR] > 0.0
