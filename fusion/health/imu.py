"""Faults that the IMU shows by itself: frozen, saturated, missing, in wrong units, or mirrored."""

from fleetfuse.fusion.geodesy.earth import STANDARD_GRAVITY
from fleetfuse.fusion.health.alarms import has_recent_fix, known_speed, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Vec, cross, level_norm, norm, unit
from fleetfuse.fusion.model.state import (
    STEP,
    TURN_LAGS,
    WINDOW_FORCE,
    WINDOW_RATE,
    State,
    Step,
    has_sparse_fixes,
)

MOVING = 2.0  # m/s
LIVELY_TIME = 60.0  # s over which the share of steps with changing readings is averaged
FROZEN_SECONDS = 1.0
ROUNDING = 1e-26  # of the jitter, which equal readings leave
FROZEN_MANOEUVRE = 3.0  # m/s of change that shows even a noiseless IMU to be frozen
LEAST_FORCE_LIMIT, LEAST_RATE_LIMIT = 15.0, 0.4  # m/s² and rad/s; no range is smaller
LEAST_COARSE_LIMIT = 1.5  # rad/s; below it, a steady bend repeats a coarse gyro's reading too
SMALL_CHANGE, LEAST_FINE_SHARE = 0.003, 0.006  # rad/s, and of the steps
FROZEN_TURN = 0.4  # rad of course that shows even a coarse gyro to be frozen
TRAILING_SECONDS = 3.0  # for which the fixes may still show a turn that has ended
SATURATED_TIME, SATURATED_SHARE = 3.0, 0.15  # s, and the share of readings at the limit
MISSING_US = 10_000_000
GRAVITY_TOLERANCE = 0.25
GRAVITY_STEPS = 50
MOST_TURN_GAIN, MIRRORED_TURN_GAIN = 5.0, -0.4
CLEAR_SECONDS = 10.0
REPEAT_WEIGHT = 4.0  # of a repeated reading against a changed one, to know a coarse IMU soon
COARSE_REPEATS = 0.2  # the share of repeated readings, on the move, that marks a coarse gyro
LEAST_LIVELINESS = 0.3  # below it, repeated readings are normal for this IMU
UNRELATED_SECONDS = 20.0  # in which a step of the clock would have been found
RAISE_SECONDS = 3.0  # for which wrong units or axes must show, so that a jolt raises nothing


@kernel
def frozen_seconds(state: State, step: Step) -> float:
    """For how long the accelerometer or the gyro has repeated itself when it should not."""
    watch, gnss_only = state.health.imu, state.gnss_only
    is_repeating = state.imu.repeats > COARSE_REPEATS and known_speed(state) > MOVING
    if step.samples > 0:
        gyro_changed = norm(step.rate_jitter) > ROUNDING or not state.imu.has_gyro
        if gyro_changed and norm(step.force_jitter) > ROUNDING:
            watch.liveliness += (1.0 - watch.liveliness) * STEP / LIVELY_TIME
            watch.repeating += (is_repeating - watch.repeating) * STEP / LIVELY_TIME
            watch.unchanged_steps, watch.unchanged_velocity = 0, gnss_only.velocity
        else:
            watch.unchanged_steps += 1
            if known_speed(state) > MOVING and watch.unchanged_steps * STEP < FROZEN_SECONDS:
                watch.liveliness -= watch.liveliness * REPEAT_WEIGHT * STEP / LIVELY_TIME
    change = gnss_only.velocity - watch.unchanged_velocity
    manoeuvred = level_norm(change) > FROZEN_MANOEUVRE and not has_sparse_fixes(state)
    liveliness = watch.liveliness
    if step.changed_samples > 0:  # only the gyro repeats itself, and only a turn would show in it
        is_moving = has_recent_fix(state) and abs(state.planar.speed) > MOVING
        if not (is_moving or state.alarms.imu_fault.active):
            watch.unchanged_steps = 0  # a coarse gyro is silent at rest
        if watch.unchanged_steps * STEP < TRAILING_SECONDS:
            watch.unchanged_velocity = gnss_only.velocity
        liveliness -= watch.repeating
        turn = abs(cross(unit(watch.unchanged_velocity), unit(gnss_only.velocity)).z)
        manoeuvred &= turn > FROZEN_TURN and level_norm(watch.unchanged_velocity) > MOVING
    return watch.unchanged_steps * STEP if liveliness > LEAST_LIVELINESS or manoeuvred else 0.0


@kernel
def note_small_changes(state: State) -> None:
    watch, found = state.health.imu, False
    for axis in range(3):
        found |= 0.0 < abs(state.imu.rate[axis] - watch.rate[axis]) < SMALL_CHANGE
    watch.rate = state.imu.rate
    watch.fine_share += (found - watch.fine_share) * STEP / LIVELY_TIME


@kernel
def is_coarse(state: State) -> bool:
    """Does the gyro only ever change in large steps?"""
    return state.health.imu.fine_share < LEAST_FINE_SHARE


@kernel
def at_limit(state: State, reading: Vec, start: int, least: float) -> bool:
    watch, found = state.health.imu, False
    for axis in range(3):
        size = abs(reading[axis])
        if size == watch.peaks[start + axis] and size >= least:
            watch.limit, found = size, True
        watch.peaks[start + axis] = max(watch.peaks[start + axis], size)
    return found


@kernel
def watch_imu(state: State, step: Step) -> None:
    watch, alarm, clock = state.health.imu, state.alarms.imu_fault, state.clock
    speed, frozen = known_speed(state), frozen_seconds(state, step)
    if step.samples > 0 and watch.unchanged_steps == 0:
        hit = at_limit(state, state.imu.force, WINDOW_FORCE, LEAST_FORCE_LIMIT)
        note_small_changes(state)
        least = LEAST_COARSE_LIMIT if is_coarse(state) else LEAST_RATE_LIMIT
        hit |= at_limit(state, state.imu.rate, WINDOW_RATE, least)
        watch.saturation += (hit - watch.saturation) * STEP / SATURATED_TIME
    gravity, silent_us = norm(state.alignment.mean_force), clock.time_us - clock.last_imu_us
    has_gravity = state.alignment.steps >= GRAVITY_STEPS

    if clock.last_imu_us > 0 and silent_us > MISSING_US:
        # A clock that was set back leaves a gap too: its samples have been read already.
        if speed > MOVING and clock.time_us - clock.stepped_us > TURN_LAGS * 1e6 + MISSING_US:
            note_fault(state, step, alarm, 0.0, Cause.MISSING_IMU.value, silent_us * 1e-6, speed)
    elif frozen >= FROZEN_SECONDS:
        if speed > MOVING:
            note_fault(state, step, alarm, 0.0, Cause.FROZEN_IMU.value, frozen, speed)
    elif has_gravity and abs(gravity / STANDARD_GRAVITY - 1.0) > GRAVITY_TOLERANCE:
        note_fault(
            state, step, alarm, RAISE_SECONDS, Cause.ACCEL_UNITS.value, gravity, STANDARD_GRAVITY
        )
    elif abs(watch.turn_gain) > MOST_TURN_GAIN:
        note_fault(
            state, step, alarm, RAISE_SECONDS, Cause.GYRO_UNITS.value, abs(watch.turn_gain), 0.0
        )
    elif watch.turn_gain < MIRRORED_TURN_GAIN:
        note_fault(state, step, alarm, RAISE_SECONDS, Cause.MIRRORED.value, watch.turn_gain, 0.0)
    elif state.health.turns.unrelated:
        note_fault(
            state, step, alarm, UNRELATED_SECONDS, Cause.UNRELATED.value, 1.0 * TURN_LAGS, 0.0
        )
    elif watch.saturation > SATURATED_SHARE:
        note_fault(state, step, alarm, 0.0, Cause.SATURATED.value, watch.saturation, watch.limit)
    elif step.samples > 0:
        note_healthy(state, step, alarm, CLEAR_SECONDS)
