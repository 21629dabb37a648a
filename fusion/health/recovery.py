"""Detecting that the filter, not the receiver, is wrong, and resetting as little as will do.

1. *Covariance inflation*: admit errors of velocity and attitude that explain the disagreement.
2. *Divergence*: if that keeps being needed, follow GNSS, and align again with fresh biases.
3. *New mounting*: if gravity or the new alignment shows that the IMU has moved, learn it afresh.
"""

import math

from fleetfuse.fusion.aids.position import claim_of, scatter_of
from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.noise import raise_noise
from fleetfuse.fusion.ekf.output import is_bridging
from fleetfuse.fusion.ekf.propagation import add_turn_noise
from fleetfuse.fusion.geodesy.earth import NOMINAL_GRAVITY
from fleetfuse.fusion.gnss.gnss_only import has_velocity
from fleetfuse.fusion.health import consistency
from fleetfuse.fusion.health.alarms import has_recent_fix, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    DOWN,
    IDENTITY,
    ZERO,
    Vec,
    blend,
    block,
    dot,
    level_norm,
    norm,
    transpose,
    unit,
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
from fleetfuse.fusion.model.state import STEP, State, Step, has_sparse_fixes
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.startup import alignment, lifecycle

INFLATION_MEMORY = 40.0  # s
MOST_INFLATIONS = 2.5
GRACE_SECONDS = 8.0  # of fixes after an outage or a start, in which disagreement is expected
SKID_US = 1_500_000
FASTEST = 150.0  # m/s
TILT_TIME = 2.5  # s over which gravity's direction is averaged
STEEPEST, STEEPEST_IF_LOST = math.radians(22.0), math.radians(15.0)  # that a road can explain
CLEAR_SECONDS = 20.0
MOST_ADDED_TILT = 0.2  # rad; beyond it the small-angle error model fails
MOST_ADDED_HEADING = 0.3  # rad; likewise
HEADING_SHARE = 0.5  # of a velocity error, that is put down to the heading
LEAST_SPEED = 3.0  # m/s; at a crawl, a velocity error says little about the heading
FULL_COUNT_ERROR = 1.0  # m/s; an inflation for a smaller error counts in proportion
EXCUSED_COUNT = 0.3  # of an inflation in or just after an outage, where drift is expected
SETTLED_RUN = 3  # fixes accepted in a row, before the position counts as agreeing
HELD_SPEED = 1.0  # m/s, below which a receiver may be holding its velocity at zero
MOST_SECONDS_PER_FIX = 2.0  # s that one fix counts for, so that a gap is no evidence
DISAGREEING_WEIGHT = 0.1  # an equivalent weight below this is as good as a rejection
STEADY_US = 2_000_000  # after a jump in the fixes, before their velocity is trusted again
CLEAR_SIGMAS = 2.0  # of the fixes' scatter, beyond which a growth is not their noise
LEAST_DRIFT = 0.3  # m/s, that the slow error of the fixes can also give
SCATTER_SHARE = 0.25  # of each window in the scatter of the drift
NOISE_STEP = 1.0  # on the logarithm of the IMU's noise, for each inflation before that is learned
LEARNED_WINDOWS = 6  # of `noise.learn_from_corrections`
ALIKE_SHARE = 0.5  # of a drift, within which the velocity's innovation confirms it
GROWTH_SECONDS = 0.9  # over which a growth is measured
ROAD_SPEED = 55.0  # m/s, that only a vehicle which was already fast may pass in an outage
LEAST_GAIN, MOST_GAIN = 12.0, 35.0  # m/s over the planar speed, at that speed and from a crawl
UNMEASURED_TILT = math.radians(12.0)  # that braking gives, where no fix shows it
BOTH_DISAGREE_US = 900_000  # of position and velocity disagreeing: two fixes at 1 Hz
VELOCITY_DISAGREES_US = 2_900_000  # of the velocity alone, which may only lag: four fixes
LONG_DRIFT_SECONDS = 10.0  # over which an error is taken to have grown, if no fix held it
DRIFT_SECONDS = 4.0  # otherwise: about the time it takes to notice
MOST_HEIGHT = 1e5  # m, far beyond any road
MOST_VARIANCE = 1e14  # m² for a position: a sigma larger than the Earth's radius
MOST_REPORTED_SPEED = 1e9  # m/s; keeps NaN and infinity out of the alert's text
IMU_TILT_SHARE = 0.7  # of a tilt, that the IMU must show with no help from GNSS
EARLIEST_LAG = -2.0  # s, the lowest clock offset that alignment tries
LAG_GATE = 4.0  # sigmas of alignment's clock offset, beyond which the filter's is wrong
YAW_GATE_IF_LOST = 3.5  # sigmas of alignment's yaw; after a divergence, a move is likelier
CLEAN_SHARE, RIGID = 0.1, 1.2  # of the vibration that is aliased; a logarithm on the sideslip
SLOW_SAMPLES = 1  # in a step
WITNESS_SECONDS = 20.0  # since alignment
RELAPSE_US = 600_000_000  # within which a fault that has not been found usually shows again
YAW_GATE = 5.0  # sigmas, to overrule a filter that runs well


@kernel
def inflate_covariance(state: State, speed_error: float, seconds: float) -> None:
    """Inflate P by the errors that would explain this velocity error, gained in this time."""
    covariance, speed = state.covariance, level_norm(state.gnss_only.velocity)
    tilt = min(speed_error / (NOMINAL_GRAVITY * seconds), MOST_ADDED_TILT)
    for axis in range(2):
        covariance[POSITION + axis, POSITION + axis] += (speed_error * seconds) ** 2
        covariance[VELOCITY + axis, VELOCITY + axis] += speed_error**2
        add_turn_noise(state, IDENTITY[axis], tilt**2)
    covariance[HEADING, HEADING] += (
        min(HEADING_SHARE * speed_error / max(speed, LEAST_SPEED), MOST_ADDED_HEADING) ** 2
    )


@kernel
def diverge(
    state: State, tuning: Tuning, step: Step, cause: int, first: float, second: float
) -> None:
    """Reset the IMU's errors and align again. A false start does so without an alert."""
    if state.calibration.proven:
        note_fault(state, step, state.alarms.filter_diverged, 0.0, cause, first, second)
    rows.clear(step.error)
    lifecycle.reset_imu_errors(state, tuning)
    if not (state.calibration.proven or tuning.mounting_given):
        lifecycle.reset_calibration(state, tuning)
        state.calibration.in_doubt = True
    state.recovery.inflations = 0.0


@kernel
def inflate_or_diverge(
    state: State, tuning: Tuning, step: Step, speed_error: float, seconds: float
) -> None:
    """Inflate the covariance, or declare divergence if that has been needed too often."""
    recovery, now_us = state.recovery, state.clock.time_us
    fading = math.exp((recovery.inflated_us - now_us) * 1e-6 / INFLATION_MEMORY)
    excused = state.health.consistency.seconds < GRACE_SECONDS or not has_recent_fix(state)
    count = min(speed_error, FULL_COUNT_ERROR) * (EXCUSED_COUNT if excused else 1.0)
    recovery.inflations = recovery.inflations * fading + count
    recovery.inflated_us = now_us
    if recovery.inflations > MOST_INFLATIONS and has_recent_fix(state):
        diverge(state, tuning, step, Cause.REJECTING.value, speed_error, recovery.inflations)
    else:
        inflate_covariance(state, speed_error, seconds)
        if state.noise.windows < LEARNED_WINDOWS:
            raise_noise(state, NOISE_STEP * min(speed_error, FULL_COUNT_ERROR))


@kernel
def admit_velocity(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> bool:
    """If the filter rejected this fix's velocity, loosen it. Gives whether to try it again."""
    north, east = state.aids.vel_north, state.aids.vel_east
    if not has_velocity(fix) or min(north.weight, east.weight) >= DISAGREEING_WEIGHT:
        return False
    speed_error = math.hypot(north.innovation, east.innovation)
    inflate_or_diverge(state, tuning, step, speed_error, min(interval, LONG_DRIFT_SECONDS))
    return state.navigation.aligned


@kernel
def admit_position(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> bool:
    """The same for a position, where no velocity has shown the filter to be sound."""
    north, east = state.aids.north, state.aids.east
    if north.weight >= DISAGREEING_WEIGHT or (tuning.gnss_velocity and has_velocity(fix)):
        return False
    speed_error = math.hypot(north.innovation, east.innovation) / interval
    inflate_or_diverge(state, tuning, step, speed_error, interval)
    return state.navigation.aligned


@kernel
def measure_drift(state: State, tuning: Tuning, step: Step, fix: Sample, interval: float) -> float:
    """The velocity error that the growth of the position's innovations shows, or else zero.

    It must show in two windows in a row, because a jump in the fixes shows in only one.
    """
    recovery, north = state.recovery, state.aids.north
    miss = Vec(north.innovation, state.aids.east.innovation, 0.0)
    growth, recovery.residual = miss - recovery.residual, miss
    if north.weight > 0.0:
        recovery.residual = Vec(step.fix_residual.x, step.fix_residual.y, 0.0)
    if state.candidate.wanted or state.health.consistency.seconds == 0.0:
        recovery.growth, recovery.growth_seconds, recovery.drift = ZERO, 0.0, ZERO
        return 0.0
    recovery.growth += growth
    recovery.growth_seconds += interval
    if recovery.growth_seconds < GROWTH_SECONDS:
        return 0.0
    seconds, before = recovery.growth_seconds, recovery.drift
    recovery.drift = recovery.growth * (1.0 / seconds)
    recovery.growth, recovery.growth_seconds = ZERO, 0.0
    shared = min(dot(before, unit(recovery.drift)), level_norm(recovery.drift))
    if before != ZERO:  # a drift is smooth, and multipath is not
        scatter = 0.25 * level_norm(recovery.drift - before) ** 2
        recovery.drift_scatter += (scatter - recovery.drift_scatter) * SCATTER_SHARE
    noise = max(2.0 * scatter_of(state, claim_of(tuning, fix)) / seconds**2, recovery.drift_scatter)
    return shared if shared > CLEAR_SIGMAS * math.sqrt(noise) + LEAST_DRIFT else 0.0


@kernel
def check_innovations(
    state: State, tuning: Tuning, step: Step, fix: Sample, interval: float
) -> None:
    """Test the filter against a fix that the GNSS-only filter accepted."""
    recovery, aids, now_us = state.recovery, state.aids, state.clock.time_us
    tests, gnss_only = state.health.consistency, state.gnss_only
    speed_error = level_norm(gnss_only.velocity - state.navigation.velocity)
    position_disagrees = aids.north.weight == 0.0 or aids.north.accepted_run < SETTLED_RUN
    if state.candidate.wanted:
        consistency.restart(tests)
    steady = now_us - gnss_only.steady_since_us > STEADY_US and not state.candidate.wanted
    drift = measure_drift(state, tuning, step, fix, interval)
    is_drifting = drift > 0.0 and position_disagrees and steady and not has_sparse_fixes(state)
    if tuning.gnss_velocity and has_velocity(fix):
        miss = Vec(aids.vel_north.innovation, aids.vel_east.innovation, 0.0)
        along = dot(transpose(state.navigation.attitude).x, miss)
        # Receivers hold on to a standstill for seconds after the vehicle has left.
        held = math.hypot(fix.vel_north, fix.vel_east) < HELD_SPEED
        consistency.observe(
            tests, aids.vel_north, aids.vel_east, min(interval, MOST_SECONDS_PER_FIX)
        )
        consistency.observe_speed(tests, 0.0 if held else along, interval)
        disagrees = min(aids.vel_north.weight, aids.vel_east.weight) < DISAGREEING_WEIGHT
        # Where positions and velocities tell the same story, the receiver is not the noisy one.
        is_drifting &= not disagrees and level_norm(miss - recovery.drift) < ALIKE_SHARE * drift
        if is_drifting:
            state.noise.velocity_scatter = min(state.noise.velocity_scatter, 0.0)
    else:
        disagrees, is_evidence = False, drift > 0.0 or aids.north.weight > 0.0
        if steady and is_evidence and not state.alarms.gnss_inconsistent.active:
            consistency.observe(tests, aids.north, aids.east, min(interval, MOST_SECONDS_PER_FIX))

    if consistency.has_failed(tests) and tests.seconds > GRACE_SECONDS:
        diverge(state, tuning, step, Cause.INCONSISTENT.value, tests.mean_square, tests.inside)
    elif is_drifting:
        recovery.drift = ZERO
        inflate_or_diverge(state, tuning, step, drift, DRIFT_SECONDS)
    elif not disagrees or has_sparse_fixes(state):
        recovery.disagreeing_since_us = 0
    elif recovery.disagreeing_since_us == 0:
        recovery.disagreeing_since_us = now_us
    elif now_us - recovery.disagreeing_since_us > (
        BOTH_DISAGREE_US if position_disagrees else VELOCITY_DISAGREES_US
    ):
        recovery.disagreeing_since_us = 0
        seconds = LONG_DRIFT_SECONDS if aids.north.accepted_run < SETTLED_RUN else DRIFT_SECONDS
        inflate_or_diverge(state, tuning, step, speed_error, seconds)


@kernel
def check_constraints(state: State, tuning: Tuning, step: Step) -> None:
    """Test the non-holonomic innovations: a vehicle does not skid or fly for long."""
    tests = state.health.consistency
    if state.aids.sideslip.tried_us == state.clock.time_us:
        consistency.observe_constraints(tests, state.aids.sideslip, state.aids.lift)
    # An IMU that aliases or sways needs all the loosening that it has learned. A slow one may
    # alias only at some speeds of the engine.
    is_clean = state.imu.aliasing.share < CLEAN_SHARE and step.samples > SLOW_SAMPLES
    is_rigid = is_clean and state.noise.constraint.y < RIGID
    if (
        consistency.breaks_constraints(tests, state.noise.constraint if is_rigid else ZERO)
        and has_recent_fix(state)
        and tests.seconds > GRACE_SECONDS
    ):
        diverge(state, tuning, step, Cause.SKIDDING.value, abs(tests.bias.y), abs(tests.bias.z))
        return
    for status in (state.aids.sideslip, state.aids.lift):
        since_us = status.rejected_since_us
        if status.tried_us == state.clock.time_us and 0 < since_us < status.tried_us - SKID_US:
            status.rejected_since_us = 0
            state.covariance[VELOCITY + DOWN, VELOCITY + DOWN] += status.innovation**2
            inflate_or_diverge(state, tuning, step, abs(status.innovation), DRIFT_SECONDS)
            return


@kernel
def check_speed(state: State, tuning: Tuning, step: Step) -> None:
    """Without fixes, a speed far from all that the planar filter allows has run away."""
    planar, speed = state.planar, level_norm(state.navigation.velocity)
    allowed = max(min(abs(planar.speed) + MOST_GAIN, ROAD_SPEED), planar.speed + LEAST_GAIN)
    if speed > allowed and is_bridging(state):
        diverge(state, tuning, step, Cause.NOT_FINITE.value, speed, 0.0)


@kernel
def check_sanity(state: State, tuning: Tuning, step: Step) -> None:
    """Reset a filter whose state is impossible. Each test is written so that NaN fails it."""
    speed = norm(state.navigation.velocity)
    sound = speed < FASTEST and abs(state.navigation.place.height) < MOST_HEIGHT
    for index in range(NAVIGATION_SIZE):
        sound &= 0.0 < state.covariance[index, index] < MOST_VARIANCE
    if not sound:
        reported = speed if speed < MOST_REPORTED_SPEED else 0.0
        diverge(state, tuning, step, Cause.NOT_FINITE.value, reported, 0.0)
        lifecycle.reset_sensor(state, tuning)


@kernel
def check_gravity(state: State, tuning: Tuning, step: Step) -> None:
    """Detect a tilted IMU: specific force less GNSS's acceleration must point roughly up."""
    health, calibration = state.health, state.calibration
    motion = state.alignment.last_motion if has_recent_fix(state) else ZERO
    watching = has_recent_fix(state) or state.standstill.still
    if not (
        calibration.mounted and watching and state.imu.steps > 0 and health.mean_force.z != 0.0
    ):
        health.mean_force, health.gnss_acceleration = Vec(0.0, 0.0, -NOMINAL_GRAVITY), ZERO
        return
    force = calibration.mounting @ (step.raw_force - block(state.estimate, ACCEL_BIAS))
    health.mean_force = blend(health.mean_force, force, STEP / TILT_TIME)
    health.gnss_acceleration = blend(
        health.gnss_acceleration, Vec(motion.x, motion.y, 0.0), STEP / TILT_TIME
    )
    tilt = math.atan2(
        level_norm(health.mean_force - health.gnss_acceleration), -health.mean_force.z
    )
    # The fixes may be the ones at fault, so the IMU must show much of the tilt by itself.
    imu_shows_tilt = (
        math.atan2(level_norm(health.mean_force), -health.mean_force.z) > IMU_TILT_SHARE * tilt
    )
    steepest = STEEPEST_IF_LOST if calibration.in_doubt else STEEPEST
    steepest += UNMEASURED_TILT if has_sparse_fixes(state) else 0.0
    if tilt > steepest and imu_shows_tilt and not state.alarms.imu_fault.active:
        if calibration.proven or tuning.mounting_given:
            alarm = state.alarms.mounting_changed
            note_fault(state, step, alarm, 0.0, Cause.TILTED.value, math.degrees(tilt), 0.0)
        alignment.reset(state.alignment)
        lifecycle.reset_mounting(state, tuning)


@kernel
def is_troubled(state: State) -> bool:
    return state.clock.time_us - state.recovery.inflated_us < INFLATION_MEMORY * 1e6


@kernel
def has_diverged_lately(state: State) -> bool:
    """If so, the cause may still be there, however well the new alignment seems to run."""
    raised_us = state.alarms.filter_diverged.raised_us
    return raised_us != 0 and state.clock.time_us - raised_us < RELAPSE_US


@kernel
def runs_well(state: State) -> bool:
    """Has the inertial solution agreed with the fixes for long enough to be a witness?"""
    is_settled = state.navigation.aligned and state.navigation.steps * STEP > WITNESS_SECONDS
    is_overruled = state.clock.time_us < state.health.rivalry.overruled_until_us
    return is_settled and state.calibration.proven and not (is_troubled(state) or is_overruled)


@kernel
def check_mounting(state: State, tuning: Tuning, step: Step) -> None:
    """Compare the filter's mounting and clock offset with those that alignment now finds."""
    calibration, match = state.calibration, alignment.best_match(state.alignment)
    state.health.imu.turn_gain = match.turn_gain if math.isfinite(match.turn_gain) else 0.0
    if not (calibration.mounted and match.yaw_sigma < lifecycle.LARGEST_YAW_SIGMA):
        return
    if state.alignment.noisy and not calibration.in_doubt:  # too rough to overrule a sound filter
        return
    if calibration.proven and not (calibration.in_doubt or is_troubled(state)):
        return  # the filter's own innovations are the better judge
    apart = math.acos(min(abs(dot(match.mounting.x, calibration.mounting.x)), 1.0))
    lag = state.estimate[CLOCK_OFFSET] - state.estimate[VELOCITY_LAG]
    mistimed = abs(match.lag - max(lag, EARLIEST_LAG)) > LAG_GATE * match.lag_sigma
    sigmas = YAW_GATE_IF_LOST if calibration.in_doubt else YAW_GATE
    turned = apart > max(sigmas * match.yaw_sigma, STEEPEST_IF_LOST)
    if turned and (calibration.proven or tuning.mounting_given):
        alarm = state.alarms.mounting_changed
        note_fault(state, step, alarm, 0.0, Cause.TURNED.value, math.degrees(apart), 0.0)
    if turned or (mistimed and not state.alignment.noisy):
        lifecycle.reset_mounting(state, tuning)
    elif apart < STEEPEST_IF_LOST:
        calibration.in_doubt = False


@kernel
def watch_recovery(state: State, step: Step) -> None:
    alarms = state.alarms
    if state.navigation.aligned and has_recent_fix(state):
        note_healthy(state, step, alarms.filter_diverged, CLEAR_SECONDS)
        note_healthy(state, step, alarms.mounting_changed, CLEAR_SECONDS)
    else:
        alarms.filter_diverged.calm_since_us = alarms.mounting_changed.calm_since_us = 0
