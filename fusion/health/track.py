"""Alarms for a position that is too uncertain to use, and for a filter that does not align."""

import math

from fleetfuse.fusion.ekf.output import track_variance
from fleetfuse.fusion.health.alarms import has_recent_fix, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm
from fleetfuse.fusion.model.state import STEP, State, Step, has_sparse_fixes
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.reckoning.planar import has_gyro, is_leading
from fleetfuse.fusion.startup.alignment import LEAST_GAIN, LONGEST_INTERVAL, MOST_GAIN, best_match

ALIGNING_SECONDS = 240.0  # of driving; a quiet motorway can take half of this
HOLDING_SECONDS = 60.0  # an alignment that lasts less, across gaps in the IMU, was a false start
DRIVING_SPEED = 3.0  # m/s
CLEAR_SHARE, CLEAR_SECONDS = 0.5, 5.0
CLEAR_INTERVALS = 2.5  # of sparse fixes, between which the sigma rises and falls
MOVING_SPEED = 1.0  # m/s, above what GNSS noise gives a standing vehicle
RAISE_SECONDS = 1.0  # so that a sigma which only touches the limit raises nothing
GAIN_MARGIN = 0.1  # a gain this near its lower limit is already a poor match


@kernel
def watch_accuracy(state: State, tuning: Tuning, step: Step) -> None:
    alarm, gnss_only = state.alarms.position_uncertain, state.gnss_only
    sigma, fixed_us = math.sqrt(track_variance(state)), gnss_only.accepted_us
    if state.navigation.aligned:
        moving, fixed_us = not state.standstill.still, state.last_fix.time_us
    elif is_leading(state):
        moving = not state.planar.still
    else:
        moving = level_norm(gnss_only.velocity) > MOVING_SPEED
    if not has_sparse_fixes(state):
        alarm.raises = 0  # each tunnel is an event of its own
    is_carried = state.health.swell.carried_us != 0
    if sigma > tuning.accuracy_limit and (moving or is_carried):
        age = (state.clock.time_us - fixed_us) * 1e-6
        cause = Cause.CARRIED.value if is_carried else Cause.UNCERTAIN.value
        note_fault(state, step, alarm, RAISE_SECONDS, cause, sigma, age)
    elif sigma < CLEAR_SHARE * tuning.accuracy_limit:
        patience = max(CLEAR_SECONDS, CLEAR_INTERVALS * state.clock.fix_interval)
        note_healthy(state, step, alarm, patience)
    else:
        alarm.calm_since_us = 0


@kernel
def watch_alignment(state: State, tuning: Tuning, step: Step) -> None:
    health, alarm = state.health, state.alarms.not_aligning
    has_held = max(state.navigation.steps * STEP, state.calibration.driven) > HOLDING_SECONDS
    if state.navigation.aligned and has_held:
        health.unaligned_seconds = 0.0
        note_healthy(state, step, alarm, CLEAR_SECONDS)
        return
    usable = tuning.inertial and has_gyro(state) and has_recent_fix(state)
    if usable and level_norm(state.gnss_only.velocity) > DRIVING_SPEED:
        health.unaligned_seconds += STEP
    if health.unaligned_seconds < ALIGNING_SECONDS or alarm.active or state.navigation.aligned:
        return
    match, interval = best_match(state.alignment), state.clock.fix_interval
    if interval > LONGEST_INTERVAL * STEP:
        cause, evidence = Cause.SPARSE_FIXES.value, interval
    elif not LEAST_GAIN + GAIN_MARGIN < match.gain < MOST_GAIN:
        cause, evidence = Cause.NO_MATCH.value, match.gain if match.gain > 0.0 else 0.0
    else:
        cause, evidence = Cause.NO_MANOEUVRE.value, math.degrees(match.yaw_sigma)
    note_fault(state, step, alarm, 0.0, cause, health.unaligned_seconds, evidence)
