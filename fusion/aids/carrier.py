"""Carrier phase, fused with the inertial solution.

The inertial solution predicts where the phases will be, which finds their slips and narrows the
search for their ambiguities. It then gets the double differences as the square root of their
information: at most three rows that say all that they do, however few or many the satellites are.
The error that the ambiguities leave in a solution is the filter's `FIX_ERROR`.
"""

import math

from fleetfuse.fusion.aids.position import fix_jacobian, remember_fix
from fleetfuse.fusion.aids.ranges import compare_single_point
from fleetfuse.fusion.aids.velocity import use_velocity
from fleetfuse.fusion.carrier.differences import Normal
from fleetfuse.fusion.carrier.estimates import (
    UNKNOWN,
    Estimate,
    diagonal,
    sigmas_apart,
    square_root,
    trace,
    whitened,
    widened,
)
from fleetfuse.fusion.carrier.signals import Epoch, read_signals
from fleetfuse.fusion.carrier.slips import forget
from fleetfuse.fusion.carrier.solution import FLOAT_WALK, FULL_FIX, Solution, solve_epoch
from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.kalman import (
    blank_row,
    decay_covariance,
    record_weight,
    update,
    update_ungated,
    variance_of,
)
from fleetfuse.fusion.ekf.kinematics import point_offset, time_of
from fleetfuse.fusion.geodesy.earth import displaced, locate, offset_to
from fleetfuse.fusion.gnss.single_point import WORST_SIGMA, linearise_ranges, single_point_fix
from fleetfuse.fusion.jit.compiler import entry, kernel
from fleetfuse.fusion.jit.memory import on_stack
from fleetfuse.fusion.jit.vectors import ZERO, Floats, Mat, Vec, block, dot, norm
from fleetfuse.fusion.model.error_state import ANTENNA, FIX_ERROR, POSITION, VELOCITY
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.state import GnssOnly, State, Step, as_fixes
from fleetfuse.fusion.model.tuning import Tuning

FIXED_VARIANCE = Vec(0.004**2, 0.004**2, 0.01**2)  # m², of a fixed solution's slow error
FIXED_CORRELATION_TIME = 60.0  # s, of that
FLOAT_SIGMA = 0.1  # m, the least that a float solution claims: the sigma tells it from a fixed one
SWAY_SIGMA = 0.003  # m, of an antenna on a body that is not quite rigid
PHASE_CORRELATION_TIME = 1.0  # s; epochs closer together than this share their noise
FARTHEST_PREDICTION = 200.0  # m from the linearisation, within which its error is a millimetre
UNMEASURED = 1e-9  # of the information along an axis; less that is left of it is only rounding
OVERRULING_SIGMAS = 4.0  # from a fixed solution, beyond which the inertial one is wrong

new_epoch = on_stack(Epoch)


@kernel
def predict_solution(state: State, step: Step, time: float) -> Estimate:
    """From `step.place`. It leaves the Jacobians of its three axes in `step.axes`."""
    place, axes = state.navigation.place, step.axes
    position = offset_to(step.place, place.latitude, place.longitude, place.height)
    position += point_offset(state, block(state.estimate, ANTENNA), time)
    for axis in range(3):
        rows.clear(axes[axis])
        rows.add_scaled(axes[axis], fix_jacobian(state, step, time, axis), 1.0)
    x = y = z = ZERO
    for axis in range(3):
        variance_of(state, step, axes[axis])
        x, y, z = y, z, along_axes(step, step.gain)
    position += block(state.estimate, FIX_ERROR) + along_axes(step, step.error)
    return Estimate(position, widened(Mat(x, y, z), SWAY_SIGMA**2))


@kernel
def along_axes(step: Step, values: Floats) -> Vec:
    north, east, down = step.axes[0], step.axes[1], step.axes[2]
    return Vec(rows.inner(north, values), rows.inner(east, values), rows.inner(down, values))


@kernel
def renew_error(state: State, step: Step, kept: float, added: Vec) -> None:
    for axis in range(3):
        state.estimate[FIX_ERROR + axis] *= kept
        step.error[FIX_ERROR + axis] *= kept
        decay_covariance(state, step, FIX_ERROR + axis, kept, added[axis])


@kernel
def use_normal(
    state: State, tuning: Tuning, step: Step, normal: Normal, predicted: Vec, inflation: float
) -> int:
    """Update along `step.axes`, and give the number of directions that were accepted."""
    root, status, used = square_root(normal.information, UNMEASURED), state.aids.pseudorange, 0
    uncorrected = predicted - along_axes(step, step.error)
    residuals = whitened(root, normal.right_side) - root @ uncorrected
    for direction in range(3):
        slope, row = root[direction], blank_row(step)
        for axis in range(3):
            rows.add_scaled(row, step.axes[axis], slope[axis])
        if slope != ZERO:
            variance = (1.0 + dot(slope, slope) * SWAY_SIGMA**2) * inflation
            update(state, tuning, step, status, residuals[direction], row, variance)
            used += status.weight > 0.0
    return used


@kernel
def use_fixed(
    state: State, tuning: Tuning, step: Step, solution: Solution, time: float, interval: float
) -> int:
    """A fixed solution has passed its tests, so an inertial one that disagrees is loosened."""
    was_fixed = state.noise.fix_variance == FIXED_VARIANCE
    kept = math.exp(-interval / FIXED_CORRELATION_TIME) if was_fixed else 0.0
    renew_error(state, step, kept, FIXED_VARIANCE * (1.0 - kept * kept))
    state.noise.fix_variance = FIXED_VARIANCE
    predicted = predict_solution(state, step, time)
    miss = solution.estimate.position - predicted.position
    for axis in range(3 if sigmas_apart(solution.estimate, predicted) > OVERRULING_SIGMAS else 0):
        state.covariance[POSITION + axis, POSITION + axis] += miss[axis] ** 2
        state.covariance[VELOCITY + axis, VELOCITY + axis] += (miss[axis] / max(interval, 1.0)) ** 2
    repeats = max(PHASE_CORRELATION_TIME / interval, 1.0)
    return use_normal(state, tuning, step, solution.phases, predicted.position, repeats)


@kernel
def use_float(
    state: State, tuning: Tuning, step: Step, solution: Solution, time: float, interval: float
) -> int:
    """The phases tell the way from the last solution, and the codes where the antenna is."""
    ones, repeats = Vec(1.0, 1.0, 1.0), max(PHASE_CORRELATION_TIME / interval, 1.0)
    renew_error(state, step, 1.0, ones * (FLOAT_WALK**2 * interval))
    if state.noise.fix_variance != ZERO:  # or else the filter has not met the last solution
        predicted = predict_solution(state, step, time).position
        use_normal(state, tuning, step, solution.phases, predicted, repeats)
    renew_error(state, step, 0.0, ZERO)
    predicted = predict_solution(state, step, time).position
    used = use_normal(state, tuning, step, solution.codes, predicted, 1.0)
    # The ambiguities now rest on the new solution. With no prior on its error, this update only
    # ties that error to the filter's own.
    residual = solution.estimate.position - predict_solution(state, step, time).position
    residual += along_axes(step, step.error)
    renew_error(state, step, 0.0, diagonal(UNKNOWN.covariance))
    for axis in range(3):
        row = fix_jacobian(state, step, time, axis)
        update_ungated(state, step, residual[axis], row, SWAY_SIGMA**2)
    state.noise.fix_variance = diagonal(solution.estimate.covariance)
    return used


@kernel
def write_solution(step: Step, solution: Solution, fix: Sample) -> bool:
    """Make it the fix, and say whether the satellites alone settle a position."""
    latitude, longitude, fix.height = displaced(step.place, solution.estimate.position)
    fix.lat, fix.lon = math.degrees(latitude), math.degrees(longitude)
    variance = diagonal(solution.estimate.covariance) + FIXED_VARIANCE
    least = 0.0 if solution.is_fixed else FLOAT_SIGMA
    fix.horizontal_sigma = max(math.sqrt(0.5 * (variance.x + variance.y)), least)
    fix.vertical_sigma = max(math.sqrt(variance.z), least)
    return 0.5 * (solution.by_codes.x.x + solution.by_codes.y.y) < WORST_SIGMA**2


@kernel
def allow_for_jump(gnss_only: GnssOnly, before: Vec, solution: Solution) -> None:
    """A solution that is found anew or gets fixed jumps, which is no motion of the vehicle."""
    now = diagonal(solution.estimate.covariance)
    is_carried = trace(solution.phases.information) > 0.0
    jump = before - now if is_carried else before + now
    gnss_only.horizontal += Vec(max(abs(jump.x), abs(jump.y)), 0.0, 0.0)
    gnss_only.vertical += Vec(abs(jump.z), 0.0, 0.0)


@kernel
def note_epoch(
    state: State, solution: Solution, time_us: int, interval: float, is_full: bool
) -> None:
    aids, noise = state.aids, state.noise
    aids.north.tried_us = aids.height.tried_us = state.clock.time_us
    for status in (aids.north, aids.height):
        record_weight(status, 1.0 if is_full else 0.0)
    if is_full:
        remember_fix(state, time_us, interval)
    noise.lasting_variance = Vec(1.0, 1.0, 1.0) * (0.0 if solution.is_fixed else FLOAT_SIGMA**2)
    noise.followed, state.candidate.wanted = 0.0, False


@entry
def use_carrier(
    state: State, tuning: Tuning, step: Step, signals: Samples, interval: float
) -> tuple[int, int]:
    """Use one epoch. Gives whether `step.epoch_fix` now holds a position, and if that is fixed."""
    fix, navigation = as_fixes(step.epoch_fix[:], 0, 1)[0], state.navigation
    if len(signals) == 0:
        return 0, 0
    is_located = single_point_fix(state, step, signals, fix)
    if not (is_located or navigation.aligned):
        return 0, 0
    if not is_located:
        place = navigation.place
        locate(step.place, place.latitude, place.longitude, place.height)
    time = time_of(state, fix.time_us)
    predicted = predict_solution(state, step, time) if navigation.aligned else UNKNOWN
    if not norm(predicted.position) < FARTHEST_PREDICTION:
        predicted = UNKNOWN
    linearise_ranges(step, signals, step.place, ZERO, ZERO)
    epoch = new_epoch()
    read_signals(epoch, state.carrier, step, signals)
    before = diagonal(state.carrier.covariance)
    solution = solve_epoch(epoch, state.carrier, predicted)
    if not math.isfinite(norm(solution.estimate.position) + trace(solution.estimate.covariance)):
        forget(state.carrier)
        return 0, 0
    has_fix = write_solution(step, solution, fix) and is_located
    if has_fix:
        allow_for_jump(state.gnss_only, before, solution)
    if navigation.aligned:
        if has_fix:
            compare_single_point(state, step, fix)
        if has_fix and tuning.gnss_velocity:
            use_velocity(state, tuning, step, fix, interval)
        if solution.is_fixed:
            used = use_fixed(state, tuning, step, solution, time, interval)
        else:
            used = use_float(state, tuning, step, solution, time, interval)
        note_epoch(state, solution, fix.time_us, interval, has_fix and used == FULL_FIX)
    return int(has_fix), int(solution.is_fixed)
