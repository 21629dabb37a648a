"""A GNSS velocity that does not fit the positions: zero, stale, or in a wrong unit or direction.

Over a window of a second or more, the velocities must add up to the chord between the positions.
That needs no other sensor. Where the two disagree, the velocity is left out, unless the IMU or the
wheels side with it. A jump in the positions shows in one window, and a wrong velocity in many.
"""

import math

from fleetfuse.fusion.aids.position import SURE_RUN
from fleetfuse.fusion.aids.velocity import velocity_time
from fleetfuse.fusion.ekf.kinematics import point_offset, point_velocity, time_of
from fleetfuse.fusion.geodesy.earth import locate
from fleetfuse.fusion.gnss.gnss_only import (
    claimed_variance,
    coast,
    has_velocity,
    offset_of,
    reported_speed,
    update_gnss_only,
    white_variance,
)
from fleetfuse.fusion.health.alarms import is_open, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.health.recovery import is_troubled
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import copy_record
from fleetfuse.fusion.jit.vectors import ZERO, Vec, clip, cross, dot, level_norm, unit
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step, VelocityWatch, has_sparse_fixes
from fleetfuse.fusion.reckoning.planar import has_wheels
from fleetfuse.fusion.startup import alignment

SHORTEST_WINDOW = 0.9  # s
LONGEST_STRIDE = 2.5  # fix intervals; a longer gap between two fixes ends a window unjudged
EARLIEST_LAG, LATEST_LAG = -0.5, 1.5  # s by which a sound velocity may trail the position
MOST_ACCELERATION = 5.0  # m/s²; a faster change is not put down to that lag
LEAST_ERROR, ERROR_SHARE = 1.0, 0.1  # m/s, and of the speed, by which one window may disagree
POSITION_SIGMAS = 2.0  # of a chord's white error, on top
MANOEUVRE = 0.3  # m/s², by which the motion between two fixes may depart from a steady change
MOST_MANOEUVRE = 0.6  # of the speed; no detour between two rare fixes makes more of a difference
JUDGED_SPEED = 3.0  # m/s; at a crawl, a wrong velocity and a right one look alike
FORGIVEN = 0.3  # of a suspicion, for each window that agrees
LEFT_OUT_SUSPICION, ALERT_SUSPICION, MOST_SUSPICION = 2.0, 4.0, 6.0
EXCESS_TIME = 30.0  # s over which small misses are summed
LEAST_EXCESS, EXCESS_SIGMAS, EXCESS_SHARE = 8.0, 4.0, 0.04  # m, of the claim, of the distance
CLEAR_SECONDS = 20.0
SURPRISE = 3.0  # m/s from the track's velocity, that one fix may be
SURPRISE_SIGMAS = 1.5  # of the GNSS-only filter's velocity, on top
DRIFT_SHARE = 0.1  # of velocity error times interval; a solution that wrong would miss by more


@kernel
def drop_velocity(fix: Sample) -> None:
    fix.vel_north = fix.vel_east = fix.vel_down = fix.ground_speed = math.nan


@kernel
def reported_velocity(fix: Sample) -> Vec:
    """A ground speed counts as a velocity along the road, which the first axis stands for."""
    if has_velocity(fix):
        return Vec(fix.vel_north, fix.vel_east, 0.0)
    return Vec(fix.ground_speed, 0.0, 0.0)


@kernel
def is_surprising(state: State, fix: Sample) -> bool:
    """Does this velocity break with the track, while the position carries it on?"""
    if not has_velocity(fix) or state.gnss_only.accepted_us == 0:
        return False
    navigation, reported = state.navigation, reported_velocity(fix)
    if navigation.aligned:
        own, allowed = point_velocity(state, ZERO, velocity_time(state, fix.time_us)), SURPRISE
    else:
        coast(state.gnss_only, fix.time_us)
        own = state.gnss_only.velocity
        allowed = SURPRISE + SURPRISE_SIGMAS * math.sqrt(state.gnss_only.horizontal.z)
    error = level_norm(reported - own)
    if error < allowed:
        return False
    if not has_sparse_fixes(state):
        seen = state.positions_only.velocity
        return level_norm(reported - seen) > 2.0 * level_norm(own - seen)
    miss = offset_of(navigation.place, fix) - point_offset(state, ZERO, time_of(state, fix.time_us))
    return navigation.aligned and level_norm(miss) < DRIFT_SHARE * error * state.clock.fix_interval


@kernel
def is_vouched_for(state: State, fix: Sample) -> bool:
    """Do the vehicle's own sensors side with the velocity? Then the positions are at fault."""
    speed, aids = reported_speed(fix), state.aids
    if state.health.parking.still_us != 0 and speed < LEAST_ERROR:
        return True
    if not state.navigation.aligned or state.health.velocity.left_out or is_troubled(state):
        return False
    status = aids.vel_north if has_velocity(fix) else aids.ground_speed
    wheels_agree = not has_wheels(state) or aids.wheel.weight > 0.5
    own = point_velocity(state, ZERO, velocity_time(state, fix.time_us))
    error = (
        level_norm(reported_velocity(fix) - own)
        if has_velocity(fix)
        else abs(speed - level_norm(own))
    )
    return wheels_agree and status.accepted_run >= SURE_RUN and error < 0.5 * LEAST_ERROR


@kernel
def window_miss(watch: VelocityWatch, chord: Vec, seconds: float) -> Vec:
    """The chord less the velocities' integral, and less what a lag of the velocities explains."""
    miss, change = chord - watch.travelled, watch.last_velocity - watch.start_velocity
    size = level_norm(change)
    if size == 0.0:
        return miss
    most = min(size, MOST_ACCELERATION * seconds)
    return miss - unit(change) * clip(
        dot(miss, unit(change)), EARLIEST_LAG * most, LATEST_LAG * most
    )


@kernel
def judge_window(state: State, step: Step, fix: Sample, seconds: float) -> None:
    watch, alarm = state.health.velocity, state.alarms.gnss_velocity_fault
    chord = offset_of(watch.start, fix)
    length, speed = level_norm(chord), max(level_norm(chord), level_norm(watch.travelled)) / seconds
    if speed < JUDGED_SPEED:
        return
    chord = chord if has_velocity(fix) else Vec(length, 0.0, 0.0)
    miss = window_miss(watch, chord, seconds)
    allowed = LEAST_ERROR + ERROR_SHARE * speed + min(MANOEUVRE * seconds, MOST_MANOEUVRE * speed)
    allowed = allowed * seconds + POSITION_SIGMAS * math.sqrt(2.0 * white_variance(fix))
    disagrees = level_norm(miss) > allowed and not is_vouched_for(state, fix)
    if not disagrees:
        watch.suspicion = max(watch.suspicion - FORGIVEN, 0.0)
    elif watch.disagreed:
        watch.suspicion = min(watch.suspicion + 1.0, MOST_SUSPICION)
    watch.disagreed = disagrees

    # A small error of scale or direction shows only in the sum, taken along the road.
    kept, ahead = math.exp(-seconds / EXCESS_TIME), unit(chord)
    watch.excess, watch.distance = watch.excess * kept, watch.distance * kept + length
    if level_norm(miss) <= allowed and not has_sparse_fixes(state):
        watch.excess += Vec(dot(ahead, miss), cross(ahead, miss).z, 0.0)
    most = LEAST_EXCESS + EXCESS_SIGMAS * math.sqrt(claimed_variance(fix).x)
    excess = level_norm(watch.excess) / (most + EXCESS_SHARE * watch.distance)
    is_excessive = excess > 1.0 and not state.alarms.gnss_inconsistent.active

    if watch.suspicion >= ALERT_SUSPICION or is_excessive:
        error = level_norm(miss) / seconds
        note_fault(state, step, alarm, 0.0, Cause.VELOCITY.value, reported_speed(fix), error)
    elif watch.suspicion == 0.0 and excess < 0.5:
        note_healthy(state, step, alarm, CLEAR_SECONDS)
    else:
        alarm.calm_since_us = 0


@kernel
def add_to_window(state: State, step: Step, fix: Sample) -> None:
    watch, velocity = state.health.velocity, reported_velocity(fix)
    stride, seconds = (fix.time_us - watch.last_us) * 1e-6, (fix.time_us - watch.start_us) * 1e-6
    watch.travelled += (velocity + watch.last_velocity) * (0.5 * stride)
    watch.last_us, watch.last_velocity = fix.time_us, velocity
    if stride <= LONGEST_STRIDE * max(state.clock.fix_interval, 1.0):
        if seconds < SHORTEST_WINDOW:
            return
        judge_window(state, step, fix, seconds)
    locate(watch.start, math.radians(fix.lat), math.radians(fix.lon), 0.0)
    watch.start_us, watch.start_velocity, watch.travelled = fix.time_us, velocity, ZERO


@kernel
def undo_velocity(state: State) -> None:
    """Take back what a wrong velocity has taught."""
    noise = state.noise
    noise.velocity_doubt = noise.velocity_scatter = noise.climb_scatter = 0.0
    copy_record(state.gnss_only, state.positions_only)
    if not state.calibration.proven:
        alignment.reset(state.alignment)


@kernel
def screen_velocity(state: State, step: Step, fix: Sample) -> None:
    """Take the velocity or ground speed out of this fix, if it is not to be believed."""
    watch, alarm = state.health.velocity, state.alarms.gnss_velocity_fault
    if math.isnan(reported_speed(fix)):
        return
    is_suspect = watch.suspicion >= LEFT_OUT_SUSPICION or is_open(alarm)
    if is_suspect and not watch.left_out:
        undo_velocity(state)
    watch.left_out = is_suspect
    if update_gnss_only(state.positions_only, fix, False) and not step.poor_fix:
        add_to_window(state, step, fix)
    if is_suspect or watch.suspicion >= LEFT_OUT_SUSPICION or is_surprising(state, fix):
        drop_velocity(fix)
