"""What a step does with each fix, epoch of ranges and wheel speed that falls in it."""

import math
from typing import NamedTuple

from fleetfuse.fusion.aids.heading import use_heading
from fleetfuse.fusion.aids.position import use_position
from fleetfuse.fusion.aids.ranges import judge_by_fix, use_ranges
from fleetfuse.fusion.aids.velocity import use_velocity
from fleetfuse.fusion.aids.wheel import use_speed
from fleetfuse.fusion.ekf.feedback import feed_back
from fleetfuse.fusion.gnss.gnss_only import MEAN_LAG, follow, has_velocity
from fleetfuse.fusion.gnss.single_point import fix_from_ranges
from fleetfuse.fusion.health import recovery
from fleetfuse.fusion.health.gnss import is_frozen, watch_fix
from fleetfuse.fusion.health.wheel import watch_wheel
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import Vec
from fleetfuse.fusion.model.error_state import CLOCK_OFFSET
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.search import first_after, stamp_at
from fleetfuse.fusion.model.state import State, Step
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.startup import alignment, lifecycle

LONGEST_FIX_INTERVAL = 12.0  # s; a receiver slower than this leaves gaps in the rows


class Sky(NamedTuple):
    """A vehicle has fixes or ranges, and the other array is empty."""

    fixes: Samples
    ranges: Samples
    spare: Samples  # room for one fix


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
