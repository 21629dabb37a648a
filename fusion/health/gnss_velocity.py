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
    estimate_velocity_noise,
    has_velocity,
    offset_of,
    reported_speed,
    update_gnss_only,
    white_variance,
)
from fleetfuse.fusion.health.alarms import is_open, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.health.parking import is_parked
from fleetfuse.fusion.health.recovery import STEADY_US, is_troubled, runs_well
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
LEFT_OUT_SUSPICION, MOST_SUSPICION = 2.0, 4.0
ALERT_SECONDS = 10.0  # of a wrong velocity; some receivers need several after each start
LONGEST_EVIDENCE = 3.0  # s that one window counts for
EXCESS_TIME = 30.0  # s over which small misses are summed
LEAST_EXCESS, EXCESS_SIGMAS, EXCESS_SHARE = 8.0, 4.0, 0.04  # m, of the claim, of the distance
NOISY_SIGMA = 2.0  # m/s of scatter, from which the positions give the better velocity
MISLED_DISTANCE, MISLED_SIGMAS = 4.0, 2.0  # m, and sigmas of a fix's white error
CLAIM_SIGMAS = 2.5  # hold 95 % of a horizontal error
CLEAR_SECONDS = 10.0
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
def claimed_error(fix: Sample) -> float:
    """The error in m/s that a velocity has admitted to. One that says it is poor is no fault."""
    return CLAIM_SIGMAS * float(fix.speed_sigma) if fix.speed_sigma > 0.0 else 0.0


@kernel
def is_surprising(state: State, fix: Sample) -> bool:
    """Does this velocity break with the track, while the position carries it on?"""
    if not has_velocity(fix) or fix.time_us - state.positions_only.steady_since_us < STEADY_US:
        return False
    navigation, reported = state.navigation, reported_velocity(fix)
    if navigation.aligned:
        own, allowed = point_velocity(state, ZERO, velocity_time(state, fix.time_us)), SURPRISE
    else:
        coast(state.gnss_only, fix.time_us)
        own = state.gnss_only.velocity
        allowed = SURPRISE + SURPRISE_SIGMAS * math.sqrt(state.gnss_only.horizontal.z)
    error = level_norm(reported - own)
    if error < allowed + claimed_error(fix):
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
    if is_parked(state) and speed < LEAST_ERROR:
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
def follow_positions(state: State) -> None:
    copy_record(state.gnss_only, state.positions_only)
    state.gnss_only.scatter = state.gnss_only.velocity_noise = 0.0


@kernel
def leave_out(state: State) -> None:
    """Stop using the velocity, and take back what it has taught."""
    noise, watch = state.noise, state.health.velocity
    watch.left_out, watch.wrong_seconds = True, 0.0
    noise.velocity_doubt = noise.velocity_scatter = noise.climb_scatter = 0.0
    noise.constraint = ZERO
    follow_positions(state)
    if not state.calibration.proven:
        alignment.reset(state.alignment)


@kernel
def excess_ratio(watch: VelocityWatch, fix: Sample) -> float:
    """The sum of the small misses, over what the positions' own error explains."""
    most = LEAST_EXCESS + EXCESS_SIGMAS * math.sqrt(claimed_variance(fix).x)
    most += claimed_error(fix) * math.sqrt(EXCESS_TIME)
    return level_norm(watch.excess) / (most + EXCESS_SHARE * watch.distance)


@kernel
def judge_window(state: State, step: Step, fix: Sample, seconds: float) -> None:
    watch, alarm = state.health.velocity, state.alarms.gnss_velocity_fault
    chord, before = offset_of(watch.start, fix), watch.mean_velocity
    length, watch.mean_velocity = level_norm(chord), chord * (1.0 / seconds)
    speed, kept = (
        max(length, level_norm(watch.travelled)) / seconds,
        math.exp(-seconds / EXCESS_TIME),
    )
    watch.excess, watch.distance = watch.excess * kept, watch.distance * kept + length
    has_jumped = level_norm(watch.mean_velocity - before) > MOST_ACCELERATION * seconds
    if speed < JUDGED_SPEED or has_jumped:
        watch.disagreed = False
        return
    chord = chord if has_velocity(fix) else Vec(length, 0.0, 0.0)
    miss = ZERO if is_vouched_for(state, fix) else window_miss(watch, chord, seconds)
    allowed = LEAST_ERROR + ERROR_SHARE * speed + min(MANOEUVRE * seconds, MOST_MANOEUVRE * speed)
    allowed += claimed_error(fix)
    allowed = allowed * seconds + POSITION_SIGMAS * math.sqrt(2.0 * white_variance(fix))
    disagrees = level_norm(miss) > allowed
    if not disagrees:
        watch.suspicion = max(watch.suspicion - FORGIVEN, 0.0)
    elif watch.disagreed:
        watch.suspicion = min(watch.suspicion + 1.0, MOST_SUSPICION)
    watch.disagreed = is_wrong = disagrees
    if not has_sparse_fixes(state):  # a small error of scale or direction shows only in a sum
        along = Vec(dot(unit(chord), miss), cross(unit(chord), miss).z, 0.0)
        watch.excess += along * min(allowed / (level_norm(miss) + 1e-9), 1.0)
        is_wrong |= dot(along, unit(watch.excess)) > 2.0 * EXCESS_SHARE * length

    noisy = max(NOISY_SIGMA**2, claimed_error(fix) ** 2, white_variance(fix))
    is_noisy = state.positions_only.scatter > noisy
    excess, is_wrong = math.inf if is_noisy else excess_ratio(watch, fix), is_wrong or is_noisy
    if not watch.left_out and (watch.suspicion >= LEFT_OUT_SUSPICION or excess > 1.0):
        leave_out(state)
    if watch.suspicion == 0.0 and excess < 0.5:
        note_healthy(state, step, alarm, CLEAR_SECONDS)
        watch.left_out = is_open(alarm)
    elif watch.left_out and is_wrong:
        watch.wrong_seconds += min(seconds, LONGEST_EVIDENCE)
        if watch.wrong_seconds > ALERT_SECONDS:
            error = level_norm(miss) / seconds
            note_fault(state, step, alarm, 0.0, Cause.VELOCITY.value, reported_speed(fix), error)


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
def is_misled(state: State, fix: Sample) -> bool:
    """Did the filter that sees no velocity predict this fix far better than the one that does?"""
    coast(state.gnss_only, fix.time_us)
    coast(state.positions_only, fix.time_us)
    allowed = MISLED_DISTANCE + MISLED_SIGMAS * math.sqrt(white_variance(fix)) + claimed_error(fix)
    allowed = max(allowed, 2.0 * level_norm(offset_of(state.positions_only.place, fix)))
    is_judged = not (has_sparse_fixes(state) or runs_well(state))
    return is_judged and level_norm(offset_of(state.gnss_only.place, fix)) > allowed


@kernel
def screen_velocity(state: State, step: Step, fix: Sample) -> None:
    """Take the velocity or ground speed out of this fix, if it is not to be believed."""
    if math.isnan(reported_speed(fix)):
        return
    was_misled = is_misled(state, fix)
    if has_velocity(fix):
        estimate_velocity_noise(state.positions_only, fix)
    is_sound = update_gnss_only(state.positions_only, fix, False) and not step.poor_fix
    if is_sound:
        add_to_window(state, step, fix)
    if is_sound and was_misled:
        follow_positions(state)
    if state.health.velocity.left_out or (is_sound and (was_misled or is_surprising(state, fix))):
        drop_velocity(fix)
