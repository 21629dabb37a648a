"""Clocks that step by seconds, by hours, or by the 1024 weeks of a GPS era.

The gyro and the fixes' course show the same turns. The delay at which they fit best, within half a
minute either way, gives the step, which then shifts the stamps that the filter reads. A gyro that
fits at no delay is at fault itself.
"""

import math

from fleetfuse.fusion.geodesy.rotations import wrap
from fleetfuse.fusion.health.alarms import has_recent_fix, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.health.recovery import runs_well
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import clip, dot, level_norm, unit
from fleetfuse.fusion.model.state import (
    STEP,
    TURN_LAGS,
    State,
    Step,
    Turns,
    has_sparse_fixes,
)
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.startup import alignment, lifecycle

LAG_COUNT = 2 * TURN_LAGS + 1
STEPS_A_SECOND = round(1.0 / STEP)
COURSE_SPEED = 2.0  # m/s, below which the course is noise
COURSE_SECONDS = 2  # of that speed, which a jump in the fixes does not give
ROUGH_VARIANCE = 8.0**2  # m², of fixes whose course is mostly noise
MOST_TURN = 0.7  # rad in a second; more is a jump in the fixes
BIAS_STEP, BIAS_SHARE = 0.02, 0.1  # rad/s, and of each second: the bias follows the median rate
MATCH_TIME = 90.0  # s over which the evidence fades
LEAST_POWER = 0.02  # rad², summed over seconds; a few bends of a motorway
LEAST_WEIGHT = 25.0  # s of driving in the sums
CONFIRMING_SECONDS = 12  # for which one delay must fit best; half a turn fits many
GOOD_FIT = 0.25  # of the turns' power, that may be left as misfit
CLEARLY_WORSE = 3.0  # times the least misfit, that every other delay must have
NEAR_LAGS = 2  # s; the filter finds so small an offset itself
ALIKE_LAGS = 4  # s; a corner takes longer, so delays this near the best fit well too
LARGEST_STEP_US = 120_000_000  # in all; each second of it makes the rows wait a second longer
UNRELATED_POWER, NO_FIT = 0.4, 0.7  # rad², two corners; and the share of that left as misfit
ZONE_US, ZONE_TOLERANCE_US = 900_000_000, 2_000_000  # time zones differ by quarters of an hour
NOTED_US = 3_600_000_000  # for which a jump that cannot be allowed for keeps its alert
MISDATED_US = 60_000_000  # after the last misdated sample


@kernel
def forget_fit(turns: Turns) -> None:
    turns.gyro_power = turns.course_power = turns.weight = 0.0
    turns.lag = turns.lag_seconds = 0
    turns.misfits[:], turns.unrelated = 0.0, False


@kernel
def best_lag(turns: Turns, first: int, last: int) -> tuple[int, float]:
    """The gyro's delay in seconds that fits best in this range, and its misfit."""
    best, least = 0, math.inf
    for lag in range(max(first, -TURN_LAGS), min(last, TURN_LAGS) + 1):
        if turns.misfits[TURN_LAGS + lag] < least:
            best, least = lag, turns.misfits[TURN_LAGS + lag]
    return best, least


@kernel
def find_step(turns: Turns) -> int:
    """The gyro's delay in seconds, if one far from zero fits and no other does. Else zero."""
    lag, least = best_lag(turns, -TURN_LAGS, TURN_LAGS)
    earlier = best_lag(turns, -TURN_LAGS, lag - ALIKE_LAGS - 1)[1]
    later = best_lag(turns, lag + ALIKE_LAGS + 1, TURN_LAGS)[1]
    rival = min(earlier, later, best_lag(turns, -NEAR_LAGS, NEAR_LAGS)[1])
    is_clear = rival > CLEARLY_WORSE * least + GOOD_FIT * LEAST_POWER
    fits = turns.gyro_power > LEAST_POWER and least < GOOD_FIT * turns.gyro_power
    return lag if fits and is_clear and turns.weight > LEAST_WEIGHT else 0


@kernel
def note_turns(turns: Turns, by_gyro: float, by_course: float) -> None:
    """Compare the gyro's turn of half a minute ago with the course before and after it."""
    turns.seconds += 1
    turns.by_gyro[turns.seconds % (TURN_LAGS + 1)] = by_gyro
    turns.by_course[turns.seconds % LAG_COUNT] = by_course
    then, kept = turns.seconds - TURN_LAGS, 1.0 - 1.0 / MATCH_TIME
    turned = turns.by_gyro[then % (TURN_LAGS + 1)]
    if turns.seconds < LAG_COUNT or math.isnan(turned):
        return
    turns.weight = turns.weight * kept + 1.0
    turns.gyro_power = turns.gyro_power * kept + turned**2
    turns.course_power = turns.course_power * kept + turns.by_course[then % LAG_COUNT] ** 2
    for index in range(LAG_COUNT):
        miss = turned - turns.by_course[(turns.seconds - index) % LAG_COUNT]
        turns.misfits[index] = turns.misfits[index] * kept + miss**2
    lag = find_step(turns)
    turns.lag_seconds = turns.lag_seconds + 1 if lag != 0 and abs(lag - turns.lag) <= 1 else 0
    turns.lag = lag


@kernel
def take_step(state: State, tuning: Tuning, step_us: int) -> None:
    """Read the IMU and the odometer so much later, and drop what their wrong times have taught."""
    state.clock.step_us, state.clock.stepped_us = step_us, state.clock.time_us
    lifecycle.reset_mounting(state, tuning)
    alignment.reset(state.alignment)
    forget_fit(state.health.turns)
    state.health.turns.by_gyro[:], state.imu.steps = math.nan, 0


@kernel
def close_second(state: State) -> None:
    turns, velocity = state.health.turns, state.gnss_only.velocity
    course = math.atan2(velocity.y, velocity.x)
    by_course, turns.course = wrap(course - turns.course), course
    has_course = level_norm(velocity) > COURSE_SPEED and abs(by_course) < MOST_TURN
    turns.driven = turns.driven + 1 if has_course else 0
    is_turn = turns.driven > COURSE_SECONDS
    by_gyro = turns.gyro_sum - turns.gyro_bias * turns.gyro_steps * STEP
    turns.gyro_bias += clip(by_gyro, -BIAS_STEP, BIAS_STEP) * BIAS_SHARE
    is_named = state.alarms.imu_fault.active and not turns.unrelated
    if state.planar.still or turns.gyro_steps < STEPS_A_SECOND or is_named or runs_well(state):
        by_gyro = math.nan
    note_turns(turns, by_gyro, by_course if is_turn else 0.0)
    turns.gyro_sum, turns.gyro_steps = 0.0, 0
    is_rough = (
        state.gnss_only.velocity_noise > 0.0 or state.gnss_only.slow_variance.x > ROUGH_VARIANCE
    )
    if is_rough or has_sparse_fixes(state) or not has_recent_fix(state):
        turns.seconds = 0


@kernel
def note_gyro(state: State, step: Step) -> None:
    """Add a step to the present second."""
    turns = state.health.turns
    if state.imu.steps > 0 and state.imu.has_gyro and not state.health.handling.active:
        turns.gyro_sum -= dot(step.raw_rate, unit(state.alignment.mean_force)) * STEP
        turns.gyro_steps += 1


@kernel
def note_imu_gap(state: State, step: Step, gap_us: int) -> None:
    """The IMU is back. If it was missed for whole quarters of an hour, its clock has jumped."""
    was_missed = state.alarms.imu_fault.active
    off_us = (gap_us + ZONE_TOLERANCE_US) % ZONE_US
    if was_missed and gap_us > ZONE_US // 2 and off_us < 2 * ZONE_TOLERANCE_US:
        alarm, state.clock.stepped_us = state.alarms.clock_fault, state.clock.time_us
        note_fault(state, step, alarm, 0.0, Cause.TIME_ZONE.value, gap_us / 3.6e9, 0.0)


@kernel
def watch_clocks(state: State, tuning: Tuning, step: Step) -> None:
    """Call once a second."""
    clock, turns, alarm = state.clock, state.health.turns, state.alarms.clock_fault
    close_second(state)
    if runs_well(state):
        forget_fit(turns)
    elif turns.lag_seconds >= CONFIRMING_SECONDS:
        step_us = clock.step_us + turns.lag * 1_000_000
        if abs(step_us) < LARGEST_STEP_US:
            take_step(state, tuning, step_us if abs(step_us) > NEAR_LAGS * 1_000_000 else 0)
    elif min(turns.course_power, turns.gyro_power) > UNRELATED_POWER or turns.unrelated:
        near = best_lag(turns, -NEAR_LAGS, NEAR_LAGS)[1]
        turns.unrelated = near > NO_FIT * turns.course_power and turns.weight > LEAST_WEIGHT

    if clock.step_us != 0:
        note_fault(state, step, alarm, 0.0, Cause.CLOCK_STEP.value, clock.step_us * 1e-6, 0.0)
    elif clock.misdated_us != 0 and clock.time_us < clock.misdated_us + MISDATED_US:
        note_fault(state, step, alarm, 0.0, Cause.ROLLOVER.value, 0.0, 0.0)
    elif alarm.cause != Cause.TIME_ZONE.value or clock.time_us > clock.stepped_us + NOTED_US:
        note_healthy(state, step, alarm, 0.0)
