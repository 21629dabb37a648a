"""Noticing that the filter, not the receiver, is wrong, and resetting as little as will do.

1. *Loosen*: admit errors of velocity and attitude large enough to explain the disagreement.
2. *Diverge*: if that keeps being needed, follow GNSS, and align again with fresh biases.
3. *Remount*: if gravity or the new alignment shows that the IMU has moved, learn it afresh.
"""

import math

from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.propagation import add_turn_noise
from fleetfuse.fusion.gnss.gnss_only import has_velocity
from fleetfuse.fusion.health import consistency
from fleetfuse.fusion.health.alarms import has_recent_fix, reassure, suspect
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    IDENTITY,
    ZERO,
    Vec,
    blend,
    block,
    dot,
    level_norm,
    norm,
    transpose,
)
from fleetfuse.fusion.model.error_state import (
    ACCEL_BIAS,
    CLOCK_OFFSET,
    HEADING,
    NAVIGATION_SIZE,
    POSITION,
    VELOCITY,
    VELOCITY_LAG,
)
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import STEP, State, Step
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.startup import alignment, lifecycle

STRIKE_MEMORY = 40.0  # s
MOST_STRIKES = 2.5
GRACE_SECONDS = 8.0  # of fixes after an outage or a start, in which disagreement is expected
SKID_US = 1_500_000
FASTEST = 150.0  # m/s
TILT_TIME = 2.5  # s over which gravity's direction is averaged
STEEPEST, STEEPEST_IF_LOST = math.radians(22.0), math.radians(15.0)  # that a road can explain
CLEAR_SECONDS = 20.0


@kernel
def loosen(state: State, speed_error: float, seconds: float) -> None:
    """Admit errors that would explain this much velocity, gained in this long."""
    covariance, speed = state.covariance, level_norm(state.gnss_only.velocity)
    tilt = min(speed_error / (9.8 * seconds), 0.2)
    for axis in range(2):
        covariance[POSITION + axis, POSITION + axis] += (speed_error * seconds) ** 2
        covariance[VELOCITY + axis, VELOCITY + axis] += speed_error**2
        add_turn_noise(state, IDENTITY[axis], tilt**2)
    covariance[HEADING, HEADING] += min(0.5 * speed_error / max(speed, 3.0), 0.3) ** 2


@kernel
def diverge(
    state: State, tuning: Tuning, step: Step, cause: int, first: float, second: float
) -> None:
    """Only a filter that had proved itself is worth an alert; a false start is just repeated."""
    if state.calibration.proven:
        suspect(state, step, state.alarms.filter_diverged, 0.0, cause, first, second)
    rows.clear(step.error)
    lifecycle.distrust(state, tuning)
    state.recovery.strikes = 0.0


@kernel
def strike(state: State, tuning: Tuning, step: Step, speed_error: float, seconds: float) -> None:
    recovery, now_us = state.recovery, state.clock.time_us
    fading = math.exp((recovery.loosened_us - now_us) * 1e-6 / STRIKE_MEMORY)
    excused = state.health.consistency.seconds < GRACE_SECONDS or not has_recent_fix(state)
    recovery.strikes = recovery.strikes * fading + min(speed_error, 1.0) * (0.3 if excused else 1.0)
    recovery.loosened_us = now_us
    if recovery.strikes > MOST_STRIKES and has_recent_fix(state):
        diverge(state, tuning, step, Cause.REJECTING.value, speed_error, recovery.strikes)
    else:
        loosen(state, speed_error, seconds)


@kernel
def cross_check(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> None:
    """After a fix that the GNSS-only filter believed."""
    recovery, aids, now_us = state.recovery, state.aids, state.clock.time_us
    tests, gnss_only = state.health.consistency, state.gnss_only
    speed_error = level_norm(gnss_only.velocity - state.navigation.velocity)
    position_disagrees = aids.north.weight == 0.0 or aids.north.accepted_run < 3
    if state.candidate.wanted:
        consistency.restart(tests)
    if tuning.gnss_velocity and has_velocity(fix):
        miss = Vec(aids.vel_north.innovation, aids.vel_east.innovation, 0.0)
        along = dot(transpose(state.navigation.attitude).x, miss)
        # Receivers hold on to a standstill for seconds after the vehicle has left.
        held = math.hypot(fix.vel_north, fix.vel_east) < 1.0
        consistency.observe(tests, aids.vel_north, aids.vel_east, min(interval, 2.0))
        consistency.observe_speed(tests, 0.0 if held else along, interval)
        disagrees = min(aids.vel_north.weight, aids.vel_east.weight) < 0.1
    else:
        steady = now_us - gnss_only.steady_since_us > 2_000_000 and not state.candidate.wanted
        clear = speed_error > 2.0 * math.sqrt(gnss_only.horizontal.z)
        disagrees = position_disagrees and steady and clear
        if (
            steady
            and not state.alarms.gnss_inconsistent.active
            and (clear or aids.north.weight > 0.0)
        ):
            consistency.observe(tests, aids.north, aids.east, min(interval, 2.0))

    if consistency.has_failed(tests) and tests.seconds > GRACE_SECONDS:
        diverge(state, tuning, step, Cause.INCONSISTENT.value, tests.mean_square, tests.inside)
    elif not disagrees:
        recovery.disagreeing_since_us = 0
    elif recovery.disagreeing_since_us == 0:
        recovery.disagreeing_since_us = now_us
    elif now_us - recovery.disagreeing_since_us > (900_000 if position_disagrees else 2_900_000):
        recovery.disagreeing_since_us = 0
        strike(state, tuning, step, speed_error, 10.0 if aids.north.accepted_run < 3 else 4.0)


@kernel
def check_constraints(state: State, tuning: Tuning, step: Step) -> None:
    """A vehicle does not skid or fly for long. If it seems to, the filter is wrong."""
    tests = state.health.consistency
    if state.aids.sideslip.tried_us == state.clock.time_us:
        consistency.observe_constraints(tests, state.aids.sideslip, state.aids.lift)
    if (
        consistency.breaks_constraints(tests)
        and has_recent_fix(state)
        and tests.seconds > GRACE_SECONDS
    ):
        diverge(state, tuning, step, Cause.SKIDDING.value, abs(tests.bias.y), abs(tests.bias.z))
        return
    for status in (state.aids.sideslip, state.aids.lift):
        since_us = status.rejected_since_us
        if status.tried_us == state.clock.time_us and 0 < since_us < status.tried_us - SKID_US:
            status.rejected_since_us = 0
            state.covariance[VELOCITY + 2, VELOCITY + 2] += status.innovation**2
            strike(state, tuning, step, abs(status.innovation), 4.0)
            return


@kernel
def check_sanity(state: State, tuning: Tuning, step: Step) -> None:
    """Written so that NaN fails each test."""
    speed = norm(state.navigation.velocity)
    sound = speed < FASTEST and abs(state.navigation.place.height) < 1e5
    for index in range(NAVIGATION_SIZE):
        sound &= 0.0 < state.covariance[index, index] < 1e14
    if not sound:
        diverge(state, tuning, step, Cause.NOT_FINITE.value, speed if speed < 1e9 else 0.0, 0.0)
        lifecycle.forget_sensor(state, tuning)


@kernel
def check_gravity(state: State, tuning: Tuning, step: Step) -> None:
    """Less what GNSS explains, the specific force must point roughly up through the roof."""
    health, calibration = state.health, state.calibration
    motion = state.alignment.last_motion if has_recent_fix(state) else ZERO
    watching = has_recent_fix(state) or state.standstill.still
    if not (calibration.mounted and watching and state.imu.steps > 0 and health.felt.z != 0.0):
        health.felt, health.explained = Vec(0.0, 0.0, -9.8), ZERO
        return
    force = calibration.mounting @ (step.raw_force - block(state.estimate, ACCEL_BIAS))
    health.felt = blend(health.felt, force, STEP / TILT_TIME)
    health.explained = blend(health.explained, Vec(motion.x, motion.y, 0.0), STEP / TILT_TIME)
    tilt = math.atan2(level_norm(health.felt - health.explained), -health.felt.z)
    # The fixes may be the ones at fault, so the IMU must show much of the tilt by itself.
    felt = math.atan2(level_norm(health.felt), -health.felt.z) > 0.7 * tilt
    steepest = STEEPEST_IF_LOST if calibration.in_doubt else STEEPEST
    if tilt > steepest and felt and not state.alarms.imu_fault.active:
        if calibration.proven or tuning.mounting_given:
            alarm = state.alarms.mounting_changed
            suspect(state, step, alarm, 0.0, Cause.TILTED.value, math.degrees(tilt), 0.0)
        alignment.reset(state.alignment)
        lifecycle.unmount(state, tuning)


@kernel
def second_opinion(state: State, tuning: Tuning, step: Step) -> None:
    """Hold the mounting and the clock against what alignment now makes of them."""
    calibration, match = state.calibration, alignment.best_match(state.alignment)
    state.health.imu.turn_gain = match.turn_gain if math.isfinite(match.turn_gain) else 0.0
    if not (calibration.mounted and match.yaw_sigma < lifecycle.LARGEST_YAW_SIGMA):
        return
    if state.alignment.noisy and not calibration.in_doubt:  # too rough to overrule a sound filter
        return
    apart = math.acos(min(abs(dot(match.mounting.x, calibration.mounting.x)), 1.0))
    lag = state.estimate[CLOCK_OFFSET] - state.estimate[VELOCITY_LAG]
    mistimed = abs(match.lag - max(lag, -2.0)) > 4.0 * match.lag_sigma
    sigmas = 3.5 if calibration.in_doubt else 5.0
    turned = apart > max(sigmas * match.yaw_sigma, STEEPEST_IF_LOST)
    if turned and (calibration.proven or tuning.mounting_given):
        alarm = state.alarms.mounting_changed
        suspect(state, step, alarm, 0.0, Cause.TURNED.value, math.degrees(apart), 0.0)
    if turned or mistimed:
        lifecycle.unmount(state, tuning)
    elif apart < STEEPEST_IF_LOST:
        calibration.in_doubt = False


@kernel
def watch_recovery(state: State, step: Step) -> None:
    alarms = state.alarms
    if state.navigation.aligned and has_recent_fix(state):
        reassure(state, step, alarms.filter_diverged, CLEAR_SECONDS)
        reassure(state, step, alarms.mounting_changed, CLEAR_SECONDS)
    else:
        alarms.filter_diverged.calm_since_us = alarms.mounting_changed.calm_since_us = 0
