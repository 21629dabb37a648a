"""Measurement dispatch: which aids and checks see each sample of a step, and in which order."""

import math

from fleetfuse.fusion.aids.attitude import note_attitude, use_attitude
from fleetfuse.fusion.aids.ground_speed import use_ground_speed
from fleetfuse.fusion.aids.heading import use_heading
from fleetfuse.fusion.aids.position import use_poor_position, use_position
from fleetfuse.fusion.aids.ranges import compare_single_point, use_ranges
from fleetfuse.fusion.aids.velocity import use_velocity
from fleetfuse.fusion.aids.wheel import use_odometer
from fleetfuse.fusion.ekf.feedback import feed_back
from fleetfuse.fusion.gnss.antennas import attitude_at
from fleetfuse.fusion.gnss.gnss_only import (
    MEAN_LAG,
    PHASE_SIGMA,
    adopt_position,
    coast,
    has_velocity,
    update_gnss_only,
)
from fleetfuse.fusion.gnss.single_point import single_point_fix
from fleetfuse.fusion.health import fixes, recovery, rivalry
from fleetfuse.fusion.health.gnss import watch_fix
from fleetfuse.fusion.health.gnss_velocity import drop_velocity, screen_velocity
from fleetfuse.fusion.health.parking import is_straying, watch_parking
from fleetfuse.fusion.health.wheel import is_stale, note_jumps, watch_odometer
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import call_entry
from fleetfuse.fusion.jit.vectors import Vec, clip
from fleetfuse.fusion.logbook import odometer
from fleetfuse.fusion.model.error_state import CLOCK_OFFSET, HEADING_BIAS
from fleetfuse.fusion.model.samples import Sample, Samples
from fleetfuse.fusion.model.search import first_above
from fleetfuse.fusion.model.sensors import SLOT, BySensor
from fleetfuse.fusion.model.state import State, Step, as_fixes, has_sparse_fixes
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.reckoning import updates as planar
from fleetfuse.fusion.startup import alignment, lifecycle

LONGEST_FIX_INTERVAL = 65.0  # s; a longer silence is an outage, however often it comes
SHORTEST_FIX_INTERVAL = 0.01  # s; stands in for zero between fixes with one stamp
FIRST_FIX_INTERVAL = 4.0  # s, assumed until the second fix; most receivers are quicker
INTERVAL_SHARE = 0.5  # of each new interval in the usual one
MOST_INTERVAL_GROWTH = 2.0  # times the usual interval, so that one outage changes it little


@kernel
def count_epoch(state: State, time_us: int) -> float:
    """Learn the usual interval between fixes. Gives the seconds since the last one."""
    clock = state.clock
    interval = (time_us - clock.last_fix_us) * 1e-6
    if clock.last_fix_us == 0:
        clock.fix_interval = FIRST_FIX_INTERVAL
    else:
        usual = clock.fix_interval
        longest = min(max(MOST_INTERVAL_GROWTH * usual, clock.last_interval), LONGEST_FIX_INTERVAL)
        clock.last_interval = interval
        clock.fix_interval += INTERVAL_SHARE * (
            clip(interval, SHORTEST_FIX_INTERVAL, longest) - usual
        )
    clock.last_fix_us = time_us
    return max(interval, SHORTEST_FIX_INTERVAL)


@kernel
def show_alignment(state: State, tuning: Tuning, step: Step, fix: Sample) -> None:
    """Give alignment the best velocity that this fix yields."""
    gnss_only, offset = state.gnss_only, state.estimate[CLOCK_OFFSET]
    age, noise = (state.clock.time_us - fix.time_us) * 1e-6 + offset, gnss_only.velocity_noise
    if not (tuning.gnss_velocity and has_velocity(fix)):
        if not step.poor_fix:
            alignment.add_position(state, fix, age)
    elif noise == 0.0:
        alignment.add_velocity(state.alignment, Vec(fix.vel_north, fix.vel_east, 0.0), age, noise)
    else:
        age += MEAN_LAG + 0.5 * state.clock.fix_interval
        alignment.add_velocity(state.alignment, gnss_only.mean_velocity, age, noise)


@kernel
def has_antennas(state: State) -> bool:
    """If they give a heading, that of the fixes is not used: the two share `HEADING_BIAS`."""
    return math.isfinite(attitude_at(state.antennas, state.clock.time_us).z)


@kernel
def measured_heading(state: State, fix: Sample) -> float:
    """The vehicle's, or NaN."""
    if has_antennas(state):
        return attitude_at(state.antennas, state.clock.time_us).z
    return math.radians(fix.heading) - float(state.estimate[HEADING_BIAS])


@kernel
def screen_fix(state: State, tuning: Tuning, step: Step, fix: Sample) -> bool:
    """Update the GNSS-only filter. The planar filter and alignment see only what it accepts."""
    accepted = update_gnss_only(state.gnss_only, fix, tuning.gnss_velocity)
    if accepted:
        odometer.note_fix(state, tuning, fix)
        if state.navigation.aligned and has_sparse_fixes(state):
            rivalry.compare_predictions(state, fix)
        planar.use_fix(state, step, fix, tuning.gnss_velocity)
        if not has_sparse_fixes(state):
            show_alignment(state, tuning, step, fix)
        if not state.navigation.aligned:
            lifecycle.try_alignment(state, tuning, measured_heading(state, fix))
    return accepted


@kernel
def take_epoch(state: State, tuning: Tuning, step: Step, ranges: Samples) -> None:
    """Use the ranges of all the satellites at one time."""
    fix, interval = as_fixes(step.epoch_fix[:], 0, 1)[0], count_epoch(state, ranges[0].time_us)
    accepted, step.poor_fix = single_point_fix(state, step, ranges, fix), False
    if accepted and is_straying(state, step, fix):
        return
    accepted = accepted and screen_fix(state, tuning, step, fix)
    if state.navigation.aligned:
        if accepted:
            compare_single_point(state, step, fix)
        use_ranges(state, tuning, step, ranges, interval)
        if accepted:
            recovery.check_innovations(state, tuning, step, fix, interval)
    if accepted:
        watch_fix(state, step, interval)


@kernel
def take_carrier(state: State, tuning: Tuning, step: Step, signals: Samples) -> None:
    """Use one epoch of carrier phase. Its code is compiled apart, for the fleets that have it."""
    fix, interval = as_fixes(step.epoch_fix[:], 0, 1)[0], count_epoch(state, signals[0].time_us)
    step.poor_fix = False
    has_fix = call_entry(tuning.carrier_code, (state, tuning, step, signals, interval))[0]
    if has_fix and screen_fix(state, tuning, step, fix):
        adopt_position(state.gnss_only, fix)
        planar.set_position(
            state.planar, math.radians(fix.lat), math.radians(fix.lon), PHASE_SIGMA**2
        )
        if state.navigation.aligned and state.navigation.steps > 0:
            recovery.check_innovations(state, tuning, step, fix, interval)
        watch_fix(state, step, interval)


@kernel
def take_attitude(state: State, tuning: Tuning, step: Step, sample: Sample) -> None:
    interval = note_attitude(state, sample)
    if state.navigation.aligned:
        use_attitude(state, tuning, step, sample, interval)


@kernel
def aid_with_fix(
    state: State, tuning: Tuning, step: Step, fix: Sample, interval: float, accepted: bool
) -> None:
    """Update the inertial solution. `accepted` is the GNSS-only filter's verdict."""
    # A sparse fix is too precious to lose, so a filter that rejects it is loosened at once.
    is_precious, step.sure_fix = accepted and has_sparse_fixes(state), accepted
    if tuning.gnss_velocity:
        use_velocity(state, tuning, step, fix, interval)
        use_ground_speed(state, tuning, step, fix, interval)
        if is_precious and recovery.admit_velocity(state, tuning, step, fix, interval):
            use_velocity(state, tuning, step, fix, interval)
    if step.poor_fix:
        use_poor_position(state, tuning, step, fix, interval)
        return
    if state.candidate.wanted:  # the position is judged by the velocity, so correct that first
        feed_back(state, tuning, step)
    use_position(state, tuning, step, fix, interval)
    if is_precious and recovery.admit_position(state, tuning, step, fix, interval):
        use_position(state, tuning, step, fix, SHORTEST_FIX_INTERVAL)
    if tuning.gnss_heading and math.isfinite(fix.heading) and not has_antennas(state):
        use_heading(state, tuning, step, fix, interval)
    if accepted:
        rivalry.compare_tracks(state, step, fix, interval)
        recovery.check_innovations(state, tuning, step, fix, interval)


@kernel
def is_news(state: State, step: Step, fix: Sample) -> bool:
    step.poor_fix = fixes.is_poor(state, fix)
    if fixes.is_from_mast(fix):
        drop_velocity(fix)
        return not step.poor_fix
    return not (fixes.is_frozen(state, step, fix) or is_straying(state, step, fix))


@kernel
def take_fix(state: State, tuning: Tuning, step: Step, received: Sample) -> None:
    copies = as_fixes(step.epoch_fix[:], 0, 1)
    copies[0] = received
    fix = copies[0]
    if not is_news(state, step, fix):
        state.clock.skipped_fix_us = fix.time_us
        return
    interval = count_epoch(state, fix.time_us)
    if tuning.gnss_velocity:
        screen_velocity(state, step, fix)
    accepted = screen_fix(state, tuning, step, fix)
    if state.navigation.aligned:
        aid_with_fix(state, tuning, step, fix, interval, accepted)
    if not step.poor_fix:
        watch_fix(state, step, interval)


@kernel
def take_speeds(state: State, tuning: Tuning, step: Step, speed: Samples) -> None:
    """Use the odometer. All readings of one step count as one, at their mean time."""
    clock, count, end_us = state.clock, len(speed), int(state.clock.read_us[SLOT.speed])
    if count == 0:
        return
    total, total_us = 0.0, 0
    for index in range(count):
        total += abs(speed[index].speed)
        total_us += speed[index].time_us - end_us
    interval = (clock.time_us - clock.last_speed_us) * 1e-6
    note_jumps(state, total / count, interval)
    is_usable = tuning.wheel_speed and not is_stale(state, step, total / count, interval)
    clock.last_speed_us, state.standstill.wheel_speed = clock.time_us, total / count
    if not is_usable:
        return
    watch_odometer(state, step, total / count)
    if not state.alarms.speed_fault.active:
        planar.use_wheels(state, step, total / count)
    if state.navigation.aligned and step.duration > 0.0 and not state.alarms.speed_fault.active:
        stamp_us = end_us + total_us // count
        use_odometer(state, tuning, step, total / count, stamp_us, interval)


@kernel
def epoch_size(signals: Samples) -> int:
    return first_above(signals["time_us"], signals[0].time_us)


@kernel
def take_samples(state: State, tuning: Tuning, step: Step, due: BySensor) -> None:
    """Give a step's samples, but for the IMU's, to their aids. A new sensor gets a line here."""
    watch_parking(state, step)
    for index in range(len(due.attitude) if tuning.gnss_heading else 0):
        take_attitude(state, tuning, step, due.attitude[index])
    for index in range(len(due.gnss)):
        take_fix(state, tuning, step, due.gnss[index])
    ranges, carrier = due.ranges, due.carrier
    while len(ranges):
        epoch = epoch_size(ranges)
        take_epoch(state, tuning, step, ranges[:epoch])
        ranges = ranges[epoch:]
    while len(carrier):
        epoch = epoch_size(carrier)
        take_carrier(state, tuning, step, carrier[:epoch])
        carrier = carrier[epoch:]
    coast(state.gnss_only, state.clock.time_us)
    take_speeds(state, tuning, step, due.speed)
