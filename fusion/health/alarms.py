"""Raising and clearing, with hysteresis on the vehicle's own time."""

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import level_norm
from fleetfuse.fusion.model.state import Alarm, State, Step, has_sparse_fixes

RECENT_FIX_US = 3_000_000  # after its last fix, for which the GNSS-only filter's speed is current
RECENT_FIX_INTERVALS = 1.5  # or this many of a slow receiver's intervals, which jitter
# Columns of `Step.events`, in the order of `alerts.Event`.
TIME, CAUSE, RAISED, FIRST, SECOND = range(5)


@kernel
def emit_event(state: State, step: Step, alarm: Alarm, raised: bool) -> None:
    alarm.active, alarm.raised_us = raised, state.clock.time_us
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
    if now_us - alarm.suspected_since_us >= patience * 1e6:
        alarm.cause, alarm.first, alarm.second = cause, first, second
        emit_event(state, step, alarm, True)


@kernel
def note_healthy(state: State, step: Step, alarm: Alarm, patience: float) -> None:
    """Note that all is well. Clear the alarm once that has lasted `patience` seconds."""
    now_us = state.clock.time_us
    alarm.suspected_since_us = 0
    if not alarm.active:
        return
    if alarm.calm_since_us == 0:
        alarm.calm_since_us = now_us
    if now_us - alarm.calm_since_us >= patience * 1e6:
        emit_event(state, step, alarm, False)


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
