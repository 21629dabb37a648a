"""How far a vehicle goes.

Where a sensor measures the speed, the distance is its integral: that goes through tunnels and
round corners, and no stray fix adds to it. Elsewhere it is the chord of each *leg* between two
fixes, and the detour that the turns in between imply.
"""

import math

from fleetfuse.fusion.ekf.output import is_bridging, is_recent
from fleetfuse.fusion.geodesy.earth import Place
from fleetfuse.fusion.geodesy.rotations import wrap
from fleetfuse.fusion.gnss.gnss_only import has_velocity, reported_speed
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, clip, cross, dot, level_norm
from fleetfuse.fusion.model.logbook import Leg, Reading, Stretch
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import STEP, STEP_US, State, Step, has_sparse_fixes
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.reckoning.planar import has_gyro, has_wheels, is_leading, nose

UNMEASURED = Vec(math.nan, math.nan, 0.0)
CREEP_SPEED = 0.3  # m/s, below which the inertial solution or the wheels show a standing vehicle
RECEIVER_CREEP_SPEED = 0.5  # m/s; the same for a receiver, whose speed at rest is noise
POSITIONS_CREEP_SPEED = 1.0  # m/s; the same for a speed that comes from positions
SHORTEST_LEG = 20.0  # m; noise of 1 m lengthens such a chord by a quarter of a per cent
LEAST_CORRECTION = 30.0  # m; a smaller miss after an outage may be that of the first fix
LEAST_CORRECTION_SHARE = 0.2  # of what was counted, if that is less
MOST_GUESS_ERROR = 1.5  # the factor by which a chord may rescale a guessed detour
SLOWEST_MEAN_SPEED = 2.0  # m/s, of a vehicle that moved for only a part of a leg
FASTEST_SPEED = 90.0  # m/s; a leg that implies more is a jump of the fixes
FARTHEST_STRAY = 100.0  # m, to which multipath takes the fixes of a standing vehicle
FARTHEST_FIRST_FIX = 500.0  # m that a vehicle drives while its receiver wakes up


@kernel
def spot_of(place: Place) -> Vec:
    return Vec(place.latitude, place.longitude, 0.0)


@kernel
def metres_apart(state: State, a: Vec, b: Vec) -> float:
    place = state.gnss_only.place
    return math.hypot((a.x - b.x) * place.north_radius, wrap(a.y - b.y) * place.east_radius)


@kernel
def note_standing(state: State, here: Vec) -> None:
    """The anchor stays where the vehicle stopped, unless it has been carried away."""
    if metres_apart(state, state.logbook.anchor, here) > FARTHEST_STRAY:
        state.logbook.anchor = here


@kernel
def trusts_inertial(state: State) -> bool:
    is_overruled = state.clock.time_us < state.health.rivalry.overruled_until_us
    return state.navigation.aligned and not (is_overruled or has_sparse_fixes(state))


@kernel
def best_spot(state: State) -> Vec:
    if trusts_inertial(state):
        return spot_of(state.navigation.place)
    return spot_of(state.planar.place if is_leading(state) else state.gnss_only.place)


@kernel
def note_fix(state: State, tuning: Tuning, fix: Sample) -> None:
    """One that the GNSS-only filter has accepted."""
    odometer, gnss_only, speed = state.logbook.odometer, state.gnss_only, reported_speed(fix)
    odometer.fix_us = state.clock.time_us
    if tuning.gnss_velocity and math.isfinite(speed) and gnss_only.velocity_noise == 0.0:
        course = Vec(fix.vel_north, fix.vel_east, 0.0) if has_velocity(fix) else gnss_only.velocity
        odometer.reported = course * (speed / max(level_norm(course), 1e-9))
        odometer.reported_us = odometer.fix_us


@kernel
def is_in_outage(state: State) -> bool:
    return not is_recent(state, state.gnss_only.accepted_us)


@kernel
def unless_slower(velocity: Vec, speed: float) -> Vec:
    return velocity if level_norm(velocity) >= speed else ZERO


@kernel
def measured_velocity(state: State) -> Vec:
    """By the best sensor of speed. It is exactly zero at rest, and on a ferry."""
    odometer, planar = state.logbook.odometer, state.planar
    if state.health.swell.carried_us != 0:
        return ZERO
    if trusts_inertial(state):
        return unless_slower(state.navigation.velocity, CREEP_SPEED)
    if has_wheels(state):
        return ZERO if planar.still else unless_slower(nose(planar) * planar.speed, CREEP_SPEED)
    if is_recent(state, odometer.reported_us) and not has_sparse_fixes(state):
        return unless_slower(odometer.reported, RECEIVER_CREEP_SPEED)
    return UNMEASURED


@kernel
def set_stretch(stretch: Stretch, start_us: int, end_us: int, start: Vec, end: Vec) -> None:
    stretch.start_us, stretch.end_us, stretch.start, stretch.end = start_us, end_us, start, end
    stretch.seconds = (end_us - start_us) * 1e-6


@kernel
def count_step(state: State, step: Step) -> bool:
    """Add the step to the leg. If its distance is known already, also fill in `step.reading`."""
    leg, reading, planar = state.logbook.odometer.leg, step.reading, state.planar
    velocity, now_us = measured_velocity(state), state.clock.time_us
    is_measured, is_outage = not math.isnan(velocity.x), is_in_outage(state)
    if not is_measured:
        velocity = ZERO if planar.still else nose(planar) * planar.speed
    metres = level_norm(velocity) * STEP
    leg.steps, leg.length = leg.steps + 1, leg.length + metres
    leg.shift, leg.guessed = leg.shift + velocity * STEP, leg.guessed + metres * (not is_measured)
    leg.is_guessed, leg.had_outage = leg.is_guessed or not is_measured, leg.had_outage or is_outage
    # A tunnel or a garage may have no end, so there the planar filter's guess counts at once.
    if not (is_measured or (is_outage and planar.driving and has_gyro(state))):
        leg.is_watched &= not math.isnan(step.vibration)
        if not planar.still:
            leg.restless_from_us = leg.restless_from_us or now_us - STEP_US
            leg.restless_seconds, leg.restless_until_us = leg.restless_seconds + STEP, now_us
        return False
    stretch, here = reading.stretch, best_spot(state)
    is_bridged = is_bridging(state) if trusts_inertial(state) else is_outage
    set_stretch(stretch, now_us - STEP_US, now_us, here, here)
    stretch.metres, stretch.bridged = metres, metres if is_bridged else 0.0
    stretch.max_speed = metres / STEP if has_wheels(state) or not is_bridged else 0.0
    reading.shift, reading.is_witnessed, reading.stands = velocity * STEP, True, metres == 0.0
    leg.counted, leg.counted_steps = leg.counted + metres, leg.counted_steps + 1
    return True


@kernel
def arc_over_chord(before: Vec, after: Vec) -> float:
    """Of a circular arc that turns from one velocity to the other, by at most a right angle."""
    if min(level_norm(before), level_norm(after)) < SLOWEST_MEAN_SPEED:
        return 1.0
    half = 0.5 * min(math.atan2(abs(cross(before, after).z), dot(before, after)), 0.5 * math.pi)
    return half / math.sin(half) if half > 0.0 else 1.0


@kernel
def length_of(state: State, leg: Leg, chord: float) -> float:
    """The chord, and the detour by dead reckoning or else by the courses at its two ends."""
    reckoned = level_norm(leg.shift)
    if leg.is_guessed and not has_gyro(state):
        return chord * arc_over_chord(leg.start_velocity, state.gnss_only.velocity)
    if leg.guessed == 0.0 or reckoned == 0.0:
        return chord + leg.length - reckoned
    error = clip(chord / reckoned, 1.0 / MOST_GUESS_ERROR, MOST_GUESS_ERROR) - 1.0
    return chord + (leg.length - reckoned) * (1.0 + error * leg.guessed / leg.length)


@kernel
def uncounted_seconds(state: State, leg: Leg) -> float:
    return (state.clock.time_us - leg.start_us) * 1e-6 - leg.counted_steps * STEP


@kernel
def begin_leg(state: State) -> None:
    leg, gnss_only = state.logbook.odometer.leg, state.gnss_only
    leg.start_us, leg.start = state.clock.time_us, spot_of(gnss_only.place)
    leg.start_velocity, leg.shift = gnss_only.velocity, ZERO
    leg.length = leg.counted = leg.guessed = leg.restless_seconds = 0.0
    leg.steps = leg.counted_steps = leg.restless_from_us = leg.restless_until_us = 0
    leg.is_guessed, leg.had_outage, leg.is_watched = False, False, True


@kernel
def place_in_time(state: State, leg: Leg, reading: Reading, metres: float) -> None:
    """When in the leg the vehicle drove these metres: by its IMU, or else by its speeds."""
    stretch, here, now_us = reading.stretch, spot_of(state.gnss_only.place), state.clock.time_us
    before, after = level_norm(leg.start_velocity), level_norm(state.gnss_only.velocity)
    seconds = metres / max(0.5 * (before + after), SLOWEST_MEAN_SPEED)
    moving_us = min(round(seconds * 1e6), now_us - leg.start_us)
    if leg.is_watched and leg.restless_seconds > 0.0:
        set_stretch(stretch, leg.restless_from_us, leg.restless_until_us, leg.start, here)
        stretch.seconds = leg.restless_seconds
        reading.stands |= state.planar.still
    elif not state.logbook.under_way:
        set_stretch(stretch, now_us - moving_us, now_us, leg.start, here)
    elif reading.stands:
        set_stretch(stretch, leg.start_us, leg.start_us + moving_us, leg.start, here)
    else:
        set_stretch(stretch, leg.start_us, now_us, leg.start, here)
        if leg.had_outage or has_sparse_fixes(state):
            stretch.seconds = moving_us * 1e-6
    stretch.seconds = min(stretch.seconds, uncounted_seconds(state, leg))


@kernel
def was_not_driven(state: State, tuning: Tuning, metres: float, stands: bool) -> bool:
    """Did the fixes move from the leg's start while the vehicle stood, or while nobody saw it?"""
    leg = state.logbook.odometer.leg
    seconds = (state.clock.time_us - leg.start_us) * 1e-6
    has_stood = leg.is_watched and leg.restless_seconds == 0.0 and leg.counted == 0.0
    was_parked = seconds >= tuning.trip_stop_seconds and state.logbook.trip.start_us == 0
    was_asleep = uncounted_seconds(state, leg) >= tuning.trip_stop_seconds
    is_unseen = was_parked and (stands or leg.counted > SHORTEST_LEG)
    return has_stood or is_unseen or (was_asleep and metres > FARTHEST_FIRST_FIX)


@kernel
def close_leg(state: State, tuning: Tuning, step: Step) -> bool:
    """At a fix. If that shows distance which is not counted yet, also fill in `step.reading`."""
    odometer, reading, here = state.logbook.odometer, step.reading, spot_of(state.gnss_only.place)
    leg, stretch, now_us = odometer.leg, reading.stretch, state.clock.time_us
    if now_us - leg.start_us > leg.steps * STEP_US:  # the filter skipped a gap in all the data
        leg.is_guessed, leg.is_watched = True, False
        leg.had_outage |= not is_recent(state, leg.start_us)
    if not (leg.is_guessed or (leg.had_outage and not has_wheels(state))):
        begin_leg(state)
        return False
    chord, seconds = metres_apart(state, leg.start, here), (now_us - leg.start_us) * 1e-6
    velocity = odometer.reported if odometer.reported_us == now_us else state.gnss_only.velocity
    reading.stands = level_norm(velocity) < POSITIONS_CREEP_SPEED
    if state.gnss_only.jump > 0.0 or chord > FASTEST_SPEED * seconds + SHORTEST_LEG:
        # The fixes have jumped, so the vehicle is taken to have gone on as before.
        reading.stands, state.logbook.anchor = not state.logbook.under_way, here
        chord = 0.0 if reading.stands else min(chord, level_norm(leg.start_velocity) * seconds)
    elif chord < SHORTEST_LEG and not (reading.stands or leg.had_outage or has_sparse_fixes(state)):
        return False
    metres = max(length_of(state, leg, chord) - leg.counted, -0.5 * leg.counted)
    is_news = abs(metres) >= min(LEAST_CORRECTION, LEAST_CORRECTION_SHARE * leg.counted)
    if was_not_driven(state, tuning, metres, reading.stands):
        note_standing(state, here)
        is_news = False
    if is_news:
        place_in_time(state, leg, reading, max(metres, 0.0))
        stretch.metres, stretch.bridged = metres, metres if leg.had_outage else 0.0
        reported = level_norm(velocity) if odometer.reported_us == now_us else 0.0
        stretch.max_speed = max(chord / seconds, reported)
        reading.shift, reading.is_witnessed = ZERO, False
    begin_leg(state)
    return is_news
