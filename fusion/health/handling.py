"""A tracker that is picked up. Until it lies still again, its IMU says nothing about the vehicle.

A hand tilts it further and faster than any road, and the gyro and the accelerometer agree on that.
Braking moves only the force, and a motorcycle's lean only the gyro.
"""

import math

from fleetfuse.fusion.health.alarms import note_fault
from fleetfuse.fusion.health.causes import Cause
from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.vectors import ZERO, blend, block, cross, norm, unit
from fleetfuse.fusion.model.error_state import GYRO_BIAS
from fleetfuse.fusion.model.state import STEP, WINDOW, State, Step
from fleetfuse.fusion.model.tuning import Tuning
from fleetfuse.fusion.startup import alignment, lifecycle

TILT_TIME = 3.0  # s over which the gyro's tilt is summed
SMOOTHING_TIME = 0.25  # s; takes vibration out of force and rate
LEAST_TILT = 0.3  # rad within that time; the foot of a steep ramp gives half of it
AGREEING_SHARE = 0.5  # of the tilt, by which the force may show another
CALM_RATE = 0.08  # rad/s of tilting, that a hand does not stay below
CALM_STEPS = 25
LONGEST_STEPS = 600  # after which a rough road must not pass for a hand any longer


@kernel
def watch_handling(state: State, tuning: Tuning, step: Step) -> None:
    handling, planar = state.health.handling, state.planar
    if step.samples == 0 or state.imu.steps < WINDOW:
        handling.tilt = ZERO
        return
    handling.up = blend(handling.up, unit(step.raw_force), STEP / SMOOTHING_TIME)
    tilting = cross(unit(planar.up), step.raw_rate - block(state.estimate, GYRO_BIAS))
    handling.rate = blend(handling.rate, tilting, STEP / SMOOTHING_TIME)
    if handling.active:
        is_calm = norm(handling.rate) < CALM_RATE
        handling.calm_steps = (
            handling.calm_steps + 1 if is_calm else max(handling.calm_steps - CALM_STEPS // 5, 0)
        )
        handling.active_steps += 1
        is_over = handling.calm_steps >= CALM_STEPS or handling.active_steps > LONGEST_STEPS
        handling.active, handling.tilt = not is_over, ZERO
        if not is_calm:
            planar.gravity_steps = 0
            alignment.reset(state.alignment)
        return
    handling.tilt = handling.tilt * (1.0 - STEP / TILT_TIME) + handling.rate * STEP
    tilt, seen = norm(handling.tilt), handling.up - unit(planar.up)
    if tilt > LEAST_TILT and norm(seen - handling.tilt) < AGREEING_SHARE * tilt:
        if state.calibration.proven:
            alarm = state.alarms.mounting_changed
            note_fault(state, step, alarm, 0.0, Cause.HANDLED.value, math.degrees(tilt), 0.0)
        handling.active, handling.calm_steps, handling.active_steps = True, 0, 0
        lifecycle.forget_mounting(state, tuning)
