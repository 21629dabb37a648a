"""Standstill detection, the zero-velocity update (ZUPT) and the zero angular rate update.

An idling engine shakes the IMU fast, which a mean over one step removes. Only a road rocks the
body slowly. So the *vibration level* of the steps' means tells a stop from a crawl, against levels
that each vehicle learns while GNSS shows which is which. The filter's own velocity must agree,
which keeps a smooth motorway from passing for a car park.
"""

import math

from fleetfuse.fusion.aids.level_road import rate_jacobian
from fleetfuse.fusion.ekf.kalman import (
    apply_gain,
    blank_row,
    compute_innovation,
    record_weight,
    update,
    variance_of,
)
from fleetfuse.fusion.ekf.strapdown import window_mean, window_variance
from fleetfuse.fusion.geodesy.earth import NOMINAL_GRAVITY, earth_rate
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import (
    block,
    clip,
    dot,
    level_norm,
    set_block,
    transpose,
)
from fleetfuse.fusion.model.error_state import ATTITUDE, GYRO_BIAS, VELOCITY
from fleetfuse.fusion.model.state import (
    STEP,
    STEP_US,
    WINDOW,
    WINDOW_FORCE,
    WINDOW_RATE,
    State,
    Step,
)
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.reckoning.planar import BIAS, HELD_US, SPEED, has_wheels, sigma_of

# Logarithms of the geometric mean of the vibration in m/s² and in rad/s, until learned.
PARKED_VIBRATION, MOVING_VIBRATION = math.log(0.005), math.log(0.035)
VIBRATION_SPREAD = 0.45
VIBRATION_LEARNING = 0.005  # for each step
SPEED_SPAN = 10.0  # m/s; a moving vehicle's speed is anywhere in a range like this
VIBRATION_DIVIDE = 0.45  # of the way from parked to moving; a crawl is quieter than driving
# Evidence is the logarithm of the odds for standing.
MOST_EVIDENCE, WHEEL_EVIDENCE, ENOUGH_EVIDENCE = 8.0, 3.0, 2.5
ENOUGH_STEPS = 4
STEADY_ACCELERATION = 0.11  # m/s²
STEADY_TURN = 0.008  # rad/s
PARKED_SPEED = 0.15  # m/s, as GNSS sees it
ROCKING_SIGMA = 0.025  # m/s, of a standing body on its springs
RATE_FLOOR_SIGMA = 5e-4  # rad/s
RECENT_US = 1_500_000
MOVING_SPEED = 1.5  # m/s, above which GNSS leaves no doubt that the vehicle moves
QUANTILE_UP = 0.2  # learning steps; with the next, it settles where a tenth lie below
QUANTILE_DOWN = -1.8  # learning steps
ROUGH_MARGIN = 0.7  # log units, so twice the moving level; more is surely a road
ROUGH_EVIDENCE = 10.0  # against standing, for each log unit beyond that
SPEED_FLOOR_SIGMA = 0.1  # m/s; keeps an overconfident filter from ruling out a stop
TILT_SIGMAS = 2.0  # of the tilt, whose error leaks gravity into the acceleration
BIAS_SIGMAS = 3.0  # of the gyro bias, whose error looks like a turn
SWAY_STEPS = 60.0  # that see much the same turn rate of an IMU that sways
WANDER_TIME = 5.0  # s at rest, over which that is learned
RATE_PER_FORCE = 0.03  # rad/s of rocking for each m/s² of shaking, typical of cars
LOG_FLOOR = 1e-20  # keeps the logarithm finite for a noiseless IMU
CREEP_SPEED = 0.4  # m/s; a GNSS speed above this is no noise of a standing receiver
CREEP_SIGMAS = 2.0  # of the GNSS speed, by which it must exceed that
RATE_VARIANCE_FACTOR = 1.5  # on the summed axes' variance; generous, as rocking is not white


@kernel
def learn_vibration(state: State, vibration: float) -> None:
    """Track the vibration level's median at rest, and its tenth percentile on the move."""
    standstill, gnss_only = state.standstill, state.gnss_only
    if state.clock.time_us - gnss_only.accepted_us > RECENT_US:
        return
    speed = level_norm(gnss_only.velocity)
    if speed < PARKED_SPEED:
        above = vibration > PARKED_VIBRATION + standstill.parked_vibration
        standstill.parked_vibration += VIBRATION_LEARNING * (1.0 if above else -1.0)
    elif speed > MOVING_SPEED:
        above = vibration > MOVING_VIBRATION + standstill.moving_vibration
        change = QUANTILE_UP if above else QUANTILE_DOWN
        standstill.moving_vibration += VIBRATION_LEARNING * change


@kernel
def measure_vibration(state: State, step: Step) -> None:
    """Set the step's vibration level. Where the gyro cannot show its part, the force does."""
    step.vibration = math.nan
    if state.imu.steps >= WINDOW and state.clock.time_us - state.clock.last_imu_us <= HELD_US:
        force, rate = window_variance(state, WINDOW_FORCE), window_variance(state, WINDOW_RATE)
        if state.imu.undithered or not state.imu.has_gyro:
            rate = max(rate, force * RATE_PER_FORCE**2)
        step.vibration = 0.25 * math.log(force * rate + LOG_FLOOR)  # of the sigmas' geometric mean
        learn_vibration(state, step.vibration)


@kernel
def vibration_evidence(state: State, vibration: float) -> float:
    """The log odds for standing that the vibration level gives."""
    parked = PARKED_VIBRATION + state.standstill.parked_vibration
    moving = MOVING_VIBRATION + state.standstill.moving_vibration
    separation = max(moving - parked, 0.0)
    between = (
        separation * (parked + VIBRATION_DIVIDE * separation - vibration) / VIBRATION_SPREAD**2
    )
    return clip(
        between - max(vibration - max(moving, parked) - ROUGH_MARGIN, 0.0) * ROUGH_EVIDENCE,
        -MOST_EVIDENCE,
        MOST_EVIDENCE,
    )


@kernel
def standing_odds(speed: float, variance: float) -> float:
    """The log odds for standing that an estimate of the speed gives."""
    variance += SPEED_FLOOR_SIGMA**2
    return math.log(SPEED_SPAN / math.sqrt(math.tau * variance)) - 0.5 * speed**2 / variance


@kernel
def speed_evidence(state: State, step: Step) -> float:
    """The log odds for standing that the filter's forward speed gives."""
    navigation = state.navigation
    nose = transpose(navigation.attitude).x
    row = blank_row(step)
    set_block(row, VELOCITY, nose)
    return standing_odds(dot(nose, navigation.velocity), variance_of(state, step, row))


@kernel
def is_steady(state: State) -> bool:
    """Are the acceleration and the turn rate zero, within what tilt and biases explain?"""
    navigation, covariance = state.navigation, state.covariance
    tilt = max(covariance[ATTITUDE, ATTITUDE], covariance[ATTITUDE + 1, ATTITUDE + 1])
    bias = 0.0
    for axis in range(3):
        bias = max(bias, covariance[GYRO_BIAS + axis, GYRO_BIAS + axis])
    leak = 0.0 if state.standstill.still else TILT_SIGMAS * math.sqrt(tilt) * NOMINAL_GRAVITY
    is_straight = abs(navigation.rate.z) < STEADY_TURN + BIAS_SIGMAS * math.sqrt(bias)
    return level_norm(navigation.acceleration) < STEADY_ACCELERATION + leak and is_straight


@kernel
def detect_standstill(state: State, step: Step) -> None:
    standstill, now_us = state.standstill, state.clock.time_us
    if math.isnan(step.vibration):
        standstill.still, standstill.steps = False, 0
        return
    looks_still = False
    if is_steady(state):
        evidence = vibration_evidence(state, step.vibration)
        if now_us - state.gnss_only.accepted_us < RECENT_US:
            speed = level_norm(state.gnss_only.velocity)
            if speed < PARKED_SPEED:
                evidence = max(evidence, 0.0)
            elif speed > CREEP_SPEED + CREEP_SIGMAS * math.sqrt(state.gnss_only.horizontal.z):
                evidence = min(evidence, 0.0)
        if has_wheels(state):
            evidence = (
                max(evidence + WHEEL_EVIDENCE, 0.0) if standstill.wheel_speed == 0.0 else -math.inf
            )
        looks_still = evidence + speed_evidence(state, step) > ENOUGH_EVIDENCE
    standstill.steps = standstill.steps + 1 if looks_still else 0
    standstill.still = standstill.steps >= ENOUGH_STEPS


@kernel
def detect_planar_standstill(state: State, tuning: Tuning, step: Step) -> None:
    """Tell the planar filter whether the vehicle stands, drives, or may be doing either."""
    planar, standstill = state.planar, state.standstill
    if math.isnan(step.vibration) or state.alarms.imu_fault.active:
        planar.still_steps, planar.driving = 0, False
        planar.still = has_wheels(state) and standstill.wheel_speed == 0.0
        return
    evidence = vibration_evidence(state, step.vibration)
    has_fix = state.clock.time_us - planar.fixed_us <= STEP_US
    if planar.still or (has_fix and abs(planar.speed) < CREEP_SPEED):
        standstill.rest_vibration = step.vibration
    is_rougher = standstill.rest_vibration == 0.0
    is_rougher |= step.vibration > standstill.rest_vibration + ROUGH_MARGIN
    planar.driving = evidence < -ENOUGH_EVIDENCE and is_rougher
    evidence += standing_odds(planar.speed, planar.covariance[SPEED, SPEED])
    if has_wheels(state):
        evidence = evidence + WHEEL_EVIDENCE if standstill.wheel_speed == 0.0 else -math.inf
    elif has_fix and level_norm(state.gnss_only.velocity) > MOVING_SPEED:
        evidence = -math.inf
    is_straight = abs(planar.turn_rate) < STEADY_TURN + BIAS_SIGMAS * sigma_of(planar, BIAS)
    looks_still = is_straight and evidence > ENOUGH_EVIDENCE
    planar.still_steps = planar.still_steps + 1 if looks_still else 0
    planar.still = tuning.standstill and (standstill.still or planar.still_steps >= ENOUGH_STEPS)


@kernel
def rate_wander(state: State) -> float:
    """Learn how far the last second's mean rate strays, beyond noise and the bias's own error."""
    standstill, miss = state.standstill, window_mean(state, WINDOW_RATE)
    miss -= block(state.estimate, GYRO_BIAS)
    excess = dot(miss, miss) - window_variance(state, WINDOW_RATE) / WINDOW
    for axis in range(3):
        excess -= state.covariance[GYRO_BIAS + axis, GYRO_BIAS + axis]
    excess = max(excess / 3.0, -standstill.rate_wander)
    standstill.rate_wander += (excess - standstill.rate_wander) * STEP / WANDER_TIME
    return max(standstill.rate_wander - RATE_FLOOR_SIGMA**2, 0.0)


@kernel
def update_zupt(state: State, tuning: Tuning, step: Step) -> None:
    """The ZUPT, then the zero angular rate update: no rotation but the Earth's."""
    navigation, aids = state.navigation, state.aids
    for axis in range(3):
        row = blank_row(step)
        row[VELOCITY + axis] = 1.0
        compute_innovation(
            state, step, aids.zero_velocity, -navigation.velocity[axis], row, ROCKING_SIGMA**2
        )
        record_weight(aids.zero_velocity, 1.0)
        apply_gain(state, step, aids.zero_velocity.innovation, aids.zero_velocity.variance)
    if state.imu.undithered:
        return
    spin = transpose(navigation.attitude) @ earth_rate(navigation.place)
    variance = window_variance(state, WINDOW_RATE) * RATE_VARIANCE_FACTOR + RATE_FLOOR_SIGMA**2
    variance += rate_wander(state) * SWAY_STEPS
    for axis in range(3):
        row = rate_jacobian(state, step, axis)
        update(state, tuning, step, aids.zero_rate, spin[axis] - step.rate[axis], row, variance)
