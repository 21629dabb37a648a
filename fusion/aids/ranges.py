"""Tight coupling: each satellite's range and range rate is a measurement of its own.

Each is taken less the weighted mean of those before it on the same clock. These differences are
independent of each other and free of the clock, so two satellites already tell something.
"""

import math

from fleetfuse.fusion.aids.position import (
    RADIAL_SHARE,
    age_fix_error,
    fix_jacobian,
    fix_residual,
    remember_fix,
)
from fleetfuse.fusion.aids.receiver_clock import carry_clock, measure_clock
from fleetfuse.fusion.aids.velocity import velocity_jacobian, velocity_time
from fleetfuse.fusion.ekf import rows
from fleetfuse.fusion.ekf.kalman import (
    apply_gain,
    blank_row,
    compute_innovation,
    equivalent_weight,
    record_weight,
)
from fleetfuse.fusion.ekf.kinematics import point_offset, point_velocity, time_of
from fleetfuse.fusion.gnss.gnss_only import VERTICAL_SIGMA_RATIO, has_velocity
from fleetfuse.fusion.gnss.single_point import (
    CLOCK,
    LINE_OF_SIGHT,
    RANGE,
    RATE,
    SLOW_SIGMA,
    VARIANCE,
    WEIGHT,
    is_first_on_its_clock,
    linearise_ranges,
)
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import EAST, NORTH, Vec, block, dot
from fleetfuse.fusion.model.error_state import ANTENNA, FIX_ERROR, POSITION
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning

RANGE_CORRELATION_TIME, RATE_CORRELATION_TIME = 8.0, 1.0  # s, of multipath
RATE_FLOOR_SIGMA = 0.05  # m/s, of an antenna on a shaking body
SINGLE_POINT_SPEED_SIGMA = 0.3  # m/s, added to that solution's claimed sigma
# With few satellites, nothing averages out the lasting error that each has of its own.
ENOUGH_SATELLITES, FEW_RANGE_INFLATION, FEW_RATE_INFLATION = 6, 40.0, 3.0
FULL_FIX = 3  # differences that settle a position
PATIENCE_US = 4_000_000  # of good fixes elsewhere, after which the covariance is inflated
OUTLIER_WEIGHT = 1e-9  # next to nothing, but zero would drop the satellite from its clock


@kernel
def most_typical(step: Step, kind: int, first: int) -> int:
    """The satellite on a clock whose residual is nearest all the others', and so no outlier."""
    best, least, clock = first, math.inf, step.satellite_rows[first, kind + CLOCK]
    for index in range(first, step.satellites):
        one, distance = step.satellite_rows[index], 0.0
        if one[kind + CLOCK] != clock or not one[kind + WEIGHT] > 0.0:
            continue
        for other in range(first, step.satellites):
            row = step.satellite_rows[other]
            if row[kind + CLOCK] == clock and row[kind + WEIGHT] > 0.0:
                distance += abs(row[kind] - one[kind]) / row[kind + VARIANCE]
        if distance < least:
            best, least = index, distance
    return best


@kernel
def use_one_clock(
    state: State, tuning: Tuning, step: Step, kind: int, first: int, inflation: float
) -> int:
    """Update with the satellites that share one clock, and give the number used.

    `step.axes` holds the Jacobians along north, east and down.
    """
    status = state.aids.range_rate if kind == RATE else state.aids.pseudorange
    floor = RATE_FLOOR_SIGMA**2 if kind == RATE else 0.0
    start, used = most_typical(step, kind, first), 0
    sight, residual = (
        block(step.satellite_rows[start], LINE_OF_SIGHT),
        step.satellite_rows[start, kind],
    )
    common = step.satellite_rows[start, kind + VARIANCE] + floor  # the variance of that mean
    for index in range(first, step.satellites):
        own = step.satellite_rows[index]
        usable = (
            own[kind + WEIGHT] > 0.0
            and own[kind + CLOCK] == step.satellite_rows[first, kind + CLOCK]
        )
        if index == start or not usable:
            continue
        slope, variance, row = (
            sight - block(own, LINE_OF_SIGHT),
            own[kind + VARIANCE] + floor,
            blank_row(step),
        )
        for axis in range(3):
            rows.add_scaled(row, step.axes[axis], slope[axis])
        sigmas = compute_innovation(
            state, step, status, own[kind] - residual, row, variance + common
        )
        weight = equivalent_weight(abs(sigmas)) if tuning.robust else 1.0
        record_weight(status, weight)
        own[kind + WEIGHT] = max(weight, OUTLIER_WEIGHT)  # an outlier must not set the clock
        if weight > 0.0:
            noise = (variance / weight + common) * inflation
            apply_gain(state, step, status.innovation, status.variance - variance - common + noise)
            share = common / (common + variance / weight)
            sight, residual = sight - slope * share, residual + (own[kind] - residual) * share
            common, used = common * (1.0 - share), used + 1
    return used


@kernel
def use_kind(
    state: State, tuning: Tuning, step: Step, kind: int, time: float, inflation: float
) -> int:
    """Update with all pseudoranges or all range rates, and give the number used."""
    for axis in range(3):
        rows.clear(step.axes[axis])
        if kind == RATE:
            rows.add_scaled(step.axes[axis], velocity_jacobian(state, step, time, axis), 1.0)
        else:
            rows.add_scaled(step.axes[axis], fix_jacobian(state, step, time, axis), 1.0)
    used = 0
    for first in range(step.satellites):
        if is_first_on_its_clock(step, kind, first):
            used += use_one_clock(state, tuning, step, kind, first, inflation)
    return used


@kernel
def compare_single_point(state: State, step: Step, fix: Sample) -> None:
    """Record the innovations of the single-point solution, for the health checks.

    It is not used as a measurement, but a lasting disagreement inflates the position's covariance.
    """
    aids, time = state.aids, time_of(state, fix.time_us)
    miss, variance = fix_residual(state, fix, time), fix.horizontal_sigma**2
    north = compute_innovation(
        state, step, aids.north, miss.x, fix_jacobian(state, step, time, NORTH), variance
    )
    east = compute_innovation(
        state, step, aids.east, miss.y, fix_jacobian(state, step, time, EAST), variance
    )
    step.fix_residual = Vec(aids.north.innovation, aids.east.innovation, 0.0)
    record_weight(aids.east, equivalent_weight(math.hypot(north, east) * RADIAL_SHARE))
    if aids.east.rejected_since_us > 0 and fix.time_us - aids.east.rejected_since_us > PATIENCE_US:
        for axis in range(3):
            state.covariance[POSITION + axis, POSITION + axis] += dot(miss, miss)
        aids.north.accepted_run = 0
    if has_velocity(fix):
        time = velocity_time(state, fix.time_us)
        predicted = point_velocity(state, block(state.estimate, ANTENNA), time)
        miss = Vec(fix.vel_north, fix.vel_east, 0.0) - predicted
        variance = fix.speed_sigma**2 + SINGLE_POINT_SPEED_SIGMA**2
        for axis, status in ((NORTH, aids.vel_north), (EAST, aids.vel_east)):
            row = velocity_jacobian(state, step, time, axis)
            sigmas = compute_innovation(state, step, status, miss[axis], row, variance)
            record_weight(status, equivalent_weight(abs(sigmas)))


@kernel
def use_ranges(state: State, tuning: Tuning, step: Step, ranges: Samples, interval: float) -> None:
    time_us, aids, arm = ranges[0].time_us, state.aids, block(state.estimate, ANTENNA)
    sigma = tuning.gnss_sigma if tuning.gnss_sigma > 0.0 else SLOW_SIGMA
    age_fix_error(state, tuning, step, Vec(1.0, 1.0, VERTICAL_SIGMA_RATIO**2) * sigma**2, interval)
    time, rate_time = time_of(state, time_us), velocity_time(state, time_us)
    offset = point_offset(state, arm, time) + block(state.estimate, FIX_ERROR)
    linearise_ranges(
        step, ranges, state.navigation.place, offset, point_velocity(state, arm, rate_time)
    )
    inflation, few = 1.0 / min(interval, 1.0), step.satellites < ENOUGH_SATELLITES
    rate_seconds = RATE_CORRELATION_TIME * (FEW_RATE_INFLATION if few else 1.0)
    range_seconds = RANGE_CORRELATION_TIME * (FEW_RANGE_INFLATION if few else 1.0)
    visible = step.satellites
    if few:
        carry_clock(state.receiver_clock, step, time_us)
    if tuning.gnss_velocity:
        use_kind(state, tuning, step, RATE, rate_time, rate_seconds * inflation)
    used = use_kind(state, tuning, step, RANGE, time, range_seconds * inflation)
    used -= step.satellites - visible  # a carried clock makes no fix
    if used >= FULL_FIX and not few:
        measure_clock(state.receiver_clock, step, time_us)
    state.candidate.wanted = False
    aids.north.tried_us = aids.height.tried_us = state.clock.time_us
    for status in (aids.north, aids.height):
        record_weight(status, 1.0 if used >= FULL_FIX else 0.0)
    if used >= FULL_FIX:
        remember_fix(state, time_us, interval)
