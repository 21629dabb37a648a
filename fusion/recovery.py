"""Noticing that the filter, not the receiver, is wrong, and resetting as little as will do."""

import math

from fusion import alignment, lifecycle, rows
from fusion.compiler import kernel
from fusion.errors import CLOCK_OFFSET, HEADING, POSITION, VELOCITY, VELOCITY_LAG
from fusion.follower import has_velocity
from fusion.propagation import add_turn_noise
from fusion.samples import Sample
from fusion.state import State, Step
from fusion.tuning import Tuning
from fusion.vectors import IDENTITY, dot, level_norm

STRIKE_MEMORY = 60.0  # s
SKID_US = 1_500_000


@kernel
def loosen(state: State, speed_error: float, seconds: float) -> None:
    """Admit errors that would explain this much velocity, gained in this long."""
    covariance, speed = state.covariance, level_norm(state.follower.velocity)
    tilt = min(speed_error / (9.8 * seconds), 0.2)
    for axis in range(2):
        covariance[POSITION + axis, POSITION + axis] += (speed_error * seconds) ** 2
        covariance[VELOCITY + axis, VELOCITY + axis] += speed_error**2
        add_turn_noise(state, IDENTITY[axis], tilt**2)
    covariance[HEADING, HEADING] += min(0.5 * speed_error / max(speed, 3.0), 0.3) ** 2


@kernel
def cross_check(state: State, tuning: Tuning, step: Step, fix: Sample) -> None:
    recovery, aids, now_us = state.recovery, state.aids, state.clock.time_us
    speed_error = level_norm(state.follower.velocity - state.navigation.velocity)
    position_disagrees = aids.north.weight == 0.0 or aids.north.accepted_run < 3
    if tuning.gnss_velocity and has_velocity(fix):
        disagrees = min(aids.vel_north.weight, aids.vel_east.weight) < 0.1
    else:
        steady = now_us - state.follower.steady_since_us > 2_000_000
        clear = speed_error > 2.0 * math.sqrt(state.follower.horizontal.z)
        disagrees = position_disagrees and steady and clear
    if not disagrees:
        recovery.disagreeing_since_us = 0
        return
    if recovery.disagreeing_since_us == 0:
        recovery.disagreeing_since_us = now_us
    seconds = (now_us - recovery.disagreeing_since_us) * 1e-6
    if seconds < (0.9 if position_disagrees else 2.9):
        return
    fading = math.exp((recovery.loosened_us - now_us) * 1e-6 / STRIKE_MEMORY)
    recovery.strikes = recovery.strikes * fading + min(speed_error, 1.0)
    recovery.loosened_us, recovery.disagreeing_since_us = now_us, 0
    if recovery.strikes < 3.5:
        loosen(state, speed_error, 10.0 if aids.north.accepted_run < 3 else 4.0)
    else:
        rows.clear(step.error)
        lifecycle.suspend(state, False)
        if now_us - recovery.realigned_us < 180_000_000:
            lifecycle.reset_calibration(state, tuning)
        recovery.strikes, recovery.realigned_us = 0.0, now_us


@kernel
def check_constraints(state: State) -> None:
    """A vehicle does not skid or fly for long. If it seems to, the filter is wrong."""
    for status in (state.aids.sideslip, state.aids.lift):
        since_us = status.rejected_since_us
        if status.tried_us == state.clock.time_us and 0 < since_us < status.tried_us - SKID_US:
            loosen(state, abs(status.innovation), 4.0)
            state.covariance[VELOCITY + 2, VELOCITY + 2] += status.innovation**2
            status.rejected_since_us, state.recovery.loosened_us = 0, status.tried_us


@kernel
def second_opinion(state: State, tuning: Tuning) -> None:
    """Start again if alignment, with more evidence than it began with, is sure of otherwise."""
    match = alignment.best_match(state.alignment)
    if not match.yaw_sigma < lifecycle.LARGEST_YAW_SIGMA:
        return
    apart = math.acos(min(abs(dot(match.mounting.x, state.calibration.mounting.x)), 1.0))
    lag = state.estimate[CLOCK_OFFSET] - state.estimate[VELOCITY_LAG]
    mistimed = abs(match.lag - max(lag, -2.0)) > 4.0 * match.lag_sigma
    if apart > max(5.0 * match.yaw_sigma, math.radians(20.0)) or mistimed:
        lifecycle.suspend(state, False)
        lifecycle.reset_calibration(state, tuning)
        state.calibration.mounted = False  # even if the user gave it
