"""An odometer that is stuck, noisy, or in the wrong unit."""

import math

from fleetfuse.fusion.aids.standstill import vibration_evidence
from fleetfuse.fusion.aids.wheel import DEAD_BAND
from fleetfuse.fusion.ekf.propagation import add_outer
from fleetfuse.fusion.health.alarms import has_recent_fix, known_speed, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm, transpose
from fleetfuse.fusion.model.error_state import VELOCITY
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes
from fleetfuse.fusion.reckoning.planar import SPEED

LEAST_ERROR, ERROR_SHARE = 2.0, 0.15  # m/s, and of the speed
RAISE_SECONDS, CLEAR_SECONDS = 4.0, 10.0  # longer than lags and wheelspin explain
USUAL_VARIANCE = 6.0  # m²/s², of the GNSS-only speed between fixes, which the margins cover
FRESH_US = 300_000  # after a sparse fix, for which its speed still holds
STALE_SECONDS = 2.0  # of one reading while the other sensors show a standstill, at a crawl
STALE_SECONDS_PER_SPEED = 0.5  # s more for each m/s; cruise control also holds one reading
STALE_ALERT_SECONDS = 60.0  # many vehicles keep their last reading at every stop
LEAST_JUMP, MOST_ACCELERATION = 0.5, 8.0  # m/s and m/s² from one reading to the next
JUMPING_TIME, MOST_JUMPING = 5.0, 0.15  # s, and the share of readings; wheelspin is briefer
ROUNDING = 1e-9  # m/s, in the mean of equal readings
STANDING_EVIDENCE = 1.0  # log odds, by the vibration
STANDING_SPEED = 0.3  # m/s, by GNSS
ERROR_SIGMAS = 3.0  # of the inertial speed, allowed on top where there is no GNSS


@kernel
def others_show_standstill(state: State, step: Step) -> bool:
    if has_recent_fix(state) and not has_sparse_fixes(state):
        speed = level_norm(state.gnss_only.velocity)
        if speed < STANDING_SPEED or speed > LEAST_ERROR:
            return speed < STANDING_SPEED
    return vibration_evidence(state, step.vibration) > STANDING_EVIDENCE


@kernel
def is_stale(state: State, step: Step, reading: float, interval: float) -> bool:
    """Is this the last reading before a stop, which the vehicle's bus goes on repeating?"""
    watch, now_us = state.health.odometer, state.clock.time_us
    if abs(reading - state.standstill.wheel_speed) > ROUNDING or reading == 0.0:
        watch.changed_us, watch.standing_seconds, watch.stale = now_us, 0.0, False
        return False
    stands = reading < DEAD_BAND or others_show_standstill(state, step)
    change = min(interval, 1.0) * (1.0 if stands else -1.0)
    watch.standing_seconds = max(watch.standing_seconds + change, 0.0)
    if (
        not watch.stale
        and watch.standing_seconds > STALE_SECONDS + STALE_SECONDS_PER_SPEED * reading
    ):
        watch.stale = True
        doubt_speed(state, reading)
    unchanged = (now_us - watch.changed_us) * 1e-6
    if watch.stale and unchanged > STALE_ALERT_SECONDS and reading > DEAD_BAND:
        alarm = state.alarms.speed_fault
        note_fault(state, step, alarm, 0.0, Cause.STUCK_WHEEL.value, reading, unchanged)
    return watch.stale


@kernel
def doubt_speed(state: State, error: float) -> None:
    """Let both filters find a speed that the odometer has held wrong."""
    state.planar.covariance[SPEED, SPEED] += error**2
    state.planar.wheel_us = 0
    if state.navigation.aligned:
        nose = transpose(state.navigation.attitude).x
        add_outer(state, VELOCITY, VELOCITY, nose, nose, error**2)


@kernel
def note_jumps(state: State, reading: float, interval: float) -> None:
    watch, change = state.health.odometer, abs(reading - state.standstill.wheel_speed)
    has_jumped = change > LEAST_JUMP + MOST_ACCELERATION * interval
    watch.jumping += (has_jumped - watch.jumping) * min(interval / JUMPING_TIME, MOST_JUMPING)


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
    if abs(reading - speed) > allowed or state.health.odometer.jumping > MOST_JUMPING:
        note_fault(state, step, alarm, RAISE_SECONDS, Cause.WHEEL.value, reading, speed)
    elif min(reading, speed) > LEAST_ERROR or not alarm.active:  # at rest a stuck zero is right
        note_healthy(state, step, alarm, CLEAR_SECONDS)
