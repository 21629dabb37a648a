"""The loop that takes one vehicle through its samples, in steps of 100 ms on the GNSS clock.

A step reads every sample that was true by its time, and nothing later. What it does depends only
on those samples and the state, so a drive gives the same bits however it is cut into calls.
"""

import math
from typing import NamedTuple

from fusion import alignment, journal, lifecycle, noise
from fusion.aids.body_velocity import constrain_lift, constrain_sideslip, limit_reversing
from fusion.aids.heading import use_heading
from fusion.aids.last_fix import lean_on_last_fix
from fusion.aids.level_road import constrain_climb, constrain_height, constrain_tilting
from fusion.aids.position import use_position
from fusion.aids.ranges import judge_by_fix, use_ranges
from fusion.aids.road import use_roads
from fusion.aids.standstill import detect_standstill, hold_still
from fusion.aids.velocity import use_velocity
from fusion.aids.wheel import use_speed
from fusion.compiler import entry, kernel
from fusion.errors import CLOCK_OFFSET, SIZE, SPEED_LAG
from fusion.feedback import feed_back
from fusion.follower import MEAN_LAG, coast, follow, has_velocity
from fusion.health import recovery
from fusion.health.gnss import is_frozen, watch_fix
from fusion.health.imu import watch_imu
from fusion.health.track import watch_accuracy, watch_alignment
from fusion.health.wheel import watch_wheel
from fusion.kinematics import remember_motion
from fusion.output import is_bridging, write_row
from fusion.propagation import propagate
from fusion.samples import Sample, Samples
from fusion.sky import fix_from_ranges
from fusion.state import JOURNAL_ROWS, MOST_EVENTS, STEP_US, State, Step
from fusion.strapdown import integrate, mechanise
from fusion.tuning import CLASSICAL, OFF, Tuning
from fusion.vectors import Floats, Vec

FOREVER = 2**62
IMU_LOST_US = 2_500_000  # without a sample, after which the motion can no longer be guessed
HOLD_US = 3_000_000  # rows go on for this long after the last sample
LONGEST_FIX_INTERVAL = 12.0  # s; a receiver slower than this leaves gaps in the rows
TRIP_GAP_US = 60_000_000
HEIGHT_LOST_US = 120_000_000  # without a height, after which the road is assumed level
OPINION_US = 4_000_000  # between alignment's checks of a running filter
SETTLING_STEPS = 100  # after a start or a reset
MOST_ROWS_PER_STEP = 10


class Sky(NamedTuple):
    """A vehicle has fixes or ranges, and the other array is empty."""

    fixes: Samples
    ranges: Samples
    spare: Samples  # room for one fix


@kernel
def imu_shift_us(state: State) -> int:
    return round(float(state.estimate[CLOCK_OFFSET]) * 1e6)


@kernel
def speed_shift_us(state: State) -> int:
    return round(float(state.estimate[CLOCK_OFFSET] + state.estimate[SPEED_LAG]) * 1e6)


@kernel
def first_after(samples: Samples, time_us: int) -> int:
    low, high = 0, len(samples)
    while low < high:
        middle = (low + high) // 2
        if samples[middle].time_us <= time_us:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def stamp_at(samples: Samples, index: int) -> int:
    return int(samples[index].time_us) if index < len(samples) else FOREVER


@kernel
def next_sample_us(state: State, step: Step, imu: Samples, sky: Sky, speed: Samples) -> int:
    """When the earliest unread sample was true, on the GNSS clock."""
    return min(
        stamp_at(sky.fixes, step.next_fix),
        stamp_at(sky.ranges, step.next_fix),
        stamp_at(imu, step.next_imu) - imu_shift_us(state),
        stamp_at(speed, step.next_speed) - speed_shift_us(state),
    )


@kernel
def is_sending(state: State) -> bool:
    clock = state.clock
    fix_hold_us = max(HOLD_US, int(2.5e6 * clock.fix_interval))
    others_us = max(clock.last_imu_us, clock.last_speed_us)
    return clock.time_us <= max(others_us + HOLD_US, clock.last_fix_us + fix_hold_us)


@kernel
def predict(state: State, tuning: Tuning, step: Step, imu: Samples) -> None:
    integrate(state, step, imu)
    if state.clock.time_us - state.clock.last_imu_us > IMU_LOST_US:
        lifecycle.suspend(state, True)
        alignment.restart(state.alignment)
        state.imu.steps = 0
        return
    alignment.see_imu(state.alignment, step)
    if not state.navigation.aligned:
        lifecycle.try_kept_pose(state)
    elif step.duration > 0.0:
        mechanise(state, step)
        remember_motion(state, step)
        propagate(state, tuning, step)
        noise.expect_corrections(state, step)


@kernel
def count_epoch(state: State, time_us: int) -> float:
    """Gives the time since the last."""
    clock = state.clock
    interval = (time_us - clock.last_fix_us) * 1e-6
    if clock.last_fix_us == 0:
        clock.fix_interval = 4.0
    else:
        usual = clock.fix_interval
        clock.fix_interval += 0.5 * (min(interval, 2.0 * usual, LONGEST_FIX_INTERVAL) - usual)
    clock.last_fix_us = time_us
    return max(interval, 0.01)


@kernel
def follow_fix(state: State, tuning: Tuning, fix: Sample, interval: float) -> bool:
    """Show it to the follower and, if that believes it, to alignment."""
    followed = follow(state.follower, fix, tuning.gnss_velocity)
    if followed:
        velocity, age = state.follower.mean_velocity, MEAN_LAG + 0.5 * min(interval, 2.0)
        noise = state.follower.velocity_noise
        if tuning.gnss_velocity and has_velocity(fix) and noise == 0.0:
            velocity = Vec(fix.vel_north, fix.vel_east, 0.0)
            age = (state.clock.time_us - fix.time_us) * 1e-6
        alignment.see_velocity(state.alignment, velocity, age + state.estimate[CLOCK_OFFSET], noise)
        if not state.navigation.aligned:
            lifecycle.try_alignment(state, tuning, math.radians(fix.heading))
    return followed


@kernel
def take_ranges(state: State, tuning: Tuning, step: Step, sky: Sky) -> None:
    ranges, fix = sky.ranges, sky.spare[0]
    step.first_range, time_us = step.next_fix, ranges[step.next_fix].time_us
    step.next_fix = first_after(ranges, time_us)
    interval = count_epoch(state, time_us)
    followed = fix_from_ranges(state, step, ranges, fix)
    followed = followed and follow_fix(state, tuning, fix, interval)
    if state.navigation.aligned:
        if followed:
            judge_by_fix(state, step, fix)
        use_ranges(state, tuning, step, ranges, interval)
        if followed:
            recovery.cross_check(state, tuning, step, fix, interval)
    if followed:
        watch_fix(state, step, interval)


@kernel
def take_fix(state: State, tuning: Tuning, step: Step, fix: Sample) -> None:
    interval = count_epoch(state, fix.time_us)
    if is_frozen(state, step, fix):
        return
    followed = follow_fix(state, tuning, fix, interval)
    if state.navigation.aligned:
        if tuning.gnss_velocity:
            use_velocity(state, tuning, step, fix, interval)
        if state.candidate.wanted:  # the position is judged by the velocity, so correct that first
            feed_back(state, tuning, step)
        use_position(state, tuning, step, fix, interval)
        if tuning.gnss_heading and math.isfinite(fix.heading):
            use_heading(state, tuning, step, fix, interval)
        if followed:
            recovery.cross_check(state, tuning, step, fix, interval)
    watch_fix(state, step, interval)


@kernel
def take_speeds(state: State, tuning: Tuning, step: Step, speed: Samples) -> None:
    """All readings of one step count as one, at their mean time."""
    clock, first = state.clock, step.next_speed
    total, total_us = 0.0, 0
    while stamp_at(speed, step.next_speed) <= clock.speed_read_us:
        total += abs(speed[step.next_speed].speed)
        total_us += speed[step.next_speed].time_us - clock.speed_read_us
        step.next_speed += 1
    count = step.next_speed - first
    if count == 0:
        return
    interval = (clock.time_us - clock.last_speed_us) * 1e-6
    clock.last_speed_us, state.standstill.wheel_speed = clock.time_us, total / count
    if not tuning.wheel_speed:
        return
    watch_wheel(state, step, total / count)
    if state.navigation.aligned and step.duration > 0.0 and not state.alarms.speed_fault.active:
        stamp_us = clock.speed_read_us + total_us // count
        use_speed(state, tuning, step, total / count, stamp_us, interval)


@kernel
def apply_constraints(state: State, tuning: Tuning, step: Step) -> None:
    if tuning.standstill:
        detect_standstill(state, tuning, step)
    if state.standstill.still:
        hold_still(state, tuning, step)
        return
    if tuning.body_velocity != OFF:
        constrain_sideslip(state, tuning, step)
        constrain_lift(state, tuning, step)
    if tuning.angular_rate != OFF:
        constrain_tilting(state, tuning, step)
    now_us = state.clock.time_us
    if now_us - state.aids.height.accepted_us > HEIGHT_LOST_US:
        constrain_climb(state, tuning, step, CLASSICAL)
    if is_bridging(state):
        outage = (now_us - state.last_fix.time_us) * 1e-6
        if tuning.constant_height != OFF:
            constrain_height(state, tuning, step, outage)
        if now_us % 1_000_000 == 0:
            limit_reversing(state, step)
            lean_on_last_fix(state, tuning, step, outage)


@kernel
def learn_imu_noise(state: State, step: Step) -> None:
    """Only plain driving with GNSS shows how the IMU wanders."""
    upset = state.clock.time_us - state.recovery.loosened_us < SETTLING_STEPS * STEP_US
    if upset or state.navigation.steps < SETTLING_STEPS or is_bridging(state):
        noise.restart_window(state)
    elif not state.standstill.still:
        noise.learn_from_corrections(state, step)


@kernel
def correct(state: State, tuning: Tuning, step: Step, sky: Sky, speed: Samples) -> None:
    while stamp_at(sky.fixes, step.next_fix) <= state.clock.time_us:
        take_fix(state, tuning, step, sky.fixes[step.next_fix])
        step.next_fix += 1
    while stamp_at(sky.ranges, step.next_fix) <= state.clock.time_us:
        take_ranges(state, tuning, step, sky)
    coast(state.follower, state.clock.time_us)
    take_speeds(state, tuning, step, speed)
    if state.navigation.aligned:
        if step.duration > 0.0 and state.navigation.steps > 0:
            apply_constraints(state, tuning, step)
            learn_imu_noise(state, step)
        feed_back(state, tuning, step)
        if not is_bridging(state):
            lifecycle.settle_mounting(state, tuning)


@kernel
def check_health(state: State, tuning: Tuning, step: Step) -> None:
    watch_imu(state, step)
    if state.navigation.aligned:
        recovery.check_sanity(state, tuning, step)
    if state.navigation.aligned and state.alarms.imu_fault.active:
        lifecycle.suspend(state, True)
    if state.navigation.aligned:
        recovery.check_constraints(state, tuning, step)
    recovery.check_gravity(state, tuning, step)
    if state.clock.time_us % (OPINION_US if state.navigation.aligned else 1_000_000) == 0:
        recovery.second_opinion(state, tuning, step)
    recovery.watch_recovery(state, step)
    watch_accuracy(state, tuning, step)
    watch_alignment(state, step)


@entry
def advance(
    state: State,
    tuning: Tuning,
    step: Step,
    imu: Samples,
    gnss: Samples,
    ranges: Samples,
    spare_fix: Samples,
    speed: Samples,
    complete_us: tuple[int, int, int],
    roads: Samples,
    rows: Samples,
    notes: Floats,
) -> tuple[int, int]:
    """Run as far as samples and room allow, and give the numbers of rows and notes written.

    The alarms that were raised or cleared are left in `step.events`. The notes are the smoother's
    journal, and none is kept if there is no room at all.

    `complete_us` says, for each sensor, up to which stamp no more samples will come. The loop
    never runs past the last sample: whether rows are due there depends on what follows.
    """
    clock, written, step.event_count = state.clock, 0, 0
    noted, step.journalling = 0, len(notes) > 0
    step.next_imu = first_after(imu, clock.imu_read_us)
    sky = Sky(gnss, ranges, spare_fix)
    step.next_fix = first_after(gnss, clock.time_us) + first_after(ranges, clock.time_us)
    step.next_speed = first_after(speed, clock.speed_read_us)
    while written + MOST_ROWS_PER_STEP <= len(rows) and step.event_count < MOST_EVENTS // 2:
        if step.journalling and noted + JOURNAL_ROWS > len(notes):
            break
        due_us = next_sample_us(state, step, imu, sky, speed)
        time_us = clock.time_us + STEP_US
        if not clock.active:
            time_us = max(time_us, -(-due_us // STEP_US) * STEP_US)
        imu_us, speed_us = time_us + imu_shift_us(state), time_us + speed_shift_us(state)
        incomplete = (
            imu_us > complete_us[0] or time_us > complete_us[1] or speed_us > complete_us[2]
        )
        if due_us > FOREVER // 2 or incomplete:
            break
        if time_us - clock.time_us > TRIP_GAP_US or clock.trips == 0:
            lifecycle.begin_trip(state, tuning)
        if state.calibration.discard:
            lifecycle.forget_sensor(state, tuning)
        clock.time_us = time_us
        clock.imu_read_us = max(clock.imu_read_us, imu_us)
        clock.speed_read_us = max(clock.speed_read_us, speed_us)
        step.journal_count, epoch = 0, state.navigation.epoch
        predict(state, tuning, step, imu)
        correct(state, tuning, step, sky, speed)
        if len(roads) > 0 and state.navigation.aligned and time_us % 1_000_000 == 0:
            use_roads(state, tuning, step, roads)
            feed_back(state, tuning, step)
        check_health(state, tuning, step)
        if step.journalling and state.navigation.epoch != epoch:
            journal.note(step, journal.BREAK, 0.0, 0.0)
        clock.active = is_sending(state)
        if clock.active and state.follower.accepted_us > 0:
            row_us = -(-time_us // tuning.period_us) * tuning.period_us
            while row_us < time_us + STEP_US:
                write_row(state, tuning, step, rows[written], row_us)
                written, row_us = written + 1, row_us + tuning.period_us
        for index in range(step.journal_count):
            for column in range(SIZE):
                notes[noted + index, column] = step.journal[index, column]
        noted += step.journal_count
    return written, noted
