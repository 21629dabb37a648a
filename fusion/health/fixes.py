"""Fixes that are no news: repeated, or far poorer than the track.

They are found before any filter sees them, and leave the same track as an outage would.
"""

import math

from fleetfuse.fusion.aids.position import SURE_RUN
from fleetfuse.fusion.ekf.output import track_variance
from fleetfuse.fusion.gnss.gnss_only import brake, offset_of, reported_speed
from fleetfuse.fusion.health.alarms import note_fault
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.health.parking import STRAY_RADIUS, track_place
from fleetfuse.fusion.health.recovery import has_diverged_lately, runs_well
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm
from fleetfuse.fusion.model.samples import Sample
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes
from fleetfuse.fusion.reckoning.planar import has_wheels

MOVING_SPEED = 2.0  # m/s, that neither a standing receiver nor standing wheels report
UNSTOPPABLE_SPEED = 5.0  # m/s, from which no vehicle stops without another metre
INERTIAL_SPEED = 5.0  # m/s, that even a poor inertial solution does not give a standing vehicle
SHORTEST_FROZEN = 1.0  # s; a gateway may repeat the fix of a 1 Hz receiver for this long
FROZEN_SECONDS = 3.0  # before the alert
POOR_SIGMA = 10.0  # m; a receiver with a fair view of the sky claims less
MAST_SIGMA = 100.0  # m; a fix that claims more comes from a mast or Wi-Fi, not from satellites
POOR_RATIO = 2.0  # of a fix's sigma to the track's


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
    is_sure = runs_well(state) and state.aids.north.accepted_run >= SURE_RUN
    is_sure &= not has_diverged_lately(state)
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
    if state.planar.still and level_norm(offset_of(track_place(state), fix)) < STRAY_RADIUS:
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
