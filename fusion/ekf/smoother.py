"""The Rauch-Tung-Striebel smoother, in the adjoint form of Bryson and Frazier.

Going backwards, `pull` (λ) and `knowledge` (Λ) gather what later measurements say about the error
state. The smoothed error is P·λ and its covariance is P − P·Λ·P. That is the RTS result without a
matrix inverse, and it needs only the rows of P that lead to the output.

Rows from GNSS alone get the classical recursion on the GNSS-only filter's two states per axis.
"""

import math
from typing import Annotated

from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.journal import BREAK, FADE, INERTIAL_ROW, TRANSITION, UPDATE
from fleetfuse.fusion.ekf.output import circular_sigma, write_attitude, write_motion
from fleetfuse.fusion.geodesy.earth import Place, displaced, locate, offset_to
from fleetfuse.fusion.geodesy.rotations import from_euler, from_rotation_vector, to_euler
from fleetfuse.fusion.gnss.gnss_only import HORIZONTAL_MANOEUVRE, VERTICAL_MANOEUVRE, grown
from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.records import Record
from fleetfuse.fusion.jit.vectors import Floats, Mat, Vec, block, clip, level_norm, norm, product
from fleetfuse.fusion.model.error_state import DRIVING_SIZE, NAVIGATION_SIZE, SIZE
from fleetfuse.fusion.model.samples import Sample, Samples

LONGEST_STEP = 2.0  # s between rows that are still one track
PARKED_SPEED, PARKED_RATE = 0.3, 0.01  # m/s and rad/s


class Adjoint(Record):
    pull: Annotated[Floats, SIZE]
    knowledge: Annotated[Floats, SIZE, SIZE]
    scratch: Annotated[Floats, SIZE]
    columns: Annotated[Floats, NAVIGATION_SIZE, SIZE]
    place: Place
    # The smoothed covariances of the row after this one, as the GNSS-only filter keeps them.
    horizontal: Vec
    vertical: Vec
    # The best calibration of the aligned stretch that follows, for the rows before it.
    calibrated: bool
    mounting: Mat
    gyro_bias: Vec


@kernel
def forget_all(adjoint: Adjoint) -> None:
    rows.clear(adjoint.pull)
    for i in range(SIZE):
        rows.clear(adjoint.knowledge[i])


@kernel
def undo_update(
    adjoint: Adjoint, row: Floats, gain: Floats, sigmas: float, inverse_sigma: float
) -> None:
    """`gain` is P·hᵀ over the innovation's sigma."""
    knowledge, seen = adjoint.knowledge, adjoint.scratch
    rows.add_scaled(adjoint.pull, row, (sigmas - rows.inner(gain, adjoint.pull)) * inverse_sigma)
    rows.combine(seen, gain, knowledge)
    rows.add_scaled(seen, row, -0.5 * (1.0 + rows.inner(gain, seen)) * inverse_sigma)
    for i in range(SIZE):
        rows.add_scaled(knowledge[i], row, -seen[i] * inverse_sigma)
        if row[i] != 0.0:
            rows.add_scaled(knowledge[i], seen, -row[i] * inverse_sigma)


@kernel
def times_transition(adjoint: Adjoint, row: Floats, transition: Floats) -> None:
    rows.clear(adjoint.scratch)
    for k in range(NAVIGATION_SIZE):
        rows.add_scaled(adjoint.scratch, transition[k], row[k])
    rows.add_scaled(row, adjoint.scratch, 1.0)


@kernel
def undo_transition(adjoint: Adjoint, transition: Floats) -> None:
    """λ ← Φᵀ·λ and Λ ← Φᵀ·Λ·Φ, given the navigation rows of Φ less the identity."""
    knowledge = adjoint.knowledge
    times_transition(adjoint, adjoint.pull, transition)
    for i in range(SIZE):
        times_transition(adjoint, knowledge[i], transition)
    for k in range(NAVIGATION_SIZE):
        rows.clear(adjoint.columns[k])
        rows.add_scaled(adjoint.columns[k], knowledge[k], 1.0)
    for k in range(NAVIGATION_SIZE):
        for i in range(DRIVING_SIZE):
            if transition[k, i] != 0.0:
                rows.add_scaled(knowledge[i], adjoint.columns[k], transition[k, i])


@kernel
def undo_fade(adjoint: Adjoint, index: int, kept: float) -> None:
    adjoint.pull[index] *= kept
    rows.scale(adjoint.knowledge[index], kept)
    for other in range(SIZE):
        adjoint.knowledge[other, index] *= kept


@kernel
def pulled(adjoint: Adjoint, gains: Floats, start: int) -> Vec:
    pull = adjoint.pull
    return Vec(
        rows.inner(gains[start], pull),
        rows.inner(gains[start + 1], pull),
        rows.inner(gains[start + 2], pull),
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
    """The entry is laid out by `output.note_inertial`."""
    shift(adjoint, row, pulled(adjoint, gains, 0), pulled(adjoint, gains, 3))
    turned = product(from_rotation_vector(pulled(adjoint, gains, 6)), attitude_of(row))
    write_attitude(row, to_euler(turned))

    (north, east, down), both, lasting = block(label, 3), label[1], block(label, 6)
    seen = adjoint.scratch
    rows.combine(seen, gains[0], adjoint.knowledge)
    north, both = north - rows.inner(gains[0], seen), both - rows.inner(gains[1], seen)
    rows.combine(seen, gains[1], adjoint.knowledge)
    north, east = max(north, 1e-6), max(east - rows.inner(gains[1], seen), 1e-6)
    rows.combine(seen, gains[2], adjoint.knowledge)
    down = max(down - rows.inner(gains[2], seen), 1e-6)
    row.horizontal_sigma = circular_sigma(north + lasting.x, east + lasting.y, both)
    row.vertical_sigma = math.sqrt(down + lasting.z)
    adjoint.horizontal, adjoint.vertical = Vec(max(north, east), 0.0, 0.01), Vec(down, 0.0, 0.01)
    if not adjoint.calibrated:
        adjoint.mounting = Mat(block(label, 9), block(label, 12), block(label, 15))
        adjoint.gyro_bias, adjoint.calibrated = block(label, 18), True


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
    """The entry is laid out by `output.note_gnss_only`. `later` is the next row, smoothed."""
    level, upright, slow = block(label, 3), block(label, 6), block(label, 9)
    dt, velocity = (later.time_us - row.time_us) * 1e-6, velocity_of(row)
    ahead = offset_to(adjoint.place, math.radians(later.lat), math.radians(later.lon), later.height)
    miss, gained = ahead - velocity * dt, velocity_of(later) - velocity
    next_level = grown(level, dt, HORIZONTAL_MANOEUVRE, math.inf)
    next_upright = grown(upright, dt, VERTICAL_MANOEUVRE, math.inf)
    h, v = smoother_gain(level, next_level, dt), smoother_gain(upright, next_upright, dt)
    offset, change = miss * h[0] + gained * h[1], miss * h[2] + gained * h[3]
    offset = Vec(offset.x, offset.y, miss.z * v[0] + gained.z * v[1])
    change = Vec(change.x, change.y, miss.z * v[2] + gained.z * v[3])
    level = smoothed_covariance(level, adjoint.horizontal - next_level, h)
    upright = smoothed_covariance(upright, adjoint.vertical - next_upright, v)
    if math.isfinite(norm(offset) + norm(change) + norm(level) + norm(upright)):
        shift(adjoint, row, offset, change)
        row.horizontal_sigma = math.sqrt(level.x + slow.x)
        row.vertical_sigma = math.sqrt(upright.x + slow.z)
        adjoint.horizontal, adjoint.vertical = level, upright

    # Before alignment the gyro was already running, so it can carry the attitude back.
    if label[1] > 0.0 and math.isfinite(later.yaw):
        rate = adjoint.mounting @ (block(label, 12) - adjoint.gyro_bias)
        parked = level_norm(velocity_of(row)) < PARKED_SPEED and abs(rate.z) < PARKED_RATE
        undone = from_rotation_vector(rate * (0.0 if parked else -dt))
        write_attitude(row, to_euler(product(attitude_of(later), undone)))


@entry
def smooth(adjoint: Adjoint, journal: Floats, solutions: Samples) -> None:
    """Smooth in place the rows that were written along with this journal."""
    forget_all(adjoint)
    adjoint.calibrated = False
    at, number = len(journal), len(solutions)
    while at > 0:
        at -= 1
        label = journal[at]
        if label[0] == BREAK:
            forget_all(adjoint)
        elif label[0] == TRANSITION:
            at -= NAVIGATION_SIZE
            undo_transition(adjoint, journal[at : at + NAVIGATION_SIZE])
        elif label[0] == UPDATE:
            at -= 2
            undo_update(adjoint, journal[at], journal[at + 1], label[1], label[2])
        elif label[0] == FADE:
            undo_fade(adjoint, int(label[1]), label[2])
        else:
            number -= 1
            row, is_last = solutions[number], number + 1 == len(solutions)
            locate(adjoint.place, math.radians(row.lat), math.radians(row.lon), row.height)
            if label[0] == INERTIAL_ROW:
                at -= NAVIGATION_SIZE
                smooth_inertial(adjoint, row, journal[at : at + NAVIGATION_SIZE], label)
                continue
            if is_last or solutions[number + 1].time_us - row.time_us > LONGEST_STEP * 1e6:
                adjoint.horizontal, adjoint.vertical = block(label, 3), block(label, 6)
            else:
                smooth_gnss_only(adjoint, row, solutions[number + 1], label)
            adjoint.calibrated = False
