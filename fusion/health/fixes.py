"""Fixes that are no news: repeated, far poorer than the track, or astray while parked.

They are found before any filter sees them, and leave the same track as an outage would.
"""

import math

from fleetfuse.fusion.aids.position import SURE_RUN
from fleetfuse.fusion.ekf.output import track_variance
from fleetfuse.fusion.geodesy.earth import locate, move
from fleetfuse.fusion.gnss.gnss_only import brake, claimed_variance, offset_of, reported_speed
from fleetfuse.fusion.health.alarms import note_fault
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.health.gnss import LEAST_JUMP
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, level_norm
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes
from fleetfuse.fusion.reckoning.planar import has_wheels

MOVING_SPEED = 2.0  # m/s, that neither a standing receiver nor standing wheels report
UNSTOPPABLE_SPEED = 5.0  # m/s, from which no vehicle stops without another metre
INERTIAL_SPEED = 3.0  # m/s; receivers hold on to a standstill until about this speed
SHORTEST_FROZEN = 1.0  # s; a gateway may repeat the fix of a 1 Hz receiver for this long
FROZEN_SECONDS = 3.0  # before the alert
POOR_SIGMA = 10.0  # m; a receiver with a fair view of the sky claims less
MAST_SIGMA = 100.0  # m; a fix that claims more comes from a mast or Wi-Fi, not from satellites
POOR_RATIO = 2.0  # of a fix's sigma to the track's
STRAY_RADIUS, STRAY_SIGMAS = 6.0, 2.0  # m, and sigmas of the claim on top
FARTHEST_STRAY = 150.0  # m; multipath reaches no further, so the vehicle is being carried
ARRIVAL_VOTES = 30.0  # s that the fixes on the way to a stop count for
FEWEST_VOTES = 1e-3  # s; zero would mean that there is no anchor
MOST_VOTES = 300.0  # s; a wrong anchor is given up after this long at most
LONGEST_VOTE = 10.0  # s that one fix counts for
ROCKED_US = 3_000_000  # for which a door or a passenger may hide a standstill
ROLLING_SPEED = 0.5  # m/s
CARRIED_SPEED = 1.5  # m/s; multipath moves a position, but hardly the Doppler velocity


@kernel
def distance_from_track(state: State, fix: Sample) -> float:
    place = state.navigation.place if state.navigation.aligned else state.planar.place
    return level_norm(offset_of(place, fix))


@kernel
def stray_radius(variance: float) -> float:
    return STRAY_RADIUS + STRAY_SIGMAS * math.sqrt(variance)


@kernel
def speed_since_frozen(state: State, fix: Sample, seconds: float) -> float:
    """The speed by any witness that the vehicle has left the repeated place, or else zero."""
    watch, navigation = state.health.gnss, state.navigation
    if reported_speed(fix) > MOVING_SPEED:
        return reported_speed(fix)
    if watch.speed > UNSTOPPABLE_SPEED:
        return watch.speed
    if seconds < SHORTEST_FROZEN:
        return 0.0
    wheels_turn = has_wheels(state) and state.health.odometer.changed_us > watch.changed_us
    if wheels_turn and state.standstill.wheel_speed > MOVING_SPEED:
        return state.standstill.wheel_speed
    is_sure = navigation.aligned and state.aids.north.accepted_run >= SURE_RUN
    speed = level_norm(navigation.velocity)
    return speed if is_sure and speed > INERTIAL_SPEED else 0.0


@kernel
def is_frozen(state: State, step: Step, fix: Sample) -> bool:
    """Is this the last position again, though the vehicle has moved on?"""
    watch, clock = state.health.gnss, state.clock
    if fix.lat != watch.latitude or fix.lon != watch.longitude:
        watch.latitude, watch.longitude, watch.changed_us = fix.lat, fix.lon, fix.time_us
        watch.speed, watch.frozen = reported_speed(fix), False
        if math.isnan(watch.speed) or state.health.velocity.left_out:
            watch.speed = 0.0 if has_sparse_fixes(state) else level_norm(state.gnss_only.velocity)
        return False
    if state.planar.still and distance_from_track(state, fix) < STRAY_RADIUS:
        watch.speed, watch.frozen = 0.0, False  # it has stopped there after all
    seconds = (fix.time_us - watch.changed_us) * 1e-6
    speed = speed_since_frozen(state, fix, seconds)
    watch.frozen |= speed > 0.0
    if watch.frozen and seconds >= SHORTEST_FROZEN:
        # With no other sensor, a tunnel looks like a tracker that has stopped listening.
        heard_us = max(clock.last_fix_us, clock.skipped_fix_us)
        brake(state.gnss_only, (fix.time_us - heard_us) * 1e-6)
    if speed > 0.0 and seconds >= FROZEN_SECONDS:
        alarm = state.alarms.gnss_inconsistent
        note_fault(state, step, alarm, 0.0, Cause.FROZEN_FIX.value, seconds, speed)
    return watch.frozen


@kernel
def is_poor(state: State, fix: Sample) -> bool:
    """Does this fix say that it is poor, and far poorer than the track?"""
    if not fix.horizontal_sigma > POOR_SIGMA or state.gnss_only.accepted_us == 0:
        return False
    lasting = (
        state.noise.lasting_variance if state.navigation.aligned else state.gnss_only.slow_variance
    )
    return bool(fix.horizontal_sigma**2 > POOR_RATIO**2 * (track_variance(state) + lasting.x))


@kernel
def is_from_mast(fix: Sample) -> bool:
    return bool(fix.horizontal_sigma > MAST_SIGMA)


@kernel
def watch_parking(state: State) -> None:
    """Give up the anchor once the vehicle's own sensors show it to move."""
    parking, navigation, now_us = state.health.parking, state.navigation, state.clock.time_us
    if state.planar.still:
        parking.still_us = now_us
    rolls = navigation.aligned and level_norm(navigation.velocity) > ROLLING_SPEED
    rolls |= has_wheels(state) and state.standstill.wheel_speed > ROLLING_SPEED
    if rolls or now_us - parking.still_us > ROCKED_US:
        parking.votes, parking.still_us = 0.0, 0


@kernel
def is_straying(state: State, step: Step, fix: Sample) -> bool:
    """Has this fix left the place where the vehicle stands? The fixes vote on which that is."""
    parking, claimed = state.health.parking, claimed_variance(fix).x
    seconds = min((fix.time_us - parking.voted_us) * 1e-6, LONGEST_VOTE)
    parking.voted_us = fix.time_us
    if parking.still_us == 0:
        return False
    offset, radius = offset_of(parking.anchor, fix), stray_radius(min(claimed, parking.variance))
    distance = level_norm(offset)
    if reported_speed(fix) > CARRIED_SPEED and not state.health.velocity.left_out:
        parking.votes = 0.0
    elif parking.votes == 0.0:
        has_arrived = distance_from_track(state, fix) < stray_radius(claimed)
        has_arrived &= seconds < LONGEST_VOTE or has_sparse_fixes(state)
        locate(parking.anchor, math.radians(fix.lat), math.radians(fix.lon), 0.0)
        parking.variance, parking.votes = claimed, ARRIVAL_VOTES if has_arrived else FEWEST_VOTES
    elif distance < radius:
        parking.votes = min(parking.votes + seconds, MOST_VOTES)
        parking.variance = min(parking.variance, claimed)
        move(parking.anchor, Vec(offset.x, offset.y, 0.0) * (seconds / parking.votes))
    elif distance < FARTHEST_STRAY and parking.votes > seconds:
        parking.votes -= seconds
        state.gnss_only.velocity = state.positions_only.velocity = ZERO
        if distance > LEAST_JUMP and distance**2 > POOR_RATIO**2 * claimed:
            alarm = state.alarms.gnss_inconsistent
            note_fault(state, step, alarm, 0.0, Cause.STRAYING.value, distance, 0.0)
        return True
    else:  # outvoted; the next anchor must earn its votes
        locate(parking.anchor, math.radians(fix.lat), math.radians(fix.lon), 0.0)
        parking.variance, parking.votes = claimed, FEWEST_VOTES
    return False
