"""Fixes that jump, or drift away from the motion that the other sensors measure."""

import math

from fleetfuse.fusion.aids.position import SURE_RUN
from fleetfuse.fusion.health.alarms import known_speed, note_fault, note_healthy
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, Vec, level_norm
from fleetfuse.fusion.model.state import State, Step, has_sparse_fixes

LEAST_JUMP = 50.0  # m; a city's multipath stays below this
DRAG_TIME, LEAST_DRAG = 60.0, 60.0  # s and m
CLEAR_SECONDS = 20.0
DRAG_SECONDS = 3.0  # for which a drift must last, so that one bad fix raises nothing


@kernel
def watch_fix(state: State, step: Step, interval: float) -> None:
    """Raise or clear the alarm for jumps and drift. Call after both filters have had the fix."""
    watch, alarm, north = state.health.gnss, state.alarms.gnss_inconsistent, state.aids.north
    miss = Vec(north.innovation, state.aids.east.innovation, 0.0)
    judged = state.navigation.aligned and not state.candidate.wanted
    if not judged or has_sparse_fixes(state) or state.health.consistency.seconds < SURE_RUN:
        watch.drag = ZERO
    elif north.weight > 0.0:
        watch.drag = watch.drag * math.exp(-interval / DRAG_TIME) + (miss - step.fix_residual)

    if state.gnss_only.jump > LEAST_JUMP:
        note_fault(
            state, step, alarm, 0.0, Cause.JUMP.value, state.gnss_only.jump, known_speed(state)
        )
    elif level_norm(watch.drag) > LEAST_DRAG:
        note_fault(
            state, step, alarm, DRAG_SECONDS, Cause.DRAGGED.value, level_norm(watch.drag), DRAG_TIME
        )
    elif judged and north.weight == 0.0 and level_norm(miss) > LEAST_JUMP:
        alarm.calm_since_us = 0
    else:
        note_healthy(state, step, alarm, CLEAR_SECONDS)
