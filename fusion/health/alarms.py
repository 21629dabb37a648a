"""Raising and clearing, with hysteresis on the vehicle's own time.

A fault that keeps coming back is one condition. So from its second time on, its alert is held open
for a while after it has gone, and a return within that time raises nothing new.
"""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm
from fleetfuse.fusion.model.state import Alarm, State, Step, has_sparse_fixes

RECENT_FIX_US = 3_000_000  # after its last fix, for which the GNSS-only filter's speed is current
RECENT_FIX_INTERVALS = 1.5  # or this many of a slow receiver's intervals, which jitter
HOLDS_US = (0, 300_000_000, 3_600_000_000)  # after the first, second and any later time
FORGOTTEN_US = 7_200_000_000  # after an alert was cleared, from which the next is a first again
# Columns of `Step.events`, in the order of `alerts.Event`.
TIME, CAUSE, RAISED, FIRST, SECOND = range(5)


@kernel
def emit_event(state: State, step: Step, alarm: Alarm, raised: bool) -> None:
    alarm.raised_us = state.clock.time_us
    event = step.events[step.event_count]
    event[TIME], event[CAUSE], event[RAISED] = state.clock.time_us, alarm.cause, raised
    event[FIRST], event[SECOND] = alarm.first, alarm.second
    step.event_count += 1


@kernel
def note_fault(
    state: State, step: Step, alarm: Alarm, patience: float, cause: int, first: float, second: float
) -> None:
    """Note evidence of a fault. Raise the alarm once that has lasted `patience` seconds."""
    now_us = state.clock.time_us
    alarm.calm_since_us = 0
    if alarm.active:
        return
    if alarm.suspected_since_us == 0:
        alarm.suspected_since_us = now_us
    if now_us - alarm.suspected_since_us < patience * 1e6:
        return
    alarm.active, alarm.cause, alarm.first, alarm.second = True, cause, first, second
    if alarm.held_until_us == 0:
        alarm.raises = alarm.raises + 1 if now_us - alarm.raised_us < FORGOTTEN_US else 1
        emit_event(state, step, alarm, True)
    alarm.held_until_us = 0


@kernel
def note_healthy(state: State, step: Step, alarm: Alarm, patience: float) -> None:
    """Note that all is well. Clear the alarm once that has lasted `patience` seconds."""
    now_us = state.clock.time_us
    alarm.suspected_since_us = 0
    if alarm.active and alarm.calm_since_us == 0:
        alarm.calm_since_us = now_us
    if alarm.active and now_us - alarm.calm_since_us >= patience * 1e6:
        alarm.active = False
        alarm.held_until_us = now_us + HOLDS_US[min(max(alarm.raises, 1), len(HOLDS_US)) - 1]
    if alarm.held_until_us != 0 and now_us >= alarm.held_until_us:
        alarm.held_until_us = 0
        emit_event(state, step, alarm, False)


@kernel
def is_open(alarm: Alarm) -> bool:
    return alarm.active or alarm.held_until_us != 0


@kernel
def has_recent_fix(state: State) -> bool:
    return state.clock.time_us - state.gnss_only.accepted_us <= max(
        RECENT_FIX_US, RECENT_FIX_INTERVALS * 1e6 * state.clock.fix_interval
    )


@kernel
def known_speed(state: State) -> float:
    """The speed from GNSS if there is any, else from the inertial solution, else zero."""
    if has_recent_fix(state) and has_sparse_fixes(state):
        return abs(state.planar.speed)
    if has_recent_fix(state):
        return level_norm(state.gnss_only.velocity)
    return level_norm(state.navigation.velocity) if state.navigation.aligned else 0.0
