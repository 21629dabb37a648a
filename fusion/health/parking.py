"""Fixes that stray while the vehicle's own sensors say that it stands.

A standing antenna sees the same reflections for minutes, so multipath is at its worst. Fixes far
from an *anchor* are skipped. They vote on where that is, so a wrong anchor does not last.
"""

import math

from fleetfuse.fusion.ekf.output import track_variance
from fleetfuse.fusion.ekf.strapdown import window_variance
from fleetfuse.fusion.geodesy.earth import Place, locate, move, offset_to
from fleetfuse.fusion.gnss.gnss_only import claimed_variance, offset_of, reported_speed
from fleetfuse.fusion.health.alarms import note_fault
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.health.gnss import LEAST_JUMP
from fleetfuse.fusion.health.recovery import runs_well
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, level_norm
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import STEP, WINDOW_RATE, Parking, State, Step, has_sparse_fixes
from fleetfuse.fusion.reckoning.planar import has_wheels, position_variance

STRAY_RADIUS, STRAY_SIGMAS = 6.0, 2.0  # m, and sigmas of the anchor on top
FARTHEST_STRAY = 150.0  # m; multipath reaches no further, so the vehicle is being carried
SURE_VARIANCE = 3.0**2  # m²; a track this good makes a better anchor than one fix
ARRIVAL_VOTES = 60.0  # s that the fixes on the way to a stop count for
FEWEST_VOTES = 1e-3  # s; zero would mean that there is no anchor
MOST_VOTES = 300.0  # s; a wrong anchor is given up after this long at most
LONGEST_VOTE = 10.0  # s that one fix counts for
POORER_RATIO = 9.0  # of a fix's variance to the anchor's, from which it hardly moves the track
LIKELY_STRAY = 20.0  # m, by which the track may have been off when the vehicle stopped
DOUBT_SHARE, DOUBT_TIME = 0.15, 3.0  # of the squared distance, that covers it at 95 %; and s
ROCKING_RATIO, ROCKING_TIME = 6.0, 20.0  # of the gyro's variance to its mean over so many s
ROCKED_US = 3_000_000  # for which a door or a passenger may hide a standstill
ROLLING_SPEED = 0.5  # m/s
CARRIED_SPEED = 1.5  # m/s; multipath moves a position, but hardly the Doppler velocity


@kernel
def track_place(state: State) -> Place:
    return state.navigation.place if runs_well(state) else state.planar.place


@kernel
def is_parked(state: State) -> bool:
    return state.health.parking.still_us != 0


@kernel
def watch_parking(state: State, step: Step) -> None:
    """Give up the anchor once the vehicle's own sensors show it to move."""
    parking, navigation, now_us = state.health.parking, state.navigation, state.clock.time_us
    if state.planar.still and not math.isnan(step.vibration):  # wheels alone may be stuck at zero
        rocking = window_variance(state, WINDOW_RATE)
        if not is_parked(state):
            parking.rocking = rocking
        if rocking <= ROCKING_RATIO * parking.rocking or state.imu.undithered:
            parking.still_us = now_us  # the gyro is a witness of its own
            parking.rocking += (rocking - parking.rocking) * STEP / ROCKING_TIME
    moves = navigation.aligned and level_norm(navigation.velocity) > ROLLING_SPEED
    moves |= has_wheels(state) and state.standstill.wheel_speed > ROLLING_SPEED
    alarms = state.alarms
    may_move = alarms.imu_fault.active or alarms.filter_diverged.active
    may_move |= state.health.swell.carried_us != 0
    if moves or may_move or now_us - parking.still_us > ROCKED_US:
        parking.votes, parking.still_us, parking.doubt = 0.0, 0, 0.0


@kernel
def anchor_at_fix(parking: Parking, fix: Sample) -> None:
    locate(parking.anchor, math.radians(fix.lat), math.radians(fix.lon), 0.0)
    parking.variance, parking.votes = claimed_variance(fix).x, FEWEST_VOTES


@kernel
def drop_anchor(state: State, fix: Sample) -> None:
    """At the track, if fixes have held that until now. Otherwise at this fix."""
    parking, place = state.health.parking, track_place(state)
    variance = track_variance(state) if runs_well(state) else position_variance(state.planar)
    if variance < SURE_VARIANCE and (runs_well(state) or state.planar.has_course):
        locate(parking.anchor, place.latitude, place.longitude, 0.0)
        parking.variance = variance + state.gnss_only.slow_variance.x
        parking.votes = ARRIVAL_VOTES
    else:
        anchor_at_fix(parking, fix)


@kernel
def is_straying(state: State, step: Step, fix: Sample) -> bool:
    """Has this fix left the place where the vehicle stands?"""
    parking, claimed = state.health.parking, claimed_variance(fix).x
    seconds = min((fix.time_us - parking.voted_us) * 1e-6, LONGEST_VOTE)
    parking.voted_us = fix.time_us
    is_carried = reported_speed(fix) > CARRIED_SPEED and not state.health.velocity.left_out
    is_arriving = parking.votes == 0.0 and level_norm(state.gnss_only.velocity) > CARRIED_SPEED
    if is_carried or (is_arriving and not has_sparse_fixes(state)) or not is_parked(state):
        parking.votes = 0.0
        return False
    if parking.votes == 0.0:
        drop_anchor(state, fix)
    offset, parking.variance = offset_of(parking.anchor, fix), min(parking.variance, claimed)
    distance = level_norm(offset)
    # The fixes may be right after all, unless they say that they are poor.
    unexplained = 0.0 if step.poor_fix else min(distance, LIKELY_STRAY)
    share = min(seconds / DOUBT_TIME, 1.0)
    parking.doubt += (DOUBT_SHARE * unexplained**2 - parking.doubt) * share
    if distance < STRAY_RADIUS + STRAY_SIGMAS * math.sqrt(parking.variance):
        parking.votes = min(parking.votes + seconds, MOST_VOTES)
        move(parking.anchor, offset * (seconds / parking.votes * parking.variance / claimed))
        track = state.navigation.place if state.navigation.aligned else state.planar.place
        own = level_norm(offset_to(parking.anchor, track.latitude, track.longitude, 0.0))
        step.poor_fix |= claimed > max(POORER_RATIO * parking.variance, SURE_VARIANCE)
        step.poor_fix |= distance > max(own, 0.5 * STRAY_RADIUS)  # it would lead the track away
        return False
    if distance > FARTHEST_STRAY or parking.votes <= seconds:
        anchor_at_fix(parking, fix)
        return False
    parking.votes -= seconds
    state.gnss_only.velocity = state.positions_only.velocity = ZERO
    if distance > max(LEAST_JUMP, STRAY_SIGMAS * math.sqrt(claimed)):
        alarm = state.alarms.gnss_inconsistent
        note_fault(state, step, alarm, 0.0, Cause.STRAYING.value, distance, 0.0)
    return True
