"""An odometer that is stuck, or in the wrong unit."""

import math

from fleetfuse.fusion.health.alarms import has_recent_fix, known_speed, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm
from fleetfuse.fusion.model.error_state import VELOCITY
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes

LEAST_ERROR, ERROR_SHARE = 2.0, 0.15  # m/s, and of the speed
RAISE_SECONDS, CLEAR_SECONDS = 4.0, 10.0  # longer than lags and wheelspin explain
USUAL_VARIANCE = 6.0  # m²/s², of the GNSS-only speed between fixes, which the margins cover
FRESH_US = 300_000  # after a sparse fix, for which its speed still holds
ERROR_SIGMAS = 3.0  # of the inertial speed, allowed on top where there is no GNSS


@kernel
def watch_odometer(state: State, step: Step, reading: float) -> None:
    alarm, speed = state.alarms.speed_fault, known_speed(state)
    if has_recent_fix(state) and has_sparse_fixes(state):
        if state.clock.time_us - state.gnss_only.accepted_us > FRESH_US:
            return
        speed, variance = level_norm(state.gnss_only.velocity), state.gnss_only.horizontal.z
    elif has_recent_fix(state):
        variance = max(state.gnss_only.horizontal.z - USUAL_VARIANCE, 0.0)
    elif state.navigation.aligned:
        variance = (
            state.covariance[VELOCITY, VELOCITY] + state.covariance[VELOCITY + 1, VELOCITY + 1]
        )
    else:
        alarm.suspected_since_us = 0
        return
    allowed = LEAST_ERROR + ERROR_SHARE * speed + ERROR_SIGMAS * math.sqrt(variance)
    if abs(reading - speed) > allowed:
        note_fault(state, step, alarm, RAISE_SECONDS, Cause.WHEEL.value, reading, speed)
    elif min(reading, speed) > LEAST_ERROR or not alarm.active:  # at rest a stuck zero is right
        note_healthy(state, step, alarm, CLEAR_SECONDS)
